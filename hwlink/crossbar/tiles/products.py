"""Products of a tiled matrix: the vectors visit each tile, and what the tiles give is added up.

A tile's reset, write and products share one program, so no charge waits for the link. A tile that
is still on its array is used again, but only if the check products of the same program find it
unchanged; if they do not, the reading is thrown away and the tile is written anew. In a pair of
products there and back, the second checks itself against the first in the same way.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from firmware_protocol.codes import AdcCodes
from firmware_protocol.packing import Job
from hwlink.crossbar.array import Array
from hwlink.crossbar.model import Pair
from hwlink.crossbar.reading import ClipRetry
from hwlink.crossbar.tiles.checks import (
    LEAST_CHECKSUMS,
    Residence,
    Residents,
    Tally,
    TileOutputs,
    gain_and_errors,
    is_mirrored,
)
from hwlink.crossbar.tiles.interface import Matrix, Products, TileReport, Window
from hwlink.crossbar.tiles.mapping import (
    WriteCurve,
    cells_of,
    placed_edges,
    usable_lines,
    weights_of,
)
from hwlink.crossbar.tiles.tile import USUAL_READS, Effort, SliceKey, Tile, Visit
from hwlink.crossbar.tiles.trials import CurveFinder, answering_lines
from hwlink.crossbar.tiles.updating import touches, updated_in_place
from hwlink_base.checks import Floats, Indices
from hwlink_base.cutting import cuts
from hwlink_base.norms import tie_breakers
from hwlink_base.progress import track
from hwlink_base.streams import Stream

ALL_CHECKSUMS = 32  # shared between a few tiles: one product's error is then known to 13%
LEAST_SHARED_CHECKSUMS = 2
SPARE_DECAYS = 2  # once so many more tiles have decayed within a pair than lasted, none is trusted
SPARE_BYTES = 16 << 20  # planned tiles are kept up to this, and the size of the matrix itself
_TILE_BYTES, _CELL_BYTES = 12_000, 5


class Spending(NamedTuple):
    """What one call spends on each tile."""

    usual: Effort
    chosen: Mapping[SliceKey, Effort] = {}  # for those that get another effort
    planned_share: float = 0.0  # of the signal's variance, that these should leave


class _Sent(NamedTuple):
    """What it takes to decode a visit's last job."""

    visit: Visit
    residence: Residence | None  # if the tile is to stay
    decode: Callable[[AdcCodes], TileOutputs]


class _Gathered:
    """What the visits of some vectors have given, added up."""

    def __init__(self, vectors: int, outputs: int, transposed: bool) -> None:
        self.values, self._transposed = np.zeros((vectors, outputs)), transposed
        self._tallies: dict[int, Tally] = defaultdict(lambda: Tally(vectors))  # by array

    def add(self, given: Iterable[tuple[Visit, TileOutputs]]) -> None:
        for visit, found in given:
            _, outputs = visit.tile.sides(self._transposed)
            self.values[cells_of(visit.vectors, outputs)] += found.values
            self._tallies[visit.tile.array.index].add(visit.vectors, found)

    def judged(self, spending: Spending) -> tuple[Products, float]:
        """Return the products without the gain that their checksums show, and that gain."""
        for index, tally in self._tallies.items():
            tally.judge(index)
        tallies = list(self._tallies.values())
        gain, errors = gain_and_errors(tallies, self.values, spending.planned_share)
        self.values /= gain
        return Products(self.values, errors), gain


class AnalogTiles:
    """A matrix on the first `shape` cells of `arrays`. If too few, the last is used in turns."""

    tolerance: float | None = None

    def __init__(
        self, arrays: Sequence[Array], shape: Pair[int], matrix: Matrix, seed: int
    ) -> None:
        self._matrix, self._seed, self._stream = matrix, seed, Stream(seed, "tiles")
        self._runner = arrays[0].runner
        self._homes = [(array, usable_lines(array, shape)) for array in arrays]
        self._curves: list[WriteCurve] = []  # of the arrays in use, once they have been tried
        self._windows: list[Window] = []
        self._shares_last = False
        self._planned: dict[int, list[Tile]] = {}  # each window's slices, by its place
        self._residents = Residents(self._runner)
        self._counts = self._residents.counts
        self._goes_back, self._product_error = False, 0.0
        self._least_checksums = LEAST_CHECKSUMS
        self._spare_decays = SPARE_DECAYS
        self.last_errors: Floats = np.zeros(0)
        self._cut()

    @property
    def report(self) -> TileReport:
        return TileReport(
            tiles=len(self._windows),
            arrays=min(len(self._windows), len(self._homes)),
            product_error=self._product_error,
            **self._counts,
        )

    def multiply(
        self, x: Floats, transposed: bool, *, coarse: bool = False, finer: float = 1.0
    ) -> Floats:
        with self._residents.in_use():
            self._try_arrays()
            spending = self._spending(len(x), transposed, coarse, finer)
            self._counts["reads"] = 0
            found = self._products(x, transposed, self._next_places(), spending)
        self._note_last(found, spending)
        return found.values

    def multiply_pair(
        self, x: Floats, transposed: bool, *, coarse: bool = False, finer: float = 1.0
    ) -> tuple[Products, Products] | None:
        with self._residents.in_use():
            self._try_arrays()
            whole = slice(0, x.shape[1])
            is_strip = all(window[not transposed] == whole for window in self._windows)
            if not (is_strip and self._shares_last):
                return None
            spent_there = self._spending(len(x), transposed, coarse, finer)
            spent_back = self._spending(len(x), not transposed, coarse, finer)
            self._counts["reads"] = 0
            there = _Gathered(len(x), self._matrix.shape[transposed], transposed)
            back = _Gathered(len(x), x.shape[1], not transposed)
            with track("Multiplying tiles", len(self._windows)) as advance:
                for place in self._next_places():
                    visits = list(self._visits(place, np.arange(len(x)), spent_there))
                    given = list(self._outputs(x, transposed, visits))
                    there.add(given)
                    if given:
                        last = given[-1][0]
                        back.add(self._returned(x, there.values, transposed, last, spent_back))
                    advance(1)
            first, gain = there.judged(spent_there)
            second, _ = back.judged(spent_back)
        second = Products(second.values / gain, second.errors / gain)
        self._note_last(second, spent_back)
        return first, second

    def share_checksums(self) -> None:
        with self._residents.in_use():
            self._try_arrays()
        if self.tolerance or len(self._windows) * LEAST_CHECKSUMS <= ALL_CHECKSUMS:
            return
        # Errors go with the entries, so the heaviest tile decides how well their sum is known.
        squares = [np.linalg.norm(self._matrix[window]) ** 2 for window in self._windows]
        self._homes[0][0].count_host(2 * self._matrix.size)
        wanted = math.ceil(round(ALL_CHECKSUMS * max(squares) / (sum(squares) or 1), 6))
        self._least_checksums = min(max(wanted, LEAST_SHARED_CHECKSUMS), LEAST_CHECKSUMS)

    def finer_for(self, error: float) -> float:
        return 1.0

    def least_tolerance(self) -> float:
        return 0.0

    def follow(self, u: Floats, v: Floats) -> None:
        with self._residents.in_use():
            if self._cut():
                self._residents.clear()
            touched = {}
            for place in list(self._planned):
                window = self._windows[place]
                if touches(u, v, window):
                    slices = self._planned.pop(place)
                    if slices:
                        touched[place] = slices[0], window
            new = updated_in_place(touched, self._matrix, u, v, self._residents, self._stream)
            self._planned |= {place: [tile] for place, tile in new.items()}

    def _cut(self) -> bool:
        """Find the windows, and forget every tile if they have changed. Say whether they have."""
        matrix, before = self._matrix, (self._windows, self._shares_last)
        rows = cuts(matrix.shape[0], min(len(usable[0]) for _, usable in self._homes))
        columns = cuts(matrix.shape[1], min(len(usable[1]) for _, usable in self._homes))
        self._tile_shape = rows[-1].stop - rows[-1].start, columns[-1].stop - columns[-1].start
        if isinstance(matrix, np.ndarray):
            self._windows = list(itertools.product(rows, columns))
        else:
            self._windows = matrix.occupied(rows, columns)
        on_last = (each for each in self._windows[len(self._homes) - 1 :] if matrix[each].any())
        first_two = list(itertools.islice(on_last, 2))  # a large matrix need not be searched
        self._shares_last = len(first_two) == 2
        has_changed = before != (self._windows, self._shares_last)
        if has_changed:
            self._planned = {}
        return has_changed

    def _try_arrays(self) -> None:
        """Find how the arrays that are needed take tiles, unless that is known."""
        if self._curves or not self._windows:
            return
        curves = []
        for array, usable in self._homes[: len(self._windows)]:
            stream = Stream(self._seed, "tile probe", array.index)
            answering = answering_lines(array, usable, stream)
            finder = CurveFinder(array, answering, self._tile_shape, stream)
            curves.append(finder.best(self.tolerance))
        self._curves, self._homes = curves, [(each.array, each.usable) for each in curves]
        self._cut()

    def _spending(self, vectors: int, transposed: bool, coarse: bool, finer: float) -> Spending:
        usual, copies = Effort(reads=USUAL_READS, coarse=coarse), round(finer**-2)
        # A copy would drive out a tile that stays, and cannot have each cell's own pulses.
        if copies == 1 or not self._shares_last or self._curves[-1].per_cell:
            return Spending(usual)
        in_turns = range(len(self._homes) - 1, len(self._windows))
        return Spending(usual, {(place, 0): usual._replace(copies=copies) for place in in_turns})

    def _next_places(self) -> list[int]:
        """Return the windows' places, those first that are still in the board's memory."""
        places = list(range(len(self._windows)))
        if self._goes_back:
            places.reverse()
        self._goes_back = not self._goes_back
        return places

    def _note_last(self, found: Products, spending: Spending) -> None:
        self._counts["copies"] = max((each.copies for each in spending.chosen.values()), default=1)
        self._counts["slices"] = max((number + 1 for _, number in spending.chosen), default=1)
        self.last_errors, length = found.errors, float(np.linalg.norm(found.values))
        self._product_error = float(np.linalg.norm(found.errors)) / length if length else 0.0

    def _products(
        self, x: Floats, transposed: bool, places: Sequence[int], spending: Spending
    ) -> Products:
        """Return the products with some windows."""
        gathered = _Gathered(len(x), self._matrix.shape[transposed], transposed)
        with track("Multiplying tiles", len(places)) as advance:

            def visits() -> Iterator[Visit]:
                for place in places:
                    yield from self._visits(place, np.arange(len(x)), spending)
                    advance(1)

            gathered.add(self._outputs(x, transposed, visits()))
        return gathered.judged(spending)[0]

    def _returned(
        self, x: Floats, there: Floats, transposed: bool, last: Visit, spending: Spending
    ) -> Iterator[tuple[Visit, TileOutputs]]:
        """Yield a window's products with `there`, which it has just made of `x` in a `last` visit.

        The tile has waited for the link. If it has decayed, or was one of several writes, it is
        written again from the operands that are still in the board's memory.
        """
        tile, visits = last.tile, list(self._visits(last.key[0], np.arange(len(x)), spending))
        # A tile with check products has its array to itself, and is looked after as a resident.
        may_follow = tile.checks is None and tile.loads(last.effort) == 1
        may_follow &= all(each.tile is tile and each.effort.copies == 1 for each in visits)
        inputs, outputs = tile.sides(transposed)
        there[:, outputs.where] *= tie_breakers(len(outputs.index))
        while visits and may_follow and self._spare_decays > 0:
            visit = visits[0]
            given = list(self._outputs(there, not transposed, [visit._replace(follows=True)]))
            vectors = np.concatenate([each.vectors for each, _ in given])
            back = np.vstack([found.values for _, found in given])
            sent, seen = x[vectors][:, inputs.where], there[vectors][:, outputs.where]
            tile.array.count_host(2 * (sent.size + seen.size))
            if not is_mirrored(sent, seen, back):
                self._counts["reloads_after_decay"] += 1
                self._spare_decays -= 1
                break
            self._spare_decays += 1
            del visits[0]
            yield from given
        yield from self._outputs(there, not transposed, visits)

    def _visits(self, place: int, vectors: Indices, spending: Spending) -> Iterator[Visit]:
        """Yield the visits of some vectors to each slice of a window."""
        for number, tile in enumerate(self._slices(place, spending.usual.coarse)):
            effort = spending.chosen.get((place, number), spending.usual)
            for some in cuts(len(vectors), tile.room.vectors):
                yield Visit(tile, (place, number), vectors[some], effort)

    def _slices(self, place: int, with_coarse: bool = False) -> list[Tile]:
        """Return the tiles that add up to a window: none for zeros, and most often one."""
        if place in self._planned:
            return self._planned[place]
        home, window = min(place, len(self._homes) - 1), self._windows[place]
        stays = home < len(self._homes) - 1 or not self._shares_last
        entries = self._matrix[window]
        tiles = self._sliced(self._curves[home], entries, window, stays, with_coarse)
        tile_bytes = _TILE_BYTES + _CELL_BYTES * entries.size
        if stays or len(self._planned) * tile_bytes < SPARE_BYTES + self._matrix.nbytes:
            self._planned[place] = tiles
        return tiles

    def _sliced(
        self, curve: WriteCurve, entries: Floats, window: Window, stays: bool, with_coarse: bool
    ) -> list[Tile]:
        edges = placed_edges(entries, window, curve.peak, curve.usable, self._stream)
        if edges is None:
            return []
        tile = Tile(
            curve,
            edges,
            weights_of(entries, window, edges),
            self._stream,
            checksums=self._checksum_count(ALL_CHECKSUMS // len(self._windows)),
            stays=stays,
            with_coarse=with_coarse and not stays,
        )
        return [tile]

    def _checksum_count(self, wanted: int) -> int:
        # As many checksums as lines would be the host's own product.
        return max(min(wanted, max(self._tile_shape) // 2), self._least_checksums)

    def _outputs(
        self, x: Floats, transposed: bool, visits: Iterable[Visit]
    ) -> Iterator[tuple[Visit, TileOutputs]]:
        """Yield what the visits gave. Those of decayed tiles and clipped vectors are made again."""
        retry = ClipRetry(self._runner.info)
        while visits:
            jobs = (job for visit in visits for job in self._jobs(visit, x, transposed))
            again = []
            for reads, sent in self._run(jobs):
                visit = sent.visit
                if not reads:  # only a visit's last job reads
                    continue
                if not _held_its_charge(sent, reads[:-1]):
                    self._counts["reloads_after_decay"] += 1
                    again.append(visit._replace(writes=True))
                    continue
                found = sent.decode(reads[-1])
                redo = retry.again(found.clips, visit.halvings)
                if redo.any():
                    weaker = visit._replace(
                        halvings=visit.halvings + 1, writes=False, follows=False
                    )
                    again.append(weaker._replace(vectors=visit.vectors[redo]))
                    visit, found = visit._replace(vectors=visit.vectors[~redo]), found.of(~redo)
                if len(visit.vectors):
                    yield visit, found
            visits = again
        self._counts["clipped_outputs"] += retry.still_clipped
        retry.report()

    def _jobs(self, visit: Visit, x: Floats, transposed: bool) -> Iterator[tuple[Job, _Sent]]:
        """Yield a visit's jobs, which write the tile unless it is still on its array."""
        tile, place, residents = visit.tile, visit.key[0], self._residents
        stays = tile.checks is not None and visit.effort.copies == 1
        writes = visit.writes or not stays or not residents.still_holds(tile.array, place)
        writes = writes and not visit.follows
        if writes:
            residents.forget(tile.array)
        if tile.needs_new_scales:
            is_current = tile in self._slices(place)
            if writes or not is_current:
                if is_current:
                    del self._planned[place]
                for anew in self._visits(place, visit.vectors, Spending(visit.effort)):
                    yield from self._jobs(anew, x, transposed)
                return
        reads = visit.effort.reads
        if reads == USUAL_READS:
            reads = tile.usual_reads(transposed, len(visit.vectors))
        visit = visit._replace(effort=visit.effort._replace(reads=reads), writes=writes)
        self._counts["reads"] = max(self._counts["reads"], reads)
        if writes:
            self._counts["loads"] += tile.loads(visit.effort)
            if stays:
                residents.move_in(tile.array, place, tile.rms)
        inputs, _ = tile.sides(transposed)
        jobs, decode = tile.turn(
            x[cells_of(visit.vectors, inputs)], transposed, visit, self._stream
        )
        sent = _Sent(visit, residents.on(tile.array), decode)
        for job in jobs:
            yield job, sent

    def _run(self, jobs: Iterable[tuple[Job, _Sent]]) -> Iterator[tuple[list[AdcCodes], _Sent]]:
        # An old board needs more programs for the same jobs, and cells leak between programs. While
        # a tile stays on an array, each job has its own, so that all boards give the same bits.
        for a_tile_stays, group in itertools.groupby(jobs, lambda _: self._residents.any()):
            if a_tile_stays:
                for job in group:
                    yield from self._runner.run_each([job])
            else:
                yield from self._runner.run_each(group)


def _held_its_charge(sent: _Sent, reads: list[AdcCodes]) -> bool:
    checks = sent.visit.tile.checks
    if sent.residence is None or checks is None:
        return True
    if sent.visit.writes:
        sent.residence.note_write(checks, checks.read(reads))
        return True
    return sent.residence.is_intact(checks, checks.read(reads))
