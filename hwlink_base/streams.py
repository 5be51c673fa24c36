"""Seeded random streams that stay the same from one NumPy release to the next.

NumPy may change what `Generator` methods return, but not a bit generator's raw words nor
`RandomState`. Recordings and checkpoints depend on these streams, so only those two are used.
"""

import math
import zlib

import numpy as np
from numpy.typing import NDArray

from hwlink_base.checks import Floats, whole_number

MAX_SEED = 2**64 - 1


class Stream:
    """The random numbers that belong to one seed, one purpose and any further indices."""

    def __init__(self, seed: int, purpose: str, *indices: int) -> None:
        seed = whole_number(seed, "seed", 0, MAX_SEED)
        key = (zlib.crc32(purpose.encode()), *indices)
        self._bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))

    def skip(self, words: int) -> None:
        """Pass over `words` 64-bit words, in constant time."""
        self._bits.advance(words)

    def words(self, count: int) -> NDArray[np.uint64]:
        """Return `count` uniform 64-bit words."""
        return self._bits.random_raw(count).astype("<u8", copy=False)

    def word(self) -> int:
        """Return one uniform 64-bit word."""
        return int(self._bits.random_raw())

    def dither(self, shape: tuple[int, ...]) -> NDArray[np.uint16]:
        """Return uniform 16-bit numbers, as stochastic rounding takes them."""
        size = int(math.prod(shape))
        return self.words((size + 3) // 4).view("<u2")[:size].reshape(shape)

    def signs(self, shape: tuple[int, ...], kept: int | None = None) -> Floats:
        """Return independent values of +1 and -1; given `kept`, only the first of each row."""
        size = int(math.prod(shape))
        bits = np.unpackbits(self.words((size + 63) // 64).view(np.uint8), count=size)
        return (1 - 2 * bits.view(np.int8).reshape(shape)[..., :kept]).astype(np.float64)

    def uniform(self, shape: tuple[int, ...]) -> Floats:
        """Return uniform values strictly between 0 and 1, one word each."""
        top_bits = self.words(int(math.prod(shape))) >> np.uint64(12)
        return ((top_bits + 0.5) * 2.0**-52).reshape(shape)

    def normal(self, shape: tuple[int, ...]) -> Floats:
        """Return standard normal values."""
        return np.random.RandomState(self._bits).standard_normal(shape)

    def permutation(self, count: int) -> NDArray[np.intp]:
        """Return the numbers below `count` in random order."""
        return np.argsort(self.words(count), kind="stable")
