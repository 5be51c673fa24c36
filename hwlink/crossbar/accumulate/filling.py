"""Cutting a chunk into blocks, scaling them to fill the cells, and coding both polarities.

A row's *travel* is how far its pulses move a typical cell, whichever way. Its *energy* is the
square of that. Both are in units of each column's peak, so that they neither overflow nor vanish.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from firmware_protocol.codes import InputCodes
from firmware_protocol.operands import LineMap, Operand
from firmware_protocol.operations import MappedUpdate, Operation, Update
from firmware_protocol.packing import Job
from firmware_protocol.program import piece_of, varied
from hwlink.crossbar.accumulate.chunks import Chunk
from hwlink.crossbar.accumulate.plan import AccumulationPlan
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS, TINY, code_pairs, code_signed_pairs, pairs_needed
from hwlink.crossbar.model import ArrayModel, Pair, evened
from hwlink_base.checks import Floats
from hwlink_base.norms import peaks
from hwlink_base.streams import Stream

MAX_DECAY = 0.3  # of a block's first row, through the shrinking steps of those after it
MIN_SURVIVING = 0.3  # where cells are driven harder than that, no more than this is made up for
MAX_DRIFT = 0.35  # of the cells' range: how far unequal up and down steps may carry a typical cell
MAX_WEIGHT = 0.9  # of the cells' range
MAX_ENERGY = 3  # of a block in one column, over the usual: its outputs still fit the ADC
LEAST_ENERGY_ROWS = 5  # shorter blocks are scaled as these, since their rare large rows must fit
SCALING_FLOPS = 10  # for each entry
PAIRS_BY_SIGN = 16  # at a time, which keeps the pairs nearly in their order

AnyUpdate = TypeVar("AnyUpdate", Update, MappedUpdate)


class Filling(NamedTuple):
    """A chunk's `v`, as it is to be written."""

    weights: Floats
    scale: Floats  # of each column; all blocks share it, so their readings can be added
    blocks: list[slice]


def filled(
    array: Array, chunk: Chunk, plan: AccumulationPlan, most_rows: int, probes: int
) -> Filling:
    """Cut a chunk into blocks of at most `most_rows`, and scale it for a read by so many probes."""
    model = array.model
    peak, travel, energy = sizes_of(chunk)
    blocks, usual_energy = _cut(energy, most_rows)
    ahead = travel_ahead(travel, blocks)
    farthest = ahead[[block.start for block in blocks]].max(axis=0)
    scale = least_scale(model, usual_energy, farthest)
    if not plan.independent:
        for block in blocks:
            scale = np.maximum(
                scale, scale_if_aligned(model, chunk.u[block], chunk.v[block] / peak)
            )
    scale = scale / plan.drive

    # Later pulses and leakage wear down what earlier rows wrote, so those are written larger.
    later = ahead - travel / 2  # a row's own pulses shrink its last steps too
    divisor = np.maximum(scale, TINY) - model.step_shrink * later
    if plan.drive > 1:
        divisor = np.maximum(divisor, MIN_SURVIVING * scale)
    rows_left = np.concatenate([np.arange(each.stop - each.start, 0, -1) for each in blocks])
    until_read_ns = (
        rows_left * pair_time_ns(array, plan.slots) + probes * array.info.product_ns // 2
    )
    divisor *= model.kept(until_read_ns)
    array.count_host(SCALING_FLOPS * chunk.v.size)
    return Filling(chunk.v / peak / divisor, scale * peak, blocks)


def sizes_of(chunk: Chunk) -> tuple[Floats, Floats, Floats]:
    """Return each column's peak, and each entry's travel and energy."""
    travel = np.abs(chunk.v)
    peak = np.maximum(travel.max(axis=0), TINY)
    travel /= peak
    energy = travel * travel
    if not chunk.has_signs:
        energy *= np.mean(chunk.u * chunk.u, axis=1)[:, None]
        travel *= np.mean(np.abs(chunk.u), axis=1)[:, None]
    return peak, travel, energy


def _cut(energy: Floats, most_rows: int) -> tuple[list[slice], Floats]:
    """Return the blocks, and each column's usual energy in one. Unusual rows end a block early."""
    rows, usual = len(energy), energy.sum(axis=0)
    length = math.ceil(rows / math.ceil(rows / most_rows))
    if rows == length:
        return [slice(0, rows)], usual
    usual *= max(length, LEAST_ENERGY_ROWS) / rows
    usual = np.maximum(usual, energy.max(axis=0) / MAX_ENERGY)
    most = usual * min(1 + 7 / math.sqrt(length), MAX_ENERGY)
    blocks, start = [], 0
    while start < rows:
        window = energy[start : start + length]
        count = len(window)
        is_over = window.sum(axis=0) > most
        if is_over.any():
            fits = np.cumsum(window[:, is_over], axis=0) <= most[is_over]
            count = max(int(np.count_nonzero(fits.all(axis=1))), 1)
        blocks.append(slice(start, start + count))
        start += count
    return blocks, usual


def travel_ahead(travel: Floats, blocks: Sequence[slice]) -> Floats:
    """Return what each row and those after it in its block will travel."""
    ahead = np.empty_like(travel)
    for block in blocks:
        np.cumsum(travel[block][::-1], axis=0, out=ahead[block][::-1])
    return ahead


def least_scale(model: ArrayModel, energy: Floats, travel: Floats) -> Floats:
    """Return the scale at which such a block does not overfill the cells, drift or decay."""
    to_fit = np.sqrt(energy) / model.fill
    against_drift = model.asymmetry * travel / (MAX_DRIFT * model.reach)
    against_decay = abs(model.step_shrink) * travel / MAX_DECAY
    scale: Floats = np.maximum(np.maximum(to_fit, against_drift), against_decay)
    return scale


def scale_if_aligned(model: ArrayModel, u: Floats, v: Floats) -> Floats:
    """Return the scale at which a block fits even if all its terms add up (Cauchy-Schwarz)."""
    most: Floats = np.linalg.norm(u, axis=0).max() * np.linalg.norm(v, axis=0)
    return most / (MAX_WEIGHT * model.reach)


def pair_time_ns(array: Array, slots: int) -> int:
    """Return the chip time of one outer product of a block."""
    return array.info.update_time_ns(slots) * (2 if array.model.lean else 1)


class CodedRows:
    """A chunk's weights, coded once, from which each block's update is cut.

    On an array that leans, `v` holds two sets of codes side by side; see `both_polarities`.
    """

    def __init__(self, array: Array, chunk: Chunk, weights: Floats, plan: AccumulationPlan) -> None:
        u, step, pulses = chunk.u, array.model.step, plan.pulses
        self._leans = bool(array.model.lean)
        v = np.hstack(evened(weights, array.model.lean)) if self._leans else weights
        u_codes: Operand
        if chunk.has_signs and not self._leans:
            u_codes, v_codes = code_signed_pairs(u, v, step, pulses, chunk.stream)
            array.count_host(CODING_FLOPS * weights.size + u.size)
        else:
            u_codes, v_codes = code_pairs(u, v, step, pulses, chunk.stream)
            array.count_host(CODING_FLOPS * (weights.size + u.size))
        self._all = MappedUpdate(
            array.index, u_codes, v_codes, slots=plan.slots, coding=plan.coding
        )
        self._starts: Sequence[int] = range(len(v) + 1)  # of each row's pairs of codes
        if len(v_codes) > len(v):
            self._starts = [0, *np.cumsum(pairs_needed(peaks(u) * peaks(v), step, pulses))]

    def is_plain(self, rows: slice) -> bool:
        """Say whether these rows take one pair of vectors each."""
        pairs = self._starts[rows.stop] - self._starts[rows.start]
        return pairs == rows.stop - rows.start and not self._leans

    def update(self, rows: slice, maps: Pair[LineMap]) -> MappedUpdate:
        """Return the update that adds some rows, on the lines of `maps`."""
        piece = piece_of(self._all, int(self._starts[rows.start]), int(self._starts[rows.stop]))
        return varied(piece, rows=maps[0], columns=maps[1])


def both_polarities(array: Array, update: AnyUpdate, reads: Pair[Operation], stream: Stream) -> Job:
    """Return a block's job: reset, add and read; then reset, subtract and read."""
    adding, subtracting = _by_sign(update) if array.model.lean else ([update], [update])
    job: list[Operation] = []
    for invert, updates, read in ((False, adding, reads[0]), (True, subtracting, reads[1])):
        job.append(array.reset(stream))
        job += [varied(each, first_train=stream.word(), invert=invert) for each in updates]
        job.append(read)
    return job


def _by_sign(update: AnyUpdate) -> Pair[list[AnyUpdate]]:
    """Return the updates of each polarity for an array that leans. The two share their codes.

    Where all up steps differ from all down steps, the cells would drift to a bound. So positive and
    negative rows are driven apart, each with columns that are scaled for the way they step.
    """
    u: InputCodes = np.asarray(update.u)
    v: InputCodes = np.asarray(update.v)
    sides = np.maximum(u, 0), np.minimum(u, 0), *np.hsplit(v, 2)
    adding, subtracting = [], []
    for start in range(0, len(u), PAIRS_BY_SIGN):
        positive, negative, for_positive, for_negative = (
            np.ascontiguousarray(each[start : start + PAIRS_BY_SIGN]) for each in sides
        )
        adding.append(varied(update, u=positive, v=for_positive))
        adding.append(varied(update, u=negative, v=for_negative))
        subtracting.append(varied(update, u=positive, v=for_negative))
        subtracting.append(varied(update, u=negative, v=for_positive))
    return adding, subtracting
