"""A matrix, dense or sparse, with its columns' offsets and units taken out."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink.algorithms.columns import Names, is_constant, names_of
from hwlink.algorithms.sparse import Windowed, checked_sparse, is_sparse
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError
from hwlink_base.limits import MAX_MATRIX_ENTRIES
from hwlink_base.norms import power_of_two

Scale = bool | ArrayLike


@dataclass(eq=False)
class Centred:
    """`A = mean + (values - shift) * unit * scale`, where `unit` is a power of two.

    `values` are near 1. `shift` is 0 unless they are sparse, and centring would fill their zeros.
    """

    values: Any  # an array, or Windowed
    shift: Floats
    mean: Floats
    scale: Floats
    unit: float
    is_rounding: NDArray[np.bool_]  # columns that `scale` has blown up from nothing but rounding
    names: Names | None = None

    @classmethod
    def of(cls, A: ArrayLike, scale: Scale = False) -> "Centred":
        """Check `A`, and centre a copy. `scale` is True to standardise, or the divisors."""
        if is_sparse(A):
            return _of_sparse(A, scale)
        shape: Any = getattr(A, "shape", ())
        if math.prod(shape) > MAX_MATRIX_ENTRIES:
            raise InputError(
                f"A has shape {shape}, over the limit of {MAX_MATRIX_ENTRIES:,} entries in memory; "
                "sketch it in one pass, and use pca_from_sketch"
            )
        values, mean, units = _in_own_units(real_array(A, "A", (2,)))
        squares = np.einsum("ij,ij->j", values, values) / len(values)
        divisors, unit, factors, is_rounding = _scaling(squares, mean, units, scale)
        values *= factors
        return cls(values, np.zeros(len(mean)), mean, divisors, unit, is_rounding, names_of(A))

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns."""
        return self.values.shape[0], self.values.shape[1]

    def times(self, x: Floats) -> Floats:
        """Return the host's product of the centred values with a matrix of columns."""
        products: Floats = self.values @ x
        products -= self.shift @ x
        return products

    def under(self, y: Floats) -> Floats:
        """Return the host's product of a matrix of rows with the centred values."""
        products: Floats = y @ self.values
        products -= np.outer(y.sum(axis=1), self.shift)
        return products

    def squared_length(self) -> float:
        """Return the sum of the squares of the centred values."""
        if isinstance(self.values, Windowed):
            removed = self.shape[0] * float(self.shift @ self.shift)
            return max(self.values.squared_length() - removed, 0)
        return float(np.vdot(self.values, self.values))

    def drop_rounding(self) -> None:
        """Make the columns that vary by rounding alone constant."""
        if not self.is_rounding.any():
            return
        if isinstance(self.values, Windowed):
            self.values.stored.data[self.is_rounding[self.values.stored.indices]] = 0
        else:
            self.values[:, self.is_rounding] = 0
        self.scale[self.is_rounding] = 1

    def add(self, u: Floats, v: Floats) -> Floats:
        """Add `u.T @ v` to the centred values, centred anew; return the `u` that `values` took."""
        if isinstance(self.values, Windowed):
            self.values.add(u, v)
            self.shift = self.shift + u.mean(axis=1) @ v
            return u
        u = np.where(np.ptp(u, axis=1, keepdims=True) > 0, u - u.mean(axis=1, keepdims=True), 0)
        self.values += u.T @ v
        return u


def _in_own_units(given: Floats) -> tuple[Floats, Floats, Floats]:
    """Return centred columns, each in a unit of its own, with their means and those units."""
    low, high = given.min(axis=0), given.max(axis=0)
    # Sums in each column's own unit cannot overflow, and a constant column becomes exactly 0.
    middle, units = low / 2 + high / 2, power_of_two(high / 2 - low / 2)
    values = np.subtract(given, middle, order="C")
    values /= units
    shift = values.mean(axis=0)
    values -= shift
    return values, middle + shift * units, units


def _of_sparse(A: Any, scale: Scale) -> Centred:
    from scipy import sparse

    given = checked_sparse(A, "A").tocsc()
    rows, counts = given.shape[0], np.diff(given.indptr)
    # Where most entries are 0, the mean is below the deviation and can be left in.
    is_full = counts > rows / 2
    units = power_of_two(abs(given).max(axis=0).toarray().ravel())
    given.data /= np.repeat(np.where(is_full, 1, units), counts)
    full, full_mean, units[is_full] = _in_own_units(given[:, is_full].toarray())
    values = sparse.hstack([given[:, ~is_full], sparse.csc_array(full)], format="csc")
    values = values[:, np.argsort(np.argsort(is_full, kind="stable"))].tocsr()
    shift = np.where(is_full, 0, values.sum(axis=0) / rows)
    mean = shift * units
    mean[is_full] = full_mean
    squares = np.bincount(values.indices, values.data**2, len(mean)) / rows - shift**2
    divisors, unit, factors, is_rounding = _scaling(squares, mean, units, scale)
    values.data *= factors[values.indices]
    return Centred(Windowed(values), shift * factors, mean, divisors, unit, is_rounding)


def _scaling(
    squares: Floats, mean: Floats, units: Floats, scale: Scale
) -> tuple[Floats, float, Floats, NDArray[np.bool_]]:
    """Return `scale` and `unit`, each column's factor from its own unit, and `is_rounding`."""
    deviation, is_rounding = np.sqrt(squares) * units, np.zeros(len(mean), bool)
    if scale is True or scale is np.True_:
        divisors = np.where(squares > 0, deviation, 1)
        is_rounding = is_constant(deviation, mean) & (squares > 0)
    elif scale is False or scale is np.False_:
        divisors = np.ones(len(mean))
    elif np.shape(scale) == mean.shape and real_array(scale, "scale", (1,)).min() > 0:
        divisors = np.array(scale, np.float64)
    else:
        raise InputError(
            f"scale must be True, False or {len(mean)} positive numbers, one for each column"
        )
    sizes = np.where(squares > 0, units / divisors, 0)
    unit = float(power_of_two(sizes.max()))
    return divisors, unit, sizes / unit, is_rounding
