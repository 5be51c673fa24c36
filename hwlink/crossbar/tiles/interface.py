"""What algorithms see of a matrix that a Crossbar holds in tiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from hwlink_base.checks import Floats

Window = tuple[slice, slice]


@dataclass(frozen=True, kw_only=True)
class TileReport:
    """How a tiled matrix has fared on the board so far. On digital:// all of it is 0.

    - `tiles`, `arrays`: the pieces into which the matrix is cut, and the arrays that hold them.
    - `loads`: writes of a whole tile, its copies and the reloads below included.
    - `reloads_after_decay`: of a tile that was too old, or failed its check products.
    - `reloads_after_update`: of a tile that could not take an update in place.
    - `updates_in_place`: one for each tile that took an update.
    - `clipped_outputs`: those that no retry brought into the ADC's range.
    - `product_error`: the relative error of the last products, as checksums estimate it.
    - `reads`, `copies`, `slices`: the most of each that a tile needed for the last products.
    """

    tiles: int = 0
    arrays: int = 0
    loads: int = 0
    reloads_after_decay: int = 0
    reloads_after_update: int = 0
    updates_in_place: int = 0
    clipped_outputs: int = 0
    product_error: float = 0.0
    reads: int = 0
    copies: int = 0
    slices: int = 0

    def __repr__(self) -> str:
        return (
            f"<TileReport: {self.tiles:,} tiles on {self.arrays} arrays, {self.loads:,} loads, "
            f"product error {self.product_error:.2g}>"
        )


class SparseMatrix(Protocol):
    """A matrix that is mostly zeros, and is made dense only one window at a time."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Its rows and columns."""

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""

    @property
    def size(self) -> int:
        """The multiply-adds of one exact product."""

    def __getitem__(self, window: Window) -> Floats: ...

    def __matmul__(self, x: Floats) -> Floats: ...

    def __rmatmul__(self, y: Floats) -> Floats: ...

    def occupied(self, rows: Sequence[slice], columns: Sequence[slice]) -> list[Window]:
        """Return, row by row, the windows of this grid that may hold more than zeros."""


Matrix = Floats | SparseMatrix


class Products(NamedTuple):
    """Some vectors' products (vectors x outputs), and the estimated length of each one's error."""

    values: Floats
    errors: Floats


class Tiles(Protocol):
    """A matrix on a device. Its entries, and those of the vectors, are of the order of 1."""

    @property
    def report(self) -> TileReport:
        """How it has fared so far."""

    @property
    def last_errors(self) -> Floats:
        """The estimated length of the error of each of the last products."""

    def multiply(
        self, x: Floats, transposed: bool, *, coarse: bool = False, finer: float = 1.0
    ) -> Floats:
        """Return the products (vectors x outputs) with the rows of `x`.

        A tolerance holds for typical vectors, as far as the chip can reach it; `finer` multiplies
        it. Without one, `coarse` allows a third more error, for half the bytes, and a `finer`
        below 1 gets tiles that take turns `finer ** -2` copies, which need no further upload.
        """

    def multiply_pair(
        self, x: Floats, transposed: bool, *, coarse: bool = False, finer: float = 1.0
    ) -> tuple[Products, Products] | None:
        """Return what `multiply` does, and the products with those in the other direction.

        One load of each tile serves both. That needs tiles which take turns on an array, and each
        span the whole length of `x`. For any others, return None.
        """

    def share_checksums(self) -> None:
        """Expect only dense vectors, whose error all the tiles' checksums can show together."""

    def finer_for(self, error: float) -> float:
        """Return the factor on `finer` that products with this relative error need.

        It is 1 if they meet the tolerance, or if no more can be spent on them.
        """

    def least_tolerance(self) -> float:
        """Try the tolerance. Return no more than it if it is in reach, or else one that is."""

    def follow(self, u: Floats, v: Floats) -> None:
        """Catch up with the host's matrix, to which `u.T @ v` has just been added."""
