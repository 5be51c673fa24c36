"""Lengths that neither overflow nor vanish, and the size at which a difference counts."""

import math

import numpy as np

from hwlink_base.checks import Floats

_CACHED_ENTRIES = 1 << 15  # a temporary of this size stays in the cache

SIGNIFICANT = 3  # standard errors by which a difference must stand out


def column_norms(matrix: Floats) -> Floats:
    """Return each column's length, even where its squares would overflow or vanish."""
    with np.errstate(over="ignore", under="ignore"):
        squares: Floats = np.einsum("ij,ij->j", matrix, matrix, dtype=np.float64)
    if np.all((squares > 1e-250) & (squares < 1e250)):
        return np.sqrt(squares)
    peak = np.abs(matrix).max(axis=0)
    peak[peak == 0] = 1
    norms: Floats = np.linalg.norm(matrix / peak, axis=0) * peak
    return norms


def frobenius_norm(matrix: Floats) -> float:
    """Return a matrix's length, as safely as `column_norms`."""
    return math.hypot(*column_norms(matrix))


def rms(values: Floats) -> float:
    """Return the root of the mean square, of values that are neither huge nor tiny."""
    return math.sqrt(np.mean(values**2))


def peaks(vectors: Floats) -> Floats:
    """Return each row's largest magnitude."""
    count, length = vectors.shape
    if count < 16 or not length or vectors.dtype != np.float64 or not vectors.flags.c_contiguous:
        largest: Floats = np.abs(vectors).max(axis=1)
        return largest
    # Magnitudes sort as their bits do, and NumPy finds the maxima of whole numbers twice as fast.
    bits = np.empty(count, np.int64)
    size = max(_CACHED_ENTRIES // length, 1)
    for start in range(0, count, size):
        block = np.abs(vectors[start : start + size]).view(np.int64).ravel()
        np.maximum.reduceat(block, np.arange(0, block.size, length), out=bits[start : start + size])
    return bits.view(np.float64)


def power_of_two(sizes: Floats) -> Floats:
    """Return a power of two within a factor of 2 of each size; dividing by it loses no bit."""
    return np.ldexp(0.5, np.frexp(sizes)[1])


def tie_breakers(count: int) -> Floats:
    """Return unlike factors within 1e-9 of 1, for an array's outputs that become its inputs.

    Outputs are multiples of whole codes, so one may lie just half way between two input codes. The
    BLAS's last bits would then decide what is sent, and a recording would not replay elsewhere.
    """
    shares: Floats = np.mod(np.arange(count) * math.sqrt(2), 1)
    return 1 + 1e-9 * shares
