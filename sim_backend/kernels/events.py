"""What all operations share: noise keys, noise and leakage."""

import numpy as np
from numpy.typing import NDArray

from sim_backend.cells import KEEP_BITS, TO_COARSE
from sim_backend.kernels.compiler import kernel
from sim_backend.kernels.effects import Effects
from sim_backend.kernels.simd import (
    LANES,
    Array,
    Value,
    Variable,
    span,
    traced,
    where,
)
from sim_backend.noise import (
    BYTE_SUM_MEAN,
    EVENT_STRIDE,
    LANE_SHIFT,
    LANE_STRIDE,
    MIX_FIRST,
    MIX_SECOND,
    SCRAMBLE_FIRST,
    SCRAMBLE_SECOND,
)

# A schedule has a row for each event: its noise key, the leak ticks just before it, and how many
# events, from it on, pass before the next tick.
Schedule = NDArray[np.int64]
KEY, TICKS, CALM = 0, 1, 2
_LOW_WORD = 0xFFFFFFFF


def event_key(stream: Value, number: Value) -> Value:
    """Return the noise key of one of a stream's events."""
    word = (number + 1).to(np.uint64) * EVENT_STRIDE + stream
    word = (word ^ (word >> 30)) * SCRAMBLE_FIRST
    word = (word ^ (word >> 27)) * SCRAMBLE_SECOND
    return (word ^ (word >> 31)) & _LOW_WORD


@traced
def _schedule(
    schedule: Array, stream: Value, first: Value, elapsed_ns: Value, each_ns: Value, tick_ns: Value
) -> None:
    leaked = Variable(tick_ns.constant(0))
    for k in span(0, schedule.shape[0]):
        schedule[k, KEY] = event_key(stream, first + k)
        ticks = (elapsed_ns + k * each_ns) // tick_ns
        schedule[k, TICKS] = ticks - leaked.value
        leaked.value = ticks
    calm = Variable(tick_ns.constant(1))
    for back in span(0, schedule.shape[0]):
        k = schedule.shape[0] - 1 - back
        schedule[k, CALM] = calm.value
        calm.value = where(schedule[k, TICKS] < 1, calm.value + 1, calm.value.constant(1))


@kernel("i8[:, ::1], u8, i8, i8, i8, i8")
def fill_schedule(
    schedule: Schedule, stream: np.uint64, first: int, elapsed_ns: int, each_ns: int, tick_ns: int
) -> None:
    """Write what `Events.keys` and `Events.ticks` return."""
    _schedule(schedule, stream, first, elapsed_ns, each_ns, tick_ns)


def noise(key: Value, row: Value | int, column: Value) -> Value:
    """Return an event's noise in the lanes of one row, from `column` on."""
    column = column.to(np.uint32)
    # Lanes are multiplied term by term, so that a loop over columns only has to add.
    start = (column + (column.matched(row)[1] << LANE_SHIFT)) * LANE_STRIDE + key
    x = column.constant(0).counting() * LANE_STRIDE + start
    x = (x ^ (x >> 16)) * MIX_FIRST
    x = (x ^ (x >> 15)) * MIX_SECOND
    x ^= x >> 16
    x = (x & 0x00FF00FF) + ((x >> 8) & 0x00FF00FF)
    return ((x & 0xFFFF) + (x >> 16)).to(np.int32) - BYTE_SUM_MEAN


@traced
def leak(
    weights: Array,
    keep: Array,
    top: Value,
    rows: Value,
    left: Value,
    columns: Value,
    ticks: Value,
    effects: Effects | None,
) -> None:
    """Let a rectangle of cells leak."""

    def times(a: Value, b: Value) -> Value:
        # The masks change nothing, but allow a narrower multiplication.
        return ((a & _LOW_WORD) * (b & _LOW_WORD)).rounded(KEEP_BITS)

    def is_set(bit: Value | int) -> Value:
        return ((ticks >> bit) & 1).to(np.bool_)

    for row in span(top, top + rows):
        for column in span(left, left + columns, LANES):
            square = Variable(keep.vector(row, column).to(np.uint64))
            one = square.value.constant(1 << KEEP_BITS)
            factor = Variable(where(is_set(0), square.value, one))
            for bit in span(1, ticks.bit_length()):
                square.value = times(square.value, square.value)
                factor.value = times(factor.value, where(is_set(bit), square.value, one))
            level = (
                effects.leak_level.vector(row, column).to(np.int32) << TO_COARSE if effects else 0
            )
            distance = (weights.vector(row, column) - level).to(np.int64)
            weights[row, column] = (distance * factor.value).rounded(KEEP_BITS).to(np.int32) + level
