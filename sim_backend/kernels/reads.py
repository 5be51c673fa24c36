"""Products. A unit of work is a strip of LANES outputs, with the cells that feed them.

The strip's weights are packed two inputs to a lane, and packed again only when they have leaked.
"""

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import MAX_INPUT_CODE, AdcCodes
from sim_backend.cells import COARSE_BITS, GAIN_BITS, LEVEL_BITS, TO_COARSE, WIDTH_BITS
from sim_backend.engine import Weights
from sim_backend.kernels.compiler import kernel
from sim_backend.kernels.events import CALM, KEY, TICKS, Schedule, leak, noise
from sim_backend.kernels.jobs import Queue, claim, hand_in
from sim_backend.kernels.simd import (
    LANES,
    Array,
    Value,
    Variable,
    minimum,
    multiply_pairs,
    span,
    traced,
    transpose,
    where,
)

GAIN, OFFSET = 0, 1  # the rows of `adc`
GROUP = 4  # vectors that share each load of the weights
_MAX_PAIR = 2 * (4 << COARSE_BITS) * (MAX_INPUT_CODE << WIDTH_BITS)
_PAIRS_PER_SUM = (2**31 - 1) // _MAX_PAIR  # what a 32-bit lane can add up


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
) -> None:
    """Read the vectors from `start` to `stop`, between which nothing leaks."""
    for group in span(start, stop, GROUP):
        sums = _sums(strip, widths, [minimum(group + n, stop - 1) for n in range(GROUP)])
        for k in span(group, minimum(group + GROUP, stop)):
            total = sums[-1]
            for n in reversed(range(GROUP - 1)):
                total = where(k - group < n + 1, sums[n], total)
            level = (total * adc.vector(GAIN, output) >> GAIN_BITS) + adc.vector(OFFSET, output)
            first, second = (
                (level + noise(schedule[k, KEY], n, output).to(np.int64) * read_noise)
                .rounded(LEVEL_BITS)
                .to(np.int32)
                .clip(-max_code, max_code)
                for n in range(2)
            )
            both = first + second
            codes[k, output] = (both + ((both >> 1) & 1)) >> 1


@kernel(
    "i8(i8[::1], i2[:, ::1], i4[:, ::1], u4[:, ::1], i4[:, ::1], "
    "b1, i8[:, ::1], i4, i4, i8[:, ::1])"
)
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
    """Do `ReferenceEngine.read`. An entry of `widths` holds two inputs' signed pulse widths."""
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
                leak(weights, keep, area[0], area[1], area[2], area[3], schedule[start, TICKS])
            if output < codes.shape[1]:
                if transposed:
                    _pack_columns(strip, weights, output)
                else:
                    _pack_rows(strip, weights, output)
                _read_strip(
                    codes, strip, widths, adc, read_noise, max_code, schedule, output, start, stop
                )
            start = stop
        done, unit = done + 1, claim(queue)
    is_finished: int = hand_in(queue, done, strips)
    return is_finished
