"""A matrix cut into windows, each with its array, and with its tiles once they are needed."""

import itertools
from collections.abc import Sequence

import numpy as np

from hwlink.crossbar.array import Array
from hwlink.crossbar.model import Pair
from hwlink.crossbar.tiles.checks import CHECKSUMS
from hwlink.crossbar.tiles.interface import Matrix, Window
from hwlink.crossbar.tiles.layout import PEAK, cuts, placed_edges, usable_lines, weights_of
from hwlink.crossbar.tiles.mapped import MappedTile
from hwlink.crossbar.tiles.probing import Probe, answering_lines
from hwlink.crossbar.tiles.pulsing import Response
from hwlink.crossbar.tiles.spread import SpreadTile
from hwlink.crossbar.tiles.tile import Tile
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

ALL_CHECKSUMS = 32  # shared between a few tiles: one product's error is then known to 13%
MAX_SLICES = 3
MAX_MISSED = 0.2  # of the tolerance; if pulses miss more, a further slice costs less than copies
SPARE_BYTES = 16 << 20  # planned tiles are kept up to this, and the size of the matrix itself
_TILE_BYTES, _CELL_BYTES = 12_000, 5


class Grid:
    """With too few arrays for the windows, the last is shared in turns."""

    def __init__(
        self,
        arrays: Sequence[Array],
        shape: Pair[int],
        matrix: Matrix,
        seed: int,
        tolerance: float | None,
    ) -> None:
        self.matrix, self._seed, self._tolerance = matrix, seed, tolerance
        self.stream = Stream(seed, "tiles")
        edition = arrays[0].runner.edition
        # The first edition has no recordings with a tolerance or a sparse matrix to keep to.
        is_new = tolerance is not None or not isinstance(matrix, np.ndarray)
        self.is_mapped = (edition.compact and edition.measures_chip) or is_new
        self._homes = [(array, usable_lines(array, shape, self.is_mapped)) for array in arrays]
        self._responses: list[Response] = []
        self.planned: dict[int, Sequence[Tile]] = {}  # each window's slices, by its place
        self.windows: list[Window] = []
        self.cut()

    @property
    def arrays(self) -> int:
        """How many arrays are used."""
        return min(len(self.windows), len(self._homes))

    def cut(self) -> bool:
        """Find the windows, and forget every tile if they have changed. Say whether they have."""
        most = (min(len(usable[axis]) for _, usable in self._homes) for axis in (0, 1))
        rows, columns = map(cuts, self.matrix.shape, most)
        self._tile_shape = rows[-1].stop - rows[-1].start, columns[-1].stop - columns[-1].start
        before = self.windows
        if isinstance(self.matrix, np.ndarray):
            self.windows = list(itertools.product(rows, columns))
        else:
            self.windows = self.matrix.occupied(rows, columns)
        on_last = (each for each in self.windows[len(self._homes) - 1 :] if self.matrix[each].any())
        was_shared = bool(before) and self._shares_last
        self._shares_last: bool = self.is_mapped and len(list(itertools.islice(on_last, 2))) > 1
        if changed := before != self.windows or was_shared != self._shares_last:
            self.planned = {}
        return changed

    def measure(self) -> None:
        """Probe the arrays that are needed, unless that is done."""
        if not self.is_mapped or self._responses or not self.windows:
            return
        responses = []
        for array, usable in self._homes[: self.arrays]:
            stream = Stream(self._seed, "tile probe", array.index)
            probe = Probe(array, answering_lines(array, usable, stream), self._tile_shape, stream)
            responses.append(probe.response(self._tolerance))
        self._responses = responses
        self._homes = [(each.array, each.usable) for each in responses]
        self.cut()

    def slices(self, place: int, with_coarse: bool = False) -> Sequence[Tile]:
        """Return the tiles that sum to a window: none for zeros, and most often one."""
        if place in self.planned:
            return self.planned[place]
        home, window = min(place, len(self._homes) - 1), self.windows[place]
        entries, tiles = self.matrix[window], list[Tile]()
        array, usable = self._homes[home]
        stays = home < len(self._homes) - 1 or not self._shares_last
        if self.is_mapped:
            tiles += self._mapped(self._responses[home], entries, place, stays, with_coarse)
        elif edges := placed_edges(entries, window, PEAK * array.model.reach, usable, self.stream):
            tiles.append(SpreadTile(array, edges, weights_of(entries, window, edges), self.stream))
        tile_bytes = _TILE_BYTES + _CELL_BYTES * entries.size
        if stays or len(self.planned) * tile_bytes < SPARE_BYTES + self.matrix.nbytes:
            self.planned[place] = tiles
        return tiles

    def _mapped(
        self, response: Response, entries: Floats, place: int, stays: bool, with_coarse: bool
    ) -> list[MappedTile]:
        window, stream = self.windows[place], self.stream
        tolerance, tiles = self._tolerance, list[MappedTile]()
        wanted = ALL_CHECKSUMS // (1 if tolerance else len(self.windows))
        # As many checksums as lines would be the host's own product.
        checksums = max(min(wanted, max(self._tile_shape) // 2), CHECKSUMS)
        allowed = MAX_MISSED * (tolerance or 0) * np.linalg.norm(entries) if tolerance else 0
        while edges := placed_edges(entries, window, response.peak, response.usable, stream):
            weights = weights_of(entries, window, edges)
            tile = MappedTile(
                response, edges, weights, stream, checksums=checksums, stays=stays,
                with_coarse=with_coarse and not (stays or tolerance),
            )  # fmt: skip
            tiles.append(tile)
            if not tolerance or len(tiles) == MAX_SLICES:
                break
            if np.linalg.norm(missed := tile.missed(weights)) <= allowed:
                break
            tile.expect_less(weights, missed, stream)
            entries = np.zeros_like(entries)
            lines = (edge.index - part.start for edge, part in zip(edges, window, strict=True))
            entries[np.ix_(*lines)] = missed
        if len(tiles) > 1:  # they take turns on the array
            for tile in tiles:
                tile.checks = None
        return tiles
