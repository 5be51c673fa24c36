"""Resets and updates. A unit of work is a row, which stays in the cache through all its updates."""

import numpy as np
from numpy.typing import NDArray

from sim_backend.cells import (
    BURST_BITS,
    COARSE_BITS,
    DISTURB_BITS,
    MAX_BURST,
    MAX_MEAN,
    MAX_PULSES,
    MAX_SIGMA,
    MIN_ROOM,
    NOISE_BITS,
    PULL_BITS,
    PULSE_BITS,
    TO_COARSE,
)
from sim_backend.engine import Weights
from sim_backend.kernels.effects import Effects
from sim_backend.kernels.events import CALM, KEY, TICKS, Schedule, leak, noise
from sim_backend.kernels.jobs import Queue, claim, hand_in
from sim_backend.kernels.simd import (
    LANES,
    Array,
    Value,
    Variable,
    branch,
    maximum,
    minimum,
    multiply_pairs,
    span,
    traced,
    where,
)
from sim_backend.kernels.trains import HIGH, LOW, SLOT_BITS_OF_HIGH, START, STOP, Trains
from sim_backend.noise import WRITE_NOISE_KEY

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
def _reset_row(
    weights: Array, maps: Array, row: Value, reset_noise: Value, key: Value, effects: Effects | None
) -> None:
    for column in span(0, weights.shape[1], LANES):
        level = _map(maps, "reset_level", row, column) + noise(key, row, column) * reset_noise
        weights[row, column] = level.clip(*(_map(maps, n, row, column) for n in ("lower", "upper")))
        if effects:
            with branch(effects.reads_differ):
                effects.write_draws[row, column] = noise(key ^ WRITE_NOISE_KEY, row, column)


RESET_ARGUMENTS = "i8[::1], i4[:, ::1], i2[:, :, ::1], i8, i8[:, ::1]"


def reset_rows(
    queue: Queue,
    weights: Weights,
    maps: Maps,
    reset_noise: int,
    schedule: Schedule,
    effects: Effects | None,
) -> int:
    """Do `reference.reset`."""
    done, rows = 0, maps.shape[0]
    row = claim(queue)
    while row < rows:
        _reset_row(weights, maps, row, reset_noise, schedule[0, KEY], effects)
        done, row = done + 1, claim(queue)
    is_finished: int = hand_in(queue, done, rows)
    return is_finished


def _any_burst(
    n: Value, room: Value, pull: Value, step_shift: Value, pulse_noise: Value, effects: Effects
) -> tuple[Value, Value]:
    """Do `reference._burst`."""
    count, room = n.to(np.float32), maximum(room, MIN_ROOM).to(np.float32)
    total, last, variance = Variable(count), Variable(count.constant(1).spread()), Variable(count)
    with branch(effects.exact_bursts):
        unit = count.constant(1) / (step_shift.constant(1 << PULL_BITS) << step_shift)
        a = (pull.to(np.float32) * unit).clip(-1, 1)
        earlier, series = maximum(n - 1, 0), count.constant(0).spread()
        for bit in reversed(range(BURST_BITS)):
            series = series * (2 - a * series)
            series = where((earlier & (1 << bit)) > 0, series + (1 - a * series), series)
        series = minimum(series, MAX_BURST)
        last.value = 1 - a * series
        total.value = where(n < 1, 0, series + last.value)
        variance.value = total.value * (2 - a * total.value) / (2 - a)
    with branch(effects.multiplied_noise):
        last_room = last.value * room * 2.0**-COARSE_BITS
        variance.value = count * last_room * last_room
    sigma = minimum(variance.value.call("sqrt") * pulse_noise, MAX_SIGMA)
    return minimum(total.value * room, MAX_MEAN).to(np.int32), sigma.to(np.int32)


def _move(
    weight: Value,
    cell: dict[str, Value],
    n: Value,
    is_down: Value,
    xi: Value,
    step_shift: Value,
    pulse_noise: Value,
    effects: Effects | None,
) -> Value:
    """Return the move of `n` coincidences. A profile's limits keep every number within 32 bits."""
    step = where(is_down, cell["down_step"], cell["up_step"])
    slope = where(is_down, cell["down_slope"], cell["up_slope"])
    room = (1 << COARSE_BITS) - ((weight >> TO_COARSE) * slope >> COARSE_BITS)
    to_noisy = PULSE_BITS + NOISE_BITS - COARSE_BITS

    def basic_count() -> Value:
        sigma = (n.to(np.float32).call("sqrt") * pulse_noise).to(np.int32)
        # Both factors fit 16 bits, and sigma's high half is zero, so this is their product.
        noisy = (n * room << to_noisy) + multiply_pairs(sigma, xi)
        return minimum(noisy.rounded(NOISE_BITS), MAX_PULSES)

    count = Variable(n if effects else basic_count())
    if effects:
        with branch(effects.has_basic_steps):
            count.value = basic_count()
        with branch(effects.has_basic_steps ^ 1):
            mean, sigma = _any_burst(n, room, step * slope, step_shift, pulse_noise, effects)
            noisy = (mean << to_noisy) + sigma * xi
            count.value = noisy.rounded(NOISE_BITS).clip(-MAX_PULSES, MAX_PULSES)
    half = step_shift.constant(1) << step_shift >> 1
    return (count.value * step + half) >> step_shift


def _disturb_per_pulse(signed_high: Value, effects: Effects) -> Value:
    drift, signed = effects.disturb_drift.to(np.int32), effects.disturb_signed.to(np.int32)
    return where(signed_high < 0, drift - signed, drift + signed)


@traced
def _sum_disturb(moves: Array, trains: Array, effects: Effects) -> None:
    """Write the move that each line's whole train gives to a cell whose other line is idle."""
    for k in span(0, moves.shape[0]):
        for line in span(0, moves.shape[1], LANES):
            high = trains.vector(k, HIGH, line)
            pulses = trains.vector(k, LOW, line).call("ctpop")
            pulses += (high & SLOT_BITS_OF_HIGH).call("ctpop")
            moves[k, line] = pulses * _disturb_per_pulse(high, effects)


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
    column_moves: Array,
    effects: Effects | None,
) -> None:
    """Apply the updates from `start` to `stop`, between which nothing leaks."""
    panel = weights.scratch(_PANEL_COLUMNS // LANES, len(_PULSE_MAPS), LANES)
    disturbs = column_moves.shape[0] > 0
    for left in span(0, column_trains.shape[2], _PANEL_COLUMNS):
        blocks = minimum(column_trains.shape[2] - left, _PANEL_COLUMNS) // LANES
        for block in span(0, blocks):
            for place, name in enumerate(_PULSE_MAPS):
                panel[block, place, 0] = _map(maps, name, row, left + block * LANES)
        for k in span(start, stop):
            low, signed_high = row_trains[k, LOW, row], row_trains[k, HIGH, row]
            high, key = signed_high & SLOT_BITS_OF_HIGH, schedule[k, KEY]
            is_busy = (low | high).to(np.uint32) > 0
            with branch(is_busy):
                for block in span(0, blocks):
                    column = left + block * LANES
                    column_high = column_trains.vector(k, HIGH, column)
                    n = (column_trains.vector(k, LOW, column) & low).call("ctpop")
                    n += (column_high & high).call("ctpop")
                    cell = {name: panel.vector(block, i, 0) for i, name in enumerate(_PULSE_MAPS)}
                    weight, xi = weights.vector(row, column), noise(key, row, column)
                    is_down = (column_high ^ signed_high) < 0
                    move = _move(weight, cell, n, is_down, xi, step_shift, pulse_noise, effects)
                    moved = Variable(weight + move)
                    if effects:
                        with branch(disturbs):
                            per_row = _disturb_per_pulse(signed_high, effects)
                            whole = per_row * (low.call("ctpop") + high.call("ctpop"))
                            met = n * (_disturb_per_pulse(column_high, effects) + per_row)
                            both = column_moves.vector(k, column) + whole - met
                            moved.value += both.rounded(DISTURB_BITS)
                        with branch(effects.reads_differ):
                            fresh = noise(key ^ WRITE_NOISE_KEY, row, column)
                            old = effects.write_draws.vector(row, column)
                            effects.write_draws[row, column] = where(n > 0, fresh, old)
                    weights[row, column] = moved.value.clip(cell["lower"], cell["upper"])
            if effects:
                with branch(disturbs & (is_busy ^ 1)):
                    for block in span(0, blocks):
                        column = left + block * LANES
                        move = column_moves.vector(k, column).rounded(DISTURB_BITS)
                        bounds = (_PULSE_MAPS.index(name) for name in ("lower", "upper"))
                        weights[row, column] = (weights.vector(row, column) + move).clip(
                            *(panel.vector(block, place, 0) for place in bounds)
                        )


PULSE_ARGUMENTS = (
    "i8[::1], i4[:, ::1], i2[:, :, ::1], u4[:, ::1], i8, f4, "
    "i4[:, :, ::1], i4[:, :, ::1], i4[:, ::1], i8[:, ::1]"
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
    effects: Effects | None,
) -> int:
    """Do `reference.pulse`. If pulses disturb, the trains must cover the whole array."""
    done, rows, count = 0, maps.shape[0], schedule.shape[0]
    row = claim(queue)
    column_moves = busy[:0]
    if effects is not None:  # noqa: SIM102 (numba drops the branch only if it stands alone)
        if row < rows and (effects.disturb_drift or effects.disturb_signed):
            column_moves = np.empty((count, column_trains.shape[2]), np.int32)
            _sum_disturb(column_moves, column_trains, effects)
    while row < rows:
        first, last = (busy[START, row], busy[STOP, row]) if row < busy.shape[1] else (0, 0)
        if len(column_moves):
            first, last = 0, count
        start = 0
        while start < count:
            if schedule[start, TICKS]:
                leak(weights, keep, row, 1, 0, weights.shape[1], schedule[start, TICKS], effects)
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
                    column_moves,
                    effects,
                )
            start = stop
        done, row = done + 1, claim(queue)
    is_finished: int = hand_in(queue, done, rows)
    return is_finished
