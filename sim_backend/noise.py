"""The emulator's noise: a hash of what happens and where, so that no order of work changes it."""

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint32]

LANE_SHIFT = 13  # a lane is (row or conversion) << LANE_SHIFT | (column or output)
LANE_STRIDE = 0x9E3779B1
MIX_FIRST, MIX_SECOND = 0x7FEB352D, 0x846CA68B  # Wellons's lowbias32
BYTE_SUM_MEAN = 510
_EVENT_STRIDE = 0x9E3779B97F4A7C15


def scramble(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Mix 64-bit words, as SplitMix64 does."""
    words = (words ^ (words >> 30)) * 0xBF58476D1CE4E5B9
    words = (words ^ (words >> 27)) * 0x94D049BB133111EB
    return np.asarray(words ^ (words >> 31), np.uint64)


def event_keys(stream: int, first: int, count: int) -> Keys:
    """Return the keys of `count` events (resets, updates or products) of a stream."""
    events = np.arange(first + 1, first + count + 1, dtype=np.uint64)
    return scramble(events * _EVENT_STRIDE + stream).astype(np.uint32)


def noise(key: np.uint32, rows: int, columns: int) -> NDArray[np.int64]:
    """Return an event's noise in each lane: a sum of four random bytes, which is near normal."""
    row, column = np.indices((rows, columns), dtype=np.uint32)
    x = ((row << LANE_SHIFT) | column) * LANE_STRIDE + key
    x = (x ^ (x >> 16)) * MIX_FIRST
    x = (x ^ (x >> 15)) * MIX_SECOND
    x ^= x >> 16
    total = (x & 255) + (x >> 8 & 255) + (x >> 16 & 255) + (x >> 24)
    return np.asarray(total, np.int64) - BYTE_SUM_MEAN
