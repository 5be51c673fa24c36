"""The emulator's noise: a hash of what happens and where, so that no order of work changes it."""

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint32]

LANE_SHIFT = 13  # a lane is (row or conversion) << LANE_SHIFT | (column or output)
LANE_STRIDE = 0x9E3779B1
MIX_FIRST, MIX_SECOND = 0x7FEB352D, 0x846CA68B  # Wellons's lowbias32
BYTE_SUM_MEAN = 510
EVENT_STRIDE = 0x9E3779B97F4A7C15
SCRAMBLE_FIRST, SCRAMBLE_SECOND = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
WRITE_NOISE_KEY = 0x5BD1E995  # sets an event's write noise apart from its other noise
DRIFT_STREAM = 0xD1B54A32D192ED03  # sets a stream's drifting offsets apart from its events


def scramble(word: int) -> int:
    """Mix a 64-bit word, as SplitMix64 does."""
    word = (word ^ (word >> 30)) * SCRAMBLE_FIRST % 2**64
    word = (word ^ (word >> 27)) * SCRAMBLE_SECOND % 2**64
    return word ^ (word >> 31)


def event_keys(stream: int, first: int, count: int) -> Keys:
    """Return the keys of `count` events (resets, updates or products) of a stream."""
    words = ((stream + (first + 1 + k) * EVENT_STRIDE) % 2**64 for k in range(count))
    return np.array([scramble(word) % 2**32 for word in words], np.uint32)


def noise(key: np.uint32, rows: int, columns: int) -> NDArray[np.int64]:
    """Return an event's noise in each lane: a sum of four random bytes, which is near normal."""
    row, column = np.indices((rows, columns), dtype=np.uint32)
    x = ((row << LANE_SHIFT) | column) * LANE_STRIDE + key
    x = (x ^ (x >> 16)) * MIX_FIRST
    x = (x ^ (x >> 15)) * MIX_SECOND
    x ^= x >> 16
    total = (x & 255) + (x >> 8 & 255) + (x >> 16 & 255) + (x >> 24)
    return np.asarray(total, np.int64) - BYTE_SUM_MEAN
