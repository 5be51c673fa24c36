"""Chooses block length and repeats for a tolerance, from trial chunks of known numbers."""

import math
from dataclasses import replace

import numpy as np

from hwlink.checksums import Audit
from hwlink.crossbar.accumulate.chunks import Chunk, Drain
from hwlink.crossbar.accumulate.plan import TOLERANCE_MARGIN, AccumulationPlan
from hwlink.crossbar.accumulate.trials import trial_chunk, trial_rows
from hwlink.crossbar.ledger import BYTE_NS, Ledger
from hwlink.crossbar.model import Pair
from hwlink.random_matrix import Distribution
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.limits import MAX_BLOCK_REPEATS
from hwlink_base.streams import Stream

MEASURED_ENTRIES = 4000  # enough to know the noise to a few percent
MAX_MEASURED_CHUNKS = 16
BLOCK_BYTES = 400  # the maps and instructions of one block on the link
FEW_REPEATS = 16


class TolerancePlanner:
    """Tries plans on results of `shape`, whose u has entries of `distribution`."""

    margin = TOLERANCE_MARGIN

    def __init__(
        self, drain: Drain, ledger: Ledger, shape: Pair[int], distribution: Distribution
    ) -> None:
        self._drain, self._ledger = drain, ledger
        self._shape, self._distribution = shape, distribution

    def within(self, tolerance: float, start: AccumulationPlan) -> AccumulationPlan:
        """Return the cheapest plan near `start` that meets `tolerance`."""
        goal, floor, drive = (self.margin * tolerance) ** 2, math.inf, start.drive
        lengths = dict.fromkeys(max(2 * start.block_rows // 2**n, 1) for n in range(4))
        costs_ns: dict[AccumulationPlan, float] = {}
        while True:
            for block_rows in lengths:
                plan = replace(start, block_rows=block_rows, drive=drive, tolerance=tolerance)
                before = replace(self._ledger)
                variance, bias = self._errors(plan)
                floor = min(floor, math.sqrt(variance / MAX_BLOCK_REPEATS + bias**2) / self.margin)
                if variance < (goal - bias**2) * MAX_BLOCK_REPEATS:
                    repeats = max(math.ceil(variance / (goal - bias**2)), 1)
                    row_ns = self._row_cost_ns(plan, self._ledger - before)
                    costs_ns[replace(plan, repeats=repeats)] = row_ns * repeats
            best = min(costs_ns, key=costs_ns.__getitem__, default=None)
            if best and (drive <= 1 or best.repeats <= FEW_REPEATS):
                return best
            if drive <= 1:
                raise InputError(
                    "some error is the same in every repeat, so this chip cannot reach "
                    f"tolerance={tolerance:g}; ask for {floor * 1.1:.2g} or more, or calibrate it"
                )
            drive /= 2  # hard drive trades noise, which repeats remove, for errors that stay

    def _row_cost_ns(self, plan: AccumulationPlan, trial: Ledger) -> float:
        """Return the time of one row, on the chip and on the link."""
        row_bytes = BLOCK_BYTES / plan.block_rows + self._shape[0] / 8 + self._shape[1]
        return 2 * trial.chip_time_ns / max(trial.updates, 1) + BYTE_NS * row_bytes

    def _errors(self, plan: AccumulationPlan) -> Pair[float]:
        """Return one run's relative variance, which repeats divide, and its bias, which stays."""
        chunks, true = self._known(plan.seed, trial_rows(plan))
        miss, audit = self._missed(chunks, true, plan)
        variance = float(np.sum(miss**2) / audit.power)
        # A chunk takes out its own gain. What stays is what two runs of the same numbers share,
        # which is raised by its standard error to be safe.
        again = np.vstack(self._drain(chunks, plan)) - audit.response * true
        shared = max(np.sum(miss * again) / audit.power, 0) + variance / math.sqrt(true.size) / 2
        return max(variance - shared, 0) / audit.response**2, math.sqrt(shared) / audit.response

    def _known(self, seed: int, rows: int) -> tuple[list[Chunk], Floats]:
        """Return trial chunks, and their true results one above the other."""
        count = min(math.ceil(MEASURED_ENTRIES / math.prod(self._shape)), MAX_MEASURED_CHUNKS)
        streams = [Stream(seed, "trial", rows, index) for index in range(count)]
        chunks = [trial_chunk(rows, self._shape, self._distribution, each) for each in streams]
        true = np.vstack([chunk.u.T @ chunk.v for chunk in chunks])
        self._ledger.host_flops += 2 * true.size * rows
        return chunks, true

    def _missed(
        self, chunks: list[Chunk], true: Floats, plan: AccumulationPlan
    ) -> tuple[Floats, Audit]:
        """Run the chunks; return their error with the common gain taken out, and their audit."""
        seen = np.vstack(self._drain(chunks, plan))
        audit = Audit.of_checksums(true, seen, np.ones(true.shape[1]))
        audit.require_response()
        return seen - audit.response * true, audit
