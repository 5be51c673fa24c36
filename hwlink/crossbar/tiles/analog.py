"""Products of a tiled matrix, as they come or to a tolerance."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hwlink.crossbar.array import Array
from hwlink.crossbar.model import Pair
from hwlink.crossbar.tiles.grid import Grid
from hwlink.crossbar.tiles.interface import AIM, MET, Matrix, TileReport
from hwlink.crossbar.tiles.layout import cells_of
from hwlink.crossbar.tiles.mapped import MappedTile
from hwlink.crossbar.tiles.precision import Noise, Tally, efforts, gain_and_errors, variance_left
from hwlink.crossbar.tiles.tile import Effort, Part, Tile, Visit
from hwlink.crossbar.tiles.visiting import Visitor
from hwlink_base.checks import Floats
from hwlink_base.progress import track
from hwlink_base.streams import Stream

TRIAL_VECTORS = 8
LEAST_OF_PLAN = 0.9  # of the planned error, which an estimate is raised toward
SPARE = 1.2  # on a tolerance that is offered, since its own trial will differ a little


class AnalogTiles:
    """A matrix on the first `shape` cells of `arrays`."""

    def __init__(
        self,
        arrays: Sequence[Array],
        shape: Pair[int],
        matrix: Matrix,
        seed: int,
        tolerance: float | None,
    ) -> None:
        self._grid = Grid(arrays, shape, matrix, seed, tolerance)
        self._visitor = Visitor(self._grid, arrays[0].runner)
        self._seed, self._tolerance = seed, tolerance
        self._noises: dict[bool, dict[Part, Noise]] = {}  # by direction
        self._floor = 0.0  # the relative error that no effort takes away
        self._goes_back = False
        self._product_error = 0.0
        self.last_errors: Floats = np.zeros(0)

    @property
    def report(self) -> TileReport:
        return TileReport(
            tiles=len(self._grid.windows),
            arrays=self._grid.arrays,
            product_error=self._product_error,
            **self._visitor.counts,
        )

    def multiply(
        self, x: Floats, transposed: bool, *, coarse: bool = False, finer: float = 1.0
    ) -> Floats:
        with self._visitor.using_arrays():
            self._grid.measure()
            places = range(len(self._grid.windows))[:: -1 if self._goes_back else 1]
            # The tiles that were sent last are still in the board's memory.
            self._goes_back = self._grid.is_mapped and not self._goes_back
            chosen: dict[Part, Effort] = {}
            left = 0.0
            if self._tolerance:
                aim = AIM * self._tolerance * finer
                share = max(aim**2 - self._floor**2, aim**2 / 4)
                chosen = efforts(self._measured(transposed), len(x), share)
                left = variance_left(self._measured(transposed), chosen)
            usual, counts = Effort(1, 0, coarse), self._visitor.counts
            counts["reads"] = 0
            result, self.last_errors = self._products(
                x, transposed, places, lambda part: chosen.get(part, usual), coarse, left
            )
        counts["copies"] = max((each.copies for each in chosen.values()), default=1)
        counts["slices"] = max((number + 1 for _, number in chosen), default=1)
        length = float(np.linalg.norm(result))
        self._product_error = float(np.linalg.norm(self.last_errors)) / length if length else 0.0
        return result

    def least_tolerance(self) -> float:
        assert self._tolerance
        with self._visitor.using_arrays():
            self._grid.measure()
            least = max(self._least_error(each, self._tolerance) for each in (False, True))
        return self._tolerance if least <= MET * self._tolerance else SPARE * least / MET

    def follow(self, u: Floats, v: Floats) -> None:
        with self._visitor.using_arrays():
            self._noises = {}
            self._visitor.follow(u, v)

    def _products(
        self,
        x: Floats,
        transposed: bool,
        places: Sequence[int],
        effort: Callable[[Part], Effort],
        coarse: bool = False,
        planned_share: float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Return the products with some windows, and the length of each one's error."""
        result, vectors = np.zeros((len(x), self._grid.matrix.shape[transposed])), np.arange(len(x))
        tallies: dict[int, Tally] = defaultdict(lambda: Tally(len(x)))
        with track("Multiplying tiles", len(places)) as advance:

            def visits() -> Iterator[tuple[Visit, Tile]]:
                for place in places:
                    yield from self._visitor.visits(place, vectors, effort, coarse)
                    advance(1)

            for visit, tile, reading in self._visitor.readings(x, transposed, visits()):
                result[cells_of(visit.vectors, tile.sides(transposed)[1])] += reading.values
                tallies[tile.array.index].add(visit.vectors, reading)
        if is_mapped := self._grid.is_mapped:
            for index, tally in tallies.items():
                tally.judge(index)
        gain, errors = gain_and_errors(list(tallies.values()), result, corrects=is_mapped)
        result /= gain
        if planned_share and tallies:
            # Checksums that chance to be small must not pass for a tolerance that is met.
            typical = sum(tally.sums()[-1] for tally in tallies.values())
            errors = np.clip(
                LEAST_OF_PLAN * np.sqrt(planned_share * typical), errors, 1.25 * errors
            )
        return result, errors

    def _trial_vectors(self, transposed: bool) -> Floats:
        shape = TRIAL_VECTORS, self._grid.matrix.shape[not transposed]
        return Stream(self._seed, "tile trial").normal(shape)

    def _measured(self, transposed: bool) -> dict[Part, Noise]:
        """Return each tile's noise. Reading each trial vector twice tells the kinds apart."""
        if transposed in self._noises:
            return self._noises[transposed]
        x = np.repeat(self._trial_vectors(transposed), 2, axis=0)
        visits = (
            each
            for place in range(len(self._grid.windows))
            for each in self._visitor.visits(place, np.arange(len(x)), lambda _: Effort())
        )
        noises: dict[Part, Noise] = {}
        for visit, tile, reading in self._visitor.readings(x, transposed, visits):
            assert isinstance(tile, MappedTile)
            twice = np.diff(reading.values, axis=0)[np.diff(visit.vectors // 2) == 0]
            whole = float(np.sum((reading.seen - reading.true) ** 2)) / len(x)
            read = float(np.sum(twice**2)) / (2 * max(len(twice), 1)) * len(visit.vectors) / len(x)
            # A write's noise is a difference here, so it is never taken to be nothing.
            found = max(whole - read, read / 10), read, float(reading.typical.sum()) / len(x)
            if before := noises.get(visit.part):
                found = found[0] + before.write, read + before.read, found[2] + before.signal
            noises[visit.part] = Noise(*found, len(tile.edges[0].index) * tile.rounds, tile.room)
        self._noises[transposed] = noises
        return noises

    def _least_error(self, transposed: bool, tolerance: float) -> float:
        """Return the least relative error in reach, from a trial of the heaviest window."""
        noises = self._measured(transposed)
        if not noises:
            return 0.0
        most = variance_left(noises, efforts(noises, TRIAL_VECTORS, 1e-30))
        place, _ = max(noises, key=lambda part: noises[part].signal)
        own = {part: noise for part, noise in noises.items() if part[0] == place}
        chosen = efforts(own, TRIAL_VECTORS, max((AIM * tolerance) ** 2, most))
        x = self._trial_vectors(transposed)
        _, errors = self._products(x, transposed, [place], lambda part: chosen.get(part, Effort()))
        found = np.mean(errors**2) / sum(noise.signal for noise in own.values())
        self._floor = max(self._floor, math.sqrt(max(found - 1.2 * variance_left(own, chosen), 0)))
        return math.sqrt(self._floor**2 + most / AIM**2 * MET**2)
