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


def _map(maps: Array, name: str, row: Value, column: Value) -> Value:
    return maps.vector(row, MAP_NAMES.index(name), column)


def _as_weight(maps: Array, name: str, row: Value, column: Value) -> Value:
    return _map(maps, name, row, column).to(np.int32) << TO_COARSE


def _bounded(weight: Value, maps: Array, row: Value, column: Value) -> Value:
    return weight.clip(*(_as_weight(maps, name, row, column) for name in ("lower", "upper")))


@traced
def _reset_row(weights: Array, maps: Array, row: Value, reset_noise: Value, key: Value) -> None:
    for column in span(0, weights.shape[1], LANES):
        level = _as_weight(maps, "reset_level", row, column) + noise(key, row, column) * reset_noise
        weights[row, column] = _bounded(level, maps, row, column)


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


@traced
def _pulse_row(
    weights: Array,
    maps: Array,
    row: Value,
    step_shift: Value,
    pulse_noise: Value,
    row_trains: Array,
    column_trains: Array,
    k: Value,
    key: Value,
) -> None:
    """Apply update `k`. The limits of a profile keep every intermediate within 32 bits."""
    low, signed_high = row_trains[k, LOW, row], row_trains[k, HIGH, row]
    high = signed_high & SLOT_BITS_OF_HIGH
    half = step_shift.constant(1) << step_shift >> 1
    with branch(low.constant(0).to(np.uint32) < (low | high)):
        for column in span(0, column_trains.shape[2], LANES):
            column_high = column_trains.vector(k, HIGH, column)
            n = (column_trains.vector(k, LOW, column) & low).call("ctpop")
            n += (column_high & high).call("ctpop")
            is_down = (column_high ^ signed_high) < 0
            step, slope = (
                where(
                    is_down,
                    -_map(maps, f"down_{name}", row, column),
                    _map(maps, f"up_{name}", row, column),
                )
                for name in ("step", "slope")
            )
            weight = weights.vector(row, column)
            # Where both factors fit 16 bits, and one has no high half, a pair is a cheap product.
            shrink = multiply_pairs(weight >> TO_COARSE, slope.to(np.uint16).to(np.int32))
            room = -(shrink >> COARSE_BITS) + (1 << COARSE_BITS)
            sigma = (n.to(np.float32).call("sqrt") * pulse_noise).to(np.int32)
            mean = n * room << (PULSE_BITS + NOISE_BITS - COARSE_BITS)
            count = (mean + multiply_pairs(sigma, noise(key, row, column))).rounded(NOISE_BITS)
            weight += (minimum(count, MAX_PULSES) * step + half) >> step_shift
            weights[row, column] = _bounded(weight, maps, row, column)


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
            for k in range(start if start > first else first, stop if stop < last else last):
                key = schedule[k, KEY]
                _pulse_row(
                    weights, maps, row, step_shift, pulse_noise, row_trains, column_trains, k, key
                )
            start = stop
        done, row = done + 1, claim(queue)
    is_finished: int = hand_in(queue, done, rows)
    return is_finished
