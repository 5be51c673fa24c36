"""What all operations share: noise keys, noise and leakage."""

import numpy as np
from numpy.typing import NDArray

from sim_backend.cells import KEEP_BITS, TO_COARSE
from sim_backend.kernels.effects import Effects
from sim_backend.kernels.lanes import sum_bytes
from sim_backend.kernels.simd import (
    LANES,
    TracedArray,
    Value,
    Variable,
    branch,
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
# The types of an Events' stream, first, elapsed_ns, each_ns and tick_ns, which end most kernels'
# arguments: a call passes plain numbers faster than a tuple.
EVENTS_ARGUMENTS = "u8, i8, i8, i8, i8"
NEXT_LANES = LANES * LANE_STRIDE % 2**32  # what the seeds gain from one vector of a row to the next
_LOW_WORD = 0xFFFFFFFF


def event_key(stream: Value, number: Value) -> Value:
    """Return the noise key of one of a stream's events."""
    word = (number + 1).to(np.uint64) * EVENT_STRIDE + stream
    word = (word ^ (word >> 30)) * SCRAMBLE_FIRST
    word = (word ^ (word >> 27)) * SCRAMBLE_SECOND
    return (word ^ (word >> 31)) & _LOW_WORD


@traced
def fill_schedule(
    schedule: TracedArray,
    stream: Value,
    first: Value,
    elapsed_ns: Value,
    each_ns: Value,
    tick_ns: Value,
) -> None:
    """Write what `Events.keys` and `Events.ticks` return."""
    since_tick_ns = Variable(elapsed_ns)
    for k in span(0, schedule.shape[0]):
        schedule[k, KEY], schedule[k, TICKS] = event_key(stream, first + k), k.constant(0)
        with branch((tick_ns > 0) & (since_tick_ns.value > tick_ns - 1)):
            schedule[k, TICKS] = ticks = since_tick_ns.value // tick_ns
            since_tick_ns.value -= ticks * tick_ns
        since_tick_ns.value += each_ns
    calm = Variable(tick_ns.constant(1))
    for back in span(0, schedule.shape[0]):
        k = schedule.shape[0] - 1 - back
        schedule[k, CALM] = calm.value
        calm.value = where(schedule[k, TICKS] < 1, calm.value + 1, calm.value.constant(1))


def lane_seeds(key: Value, row: Value | int, column: Value) -> Value:
    """Return what is hashed in the lanes of one row, from `column` on. See NEXT_LANES."""
    column = column.to(np.uint32)
    start = (column + (column.matched(row)[1] << LANE_SHIFT)) * LANE_STRIDE + key
    return column.constant(0).counting() * LANE_STRIDE + start


def hashed(x: Value) -> Value:
    """Return the noise of lanes with these seeds."""
    x = (x ^ (x >> 16)) * MIX_FIRST
    x = (x ^ (x >> 15)) * MIX_SECOND
    return sum_bytes(x ^ (x >> 16)) - BYTE_SUM_MEAN


def noise(key: Value, row: Value | int, column: Value) -> Value:
    """Return an event's noise in the lanes of one row, from `column` on."""
    return hashed(lane_seeds(key, row, column))


@traced
def leak(
    weights: TracedArray,
    keep: TracedArray,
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

    def powered(kept: Value) -> Value:
        square = Variable(kept.to(np.uint64))
        one = square.value.constant(1 << KEEP_BITS)
        factor = Variable(where(is_set(0), square.value, one))
        for bit in span(1, ticks.bit_length()):
            square.value = times(square.value, square.value)
            with branch(is_set(bit)):
                factor.value = times(factor.value, square.value)
        return factor.value.to(np.uint32)

    for row in span(top, top + rows):
        for column in span(left, left + columns, LANES):
            factor = Variable(keep.vector(row, column))
            with branch(ticks > 1):
                factor.value = powered(factor.value)
            weight = distance = weights.vector(row, column)
            if effects:
                distance -= effects.leak_level.vector(row, column).to(np.int32) << TO_COARSE
            # The factor less 1 fits a signed lane, so this too is a narrow multiplication.
            lost = (factor.value - (1 << KEEP_BITS)).to(np.int32).to(np.int64) * distance
            weights[row, column] = weight + lost.rounded(KEEP_BITS)
