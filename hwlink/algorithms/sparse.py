"""SciPy's sparse matrices, checked, and in the form that tiles take."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hwlink.crossbar import Window
from hwlink_base.checks import Floats, first_bad_value
from hwlink_base.errors import InputError
from hwlink_base.limits import MAX_MATRIX_ENTRIES

MAX_SPARSE_LINES = 1 << 27


def is_sparse(given: Any) -> bool:
    """Say whether `given` is one of SciPy's sparse matrices or arrays."""
    return hasattr(given, "toarray") and hasattr(given, "tocsr")


def dense(given: Any) -> Any:
    """Return a sparse matrix as an array, and anything else as it is."""
    return given.toarray() if is_sparse(given) else given


def checked_sparse(given: Any, name: str) -> Any:
    """Return a CSR copy of finite float64 numbers, with no entry stored twice and no zero."""
    from scipy import sparse

    if given.ndim != 2 or 0 in given.shape:
        raise InputError(f"{name} must be 2-D and not empty, but has shape {given.shape}")
    if given.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers (its type is {given.dtype})")
    if max(given.shape) > MAX_SPARSE_LINES or given.nnz > MAX_MATRIX_ENTRIES:
        raise InputError(
            f"{name} has shape {given.shape} and {given.nnz:,} entries, over the limit of "
            f"{MAX_SPARSE_LINES:,} rows or columns and {MAX_MATRIX_ENTRIES:,} entries; pass less"
        )
    matrix = sparse.csr_array(given.astype(np.float64, copy=True))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if bad := first_bad_value(matrix.data):
        where = [
            int(np.searchsorted(matrix.indptr, bad[0], "right")) - 1,
            int(matrix.indices[bad[0]]),
        ]
        raise InputError(f"{name} holds {bad[1]} at index {where}; remove or replace such values")
    return matrix


class Windowed:
    """A CSR matrix plus any outer products that were added to it, which are kept as vectors."""

    __array_ufunc__ = None  # so that NumPy leaves `x @ self` to this class

    def __init__(self, stored: Any) -> None:
        self.stored = stored
        self.shape: tuple[int, ...] = stored.shape
        self._u, self._v = np.empty((0, self.shape[0])), np.empty((0, self.shape[1]))

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return int(self.stored.data.nbytes + self.stored.indices.nbytes)

    @property
    def size(self) -> int:
        """The multiply-adds of one product."""
        return int(self.stored.nnz) + self._u.size + self._v.size

    def __getitem__(self, window: Window) -> Floats:
        entries: Floats = self.stored[window].toarray()
        if len(self._u):
            entries += self._u[:, window[0]].T @ self._v[:, window[1]]
        return entries

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(self.stored @ x + self._u.T @ (self._v @ x))

    def __rmatmul__(self, y: Floats) -> Floats:
        return np.asarray(y @ self.stored + (y @ self._u.T) @ self._v)

    def add(self, u: Floats, v: Floats) -> None:
        """Add `u.T @ v`."""
        self._u, self._v = np.vstack([self._u, u]), np.vstack([self._v, v])

    def squared_length(self) -> float:
        """Return the sum of the squares of its entries."""
        u, v, data = self._u, self._v, self.stored.data
        return float(data @ data + 2 * np.vdot(u @ self.stored, v) + np.vdot(u @ u.T, v @ v.T))

    def occupied(self, rows: Sequence[slice], columns: Sequence[slice]) -> list[Window]:
        """Return, row by row, the windows of this grid that may hold more than zeros."""
        starts, found = [each.start for each in columns], []
        added = np.logical_or.reduceat(self._v != 0, starts, axis=1)
        for strip in rows:
            first, last = self.stored.indptr[[strip.start, strip.stop]]
            is_used = np.asarray(added[self._u[:, strip].any(axis=1)].any(axis=0))
            is_used[np.searchsorted(starts, self.stored.indices[first:last], "right") - 1] = True
            found += [(strip, columns[each]) for each in np.flatnonzero(is_used).tolist()]
        return found
