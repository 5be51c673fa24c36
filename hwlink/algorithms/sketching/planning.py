"""Chooses block length and repeats for a tolerance, from trial blocks of known numbers."""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.algorithms.sketching.audit import Audit
from hwlink.algorithms.sketching.matrix import sketching_matrix
from hwlink.algorithms.sketching.settings import DEFAULT_BLOCK_ROWS, MAX_REPEATS, Settings
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.draining.drain import Block
from hwlink_base.errors import InputError
from hwlink_base.streams import Stream

BLOCK_LENGTHS = (192, 96, 48, 24)
TRIAL_ENTRIES = 4000  # enough to know the noise to a few percent
MAX_TRIAL_BLOCKS = 16
MARGIN = 0.95


@dataclass(frozen=True)
class Plan:
    """How a drained sketch spends the chip."""

    block_rows: int
    repeats: int


def choose_plan(chip: Crossbar, settings: Settings, columns: int) -> Plan:
    """Return the plan that `settings` state, or the quickest on the chip for their tolerance."""
    if settings.tolerance is None:
        stated = settings.drain_every
        return Plan(stated if isinstance(stated, int) else DEFAULT_BLOCK_ROWS, settings.repeats)
    goal = (MARGIN * settings.tolerance) ** 2
    costs_ns, floor = dict[Plan, float](), math.inf
    for block_rows in BLOCK_LENGTHS:
        before = chip.ledger
        variance, bias = _trial(chip, settings, columns, block_rows)
        floor = min(floor, math.sqrt(variance / MAX_REPEATS + bias**2) / MARGIN)
        if variance < (goal - bias**2) * MAX_REPEATS:
            plan = Plan(block_rows, max(math.ceil(variance / (goal - bias**2)), 1))
            costs_ns[plan] = (chip.ledger - before).chip_time_ns * plan.repeats / block_rows
    if not costs_ns:
        raise InputError(
            f"this chip cannot reach tolerance={settings.tolerance:g}; "
            f"ask for {floor * 1.1:.2g} or more, or calibrate it"
        )
    return min(costs_ns, key=costs_ns.__getitem__)


def _trial(
    chip: Crossbar, settings: Settings, columns: int, block_rows: int
) -> tuple[float, float]:
    """Return one run's relative variance, which repeats divide, and its bias, which they do not."""
    size, columns = min(settings.size, chip.shape[0]), min(columns, chip.shape[1])
    blocks = []
    for index in range(min(math.ceil(TRIAL_ENTRIES / (size * columns)), MAX_TRIAL_BLOCKS)):
        stream = Stream(settings.seed, "trial", block_rows, index)
        u = sketching_matrix(
            size, block_rows, seed=stream.word(), distribution=settings.distribution
        )
        blocks.append(Block(u.T, stream.normal((block_rows, columns)), stream))
    seen = np.vstack(chip._drain(blocks, settings.drain_settings(repeats=1)))
    true = np.vstack([block.u.T @ block.v for block in blocks])
    chip._count_host(2 * true.size * block_rows)
    audit = Audit.of_block(true, seen, np.ones(columns))
    audit.require_response()
    return float(np.sum((seen - audit.response * true) ** 2) / audit.power), audit.response - 1
