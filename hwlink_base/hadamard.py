"""Probes that read many lines at once."""

import itertools
import math
from functools import lru_cache

import numpy as np

from hwlink_base.checks import Floats
from hwlink_base.streams import Stream


def hadamard_order(lines: int) -> int:
    """Return how many Hadamard probes read `lines` lines: one more than a prime 4k + 3."""
    candidates = itertools.count(lines + (3 - lines) % 4, 4)
    return 1 + next(q for q in candidates if all(q % d for d in range(3, math.isqrt(q) + 1, 2)))


@lru_cache(maxsize=16)
def hadamard_signs(lines: int) -> Floats:
    """Return probes (order x lines) of +-1 whose columns are orthogonal and sum to zero.

    The zero sums make an ADC's offset drop out of the decoded matrix. The matrix is Paley's, with
    its lines' signs scrambled so that a matrix of like weights does not add up and clip.
    """
    prime = hadamard_order(lines) - 1
    is_square = np.full(prime, -1.0)
    is_square[np.arange(1, prime) ** 2 % prime] = 1
    shifts = np.subtract.outer(np.arange(prime), np.arange(lines)) % prime
    signs: Floats = np.vstack([np.ones(lines), is_square[shifts]])
    signs *= Stream(0, "probe signs").signs((lines,))
    signs.flags.writeable = False
    return signs
