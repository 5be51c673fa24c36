"""Resets and updates. A unit of work is a row, which stays in the cache through all its updates."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sim_backend.cells import (
    DISTURB_BITS,
    TO_COARSE,
)
from sim_backend.engine import Weights
from sim_backend.kernels.bursts import Burst, basic_slope, basic_step, move
from sim_backend.kernels.effects import Effects
from sim_backend.kernels.events import (
    CALM,
    KEY,
    NEXT_LANES,
    TICKS,
    Schedule,
    event_key,
    hashed,
    lane_seeds,
    leak,
    noise,
)
from sim_backend.kernels.jobs import Queue, claim, hand_in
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
from sim_backend.kernels.trains import (
    COUNT_BITS,
    HIGH,
    LOW,
    START,
    STOP,
    WITHOUT_POLARITY,
    Trains,
    column_pulses,
    overlap,
    row_pulses,
)
from sim_backend.noise import WRITE_NOISE_KEY

# `maps` is rows x MAP_NAMES x columns, and holds these fields of Cells.
MAP_NAMES = ("up_step", "down_step", "up_slope", "down_slope", "lower", "upper", "reset_level")
Maps = NDArray[np.int16]
_PULSE_MAPS = MAP_NAMES[:-1]
_STEPS, _SLOPES, _LOWER, _UPPER = 0, 2, 4, 5  # their places; a down map follows its up map
_PANEL_COLUMNS = 256  # of one row, whose maps are widened once for all its updates


def _map(maps: TracedArray, name: str, row: Value, column: Value) -> Value:
    """Return a map as the arithmetic wants it: levels as weights, and downward moves negative."""
    values = maps.vector(row, MAP_NAMES.index(name), column).to(np.int32)
    if name.startswith("down"):
        return -values
    return values if name.startswith("up_") else values << TO_COARSE


@traced
def _reset_row(
    weights: TracedArray,
    maps: TracedArray,
    row: Value,
    reset_noise: Value,
    stream: Value,
    number: Value,
    effects: Effects | None,
) -> None:
    key = event_key(stream, number)
    for column in span(0, weights.shape[1], LANES):
        level = _map(maps, "reset_level", row, column) + noise(key, row, column) * reset_noise
        weights[row, column] = level.clip(*(_map(maps, n, row, column) for n in ("lower", "upper")))
        if effects:
            with branch(effects.reads_differ):
                effects.write_draws[row, column] = noise(key ^ WRITE_NOISE_KEY, row, column)


RESET_ARGUMENTS = "i8[::1], i4[:, ::1], i2[:, :, ::1], i8, u8, i8"


def reset_rows(
    queue: Queue,
    weights: Weights,
    maps: Maps,
    reset_noise: int,
    stream: np.uint64,
    number: int,
    effects: Effects | None,
) -> int:
    """Do `reference.reset`."""
    done, rows = 0, maps.shape[0]
    row = claim(queue)
    while row < rows:
        _reset_row(weights, maps, row, reset_noise, stream, number, effects)
        done, row = done + 1, claim(queue)
    is_finished: int = hand_in(queue, done, rows)
    return is_finished


def _codings(is_counted: Value) -> Iterator[bool]:
    """Trace a loop's body once for each coding, so that no inner loop has to ask."""
    for counted in (True, False):
        with branch(is_counted ^ int(not counted)):
            yield counted


def _disturb_per_pulse(signed_high: Value, effects: Effects) -> Value:
    drift, signed = effects.disturb_drift.to(np.int32), effects.disturb_signed.to(np.int32)
    return where(signed_high < 0, drift - signed, drift + signed)


@traced
def _sum_disturb(
    moves: TracedArray, trains: TracedArray, slots: Value, is_counted: Value, effects: Effects
) -> None:
    """Write the move that each column's whole train gives to a cell whose row is idle."""
    for counted in _codings(is_counted):
        for k in span(0, moves.shape[0]):
            for line in span(0, moves.shape[1], LANES):
                column = trains.vector(k, LOW, line), trains.vector(k, HIGH, line)
                pulses = column_pulses(column, slots, counted=counted)
                moves[k, line] = pulses * _disturb_per_pulse(column[HIGH], effects)


def _fill_panel(
    panel: TracedArray,
    maps: TracedArray,
    row: Value,
    left: Value,
    blocks: Value,
    effects: Effects | None,
) -> None:
    for block in span(0, blocks):
        for place, name in enumerate(_PULSE_MAPS):
            values = _map(maps, name, row, left + block * LANES)
            if place < _LOWER:
                basic = (basic_step if place < _SLOPES else basic_slope)(values)
                values = where(effects.has_basic_steps, basic, values) if effects else basic
            panel[block, place, 0] = values


@traced
def _pulse_row(
    weights: TracedArray,
    maps: TracedArray,
    step_shift: Value,
    pulse_noise: Value,
    row_trains: TracedArray,
    column_trains: TracedArray,
    is_counted: Value,
    schedule: TracedArray,
    row: Value,
    start: Value,
    stop: Value,
    column_moves: TracedArray,
    effects: Effects | None,
) -> None:
    """Apply the updates from `start` to `stop`, between which nothing leaks."""
    panel = weights.scratch(_PANEL_COLUMNS // LANES, len(_PULSE_MAPS), LANES)
    disturbs = column_moves.shape[0] > 0

    def store(weight: Value, block: Value, column: Value) -> None:
        bounds = panel.vector(block, _LOWER, 0), panel.vector(block, _UPPER, 0)
        weights[row, column] = weight.clip(*bounds)

    def pulse(
        k: Value, left: Value, blocks: Value, words: tuple[Value, Value], counted: bool
    ) -> None:
        signed_high, key = row_trains[k, HIGH, row], schedule[k, KEY]
        # A negative row swaps each up map with its down map.
        flipped = (signed_high < 0).to(np.int64)
        seeds = Variable(lane_seeds(key, row, left))
        for block in span(0, blocks):
            column = left + block * LANES
            lines = column_trains.vector(k, LOW, column), column_trains.vector(k, HIGH, column)
            counts = overlap(words, lines, counted=counted)
            maps_of = [panel.vector(block, flipped ^ place, 0) for place in range(_LOWER)]
            step, slope = (
                where(lines[HIGH] < 0, maps_of[at + 1], maps_of[at]) for at in (_STEPS, _SLOPES)
            )
            weight, xi = weights.vector(row, column), hashed(seeds.value)
            seeds.value += NEXT_LANES
            burst = Burst(weight, step, slope, counts, xi, step_shift, pulse_noise)
            moved = Variable(weight + move(burst, effects))
            if effects:
                with branch(disturbs):
                    per_row = _disturb_per_pulse(signed_high, effects)
                    per_pair = _disturb_per_pulse(lines[HIGH], effects) + per_row
                    row_move = per_row * row_pulses(words, counted=counted)
                    if_apart = column_moves.vector(k, column) + row_move
                    moved.value += (if_apart - (counts >> COUNT_BITS) * per_pair).rounded(
                        DISTURB_BITS
                    )
                with branch(effects.reads_differ):
                    fresh = noise(key ^ WRITE_NOISE_KEY, row, column)
                    old = effects.write_draws.vector(row, column)
                    effects.write_draws[row, column] = where(counts > 0, fresh, old)
            store(moved.value, block, column)

    for left in span(0, column_trains.shape[2], _PANEL_COLUMNS):
        blocks = minimum(column_trains.shape[2] - left, _PANEL_COLUMNS) // LANES
        _fill_panel(panel, maps, row, left, blocks, effects)
        for counted in _codings(is_counted):
            for k in span(start, stop):
                words = row_trains[k, LOW, row], row_trains[k, HIGH, row] & WITHOUT_POLARITY
                is_busy = (words[HIGH] if counted else words[LOW] | words[HIGH]).to(np.uint32) > 0
                with branch(is_busy):
                    pulse(k, left, blocks, words, counted)
                if effects:
                    with branch(disturbs & (is_busy ^ 1)):
                        for block in span(0, blocks):
                            column = left + block * LANES
                            alone = column_moves.vector(k, column).rounded(DISTURB_BITS)
                            store(weights.vector(row, column) + alone, block, column)


PULSE_ARGUMENTS = (
    "i8[::1], i4[:, ::1], i2[:, :, ::1], u4[:, ::1], i8, f4, "
    "i4[:, :, ::1], i4[:, :, ::1], i4[:, ::1], i8[:, ::1], i8, b1"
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
    slots: int,
    is_counted: bool,
    effects: Effects | None,
) -> int:
    """Do `reference.pulse`. If pulses disturb, the trains must cover the whole array."""
    done, rows, count = 0, maps.shape[0], schedule.shape[0]
    row = claim(queue)
    column_moves = busy[:0]
    if effects is not None:  # noqa: SIM102 (numba drops the branch only if it stands alone)
        if row < rows and (effects.disturb_drift or effects.disturb_signed):
            column_moves = np.empty((count, column_trains.shape[2]), np.int32)
            _sum_disturb(column_moves, column_trains, slots, is_counted, effects)
    while row < rows:
        first, last = (busy[START, row], busy[STOP, row]) if row < row_trains.shape[2] else (0, 0)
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
                    is_counted,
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
