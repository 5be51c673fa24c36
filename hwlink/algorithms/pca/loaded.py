"""A centred matrix on a device."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.work import count_both, require_tolerance
from hwlink.crossbar import Crossbar, TileReport
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError, warn
from hwlink_base.norms import frobenius_norm, peaks, power_of_two

MAX_GROWTH = 1e100  # of an update over the matrix; squares must not overflow
MAX_TRIES = 4
MAX_ERROR = 10.0  # stated for a product that is all error

Found = TypeVar("Found", bound=Floats | None)


class Loaded:
    """Its products are the device's, within `tolerance` if one is given."""

    def __init__(
        self, chip: Crossbar, centred: Centred, seed: int, tolerance: float | None = None
    ) -> None:
        self.chip, self.centred, self.tolerance = chip, centred, tolerance
        self._tiles = chip.tile(centred.values, seed=seed, tolerance=tolerance)
        self._error = 0.0
        if tolerance:
            require_tolerance(self._tiles, tolerance, "tolerance")
        count_both(self.chip, 2 * centred.values.size)

    @property
    def report(self) -> TileReport:
        """How the tiles have fared, with the error of the last products as they were returned."""
        return dataclasses.replace(self._tiles.report, product_error=self._error)

    def multiply(
        self,
        columns: Floats,
        transposed: bool,
        *,
        coarse: bool = False,
        twice: bool = False,
        whole: bool = False,
    ) -> Floats:
        """Return products with a matrix of columns, of any scale.

        They are those of the centred values, or if `whole` of the matrix as it was given.
        Without a tolerance, `twice` averages two writes of each tile that takes turns.
        """
        centred = self.centred
        sizes = power_of_two(peaks(columns.T))
        self.chip.count(digital_cells=columns.shape[1] * centred.values.size)
        unit = centred.unit if whole else 1.0
        offsets = centred.mean - centred.shift * unit if whole else -centred.shift
        exact = np.outer(offsets, columns.sum(axis=0)) if transposed else offsets @ columns
        x = np.ascontiguousarray((columns / sizes).T)

        def attempt(finer: float) -> Floats:
            found = self._tiles.multiply(x, transposed, coarse=coarse, finer=finer)
            products: Floats = found.T * sizes * unit + exact
            self._error = _relative(self._tiles.last_errors * sizes * unit, products)
            return products

        if twice and not self.tolerance:
            return attempt(math.sqrt(1 / 2))
        return self._within_tolerance(attempt)

    def multiply_pair(self, columns: Floats, transposed: bool, *, coarse: bool) -> Floats | None:
        """Return `A.T @ (A @ columns)` for the centred A, or `A @ (A.T @ columns)` if `transposed`.

        Each tile is loaded once for both. Return None where that cannot be, or saves nothing.
        """
        shift, rows = self.centred.shift, self.centred.shape[0]
        # Sparse values keep their means, which both products must lose.
        if transposed and shift.any():
            columns = columns - columns.mean(axis=0)
        sizes = power_of_two(peaks(columns.T))
        x = np.ascontiguousarray((columns / sizes).T)

        def attempt(finer: float) -> Floats | None:
            pair = self._tiles.multiply_pair(x, transposed, coarse=coarse, finer=finer)
            if pair is None:
                return None
            there, back = (each.values.T * sizes for each in pair)
            if transposed:
                back -= shift @ there
            else:
                there -= shift @ columns
                back -= rows * np.outer(shift, shift @ columns)
            errors = (
                _relative(pair[0].errors * sizes, there),
                _relative(pair[1].errors * sizes, back),
            )
            self._error = max(errors)
            return back

        products = self._within_tolerance(attempt)
        if products is not None:
            self.chip.count(digital_cells=2 * len(x) * self.centred.values.size)
        return products

    def share_checksums(self) -> None:
        """Promise that only blocks of dense vectors will come, which need fewer checksums."""
        self._tiles.share_checksums()

    def _within_tolerance(self, attempt: Callable[[float], Found]) -> Found:
        """Make an attempt, which notes its error, finer and finer until that is small enough."""
        finer, tolerance = 1.0, self.tolerance
        with self.chip.reserved():
            for _ in range(MAX_TRIES):
                products = attempt(finer)
                if products is None:
                    return products
                # The plan is for typical vectors. Those whose products cancel need more.
                factor = self._tiles.finer_for(self._error)
                if factor == 1:
                    break
                finer *= factor
        if tolerance and self._error > tolerance:
            warn(
                f"these products are off by about {self._error:.2g}, not {tolerance:g}: their "
                "terms cancel, or the chip has changed; ask for a wider tolerance, or calibrate it"
            )
        return products

    def add(self, C: Floats, D: Floats) -> None:
        """Do `A += C @ D.T`, on the host's copy and on the device."""
        centred, sizes = self.centred, power_of_two(peaks(C.T))
        with np.errstate(over="ignore", invalid="ignore"):
            v = D.T / centred.scale * (sizes[:, None] / centred.unit)
            mean = centred.mean + D @ C.mean(axis=0)
        if not (np.abs(v).max() < MAX_GROWTH and np.isfinite(mean).all()):
            raise InputError("C @ D.T is vastly larger than the matrix; check their units")
        centred.mean = mean
        u = centred.add((C / sizes).T, v)
        count_both(self.chip, len(u) * centred.values.size)
        self._tiles.follow(u, v)


def _relative(errors: Floats, products: Floats) -> float:
    """Return some vectors' errors over the true length, given the products with those errors."""
    error, length = math.hypot(*errors), frobenius_norm(products)
    share = error / length if length else 0.0
    return min(share / math.sqrt(1 - share**2), MAX_ERROR) if share < 1 else MAX_ERROR
