"""What algorithms see of a matrix that a Crossbar holds in tiles."""

from dataclasses import dataclass
from typing import Protocol

from hwlink_base.checks import Floats


@dataclass(frozen=True, kw_only=True)
class TileReport:
    """How a tiled matrix has fared on the board so far. On digital:// all of it is 0."""

    tiles: int = 0
    arrays: int = 0
    loads: int = 0  # writes of a whole tile, the reloads below included
    reloads_after_decay: int = 0  # of a tile that was too old, or failed its check product
    reloads_after_update: int = 0  # of a tile that could not take an update in place
    updates_in_place: int = 0  # one for each tile that took an update
    clipped_outputs: int = 0  # that no retry brought into range
    product_error: float = 0.0  # of the last products, relative, as checksums estimate it


class Tiles(Protocol):
    """A matrix on a device. Its entries, and those of the vectors, are of the order of 1."""

    @property
    def report(self) -> TileReport:
        """How it has fared so far."""

    def multiply(self, x: Floats, transposed: bool) -> Floats:
        """Return the products (vectors x outputs) with the rows of `x`."""

    def follow(self, u: Floats, v: Floats) -> None:
        """Catch up with the host's matrix, to which `u.T @ v` has just been added."""
