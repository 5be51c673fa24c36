"""Pulse trains, as firmware_protocol.pulses makes them, a vector of lines at a time.

They are stored as updates x 2 x lines: a LOW and a HIGH word for each line, which fill the same
32-bit lanes as the weights. The top bit of HIGH holds the polarity.

A stochastic train is its two halves. A counted train is never spelt out: a row fires from one slot
up to another, and a column of magnitude m fires floor(t m / slots) times before its t-th slot, so
two such floors give their overlap. Both are found at once, one in each half of a lane.
"""

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import INPUT_BITS, InputCodes
from firmware_protocol.pulses import KEY_SCHEDULE, PAIR_SHIFT, ROTATIONS, ROUNDS, SIDE_SHIFT, Side
from sim_backend.kernels.compiler import kernel
from sim_backend.kernels.events import EVENTS_ARGUMENTS, Schedule, fill_schedule
from sim_backend.kernels.lanes import (
    BOTH_HALVES,
    LOW_HALF,
    bits_in_bytes,
    multiply_high,
    multiply_pairs,
    sum_bytes,
)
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

Trains = NDArray[np.int32]
LOW, HIGH = 0, 1
START, STOP = 0, 1  # the rows of `busy`: outside this range of updates, a line is idle
WITHOUT_POLARITY = 0x7FFFFFFF
COUNT_BITS = 6  # `overlap` gives its counts times 2**COUNT_BITS, which costs nothing there
CODES_ARGUMENT = "Array(i1, 2, 'C', True)"  # takes read-only arrays too
_RATE_BITS = 14  # of m / slots, rounded up: so little too large that no floor changes
_ROWS, _COLUMNS = int(Side.ROWS), int(Side.COLUMNS)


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


def _turn(number: Value, lines: Value, slots: Value) -> Value:
    return (((_threefry(number, lines)[0] & 0xFFFFFFFF) * slots.to(np.uint8)) >> 32).to(np.int32)


def _counted(
    magnitude: Value, is_negative: Value, turn: Value, side: Value, slots: Value
) -> tuple[Value, Value]:
    ends = turn * 2 | (turn + magnitude) << 17
    per_code = (slots + (1 << (_RATE_BITS + 8)) - 1) // slots
    rate = (magnitude * per_code + 255) >> 8
    # Slots and rates are doubled. The polarity then adds the same whole number to both floors.
    shift = ((slots - turn) * 2 | is_negative << 15) * BOTH_HALVES
    is_row = side < _COLUMNS
    low = where(is_row, ends, rate * (2 * BOTH_HALVES))
    return low, where(is_row, magnitude | is_negative << 31, shift)


def _stochastic(
    magnitude: Value, is_negative: Value, number: Value, lines: Value, slots: Value
) -> tuple[Value, Value]:
    train = Variable(lines.constant(0).spread())
    for pair in span(0, slots.constant(INPUT_BITS // 2)):
        for half, word in enumerate(_threefry(number, lines | (pair << PAIR_SHIFT))):
            bit, old = pair * 2 + half, train.value
            new = where(((magnitude >> bit) & 1).to(np.bool_), old | word, old & word)
            train.value = where(bit < slots.bit_length(), new, old)
    word = train.value & ((slots.constant(1) << slots) - 1)
    return word.to(np.int32), (word >> 32).to(np.int32) | is_negative << 31


def overlap(row: tuple[Value, Value], column: tuple[Value, Value], *, counted: bool) -> Value:
    """Return the coincidences of a row's words, without polarity, with each lane's column."""
    if counted:
        floors = multiply_high(column[HIGH] + row[LOW], column[LOW], signed=False)
        return multiply_pairs(floors, (1 << COUNT_BITS << 16) | (-1 << COUNT_BITS) & LOW_HALF)
    counts = bits_in_bytes(column[LOW] & row[LOW]) + bits_in_bytes(column[HIGH] & row[HIGH])
    return sum_bytes(counts, 1 << COUNT_BITS)


def row_pulses(row: tuple[Value, Value], *, counted: bool) -> Value:
    """Return how many pulses a row's words, without polarity, stand for."""
    return row[HIGH] if counted else row[LOW].call("ctpop") + row[HIGH].call("ctpop")


def column_pulses(column: tuple[Value, Value], slots: Value, *, counted: bool) -> Value:
    """Return how many pulses each lane's column has: its overlap with a row that always fires."""
    word = slots.to(np.int32)
    always = word << 17 if counted else word.constant(-1), word.constant(WITHOUT_POLARITY)
    return overlap(always, column, counted=counted) >> COUNT_BITS


@traced
def _trains(
    trains: TracedArray,
    busy: TracedArray,
    codes: TracedArray,
    padded: TracedArray,
    needs_turns: TracedArray,
    side: Value,
    slots: Value,
    is_counted: Value,
    invert: Value,
    first_train: Value,
) -> Value:
    count = Variable(slots.constant(0))
    for line in span(0, trains.shape[2], LANES):
        busy[START, line], busy[STOP, line] = codes.shape[0].spread(), slots.constant(0).spread()
        padded[line] = slots.constant(0).spread()
    for k in span(0, codes.shape[0]):
        padded.copy_row(codes, k)
        with branch(side < _COLUMNS):
            needs_turns[k] = k.constant(0)
        for line in span(0, trains.shape[2], LANES):
            code = padded.vector(line).to(np.int32)
            magnitude, is_negative = where(code < 0, -code, code), (code >> 31 & 1) ^ invert
            lines = (line | (side << SIDE_SHIFT)).to(np.uint64).counting()
            trains[k, LOW, line] = trains[k, HIGH, line] = code.constant(0).spread()
            is_busy = magnitude > 0
            busy_lines = is_busy.count()
            with branch(busy_lines > 0):
                count.value += busy_lines
                start, stop = busy.vector(START, line), busy.vector(STOP, line)
                busy[START, line] = where(is_busy, minimum(start, k), start)
                busy[STOP, line] = where(is_busy, k + 1, stop)
                number = first_train + k
                with branch(is_counted):
                    # A row that fires in every slot meets all of a column's pulses, however turned.
                    is_partial = (is_busy & (magnitude < slots)).count() > 0
                    with branch(is_partial & (side < _COLUMNS)):
                        needs_turns[k] = k.constant(1)
                    turn = Variable(code.constant(0).spread())
                    with branch(needs_turns[k] > 0):
                        turn.value = _turn(number, lines, slots)
                    words = _counted(magnitude, is_negative, turn.value, side, slots)
                    trains[k, LOW, line], trains[k, HIGH, line] = words
                with branch(is_counted ^ 1):
                    words = _stochastic(magnitude, is_negative, number, lines, slots)
                    trains[k, LOW, line], trains[k, HIGH, line] = words
    return count.value


@kernel(
    "i4[:, :, ::1], i4[:, :, ::1], i4[:, ::1], i8[:, ::1], "
    f"{CODES_ARGUMENT}, {CODES_ARGUMENT}, i8, b1, b1, u8, {EVENTS_ARGUMENTS}"
)
def prepare_updates(
    row_trains: Trains,
    column_trains: Trains,
    busy: NDArray[np.int32],
    schedule: Schedule,
    u: InputCodes,
    v: InputCodes,
    slots: int,
    is_counted: bool,
    invert: bool,
    first_train: np.uint64,
    stream: np.uint64,
    first: int,
    elapsed_ns: int,
    each_ns: int,
    tick_ns: int,
) -> int:
    """Fill the first four arrays, and return how many of `u`'s codes are not zero."""
    fill_schedule(schedule, stream, first, elapsed_ns, each_ns, tick_ns)
    padded = np.empty(max(row_trains.shape[2], column_trains.shape[2]), np.int8)
    needs_turns, unused = np.empty(len(u), np.int8), np.empty((2, column_trains.shape[2]), np.int32)
    count = 0
    for side in (_ROWS, _COLUMNS):
        is_rows = side == _ROWS
        trains, ranges, codes = (row_trains, busy, u) if is_rows else (column_trains, unused, v)
        count += is_rows * _trains(
            trains,
            ranges,
            codes,
            padded,
            needs_turns,
            side,
            slots,
            is_counted,
            invert and is_rows,
            first_train,
        )
    return count
