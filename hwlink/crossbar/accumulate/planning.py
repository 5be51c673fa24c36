"""Chooses block length and repeats for a tolerance, from trial blocks of known numbers."""

import dataclasses
import math

import numpy as np

from hwlink.crossbar.accumulate.matrix import Distribution, sketching_matrix
from hwlink.crossbar.accumulate.plan import MAX_REPEATS, AccumulationPlan, Block
from hwlink.crossbar.accumulate.summing import Drain
from hwlink.crossbar.checksums import Audit
from hwlink.crossbar.ledger import Ledger
from hwlink_base.errors import InputError
from hwlink_base.streams import Stream

BLOCK_LENGTHS = (192, 96, 48, 24)
TRIAL_ENTRIES = 4000  # enough to know the noise to a few percent
MAX_TRIAL_BLOCKS = 16
MARGIN = 0.95


class Planner:
    """Tries plans on blocks of `shape`, whose u has entries of `distribution`."""

    def __init__(
        self, drain: Drain, ledger: Ledger, shape: tuple[int, int], distribution: Distribution
    ) -> None:
        self._drain, self._ledger = drain, ledger
        self._shape, self._distribution = shape, distribution

    def within(self, tolerance: float, start: AccumulationPlan) -> AccumulationPlan:
        """Return the plan that is the quickest on the chip, of those that meet `tolerance`."""
        goal = (MARGIN * tolerance) ** 2
        costs_ns, floor = dict[AccumulationPlan, float](), math.inf
        for block_rows in BLOCK_LENGTHS:
            plan, before_ns = (
                dataclasses.replace(start, block_rows=block_rows),
                self._ledger.chip_time_ns,
            )
            variance, bias = self._trial(plan)
            floor = min(floor, math.sqrt(variance / MAX_REPEATS + bias**2) / MARGIN)
            if variance < (goal - bias**2) * MAX_REPEATS:
                plan = dataclasses.replace(
                    plan, repeats=max(math.ceil(variance / (goal - bias**2)), 1)
                )
                costs_ns[plan] = (self._ledger.chip_time_ns - before_ns) * plan.repeats / block_rows
        if not costs_ns:
            raise InputError(
                f"this chip cannot reach tolerance={tolerance:g}; "
                f"ask for {floor * 1.1:.2g} or more, or calibrate it"
            )
        return min(costs_ns, key=costs_ns.__getitem__)

    def _trial(self, plan: AccumulationPlan) -> tuple[float, float]:
        """Return one run's relative variance, which repeats divide, and its bias, which stays."""
        (size, columns), rows, blocks = self._shape, plan.block_rows, []
        for index in range(min(math.ceil(TRIAL_ENTRIES / (size * columns)), MAX_TRIAL_BLOCKS)):
            stream = Stream(plan.seed, "trial", rows, index)
            u = sketching_matrix(size, rows, seed=stream.word(), distribution=self._distribution)
            blocks.append(Block(u.T, stream.normal((rows, columns)), stream))
        seen = np.vstack(self._drain(blocks, plan))
        true = np.vstack([block.u.T @ block.v for block in blocks])
        self._ledger.host_flops += 2 * true.size * rows
        audit = Audit.of_block(true, seen, np.ones(columns))
        audit.require_response()
        return float(np.sum((seen - audit.response * true) ** 2) / audit.power), audit.response - 1
