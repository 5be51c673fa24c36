"""Resets and updates. A unit of work is a row, which stays in the cache through all its updates."""

import numpy as np
from numpy.typing import NDArray

from sim_backend.cells import COARSE_BITS, MAX_PULSES, NOISE_BITS, PULSE_BITS, TO_COARSE
from sim_backend.engine import Weights
from sim_backend.kernels.compiler import kernel
from sim_backend.kernels.events import CALM, KEY, TICKS, Schedule, leak, noise
from sim_backend.kernels.jobs import Queue, claim, hand_in
from sim_backend.kernels.simd import (
    LANES,
    Array,
    Value,
    branch,
    minimum,
    multiply_pairs,
    span,
    traced,
    where,
)
from sim_backend.kernels.trains import HIGH, LOW, SLOT_BITS_OF_HIGH, START, STOP, Trains

# `maps` is rows x MAP_NAMES x columns, and holds these fields of Cells.
MAP_NAMES = ("up_step", "down_step", "up_slope", "down_slope", "lower", "upper", "reset_level")
Maps = NDArray[np.int16]
_PULSE_MAPS = MAP_NAMES[:-1]
_PANEL_COLUMNS = 256  # of one row, whose maps are widened once for all its updates


def _map(maps: Array, name: str, row: Value, column: Value) -> Value:
    """Return a map as the arithmetic wants it: levels as weights, and downward moves negative."""
    values = maps.vector(row, MAP_NAMES.index(name), column).to(np.int32)
    if name.startswith("down"):
        return -values
    return values if name.startswith("up_") else values << TO_COARSE


@traced
def _reset_row(weights: Array, maps: Array, row: Value, reset_noise: Value, key: Value) -> None:
    for column in span(0, weights.shape[1], LANES):
        level = _map(maps, "reset_level", row, column) + noise(key, row, column) * reset_noise
        weights[row, column] = level.clip(*(_map(maps, n, row, column) for n in ("lower", "upper")))


@kernel("i8(i8[::1], i4[:, ::1], i2[:, :, ::1], i8, i8[:, ::1])")
def reset_rows(
    queue: Queue, weights: Weights, maps: Maps, reset_noise: int, schedule: Schedule
) -> int:
    """Do `reference.reset`."""
    done, rows = 0, maps.shape[0]
    row = claim(queue)
    while row < rows:
        _reset_row(weights, maps, row, reset_noise, schedule[0, KEY])
        done, row = done + 1, claim(queue)
    is_finished: int = hand_in(queue, done, rows)
    return is_finished


def _moved(
    weight: Value,
    cell: dict[str, Value],
    n: Value,
    is_down: Value,
    xi: Value,
    step_shift: Value,
    pulse_noise: Value,
) -> Value:
    """Apply `n` coincidences. The limits of a profile keep every intermediate within 32 bits."""
    step = where(is_down, cell["down_step"], cell["up_step"])
    slope = where(is_down, cell["down_slope"], cell["up_slope"])
    room = -((weight >> TO_COARSE) * slope >> COARSE_BITS) + (1 << COARSE_BITS)
    sigma = (n.to(np.float32).call("sqrt") * pulse_noise).to(np.int32)
    mean = n * room << (PULSE_BITS + NOISE_BITS - COARSE_BITS)
    # Both factors fit 16 bits, and sigma's high half is zero, so this is their product.
    count = minimum((mean + multiply_pairs(sigma, xi)).rounded(NOISE_BITS), MAX_PULSES)
    half = step_shift.constant(1) << step_shift >> 1
    return (weight + ((count * step + half) >> step_shift)).clip(cell["lower"], cell["upper"])


@traced
def _pulse_row(
    weights: Array,
    maps: Array,
    step_shift: Value,
    pulse_noise: Value,
    row_trains: Array,
    column_trains: Array,
    schedule: Array,
    row: Value,
    start: Value,
    stop: Value,
) -> None:
    """Apply the updates from `start` to `stop`, between which nothing leaks."""
    panel = weights.scratch(_PANEL_COLUMNS // LANES, len(_PULSE_MAPS), LANES)
    for left in span(0, column_trains.shape[2], _PANEL_COLUMNS):
        blocks = minimum(column_trains.shape[2] - left, _PANEL_COLUMNS) // LANES
        for block in span(0, blocks):
            for place, name in enumerate(_PULSE_MAPS):
                panel[block, place, 0] = _map(maps, name, row, left + block * LANES)
        for k in span(start, stop):
            low, signed_high = row_trains[k, LOW, row], row_trains[k, HIGH, row]
            high, key = signed_high & SLOT_BITS_OF_HIGH, schedule[k, KEY]
            with branch(low.constant(0).to(np.uint32) < (low | high)):
                for block in span(0, blocks):
                    column = left + block * LANES
                    column_high = column_trains.vector(k, HIGH, column)
                    n = (column_trains.vector(k, LOW, column) & low).call("ctpop")
                    n += (column_high & high).call("ctpop")
                    weights[row, column] = _moved(
                        weights.vector(row, column),
                        {name: panel.vector(block, i, 0) for i, name in enumerate(_PULSE_MAPS)},
                        n,
                        (column_high ^ signed_high) < 0,
                        noise(key, row, column),
                        step_shift,
                        pulse_noise,
                    )


@kernel(
    "i8(i8[::1], i4[:, ::1], i2[:, :, ::1], u4[:, ::1], i8, f4, "
    "i4[:, :, ::1], i4[:, :, ::1], i4[:, ::1], i8[:, ::1])"
)
def pulse_rows(
    queue: Queue,
    weights: Weights,
    maps: Maps,
    keep: NDArray[np.uint32],
    step_shift: int,
    pulse_noise: np.float32,
    row_trains: Trains,
    column_trains: Trains,
    busy: NDArray[np.int32],
    schedule: Schedule,
) -> int:
    """Do `reference.pulse`."""
    done, rows = 0, maps.shape[0]
    row = claim(queue)
    while row < rows:
        first, last = (busy[START, row], busy[STOP, row]) if row < busy.shape[1] else (0, 0)
        start = 0
        while start < schedule.shape[0]:
            if schedule[start, TICKS]:
                leak(weights, keep, row, 1, 0, weights.shape[1], schedule[start, TICKS])
            stop = start + schedule[start, CALM]
            if start < last and first < stop:
                _pulse_row(
                    weights,
                    maps,
                    step_shift,
                    pulse_noise,
                    row_trains,
                    column_trains,
                    schedule,
                    row,
                    start if start > first else first,
                    stop if stop < last else last,
                )
            start = stop
        done, row = done + 1, claim(queue)
    is_finished: int = hand_in(queue, done, rows)
    return is_finished
