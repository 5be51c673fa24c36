"""A matrix with its columns' offsets and units taken out, and that matrix on a device."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.coding import peaks
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError
from hwlink_base.limits import MAX_MATRIX_ENTRIES

Scale = bool | ArrayLike
MAX_GROWTH = 1e100  # of an update over the matrix; squares must not overflow


@dataclass(eq=False)
class Centred:
    """`A = mean + values * unit * scale`. `unit` is a power of two that brings `values` near 1."""

    values: Floats
    mean: Floats
    scale: Floats
    unit: float

    @classmethod
    def of(cls, A: ArrayLike, scale: Scale = False) -> "Centred":
        """Check `A`, and centre a copy. `scale` is True to standardise, or the divisors."""
        shape: Any = getattr(A, "shape", ())
        if math.prod(shape) > MAX_MATRIX_ENTRIES:
            raise InputError(
                f"A has shape {shape}, over the limit of {MAX_MATRIX_ENTRIES:,} entries in memory; "
                "sketch it in one pass, and use pca_from_sketch"
            )
        given = real_array(A, "A", (2,))
        low, high = given.min(axis=0), given.max(axis=0)
        # Sums in each column's own unit cannot overflow, and a constant column becomes exactly 0.
        middle, units = low / 2 + high / 2, _power_of_two(high / 2 - low / 2)
        values = np.subtract(given, middle, order="C")
        values /= units
        shift = values.mean(axis=0)
        values -= shift
        if scale is True or scale is np.True_:
            deviation = np.sqrt(np.einsum("ij,ij->j", values, values) / len(values))
            divisors = np.where(deviation > 0, deviation * units, 1)
        else:
            divisors = _divisors(scale, given.shape[1])
        sizes = np.where(high > low, units / divisors, 0)
        unit = float(_power_of_two(sizes.max()))
        values *= sizes / unit
        return cls(values, middle + shift * units, divisors, unit)


class Loaded:
    """A centred matrix on a device. Its products are those of `centred.values`."""

    def __init__(self, chip: Crossbar, centred: Centred, seed: int) -> None:
        self.chip = chip
        self.centred = centred
        self.tiles = chip.tile(centred.values, seed=seed)
        self.count_both(2 * centred.values.size)

    def count_both(self, multiply_adds: int) -> None:
        """Note host arithmetic that a digital machine would have to do as well."""
        self.chip.count(host_flops=2 * multiply_adds, digital_cells=multiply_adds)

    def multiply(self, columns: Floats, transposed: bool) -> Floats:
        """Return the device's products with a matrix of columns, of any scale."""
        sizes = _power_of_two(peaks(columns.T))
        self.chip.count(digital_cells=columns.shape[1] * self.centred.values.size)
        products: Floats = self.tiles.multiply((columns / sizes).T, transposed).T * sizes
        return products

    def add(self, C: Floats, D: Floats) -> None:
        """Do `A += C @ D.T`, on the host's copy and on the device."""
        centred, shift = self.centred, C.mean(axis=0)
        sizes = _power_of_two(peaks(C.T))
        u = np.where(np.ptp(C, axis=0) > 0, (C - shift) / sizes, 0).T
        with np.errstate(over="ignore", invalid="ignore"):
            v = D.T / centred.scale * (sizes[:, None] / centred.unit)
            mean = centred.mean + D @ shift
        if not (np.abs(v).max() < MAX_GROWTH and np.isfinite(mean).all()):
            raise InputError("C @ D.T is vastly larger than the matrix; check their units")
        centred.mean = mean
        centred.values += u.T @ v
        self.count_both(len(u) * centred.values.size)
        self.tiles.follow(u, v)


def _power_of_two(sizes: Floats) -> Floats:
    """Return a power of two within a factor of 2 of each size; dividing by it loses no bit."""
    return np.ldexp(0.5, np.frexp(sizes)[1])


def _divisors(scale: Scale, columns: int) -> Floats:
    if scale is False or scale is np.False_:
        return np.ones(columns)
    if np.shape(scale) == (columns,) and (divisors := real_array(scale, "scale", (1,))).min() > 0:
        return divisors.copy()
    raise InputError(
        f"scale must be True, False or {columns} positive numbers, one for each column"
    )
