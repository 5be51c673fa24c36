"""The sketching matrix S. Each column depends on the seed and its own index alone.

A dense S adds every row of a table to every row of the sketch. A banded S cuts the sketch into
bands, and adds each row to one of them. Each run of `size` rows is dealt out like shuffled cards,
so that a band gets as many of those rows as it is high.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hwlink_base.checks import Floats, Indices, one_of, whole_number
from hwlink_base.streams import Stream

Distribution = Literal["rademacher", "gaussian"]
DISTRIBUTIONS: tuple[Distribution, ...] = ("rademacher", "gaussian")
PIECE_ENTRIES = 1 << 18  # of S at a time, in the host's own products


def sketching_matrix(
    size: int,
    rows: int,
    *,
    seed: int = 0,
    distribution: Distribution = "rademacher",
    first_row: int = 0,
    band: int | None = None,
) -> Floats:
    """Return the S (`size` x `rows`) that `sketch` uses with this `seed`.

    Its entries are +-1, or standard normal if `distribution` is "gaussian". With `band`, each
    column is 0 outside one band of that many rows, and is scaled to keep its length. `first_row`
    gives the part of S for rows that start there. A bad argument raises InputError.
    """
    matrix = RandomMatrix(
        whole_number(size, "size", 1),
        seed,
        one_of(distribution, "distribution", DISTRIBUTIONS),
        checked_band(band),
    )
    return matrix.columns(whole_number(first_row, "first_row", 0), whole_number(rows, "rows", 1))


def checked_band(band: object) -> int | None:
    """Return the rows of a band, or None for a dense S."""
    return None if band is None else whole_number(band, "band, unless it is None,", 1)


class Band(NamedTuple):
    """What some rows of a table add to one band: `scale * u.T @ table[rows]`."""

    place: slice  # in the sketch
    rows: Indices | slice
    u: Floats
    scale: float


@dataclass(frozen=True)
class RandomMatrix:
    """An S of `size` rows, and of as many columns as are asked for."""

    size: int
    seed: int
    distribution: Distribution = "rademacher"
    band: int | None = None

    @property
    def height(self) -> int:
        """The rows of each band but the last, which may have fewer. A dense S has one band."""
        return min(self.band or self.size, self.size)

    def bands(self, first_row: int, count: int) -> Iterator[Band]:
        """Yield the bands that get some of the `count` rows from `first_row` on."""
        u = self._entries(first_row, count)
        if self.height == self.size:
            yield Band(slice(0, self.size), slice(0, count), u, 1.0)
            return
        dealt = self._dealt(first_row, count)
        order = np.argsort(dealt, kind="stable")
        numbers, starts = np.unique(dealt[order], return_index=True)
        for number, rows in zip(numbers.tolist(), np.split(order, starts[1:]), strict=True):
            top = number * self.height
            height = min(self.height, self.size - top)
            scale = math.sqrt(self.size / height)
            yield Band(slice(top, top + height), rows, u[rows, :height], scale)

    def columns(self, first_row: int, count: int) -> Floats:
        """Return the part of S for these rows."""
        if self.height == self.size:
            return self._entries(first_row, count).T
        transposed = np.zeros((count, self.size))
        for band in self.bands(first_row, count):
            transposed[band.rows, band.place] = band.scale * band.u
        return transposed.T

    def times(self, rows: Floats, first_row: int = 0) -> Floats:
        """Return the host's `S @ rows`, for rows that start at `first_row`."""
        product = np.zeros((self.size, rows.shape[1]))
        for piece in self.pieces(len(rows)):
            for band in self.bands(first_row + piece.start, piece.stop - piece.start):
                product[band.place] += band.scale * (band.u.T @ rows[piece][band.rows])
        return product

    def transposed_times(self, sketch: Floats, count: int) -> Floats:
        """Return the host's `S.T @ sketch`, for the first `count` rows."""
        product = np.empty((count, sketch.shape[1]))
        for piece in self.pieces(count):
            for band in self.bands(piece.start, piece.stop - piece.start):
                product[piece][band.rows] = band.scale * (band.u @ sketch[band.place])
        return product

    def pieces(self, count: int) -> list[slice]:
        """Cut so many rows into pieces whose part of S is small enough to hold."""
        length = max(PIECE_ENTRIES // self.height, 1)
        return [slice(start, min(start + length, count)) for start in range(0, count, length)]

    def _entries(self, first_row: int, count: int) -> Floats:
        """Return each row's entries in its band."""
        stream = Stream(self.seed, "sketching matrix")
        if self.distribution == "gaussian":
            from scipy.special import ndtri

            stream.skip(first_row * self.height)
            return np.asarray(ndtri(stream.uniform((count, self.height))))
        words = (self.height + 63) // 64
        stream.skip(first_row * words)
        return stream.signs((count, 64 * words), self.height)

    def _dealt(self, first_row: int, count: int) -> Indices:
        """Return the number of each row's band."""
        passed = first_row % self.size  # of the run in which the rows start
        runs = math.ceil((passed + count) / self.size)
        stream = Stream(self.seed, "bands")
        stream.skip(first_row - passed)
        places = stream.words(runs * self.size).reshape(runs, -1).argsort(axis=1, kind="stable")
        return places.ravel()[passed : passed + count] // self.height
