"""Lengths that neither overflow nor vanish."""

import math

import numpy as np

from hwlink_base.checks import Floats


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


def power_of_two(sizes: Floats) -> Floats:
    """Return a power of two within a factor of 2 of each size; dividing by it loses no bit."""
    return np.ldexp(0.5, np.frexp(sizes)[1])
