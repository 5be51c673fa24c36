"""Products. A unit of work is a strip of LANES outputs, with the cells that feed them.

The strip's weights are packed two inputs to a lane, and packed again only when they have leaked.
"""

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import MAX_INPUT_CODE, AdcCodes, InputCodes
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
from sim_backend.kernels.effects import Effects, ReadState
from sim_backend.kernels.events import (
    CALM,
    EVENTS_ARGUMENTS,
    KEY,
    TICKS,
    event_key,
    fill_schedule,
    leak,
    noise,
)
from sim_backend.kernels.jobs import Queue, claim, hand_in
from sim_backend.kernels.lanes import LOW_HALF, multiply_pairs, transpose
from sim_backend.kernels.simd import (
    LANES,
    TracedArray,
    Value,
    Variable,
    branch,
    minimum,
    span,
    traced,
    where,
)
from sim_backend.kernels.trains import CODES_ARGUMENT
from sim_backend.kernels.wires import fill_seen

GAIN, OFFSET = 0, 1  # the rows of `adc`
_FRACTION = (1 << LEVEL_BITS) - 1
GROUP = 4  # vectors that share each load of the weights
_MAX_PAIR = 2 * (4 << COARSE_BITS) * (MAX_INPUT_CODE << WIDTH_BITS)
_PAIRS_PER_SUM = (2**31 - 1) // _MAX_PAIR  # what a 32-bit lane can add up


@traced
def _fill_widths(
    widths: TracedArray, x: TracedArray, padded: TracedArray, width_loss: Value
) -> None:
    """Write the inputs' signed pulse widths, with zeros up to the end of a vector."""
    for line in span(0, widths.shape[1], LANES):
        padded[line] = width_loss.constant(0).spread()
    for k in span(0, x.shape[0]):
        padded.copy_row(x, k)
        for line in span(0, widths.shape[1], LANES):
            width = padded.vector(line).to(np.int16) << WIDTH_BITS
            widths[k, line] = width - width.clip(-width_loss, width_loss)


def _store_pairs(strip: TracedArray, first_input: Value, lines: list[Value]) -> None:
    seen = [line.rounded(TO_COARSE) for line in lines]
    for n in range(0, len(seen), 2):
        strip[(first_input + n) >> 1, 0] = (seen[n] & LOW_HALF) | (seen[n + 1] << 16)


@traced
def _pack(strip: TracedArray, weights: TracedArray, output: Value, transposed: Value) -> None:
    with branch(transposed):
        for row in span(0, strip.shape[0] * 2, 2):
            _store_pairs(strip, row, [weights.vector(row + n, output) for n in range(2)])
    with branch(transposed ^ 1):
        for column in span(0, strip.shape[0] * 2, LANES):
            square = [weights.vector(output + n, column) for n in range(LANES)]
            _store_pairs(strip, column, transpose(square))


def _sums(
    strip: TracedArray, widths: TracedArray, pairs: Value, vectors: list[Value]
) -> list[Value]:
    paired = widths.viewed(np.int32)
    totals = [Variable(pairs.constant(0).spread()) for _ in vectors]
    for start in span(0, pairs, _PAIRS_PER_SUM):
        parts = [Variable(pairs.constant(0).to(np.int32).spread()) for _ in vectors]
        for pair in span(start, minimum(start + _PAIRS_PER_SUM, pairs)):
            cells = strip.vector(pair, 0)
            for part, k in zip(parts, vectors, strict=True):
                part.value += multiply_pairs(cells, paired[k, pair])
        for total, part in zip(totals, parts, strict=True):
            total.value += part.value
    return [total.value for total in totals]


@traced
def _fill_drift(each_ns: Value, effects: Effects | None, reading: ReadState | None) -> None:
    """Do the part of `reference._drift` that all lines share."""
    if not (effects and reading):
        return
    drift, stream, start_ns = reading.drift, reading.drift_stream, reading.drift_start_ns
    one = 1 << DRIFT_BITS
    for k in span(0, drift.shape[0]):
        now_ns = start_ns + k * each_ns
        period = now_ns // effects.drift_ns
        t = ((now_ns - period * effects.drift_ns) << DRIFT_BITS) // effects.drift_ns
        for n, factor in enumerate((one * one - t * t, t * (2 * one))):
            drift[k, n, 0] = event_key(stream, period + n)
            drift[k, n, 1] = effects.drift * factor // (t * t + one * one)


def _bent(level: Value, k: Value, output: Value, adc: ReadState) -> Value:
    """Return ADC levels after compression and drift."""
    compression = adc.compression.vector(output)
    y = (level >> COMPRESSED_BITS).clip(-MAX_COMPRESSED, MAX_COMPRESSED).to(np.int32).to(np.float32)
    y = (y / (y.call("fabs") * compression + 1)).to(np.int32).to(np.int64) << COMPRESSED_BITS
    bent = Variable(where(compression > 0, y, level))
    with branch(adc.drift.shape[0] > 0):
        old, new = (
            noise(adc.drift[k, n, 0], adc.side, output) * adc.drift[k, n, 1] for n in (0, 1)
        )
        bent.value = bent.value + (old + new)
    result: Value = bent.value
    return result


@traced
def _read_strip(
    codes: TracedArray,
    strip: TracedArray,
    widths: TracedArray,
    inputs: Value,
    adc: TracedArray,
    read_noise: Value,
    max_code: Value,
    schedule: TracedArray,
    output: Value,
    start: Value,
    stop: Value,
    reading: ReadState | None,
) -> None:
    """Read the vectors from `start` to `stop`, between which nothing leaks."""
    for group in span(start, stop, GROUP):
        sums = _sums(
            strip, widths, (inputs + 1) >> 1, [minimum(group + n, stop - 1) for n in range(GROUP)]
        )
        for k in span(group, minimum(group + GROUP, stop)):
            total = sums[-1]
            for n in reversed(range(GROUP - 1)):
                total = where(k - group < n + 1, sums[n], total)
            level = total * adc.vector(GAIN, output) >> GAIN_BITS
            if reading:
                level = _bent(level, k, output, reading)
            level += adc.vector(OFFSET, output) + (1 << LEVEL_BITS >> 1)
            # Whole codes and fractions are added apart, so that each fits 32 bits.
            whole, fraction = (level >> LEVEL_BITS).to(np.int32), level.to(np.int32) & _FRACTION
            first, second = (
                (
                    whole
                    + xi * (read_noise >> LEVEL_BITS)
                    + ((fraction + xi * (read_noise & _FRACTION)) >> LEVEL_BITS)
                ).clip(-max_code, max_code)
                for xi in (noise(schedule[k, KEY], n, output) for n in range(2))
            )
            both = first + second
            codes[k, output] = (both + ((both >> 1) & 1)) >> 1


READ_ARGUMENTS = (
    f"i8[::1], i2[:, ::1], i4[:, ::1], u4[:, ::1], {CODES_ARGUMENT}, b1, i8[:, ::1], i4, i4, i4, "
    + EVENTS_ARGUMENTS
)


def read_strips(
    queue: Queue,
    codes: AdcCodes,
    weights: Weights,
    keep: NDArray[np.uint32],
    x: InputCodes,
    transposed: bool,
    adc: NDArray[np.int64],
    width_loss: int,
    read_noise: int,
    max_code: int,
    stream: np.uint64,
    first: int,
    elapsed_ns: int,
    each_ns: int,
    tick_ns: int,
    effects: Effects | None,
    reading: ReadState | None,
) -> int:
    """Do `ReferenceEngine.read`. With effects it is one unit: wires tie all cells together."""
    (rows, columns), (count, inputs) = weights.shape, x.shape
    across, lines = columns if transposed else rows, -(-inputs // LANES) * LANES
    size = LANES if effects is None else across  # the outputs of one unit
    strip, widths = np.empty((lines // 2, LANES), np.int32), np.empty((count, lines), np.int16)
    schedule, seen = np.empty((count, 3), np.int64), weights if reading is None else reading.seen
    done, units, unit = 0, across // size, claim(queue)
    if unit < units:
        fill_schedule(schedule, stream, first, elapsed_ns, each_ns, tick_ns)
        _fill_widths(widths, x, np.empty(lines, np.int8), width_loss)
        _fill_drift(each_ns, effects, reading)
    while unit < units:
        low, start = unit * size, 0
        area = (0, rows, low, size) if transposed else (low, size, 0, columns)
        while start < count:
            ticks, stop = schedule[start, TICKS], start + schedule[start, CALM]
            if ticks:
                leak(weights, keep, area[0], area[1], area[2], area[3], ticks, effects)
            fill_seen(weights, effects, reading)
            for output in range(low, low + size, LANES):
                if output < codes.shape[1]:
                    _pack(strip, seen, output, transposed)
                    _read_strip(
                        codes,
                        strip,
                        widths,
                        inputs,
                        adc,
                        read_noise,
                        max_code,
                        schedule,
                        output,
                        start,
                        stop,
                        reading,
                    )
            start = stop
        done, unit = done + 1, claim(queue)
    is_finished: int = hand_in(queue, done, units)
    return is_finished
