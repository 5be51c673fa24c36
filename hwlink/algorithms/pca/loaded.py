"""A centred matrix on a device."""

import dataclasses
import math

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
        self, columns: Floats, transposed: bool, *, coarse: bool = False, whole: bool = False
    ) -> Floats:
        """Return products with a matrix of columns, of any scale.

        They are those of the centred values, or if `whole` of the matrix as it was given.
        """
        centred, tolerance, finer = self.centred, self.tolerance, 1.0
        sizes = power_of_two(peaks(columns.T))
        self.chip.count(digital_cells=columns.shape[1] * centred.values.size)
        unit = centred.unit if whole else 1.0
        offsets = centred.mean - centred.shift * unit if whole else -centred.shift
        exact = np.outer(offsets, columns.sum(axis=0)) if transposed else offsets @ columns
        x = np.ascontiguousarray((columns / sizes).T)
        with self.chip.reserved():
            for _ in range(MAX_TRIES):
                found = self._tiles.multiply(x, transposed, coarse=coarse, finer=finer)
                products: Floats = found.T * sizes * unit + exact
                error = math.hypot(*(self._tiles.last_errors * sizes * unit))
                self._error = _relative(error, frobenius_norm(products))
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


def _relative(error: float, length: float) -> float:
    """Return an error over the true length, given the length of the result with that error."""
    share = error / length if length else 0.0
    return min(share / math.sqrt(1 - share**2), MAX_ERROR) if share < 1 else MAX_ERROR
