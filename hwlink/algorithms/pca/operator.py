"""A tiled matrix as a SciPy LinearOperator. Import this lazily."""

from contextlib import ExitStack
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from hwlink.algorithms.pca.centring import Centred, Loaded
from hwlink.connection import Device, using
from hwlink.crossbar.tiles.interface import TileReport
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError


class TiledMatrix(LinearOperator):  # type: ignore[misc]
    """A matrix of any size whose products a device forms, tile by tile.

    The arrays hold it with its column means taken out; the host adds those back exactly, and keeps
    a copy from which to write tiles again. The arrays' weights are overwritten.
    """

    def __init__(self, A: ArrayLike, *, device: Device = None, seed: int = 0) -> None:
        centred = Centred.of(A)
        super().__init__(np.float64, centred.values.shape)
        with ExitStack() as opened:
            self._loaded = Loaded(opened.enter_context(using(device)), centred, seed)
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._opened.__exit__(*error)  # type: ignore[arg-type]

    @property
    def tiles(self) -> TileReport:
        """How often tiles were written, updated and found decayed, and the last products' error."""
        return self._loaded.tiles.report

    def close(self) -> None:
        """Let go of the device, if it was given as a URL."""
        self._opened.close()

    def update(self, C: ArrayLike, D: ArrayLike) -> None:
        """Do `A += C @ D.T`, for two vectors or two matrices of columns.

        Tiles that lie on an array take it in place, by outer products. The others, and those that
        it would drive out of range, are written when they are next used.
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
        x, centred = real_array(X, "x", (2,)), self._loaded.centred
        return self._loaded.multiply(x, False) * centred.unit + centred.mean @ x

    def _rmatmat(self, X: ArrayLike) -> Floats:
        y, centred = real_array(X, "y", (2,)), self._loaded.centred
        offsets = np.outer(centred.mean, y.sum(axis=0))
        products: Floats = self._loaded.multiply(y, True) * centred.unit + offsets
        return products

    def _rmatvec(self, x: ArrayLike) -> Floats:
        return self._rmatmat(np.reshape(x, (-1, 1)))
