"""Chooses block length and repeats for a tolerance, from trial blocks of known numbers."""

import dataclasses
import math

import numpy as np

from hwlink.crossbar.accumulate.matrix import Distribution, sketching_matrix
from hwlink.crossbar.accumulate.plan import MAX_REPEATS, SUM_MARGIN, AccumulationPlan, Block
from hwlink.crossbar.accumulate.summing import Drain
from hwlink.crossbar.checksums import Audit
from hwlink.crossbar.ledger import Ledger
from hwlink_base.errors import InputError
from hwlink_base.streams import Stream

TRIAL_ENTRIES = 4000  # enough to know the noise to a few percent
MAX_TRIAL_BLOCKS = 16
LEAST_TRIAL_ROWS = 12  # of a sum, so that it has both small and large numbers
BLOCK_BYTES = 400  # the maps and instructions of one block on the link
FEW_REPEATS = 16
BYTE_NS = 1000  # between a UART and a FIFO, so that a plan suits both
MARGIN = 0.95


def trial_blocks(
    plan: AccumulationPlan,
    shape: tuple[int, int],
    distribution: Distribution,
    entries: int,
    purpose: str,
) -> list[Block]:
    """Return blocks of random numbers, whose results of `shape` have `entries` in all."""
    (size, columns), rows, blocks = shape, plan.block_rows, []
    rows *= math.ceil(LEAST_TRIAL_ROWS / rows) if plan.sums else 1
    for index in range(min(math.ceil(entries / (size * columns)), MAX_TRIAL_BLOCKS)):
        stream = Stream(plan.seed, purpose, rows, index)
        u = sketching_matrix(size, rows, seed=stream.word(), distribution=distribution)
        blocks.append(Block.of(u.T, stream.normal((rows, columns)), stream))
    return blocks


class Planner:
    """Tries plans on blocks of `shape`, whose u has entries of `distribution`."""

    def __init__(
        self, drain: Drain, ledger: Ledger, shape: tuple[int, int], distribution: Distribution
    ) -> None:
        self._drain, self._ledger = drain, ledger
        self._shape, self._distribution = shape, distribution

    def within(self, tolerance: float, start: AccumulationPlan) -> AccumulationPlan:
        """Return the cheapest plan near `start` that meets `tolerance`."""
        margin, floor = SUM_MARGIN if start.sums else MARGIN, math.inf
        goal, costs = (margin * tolerance) ** 2, dict[AccumulationPlan, float]()
        lengths = dict.fromkeys(max(2 * start.block_rows >> n, 1) for n in range(4))
        drive = start.drive
        while True:
            for block_rows in lengths:
                plan = dataclasses.replace(
                    start, block_rows=block_rows, drive=drive, tolerance=tolerance
                )
                before = dataclasses.replace(self._ledger)
                variance, bias = self._trial(plan)
                floor = min(floor, math.sqrt(variance / MAX_REPEATS + bias**2) / margin)
                if variance < (goal - bias**2) * MAX_REPEATS:
                    repeats = max(math.ceil(variance / (goal - bias**2)), 1)
                    cost_ns = self._row_cost_ns(plan, self._ledger - before)
                    costs[dataclasses.replace(plan, repeats=repeats)] = cost_ns * repeats
            best = min(costs, key=costs.__getitem__, default=None)
            if best and (drive <= 1 or best.repeats <= FEW_REPEATS):
                return best
            if drive <= 1:
                raise InputError(
                    "some error is the same in every repeat, so this chip cannot reach "
                    f"tolerance={tolerance:g}; ask for {floor * 1.1:.2g} or more, or calibrate it"
                )
            drive /= 2  # hard drive trades noise, which repeats remove, for errors that stay

    def _row_cost_ns(self, plan: AccumulationPlan, trial: Ledger) -> float:
        """Return the time of one row: on the chip, and also on the link if the board sums."""
        if not plan.sums:
            return trial.chip_time_ns / plan.block_rows
        row_bytes = BLOCK_BYTES / plan.block_rows + self._shape[0] / 8 + self._shape[1]
        return 2 * trial.chip_time_ns / max(trial.updates, 1) + BYTE_NS * row_bytes

    def _trial(self, plan: AccumulationPlan) -> tuple[float, float]:
        """Return one run's relative variance, which repeats divide, and its bias, which stays."""
        blocks = trial_blocks(plan, self._shape, self._distribution, TRIAL_ENTRIES, "trial")
        seen = np.vstack(self._drain(blocks, plan))
        true = np.vstack([block.u.T @ block.v for block in blocks])
        self._ledger.host_flops += 2 * true.size * len(blocks[0].u)
        audit = Audit.of_block(true, seen, np.ones(true.shape[1]))
        audit.require_response()
        miss = seen - audit.response * true
        variance = float(np.sum(miss**2) / audit.power)
        if not plan.sums:
            return variance, audit.response - 1
        # A sum takes out its own gain. What stays is what two runs of the same numbers share,
        # which is raised by its standard error to be safe.
        again = np.vstack(self._drain(blocks, plan)) - audit.response * true
        shared = max(np.sum(miss * again) / audit.power, 0) + variance / math.sqrt(true.size) / 2
        return max(variance - shared, 0) / audit.response**2, math.sqrt(shared) / audit.response
