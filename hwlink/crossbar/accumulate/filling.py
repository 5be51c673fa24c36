"""Cutting rows into blocks, scaling them to fill the cells, and coding both polarities."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from firmware_protocol.operands import LineMap
from firmware_protocol.operations import MappedUpdate, Operation, Update
from firmware_protocol.program import piece_of, varied
from hwlink.crossbar.accumulate.plan import AccumulationPlan, Block
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import (
    CODING_FLOPS,
    TINY,
    code_pairs,
    code_signed_pairs,
    pairs_needed,
    peaks,
)
from hwlink.crossbar.model import Pair, evened
from hwlink_base.checks import Floats

MAX_DECAY = 0.3  # of a block's first row, through the shrinking steps of those after it
MIN_KEPT = 0.3  # where cells are driven harder than that, no more than this is made up for
MAX_DRIFT = 0.35  # of the cells' range: how far unequal up and down steps may carry a typical cell
MAX_SUM = 0.9  # of the cells' range
MAX_ENERGY = 3  # of a block in one column, over the usual: its outputs still fit the ADC
LEAST_ENERGY_ROWS = 5  # shorter blocks are scaled as these, since their rare large rows must fit
SCALING_FLOPS = 10  # for each entry
PAIRS_BY_SIGN = 16  # at a time, which keeps the pairs nearly in their order

Updates = Callable[[bool], list[Operation]]  # that add a block, or take it away if inverted


def pair_time_ns(array: Array, slots: int) -> int:
    """Return the chip time of one outer product of a block."""
    return array.info.update_time_ns(slots) * (2 if array.model.lean else 1)


def cut_and_scaled(
    array: Array, rows: Block, plan: AccumulationPlan, length: int, probes: int
) -> tuple[Floats, Floats, list[slice]]:
    """Return `v` as weights, each column's scale, and blocks of at most `length` rows.

    The blocks share the scales, so that their readings can be added before they are decoded.
    """
    model, u, v = array.model, rows.u, rows.v
    travel = np.abs(v)
    peak = np.maximum(travel.max(axis=0), TINY)
    travel /= peak  # squares of this neither overflow nor vanish
    energy = travel * travel
    if not rows.has_signs:
        energy *= np.mean(u * u, axis=1)[:, None]
        travel *= np.mean(np.abs(u), axis=1)[:, None]
    length = math.ceil(len(v) / math.ceil(len(v) / length))
    usual, edges = energy.sum(axis=0), [*range(0, len(v), length), len(v)]
    if len(v) > length:
        usual *= max(length, LEAST_ENERGY_ROWS) / len(v)
        usual = np.maximum(usual, energy.max(axis=0) / MAX_ENERGY)
        edges = _edges(energy, usual * min(1 + 7 / math.sqrt(length), MAX_ENERGY), length)
    blocks = list(itertools.starmap(slice, itertools.pairwise(edges)))

    # What the rows after each one will travel, in its block.
    farthest = np.zeros(len(peak))
    for block in blocks:
        np.cumsum(travel[block][::-1], axis=0, out=energy[block][::-1])
        np.maximum(farthest, energy[block.start], out=farthest)
    # A row's own pulses shrink its last steps too, which matters where blocks are short.
    if plan.sums:
        travel *= 0.5
    later = np.subtract(energy, travel, out=energy)
    scale = np.maximum(
        np.sqrt(usual) / model.fill, model.asymmetry * farthest / (MAX_DRIFT * model.reach)
    )
    for block in () if plan.independent else blocks:
        # The terms may all add up, so Cauchy and Schwarz set the scale.
        most = np.linalg.norm(u[block], axis=0).max() * np.linalg.norm(v[block] / peak, axis=0)
        scale = np.maximum(scale, most / (MAX_SUM * model.reach))
    decay = abs(model.step_shrink) * farthest / MAX_DECAY
    scale = np.maximum(scale, decay) / plan.drive

    # Later pulses and leakage wear down what earlier rows wrote, so those are written larger.
    until_read_ns = (np.repeat(edges[1:], np.diff(edges)) - np.arange(len(v))) * pair_time_ns(
        array, plan.slots
    )
    kept = np.multiply(later, -model.step_shrink, out=later)
    kept += np.maximum(scale, TINY)
    if plan.drive > 1:
        np.maximum(kept, MIN_KEPT * scale, out=kept)
    kept *= model.kept(until_read_ns + probes * array.info.product_ns // 2)
    weights = np.divide(v, peak, out=travel)
    weights /= kept
    array.count_host(SCALING_FLOPS * v.size)
    return weights, scale * peak, blocks


def _edges(energy: Floats, most: Floats, length: int) -> list[int]:
    """End each block after `length` rows, or before a column's energy passes `most`."""
    edges = [0]
    while (start := edges[-1]) < len(energy):
        window = energy[start : start + length]
        count = len(window)
        if (over := window.sum(axis=0) > most).any():
            is_over = (np.cumsum(window[:, over], axis=0) > most[over]).any(axis=1)
            count = max(count - int(np.count_nonzero(is_over)), 1)
        edges.append(start + count)
    return edges


class Coded:
    """Rows of weights, coded once, from which each block's updates are cut.

    Where all up steps differ from all down steps, the cells would drift to a bound. Positive and
    negative rows are then driven apart, each with columns that are scaled for the way they step.
    """

    def __init__(self, array: Array, rows: Block, plan: AccumulationPlan) -> None:
        u, v, step, self._stream = rows.u, rows.v, array.model.step, rows.stream
        self._by_sign = bool(array.model.lean)
        packs = plan.sums and rows.has_signs and not self._by_sign
        array.count_host(CODING_FLOPS * v.size + (1 if packs else CODING_FLOPS) * u.size)
        if self._by_sign:
            v = np.hstack(evened(v, array.model.lean))
        codes = (code_signed_pairs if packs else code_pairs)(u, v, step, plan.pulses, rows.stream)
        make: Any = MappedUpdate if plan.sums else Update
        self._all = make(array.index, *codes, slots=plan.slots, coding=plan.coding)
        self._starts: Sequence[int] = range(len(v) + 1)  # of each row's pairs of codes
        if len(codes[1]) > len(v):
            self._starts = [0, *np.cumsum(pairs_needed(peaks(u) * peaks(v), step, plan.pulses))]

    def is_plain(self, rows: slice) -> bool:
        """Say whether these rows take one pair of vectors each."""
        pairs = self._starts[rows.stop] - self._starts[rows.start]
        return pairs == rows.stop - rows.start and not self._by_sign

    def updates(self, rows: slice, maps: Pair[LineMap] | None = None) -> Updates:
        """Return a maker of the updates that add some rows, or take them away. Both share codes."""
        piece = piece_of(self._all, int(self._starts[rows.start]), int(self._starts[rows.stop]))
        if maps:
            piece = varied(piece, rows=maps[0], columns=maps[1])

        def update(invert: bool, **codes: object) -> Any:
            return varied(piece, first_train=self._stream.word(), invert=invert, **codes)

        if not self._by_sign:
            return lambda invert: [update(invert)]
        halves = np.maximum(piece.u, 0), np.minimum(piece.u, 0), *np.hsplit(piece.v, 2)
        parts = [
            [np.ascontiguousarray(each[start : start + PAIRS_BY_SIGN]) for each in halves]
            for start in range(0, len(piece.u), PAIRS_BY_SIGN)
        ]
        return lambda invert: [
            update(invert, u=part[side], v=part[2 + (side ^ invert)])
            for part in parts
            for side in (0, 1)
        ]
