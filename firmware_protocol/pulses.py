"""Pulse trains: one 64-bit word per line, in which bit t is set if the line fires in slot t."""

from enum import IntEnum
from functools import cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import InputCodes

Words = NDArray[np.uint64]
Coding = Literal["stochastic", "counted"]

CODINGS: tuple[Coding, ...] = ("stochastic", "counted")
SLOT_COUNTS = (15, 31, 63)

# Threefry-2x64 with 13 rounds and a zero key (Salmon et al., SC 2011).
ROUNDS = 13
ROTATIONS = (16, 42, 12, 31, 16, 32, 24, 21)
KEY_SCHEDULE = (0, 0, 0x1BD11BDAA9FC1A22)
SIDE_SHIFT = 32
PAIR_SHIFT = 16


class Side(IntEnum):
    """Which edge of the array a line is on."""

    ROWS = 0
    COLUMNS = 1


def threefry(counter0: Words, counter1: Words) -> tuple[Words, Words]:
    """Return two random words for each pair of counters, from adds, rotations and xors."""
    x0, x1 = np.broadcast_arrays(counter0, counter1)
    for number in range(ROUNDS):
        turn = ROTATIONS[number % 8]
        x0 = x0 + x1
        x1 = ((x1 << np.uint64(turn)) | (x1 >> np.uint64(64 - turn))) ^ x0
        if number % 4 == 3:
            injection = number // 4 + 1
            x0 = x0 + np.uint64(KEY_SCHEDULE[injection % 3])
            x1 = x1 + np.uint64(KEY_SCHEDULE[(injection + 1) % 3] + injection)
    return x0, x1


@cache
def counted_patterns(side: Side, slots: int) -> Words:
    """Return the unrotated counted train of each magnitude.

    Rows fire in a burst and columns in an even comb. Whatever their rotations, the two then
    overlap in the whole number of slots just below or just above their mean.
    """
    if side is Side.ROWS:
        patterns = [(1 << count) - 1 for count in range(slots + 1)]
    else:
        patterns = [
            sum(((t + 1) * count // slots - t * count // slots) << t for t in range(slots))
            for count in range(slots + 1)
        ]
    words = np.array(patterns, dtype=np.uint64)
    words.flags.writeable = False
    return words


def pulse_trains(
    codes: InputCodes, side: Side, slots: int, coding: Coding, first_train: int
) -> Words:
    """Return the trains of `codes` (updates x lines), as words in which bit t is slot t.

    `side` is 0 for rows and 1 for columns. `slots`, `coding` and `first_train` are as in `Update`.
    """
    magnitudes = np.abs(codes).astype(np.uint64)
    numbers = np.uint64(first_train) + np.arange(len(codes), dtype=np.uint64)[:, None]
    lines = np.arange(codes.shape[1], dtype=np.uint64) | np.uint64(side << SIDE_SHIFT)
    all_slots = np.uint64((1 << slots) - 1)
    if coding == "counted":
        low_half = threefry(numbers, lines)[0] & np.uint64(0xFFFFFFFF)
        turn = (low_half * np.uint64(slots)) >> np.uint64(32)
        pattern = counted_patterns(Side(side), slots)[magnitudes]
        rotated: Words = (pattern << turn) | (pattern >> (np.uint64(slots) - turn))
        return rotated & all_slots
    words = [
        w for pair in range(3) for w in threefry(numbers, lines | np.uint64(pair << PAIR_SHIFT))
    ]
    trains = np.zeros_like(magnitudes)
    for bit in range(slots.bit_length()):
        is_set = (magnitudes >> np.uint64(bit)) & np.uint64(1) == 1
        trains = np.where(is_set, trains | words[bit], trains & words[bit])
    return trains & all_slots


def coincidences(row_trains: Words, column_trains: Words) -> NDArray[np.uint8]:
    """Count the slots in which each cell's row and column both fire.

    `row_trains` is ... x rows and `column_trains` ... x columns; the result is ... x rows x
    columns.
    """
    counts: NDArray[np.uint8] = np.bitwise_count(
        row_trains[..., :, None] & column_trains[..., None, :]
    )
    return counts


def code_product_per_coincidence(slots: int, coding: Coding) -> float:
    """Return the product of a row's and a column's code that gives one coincidence on average."""
    return float(slots) if coding == "counted" else (slots + 1) ** 2 / slots
