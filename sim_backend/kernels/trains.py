"""Pulse trains, as firmware_protocol.pulses makes them, a vector of lines at a time.

They are stored as updates x 2 x lines: the low and the high half of each train, so that they
fill the same 32-bit lanes as the weights. The top bit, which no slot uses, holds the polarity.
"""

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import INPUT_BITS, InputCodes
from firmware_protocol.pulses import (
    KEY_SCHEDULE,
    PAIR_SHIFT,
    ROTATIONS,
    ROUNDS,
    SIDE_SHIFT,
    Words,
)
from sim_backend.kernels.compiler import kernel
from sim_backend.kernels.simd import (
    LANES,
    Array,
    Value,
    Variable,
    branch,
    minimum,
    span,
    traced,
    where,
)

Trains = NDArray[np.int32]
LOW, HIGH = 0, 1
START, STOP = 0, 1  # the rows of `busy`: outside this range of updates, a line is idle
SLOT_BITS_OF_HIGH = 0x7FFFFFFF


def _threefry(x0: Value, x1: Value) -> tuple[Value, Value]:
    for number in range(ROUNDS):
        turn = ROTATIONS[number % 8]
        x0 += x1
        x1 = ((x1 << turn) | (x1 >> (64 - turn))) ^ x0
        if number % 4 == 3:
            injection = number // 4 + 1
            x0 += KEY_SCHEDULE[injection % 3]
            x1 += KEY_SCHEDULE[(injection + 1) % 3] + injection
    return x0, x1


def _counted(magnitude: Value, number: Value, lines: Value, slots: Value, patterns: Array) -> Value:
    turn = ((_threefry(number, lines)[0] & 0xFFFFFFFF) * slots.to(np.uint8)) >> 32
    pattern = patterns.take(magnitude)
    return (pattern << turn) | (pattern >> (slots - turn))


def _stochastic(magnitude: Value, number: Value, lines: Value, slots: Value) -> Value:
    train = Variable(lines.constant(0).spread())
    for pair in span(0, slots.constant(INPUT_BITS // 2)):
        for half, word in enumerate(_threefry(number, lines | (pair << PAIR_SHIFT))):
            bit, old = pair * 2 + half, train.value
            new = where(((magnitude >> bit) & 1).to(np.bool_), old | word, old & word)
            train.value = where(bit < slots.bit_length(), new, old)
    return train.value


@traced
def _trains(
    trains: Array,
    busy: Array,
    codes: Array,
    side: Value,
    slots: Value,
    first_train: Value,
    patterns: Array,
) -> Value:
    count = Variable(slots.constant(0))
    for line in span(0, codes.shape[1], LANES):
        busy[START, line], busy[STOP, line] = codes.shape[0].spread(), slots.constant(0).spread()
    is_stochastic = patterns.shape[0] < 1
    for k in span(0, codes.shape[0]):
        for line in span(0, codes.shape[1], LANES):
            code = codes.vector(k, line)
            magnitude = where(code < 0, -code, code).to(np.uint8)
            lines = (line | (side << SIDE_SHIFT)).to(np.uint64).counting()
            train = Variable(lines.constant(0).spread())
            is_busy = magnitude.constant(0) < magnitude
            busy_lines = is_busy.count()
            with branch(busy_lines.constant(0) < busy_lines):
                count.value += busy_lines
                start, stop = busy.vector(START, line), busy.vector(STOP, line)
                busy[START, line] = where(is_busy, minimum(start, k), start)
                busy[STOP, line] = where(is_busy, k + 1, stop)
                with branch(is_stochastic):
                    train.value = _stochastic(magnitude, first_train + k, lines, slots)
                with branch(is_stochastic ^ 1):
                    train.value = _counted(magnitude, first_train + k, lines, slots, patterns)
            word = train.value & ((slots.constant(1) << slots) - 1)
            trains[k, LOW, line] = word
            trains[k, HIGH, line] = (word >> 32).to(np.int32) | (code.to(np.int32) >> 31 << 31)
    return count.value


@kernel("i4[:, :, ::1], i4[:, ::1], i1[:, ::1], i8, i8, u8, u8[::1]")
def fill_trains(
    trains: Trains,
    busy: NDArray[np.int32],
    codes: InputCodes,
    side: int,
    slots: int,
    first_train: np.uint64,
    patterns: Words,
) -> int:
    """Make counted trains from `patterns`, or stochastic ones if it is empty.

    Return how many of the codes are not zero.
    """
    count: int = _trains(trains, busy, codes, side, slots, first_train, patterns)
    return count
