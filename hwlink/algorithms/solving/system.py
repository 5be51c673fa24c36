"""A linear system, checked and scaled, and flexible GMRES on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hwlink.algorithms.sparse import checked_sparse, dense, is_sparse
from hwlink_base.checks import Floats, real_array, real_number, whole_number
from hwlink_base.errors import InputError
from hwlink_base.norms import power_of_two

RESTART = 200
MAX_BASIS_ENTRIES = 1 << 26
STALLED = 0.9  # of the residual, left after a whole cycle


class Iterated(NamedTuple):
    """How an iteration ended."""

    x: Floats
    iterations: int
    residual: float
    multiply_adds: int


class LinearSystem:
    """`A x = b`, with rows and columns scaled by powers of two, so that units do not matter."""

    def __init__(self, A: ArrayLike, b: ArrayLike, rtol: float, max_iterations: int) -> None:
        self._rtol = real_number(rtol, "rtol", 1e-16, 1)
        self._max_iterations = whole_number(max_iterations, "max_iterations", 1)
        self.matrix = _square(A, "A")
        self.unknowns: int = self.matrix.shape[0]
        given = real_array(dense(b), "b", (1, 2))
        if given.shape not in ((self.unknowns,), (self.unknowns, 1)):
            raise InputError(
                f"b must have shape ({self.unknowns},), like a column of A, not {given.shape}; "
                "solve for one right-hand side at a time"
            )
        peaks = [abs(self.matrix).max(axis=axis).toarray().ravel() for axis in (1, 0)]
        for kind, each in zip(("row", "column"), peaks, strict=True):
            if not each.all():
                raise InputError(
                    f"A is singular: its {kind} {np.argmin(each)}, counted from 0, is all zeros; "
                    "remove that equation and its unknown, or use hwlink.lstsq"
                )
        self._units = _row_units(self.matrix, peaks[1])
        self.matrix.data /= np.repeat(self._units, np.diff(self.matrix.indptr))
        self._x_units = power_of_two(abs(self.matrix).max(axis=0).toarray().ravel())
        self.matrix.data /= self._x_units[self.matrix.indices]
        with np.errstate(over="ignore"):
            self._b = given.ravel() / self._units
        if not np.isfinite(self._b).all():
            raise InputError("b is so much larger than A that x would overflow; check their units")
        self._b_unit = float(power_of_two(np.abs(self._b).max()))
        self._b /= self._b_unit

    def scaled_inverse(self, M: ArrayLike) -> Any:
        """Return the user's approximate inverse, for the system as it is scaled."""
        inverse = _square(M, "M")
        if inverse.shape != self.matrix.shape or not inverse.nnz:
            raise InputError(
                f"M must be an approximate inverse of A, of shape {self.matrix.shape}, but "
                + (f"has shape {inverse.shape}" if inverse.nnz else "is all zeros")
            )
        inverse.data /= power_of_two(np.abs(inverse.data).max())
        inverse.data *= (self._units / self._units.max())[inverse.indices]
        inverse.data *= np.repeat(self._x_units, np.diff(inverse.indptr))
        inverse.data /= power_of_two(np.abs(inverse.data).max())
        return inverse

    def iterate(
        self, precondition: Callable[[Floats], Floats], advance: Callable[[int], object] = int
    ) -> Iterated:
        """Run cycles of flexible GMRES until the true residual is met, or no longer falls."""
        from scipy.linalg import norm
        from scipy.sparse.linalg import LinearOperator, gcrotmk

        count, n, work = 0, self.unknowns, 0

        def counted(v: Floats) -> Floats:
            nonlocal count
            count += 1
            advance(1)
            return precondition(v)

        operator = LinearOperator((n, n), counted, dtype=np.float64)
        weights = self._units / self._units.max()  # the residual is that of the user's equations
        x, left, length = np.zeros(n), self._b, norm(self._b * weights)
        residual = 1.0 if length else 0.0
        while residual > self._rtol and count < self._max_iterations:
            before = count
            most = min(RESTART, max(MAX_BASIS_ENTRIES // n, 10), n, self._max_iterations - count)
            # With no vectors carried over, one cycle of GCROT is flexible GMRES.
            aim = 0.9 * self._rtol / residual
            step, _ = gcrotmk(self.matrix, left, M=operator, m=most, k=0, maxiter=1, rtol=aim)
            work += (count - before + 1) * (self.matrix.nnz + n * (count - before + 2))
            new = self._b - self.matrix @ (x + step)
            share = norm(new, check_finite=False) / norm(left)
            if share < 1:
                x, left = x + step, new
                residual = float(norm(left * weights) / length)
            if not share < STALLED:
                break
        return Iterated(x * self._b_unit / self._x_units, count, residual, work)


def _row_units(matrix: Any, column_peaks: Floats) -> Floats:
    """Return the rows' peaks, before or after the columns' are taken out: whichever levels better.

    The first suits equations in different units, and the second unknowns in different units.
    """
    logs, columns, starts = np.log2(np.abs(matrix.data)), matrix.indices, matrix.indptr[:-1]

    def spread(row_logs: Floats) -> float:
        left = logs - np.repeat(row_logs, np.diff(matrix.indptr))
        means = np.bincount(columns, left) / np.bincount(columns)
        return float(np.mean((left - means[columns]) ** 2))

    before = np.maximum.reduceat(logs, starts)
    after = np.maximum.reduceat(logs - np.log2(column_peaks)[columns], starts)
    # Only their ratios matter, so the second kind takes the size of the first.
    best = min(before, after + (before - after).max(), key=spread)
    units: Floats = np.ldexp(1.0, np.clip(np.floor(best + 1e-9), -1022, 1023).astype(int))
    return units


def _square(given: Any, name: str) -> Any:
    from scipy import sparse

    if hasattr(given, "matvec") and not is_sparse(given):
        raise InputError(f"{name} must be a matrix with entries, not an operator; pass {name} @ I")
    if not is_sparse(given):
        given = sparse.csr_array(real_array(given, name, (2,)))
    matrix = checked_sparse(given, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{name} must be square, but has shape {matrix.shape}; for a fit use hwlink.lstsq"
        )
    return matrix
