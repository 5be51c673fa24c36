"""The cell model, in plain NumPy. This file is its definition; the kernels must equal it.

Beside integers it uses float32, with only +, -, x, / and sqrt, which every CPU rounds alike.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import AdcCodes, InputCodes, average_reads
from firmware_protocol.operands import spread
from firmware_protocol.program import Update
from firmware_protocol.pulses import Words, coincidences
from firmware_protocol.sums import add_codes
from sim_backend.cells import (
    BURST_BITS,
    COARSE_BITS,
    COMPRESSED_BITS,
    DISTURB_BITS,
    DRIFT_BITS,
    GAIN_BITS,
    KEEP_BITS,
    LEVEL_BITS,
    MAX_BURST,
    MAX_COARSE,
    MAX_COMPRESSED,
    MAX_MEAN,
    MAX_PULSES,
    MAX_SIGMA,
    MIN_ROOM,
    NOISE_BITS,
    PULL_BITS,
    PULSE_BITS,
    TO_COARSE,
    WIDTH_BITS,
    Cells,
)
from sim_backend.engine import Events, Pulses, State, Weights
from sim_backend.noise import WRITE_NOISE_KEY, event_keys, noise

Integers = NDArray[np.int64]
Singles = NDArray[np.float32]


def _rounded(values: Integers, bits: int) -> Integers:
    """Drop `bits` fraction bits, to nearest."""
    return (values + (1 << bits >> 1)) >> bits


def _wide(values: NDArray[np.integer]) -> Integers:
    return values.astype(np.int64)


def _single(values: NDArray[np.integer]) -> Singles:
    return values.astype(np.float32)


def leak(cells: Cells, weights: Weights, ticks: int) -> None:
    """Multiply each weight's distance from its leak level by `keep` to the power `ticks`."""
    if not ticks:
        return
    factor, square = np.full(weights.shape, 1 << KEEP_BITS, np.int64), _wide(cells.keep)
    while ticks:
        if ticks & 1:
            factor = _rounded(factor * square, KEEP_BITS)
        square, ticks = _rounded(square * square, KEEP_BITS), ticks >> 1
    level = _wide(cells.leak_level) << TO_COARSE
    weights[...] = level + _rounded((weights - level) * factor, KEEP_BITS)


def reset(cells: Cells, state: State, key: np.uint32) -> None:
    """Put each cell near its reset level, with a new write noise."""
    shape = state.weights.shape
    level = (_wide(cells.reset_level) << TO_COARSE) + cells.reset_noise * noise(key, *shape)
    lower, upper = _wide(cells.lower) << TO_COARSE, _wide(cells.upper) << TO_COARSE
    state.weights[...] = np.clip(level, lower, upper)
    if cells.reads_differ:
        state.write_draws[...] = noise(key ^ np.uint32(WRITE_NOISE_KEY), *shape)


def pulse(cells: Cells, state: State, pulses: Pulses, events: Events) -> None:
    """Move each cell by its burst of coincidences, and by the pulses that half select it."""
    disturbs = bool(cells.disturb_drift or cells.disturb_signed)
    if disturbs:  # idle lines take part
        sizes = np.repeat(state.weights.shape, 2)
        pulses = Pulses(*map(_padded, pulses, sizes))
    rows, columns = pulses.row_trains.shape[1], pulses.column_trains.shape[1]
    used = np.s_[:rows, :columns]
    lower, upper = _wide(cells.lower[used]) << TO_COARSE, _wide(cells.upper[used]) << TO_COARSE
    for k, (key, ticks) in enumerate(zip(events.keys(), events.ticks(), strict=True)):
        leak(cells, state.weights, ticks)
        w = _wide(state.weights[used])
        row = pulses.row_trains[k, :, None], pulses.row_negative[k, :, None]
        column = pulses.column_trains[k], pulses.column_negative[k]
        n = _wide(coincidences(pulses.row_trains[k], pulses.column_trains[k]))
        is_down = row[1] ^ column[1]
        step = np.where(is_down, -cells.down_step[used], cells.up_step[used])
        slope = np.where(is_down, -cells.down_slope[used], cells.up_slope[used])
        room = np.maximum((1 << COARSE_BITS) - ((w >> TO_COARSE) * slope >> COARSE_BITS), MIN_ROOM)
        mean, sigma = _burst(cells, _single(n), _single(room), _single(step) * slope)
        count = _rounded(mean + sigma * noise(key, rows, columns), NOISE_BITS)
        w += _rounded(np.clip(count, -MAX_PULSES, MAX_PULSES) * step, cells.step_shift)
        if disturbs:
            w += _rounded(_disturb(cells, *row, n) + _disturb(cells, *column, n), DISTURB_BITS)
        state.weights[used] = np.clip(w, lower, upper)
        if cells.reads_differ:
            fresh = noise(key ^ np.uint32(WRITE_NOISE_KEY), rows, columns)
            state.write_draws[used][n > 0] = fresh[n > 0]


def _padded(lines: NDArray[Any], size: int) -> NDArray[Any]:
    return np.pad(lines, ((0, 0), (0, size - lines.shape[1])))


def _burst(cells: Cells, n: Singles, room: Singles, pull: Singles) -> tuple[Integers, Integers]:
    """Return the mean and the deviation of n pulses, in steps, of which the first has this room.

    In an exact burst, each pulse leaves 1 - a of the room, so their sum is a geometric series.
    """
    total, last, variance = n, np.ones_like(n), n
    if cells.exact_bursts:
        a = np.clip(pull * np.float32(2.0 ** -(PULL_BITS + cells.step_shift)), -1, 1)
        earlier, total = np.maximum(n - 1, 0).astype(np.int64), np.zeros_like(n)
        for bit in reversed(range(BURST_BITS)):  # double the series' length, and add one term
            total = total * (2 - a * total)
            total = np.where(earlier >> bit & 1, total + (1 - a * total), total)
        total = np.minimum(total, MAX_BURST)
        last = 1 - a * total
        total = np.where(n > 0, total + last, np.float32(0))
        variance = total * (2 - a * total) / (2 - a)
    if cells.multiplied_noise:
        last_room = last * room * np.float32(2.0**-COARSE_BITS)
        variance = n * last_room * last_room
    mean = np.minimum(total * room, MAX_MEAN).astype(np.int64)
    sigma = np.minimum(np.sqrt(variance) * cells.pulse_noise, MAX_SIGMA).astype(np.int64)
    return mean << (PULSE_BITS + NOISE_BITS - COARSE_BITS), sigma


def _disturb(cells: Cells, trains: Words, negative: NDArray[np.bool_], n: Integers) -> Integers:
    """Return the move from the pulses of one side's lines that meet no pulse of the other's."""
    each = cells.disturb_drift + np.where(negative, -cells.disturb_signed, cells.disturb_signed)
    return _wide((np.bitwise_count(trains) - n) * each)


def apparent(cells: Cells, state: State) -> Weights:
    """Return the weights as measured from each cell's zero, with their write noise."""
    if not cells.reads_differ:
        return state.weights
    noisy = state.weights + _wide(cells.write_noise) * state.write_draws
    top = MAX_COARSE << TO_COARSE
    return np.asarray(np.clip(noisy - (_wide(cells.zero_level) << TO_COARSE), -top, top), np.int32)


def through_wires(cells: Cells, weights: Weights) -> Integers:
    """Return the coarse weights that the lines' ends see, behind the wires' resistance."""
    seen = _rounded(_wide(weights), TO_COARSE)
    if not cells.wire_loss:
        return seen
    drops = np.zeros_like(seen)
    for sign in (1, -1):  # the two halves of a differential pair have wires of their own
        conductance = np.maximum(sign * seen, 0)
        for axis in (0, 1):
            beyond = conductance.sum(axis, keepdims=True) - conductance.cumsum(axis) + conductance
            drops += (beyond >> cells.wire_shift).cumsum(axis) * (conductance > 0)
    left = _single(seen << TO_COARSE) / (_single(drops) * cells.wire_loss + 1)
    return _rounded(left.astype(np.int64), TO_COARSE)


def _drift(cells: Cells, events: Events, k: int, transposed: bool, outputs: int) -> Integers:
    """Return the offsets' drift at event k: two draws, blended by a cosine and a sine."""
    stream, start_ns = events.drift_start(cells.drift_ns)
    period, into_ns = divmod(start_ns + k * events.each_ns, cells.drift_ns)
    t, one = (into_ns << DRIFT_BITS) // cells.drift_ns, 1 << DRIFT_BITS
    cosine, sine = (cells.drift * n // (one**2 + t**2) for n in (one**2 - t**2, 2 * one * t))
    old, new = (noise(key, 2, outputs)[int(transposed)] for key in event_keys(stream, period, 2))
    drift: Integers = cosine * old + sine * new
    return drift


def convert(
    cells: Cells, state: State, x: InputCodes, outputs: int, transposed: bool, events: Events
) -> AdcCodes:
    """Return both conversions (vectors x 2 x outputs) of adc(gain W dac(x) + offset + noise)."""
    gain = (cells.column_gain if transposed else cells.row_gain)[:outputs]
    offset = (cells.column_offset if transposed else cells.row_offset)[:outputs]
    compression = (cells.column_compression if transposed else cells.row_compression)[:outputs]
    codes = np.empty((len(x), 2, outputs), np.int16)
    for k, (key, ticks) in enumerate(zip(events.keys(), events.ticks(), strict=True)):
        leak(cells, state.weights, ticks)
        if ticks or not k:
            seen = through_wires(cells, apparent(cells, state))
            seen = (seen.T if transposed else seen)[:outputs, : x.shape[1]]
        widths = np.maximum((np.abs(_wide(x[k])) << WIDTH_BITS) - cells.width_loss, 0)
        level = seen @ (np.sign(x[k]) * widths) * gain >> GAIN_BITS
        if compression.any():
            y = _single(np.clip(level >> COMPRESSED_BITS, -MAX_COMPRESSED, MAX_COMPRESSED))
            compressed = (y / (np.abs(y) * compression + 1)).astype(np.int64) << COMPRESSED_BITS
            level = np.where(compression > 0, compressed, level)
        if cells.drift:
            level += _drift(cells, events, k, transposed, outputs)
        level = level + offset + cells.read_noise * noise(key, 2, outputs)
        codes[k] = np.clip(_rounded(level, LEVEL_BITS), -cells.max_adc_code, cells.max_adc_code)
    return codes


class ReferenceEngine:
    """The functions above, as an Engine."""

    spread = staticmethod(spread)
    add_codes = staticmethod(add_codes)

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        shape = cells.upper.shape
        self.state = State(np.zeros(shape, np.int32), np.zeros(shape, np.int16))

    def wait(self) -> None:
        """Return at once: nothing is ever left running."""

    def reset(self, events: Events) -> None:
        """Discharge the cells."""
        reset(self.cells, self.state, events.keys()[0])

    def update(self, update: Update, events: Events) -> None:
        """Make an update's trains, and apply them."""
        row_trains, column_trains = update.trains()
        pulses = Pulses(row_trains, (update.u < 0) ^ update.invert, column_trains, update.v < 0)
        pulse(self.cells, self.state, pulses, events)

    def read(self, x: InputCodes, outputs: int, transposed: bool, events: Events) -> AdcCodes:
        """Return the averaged codes (vectors x outputs) of products."""
        codes = convert(self.cells, self.state, x, outputs, transposed, events)
        return average_reads(codes[:, 0], codes[:, 1])
