"""Products. A unit of work is a strip of LANES outputs, with the cells that feed them.

The strip's weights are packed two inputs to a lane, and packed again only when they have leaked.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import MAX_INPUT_CODE, AdcCodes
from sim_backend.cells import (
    COARSE_BITS,
    COMPRESSED_BITS,
    DRIFT_BITS,
    GAIN_BITS,
    LEVEL_BITS,
    MAX_COMPRESSED,
    TO_COARSE,
    WIDTH_BITS,
)
from sim_backend.engine import Weights
from sim_backend.kernels.effects import Effects
from sim_backend.kernels.events import CALM, KEY, TICKS, Schedule, event_key, leak, noise
from sim_backend.kernels.jobs import Queue, claim, hand_in
from sim_backend.kernels.simd import (
    LANES,
    Array,
    Value,
    Variable,
    branch,
    minimum,
    multiply_pairs,
    span,
    traced,
    transpose,
    where,
)
from sim_backend.kernels.wires import fill_apparent, pass_wires

GAIN, OFFSET = 0, 1  # the rows of `adc`
GROUP = 4  # vectors that share each load of the weights
_MAX_PAIR = 2 * (4 << COARSE_BITS) * (MAX_INPUT_CODE << WIDTH_BITS)
_PAIRS_PER_SUM = (2**31 - 1) // _MAX_PAIR  # what a 32-bit lane can add up


class AdcEffects(NamedTuple):
    """What bends the codes of one side's converters, during one run of products."""

    compression: Any  # for each line
    drift: Any  # for each product: the keys of two draws, and the factor of each
    side: Any


def _store_pairs(strip: Array, first_input: Value, lines: list[Value]) -> None:
    seen = [line.rounded(TO_COARSE) for line in lines]
    for n in range(0, len(seen), 2):
        strip[(first_input + n) >> 1, 0] = (seen[n] & 0xFFFF) | (seen[n + 1] << 16)


@traced
def _pack_rows(strip: Array, weights: Array, top: Value) -> None:
    for column in span(0, strip.shape[0] * 2, LANES):
        square = [weights.vector(top + n, column) for n in range(LANES)]
        _store_pairs(strip, column, transpose(square))


@traced
def _pack_columns(strip: Array, weights: Array, left: Value) -> None:
    for row in span(0, strip.shape[0] * 2, 2):
        _store_pairs(strip, row, [weights.vector(row + n, left) for n in range(2)])


def _sums(strip: Array, widths: Array, vectors: list[Value]) -> list[Value]:
    pairs = widths.shape[1]
    totals = [Variable(pairs.constant(0).spread()) for _ in vectors]
    for start in span(0, pairs, _PAIRS_PER_SUM):
        parts = [Variable(pairs.constant(0).to(np.int32).spread()) for _ in vectors]
        for pair in span(start, minimum(start + _PAIRS_PER_SUM, pairs)):
            cells = strip.vector(pair, 0)
            for part, k in zip(parts, vectors, strict=True):
                part.value += multiply_pairs(cells, widths[k, pair])
        for total, part in zip(totals, parts, strict=True):
            total.value += part.value
    return [total.value for total in totals]


@traced
def _fill_drift(
    drift: Array, stream: Value, start_ns: Value, each_ns: Value, effects: Effects
) -> None:
    one = 1 << DRIFT_BITS
    for k in span(0, drift.shape[0]):
        now_ns = start_ns + k * each_ns
        period = now_ns // effects.drift_ns
        t = ((now_ns - period * effects.drift_ns) << DRIFT_BITS) // effects.drift_ns
        for n, factor in enumerate((one * one - t * t, t * (2 * one))):
            drift[k, n, 0] = event_key(stream, period + n)
            drift[k, n, 1] = effects.drift * factor // (t * t + one * one)


def _bent(level: Value, k: Value, output: Value, adc: AdcEffects) -> Value:
    """Return ADC levels after compression and drift."""
    compression = adc.compression.vector(output)
    y = (level >> COMPRESSED_BITS).clip(-MAX_COMPRESSED, MAX_COMPRESSED).to(np.int32).to(np.float32)
    y = (y / (y.call("fabs") * compression + 1)).to(np.int32).to(np.int64) << COMPRESSED_BITS
    bent = Variable(where(compression > 0, y, level))
    with branch(adc.drift.shape[0] > 0):
        old, new = (
            noise(adc.drift[k, n, 0], adc.side, output) * adc.drift[k, n, 1] for n in (0, 1)
        )
        bent.value += old + new
    return bent.value


@traced
def _read_strip(
    codes: Array,
    strip: Array,
    widths: Array,
    adc: Array,
    read_noise: Value,
    max_code: Value,
    schedule: Array,
    output: Value,
    start: Value,
    stop: Value,
    effects: AdcEffects | None,
) -> None:
    """Read the vectors from `start` to `stop`, between which nothing leaks."""
    for group in span(start, stop, GROUP):
        sums = _sums(strip, widths, [minimum(group + n, stop - 1) for n in range(GROUP)])
        for k in span(group, minimum(group + GROUP, stop)):
            total = sums[-1]
            for n in reversed(range(GROUP - 1)):
                total = where(k - group < n + 1, sums[n], total)
            level = total * adc.vector(GAIN, output) >> GAIN_BITS
            level = (_bent(level, k, output, effects) if effects else level) + adc.vector(
                OFFSET, output
            )
            first, second = (
                (level + noise(schedule[k, KEY], n, output).to(np.int64) * read_noise)
                .rounded(LEVEL_BITS)
                .to(np.int32)
                .clip(-max_code, max_code)
                for n in range(2)
            )
            both = first + second
            codes[k, output] = (both + ((both >> 1) & 1)) >> 1


READ_ARGUMENTS = (
    "i8[::1], i2[:, ::1], i4[:, ::1], u4[:, ::1], i4[:, ::1], b1, i8[:, ::1], i4, i4, i8[:, ::1]"
)
WHOLE_READ_ARGUMENTS = READ_ARGUMENTS + ", f4[::1], u8, i8, i8"


def read_strips(
    queue: Queue,
    codes: AdcCodes,
    weights: Weights,
    keep: NDArray[np.uint32],
    widths: NDArray[np.int32],
    transposed: bool,
    adc: NDArray[np.int64],
    read_noise: int,
    max_code: int,
    schedule: Schedule,
) -> int:
    """Do `ReferenceEngine.read` on basic cells. An entry of `widths` is two signed pulse widths."""
    rows, columns = weights.shape
    done, strips, count = 0, (columns if transposed else rows) // LANES, schedule.shape[0]
    strip = np.empty(((2 * widths.shape[1] + LANES - 1) // LANES * LANES // 2, LANES), np.int32)
    unit = claim(queue)
    while unit < strips:
        output = unit * LANES
        area = (0, rows, output, LANES) if transposed else (output, LANES, 0, columns)
        start = 0
        while start < count:
            stop = start + schedule[start, CALM]
            if schedule[start, TICKS]:
                leak(
                    weights, keep, area[0], area[1], area[2], area[3], schedule[start, TICKS], None
                )
            if output < codes.shape[1]:
                if transposed:
                    _pack_columns(strip, weights, output)
                else:
                    _pack_rows(strip, weights, output)
                _read_strip(
                    codes,
                    strip,
                    widths,
                    adc,
                    read_noise,
                    max_code,
                    schedule,
                    output,
                    start,
                    stop,
                    None,
                )
            start = stop
        done, unit = done + 1, claim(queue)
    is_finished: int = hand_in(queue, done, strips)
    return is_finished


def read_whole(
    queue: Queue,
    codes: AdcCodes,
    weights: Weights,
    keep: NDArray[np.uint32],
    widths: NDArray[np.int32],
    transposed: bool,
    adc: NDArray[np.int64],
    read_noise: int,
    max_code: int,
    schedule: Schedule,
    compression: NDArray[np.float32],
    drift_stream: np.uint64,
    drift_start_ns: int,
    each_ns: int,
    effects: Effects,
) -> int:
    """Do the same with every effect, as one unit of work: wires tie each cell to the others."""
    done, (rows, columns), count = 0, weights.shape, schedule.shape[0]
    if claim(queue) == 0:
        strip = np.empty(((2 * widths.shape[1] + LANES - 1) // LANES * LANES // 2, LANES), np.int32)
        seen = np.empty_like(weights) if effects.reads_differ or effects.wire_loss else weights
        scratch = np.empty((2, columns, rows if effects.wire_loss else 0), np.int32)
        drops = np.empty((rows if effects.wire_loss else 0, columns), np.int32)
        drift = np.empty((count if effects.drift else 0, 2, 2), np.int64)
        _fill_drift(drift, drift_stream, drift_start_ns, each_ns, effects)
        bends = AdcEffects(compression, drift, np.int64(transposed))
        start = 0
        while start < count:
            stop = start + schedule[start, CALM]
            if schedule[start, TICKS]:
                leak(weights, keep, 0, rows, 0, columns, schedule[start, TICKS], effects)
            if effects.reads_differ or effects.wire_loss:
                fill_apparent(seen, weights, effects)
            if effects.wire_loss:
                pass_wires(seen, drops, scratch[0], scratch[1], effects)
            for output in range(0, codes.shape[1], LANES):
                if transposed:
                    _pack_columns(strip, seen, output)
                else:
                    _pack_rows(strip, seen, output)
                _read_strip(
                    codes,
                    strip,
                    widths,
                    adc,
                    read_noise,
                    max_code,
                    schedule,
                    output,
                    start,
                    stop,
                    bends,
                )
            start = stop
        done = 1
    is_finished: int = hand_in(queue, done, 1)
    return is_finished
