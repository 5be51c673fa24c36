"""A tiled matrix as a SciPy LinearOperator. Import this lazily."""

from contextlib import ExitStack
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.pca.loaded import Loaded
from hwlink.connection import Device, using
from hwlink.crossbar import TileReport
from hwlink_base.checks import Floats, checked_tolerance, real_array
from hwlink_base.errors import InputError


class TiledMatrix(LinearOperator):  # type: ignore[misc]
    """A matrix of any size whose products a device forms, tile by tile.

    It is a SciPy LinearOperator. The arrays hold it with its column means taken out; the host adds
    those back exactly, and keeps a copy from which to write tiles again. The arrays' weights are
    overwritten.

    - `A`: an array, or a SciPy sparse matrix, which stays sparse.
    - `device`: a URL, a Crossbar or a Backend.
    - `seed`: fixes the tiles' lines and the rounding.
    - `tolerance`: the relative error of the products, such as 0.02. It is tried at once, and one
      that is out of reach raises InputError, which names one that is not. Without it, each tile is
      written and read once.
    """

    def __init__(
        self, A: ArrayLike, *, device: Device = None, seed: int = 0, tolerance: float | None = None
    ) -> None:
        centred, tolerance = Centred.of(A), checked_tolerance(tolerance)
        super().__init__(np.float64, centred.shape)
        with ExitStack() as opened:
            chip = opened.enter_context(using(device))
            self._loaded = chip.edition.part(Loaded)(chip, centred, seed, tolerance)
            self._opened = opened.pop_all()

    def __repr__(self) -> str:
        tolerance, url = self._loaded.tolerance, self._loaded.chip.url
        within = f", tolerance {tolerance:g}" if tolerance else ""
        return f"<TiledMatrix {self.shape[0]:,} x {self.shape[1]:,} at {url}{within}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._opened.__exit__(*error)  # type: ignore[arg-type]

    @property
    def tiles(self) -> TileReport:
        """How often tiles were written, updated and found decayed, and the last products' error."""
        return self._loaded.report

    def close(self) -> None:
        """Let go of the device, if it was given as a URL."""
        self._opened.close()

    def update(self, C: ArrayLike, D: ArrayLike) -> None:
        """Do `A += C @ D.T`, for two vectors or two matrices of columns.

        Tiles that lie on an array take it in place, by outer products. The others, and those that
        it would drive out of range, are written when they are next used. Shapes that do not fit
        raise InputError, and change nothing.
        """
        left, right = (
            array.reshape(len(array), -1)
            for array in (real_array(C, "C", (1, 2)), real_array(D, "D", (1, 2)))
        )
        if (len(left), len(right)) != self.shape or left.shape[1] != right.shape[1]:
            raise InputError(
                f"C and D must have shapes ({self.shape[0]}, p) and ({self.shape[1]}, p), "
                f"not {left.shape} and {right.shape}"
            )
        self._loaded.add(left, right)

    def _matmat(self, X: ArrayLike) -> Floats:
        return self._loaded.multiply(real_array(X, "x", (2,)), False, whole=True)

    def _rmatmat(self, X: ArrayLike) -> Floats:
        return self._loaded.multiply(real_array(X, "y", (2,)), True, whole=True)

    def _rmatvec(self, x: ArrayLike) -> Floats:
        return self._rmatmat(np.reshape(x, (-1, 1)))
