"""Scaling a drained block to fill the cells, and coding it for both polarities."""

from collections.abc import Callable

import numpy as np

from firmware_protocol.codes import InputCodes
from firmware_protocol.program import Update
from hwlink.crossbar.accumulate.plan import AccumulationPlan
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import TINY, PulseSettings, code_pairs, peaks
from hwlink.crossbar.model import evened
from hwlink_base.checks import Floats
from hwlink_base.hadamard import hadamard_order
from hwlink_base.streams import Stream

MAX_DECAY = 0.3  # of a block's first row, through the shrinking steps of those after it
MAX_DRIFT = 0.35  # of the cells' range: how far unequal up and down steps may carry a typical cell
MAX_SUM = 0.9  # of the cells' range
PAIRS_BY_SIGN = 16  # at a time, which keeps the pairs nearly in their order


def pair_time_ns(array: Array, slots: int) -> int:
    """Return the chip time of one outer product of a block."""
    return array.info.update_time_ns(slots) * (2 if array.model.lean else 1)


def scaled(
    array: Array, u: Floats, v: Floats, plan: AccumulationPlan, probed_lines: int
) -> tuple[Floats, Floats]:
    """Return `v` as weights that fill the cells well, and each column's scale."""
    model = array.model
    peak = np.maximum(peaks(v.T), TINY)
    unit = v / peak  # squares of this neither overflow nor vanish
    size_u = np.sqrt(np.mean(u * u, axis=1))[:, None]
    travel = np.abs(unit) * np.mean(np.abs(u), axis=1)[:, None]
    scale = np.maximum(
        np.linalg.norm(unit * size_u, axis=0) / model.fill,
        model.step_shrink * travel.sum(axis=0) / MAX_DECAY,
    )
    scale = np.maximum(scale, model.asymmetry * travel.sum(axis=0) / (MAX_DRIFT * model.reach))
    if not plan.independent:  # the terms may all add up, so Cauchy and Schwarz set the scale
        most = np.linalg.norm(u, axis=0).max() * np.linalg.norm(unit, axis=0)
        scale = np.maximum(scale, most / (MAX_SUM * model.reach))
    divisor = np.maximum(scale, TINY)
    # Later pulses and leakage wear down what earlier rows wrote, so those are written larger.
    later_travel = (np.cumsum(travel[::-1], axis=0)[::-1] - travel) / divisor
    until_read_ns = np.arange(len(u), 0, -1) * pair_time_ns(array, plan.slots)
    until_read_ns += hadamard_order(probed_lines) * array.info.product_ns // 2
    kept = model.kept(until_read_ns) * (1 - model.step_shrink * later_travel)
    return unit / divisor / kept, scale * peak


def coded(
    array: Array, u: Floats, v: Floats, pulses: PulseSettings, stream: Stream
) -> Callable[[bool], list[Update]]:
    """Return a maker of the updates that add `u.T @ v`, or take it away. Both share operands.

    Where all up steps differ from all down steps, the cells would drift to a bound. Positive and
    negative rows are then driven apart, each with columns that are scaled for the way they step.
    """

    def update(u: InputCodes, v: InputCodes, invert: bool) -> Update:
        slots, coding, train = pulses.slots, pulses.coding, stream.word()
        return Update(
            array.index, u, v, slots=slots, coding=coding, first_train=train, invert=invert
        )

    if not (lean := array.model.lean):
        codes = code_pairs(u, v, array.model.step, pulses, stream)
        return lambda invert: [update(*codes, invert)]
    rows, columns = code_pairs(u, np.hstack(evened(v, lean)), array.model.step, pulses, stream)
    halves = np.maximum(rows, 0), np.minimum(rows, 0), *np.hsplit(columns, 2)
    parts = [
        [np.ascontiguousarray(each[start : start + PAIRS_BY_SIGN]) for each in halves]
        for start in range(0, len(rows), PAIRS_BY_SIGN)
    ]
    return lambda invert: [
        update(part[side], part[2 + (side ^ invert)], invert) for part in parts for side in (0, 1)
    ]
