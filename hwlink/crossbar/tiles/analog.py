"""Products and updates of a tiled matrix.

A tile's reset, write and products share one program, so no charge waits for the link. A tile that
is still on its array is used again, but only if the check products of the same program find it
unchanged; if they do not, the reading is thrown away and the tile is written anew.
"""

import dataclasses
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import AdcCodes
from firmware_protocol.packing import Job
from firmware_protocol.program import Operation, Product, Update
from hwlink.crossbar.array import Array
from hwlink.crossbar.checksums import Audit
from hwlink.crossbar.coding import CODING_FLOPS, PulseSettings, code_pairs, peaks
from hwlink.crossbar.model import Indices
from hwlink.crossbar.reading import ClipRetry
from hwlink.crossbar.tiles.interface import TileReport
from hwlink.crossbar.tiles.layout import MAX_AGE, cuts, usable_lines
from hwlink.crossbar.tiles.residence import Residence
from hwlink.crossbar.tiles.tile import CHECKSUMS, Tile, both_ways, weights_of
from hwlink.crossbar.writing import SLOTS
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

MAX_UPDATED_PEAK = 0.9  # of the cells' reach
MAX_SATURATION = 0.02  # the rms of what passes that peak, of the tile's: far below a write's error
MIN_UPDATED_RMS = 0.5  # of the tile's when it was written; the errors of that write do not shrink

Audits = dict[tuple[int, int], Audit]  # of check products, by array and direction


@dataclass(frozen=True, eq=False)
class _Visit:
    """Some vectors' turn on one tile."""

    place: int
    vectors: Indices
    halvings: int = 0
    must_write: bool = False


@dataclass(frozen=True, eq=False)
class _Sent:
    """What it takes to decode a visit's job."""

    visit: _Visit
    tile: Tile
    residence: Residence
    was_written: bool
    levels: Floats
    divisors: Floats


class AnalogTiles:
    """A matrix on the arrays behind `arrays`. With too few, the last is shared in turns."""

    def __init__(
        self, arrays: Sequence[Array], shape: tuple[int, int], matrix: Floats, seed: int
    ) -> None:
        self._matrix = matrix
        self._runner = arrays[0].runner
        self._stream = Stream(seed, "tiles")
        self._homes = [(array, usable_lines(array, shape)) for array in arrays]
        most = (min(len(usable[axis]) for _, usable in self._homes) for axis in (0, 1))
        self._windows = list(itertools.product(*map(cuts, matrix.shape, most)))
        self._tiles: dict[int, Tile | None] = {}
        self._residents: dict[int, Residence] = {}  # by array
        self._writes_seen: tuple[int, int] | None = None
        self._counts = Counter[str]()
        self._product_error = 0.0

    @property
    def report(self) -> TileReport:
        return TileReport(
            tiles=len(self._windows),
            arrays=min(len(self._windows), len(self._homes)),
            product_error=self._product_error,
            **self._counts,
        )

    def multiply(self, x: Floats, transposed: bool) -> Floats:
        result = np.zeros((len(x), self._matrix.shape[transposed]))
        retry, error_squared = ClipRetry(self._runner.info), 0.0
        audits: Audits = defaultdict(lambda: Audit.empty(1))
        visits: Iterable[_Visit] = self._first_visits(len(x))
        with self._using_arrays():
            while visits:
                jobs = (self._job(visit, x, transposed) for visit in visits)
                again = []
                for (*checks, codes), sent in self._runner.run_each(jobs):
                    if not self._held_its_charge(sent, checks, audits):
                        again.append(dataclasses.replace(sent.visit, must_write=True))
                        continue
                    visit = sent.visit
                    redo = retry.again(sent.tile.clips(codes, transposed), visit.halvings)
                    error_squared += self._add(sent, codes, ~redo, transposed, result)
                    if redo.any():
                        again.append(_Visit(visit.place, visit.vectors[redo], visit.halvings + 1))
                if audits:
                    (index, _), worst = max(
                        audits.items(), key=lambda each: each[1].scatter_share()
                    )
                    worst.judge_products(index)
                visits = again
        self._counts["clipped_outputs"] += retry.still_clipped
        retry.report()
        length = float(np.linalg.norm(result))
        self._product_error = math.sqrt(error_squared) / length if length else 0.0
        return result

    def follow(self, u: Floats, v: Floats) -> None:
        with self._using_arrays():
            old, self._tiles = self._tiles, {}
            jobs: list[tuple[Job, tuple[int, Tile, Tile]]] = []
            for place, tile in old.items():
                rows, columns = self._windows[place]
                if not np.any(u[:, rows].any(axis=1) & v[:, columns].any(axis=1)):
                    self._tiles[place] = tile
                elif tile and self._resident(place, tile):
                    if planned := self._in_place(place, tile, u, v):
                        update, new = planned
                        jobs.append(([*tile.checks, update, *new.checks], (place, tile, new)))
                    else:
                        self._evict(tile, "reloads_after_update")
                elif tile and self._is_on_array(place, tile):
                    self._evict(tile, "reloads_after_decay")
            for reads, (place, tile, new) in self._runner.run_each(jobs):
                residence = self._residents[tile.array.index]
                if not residence.is_intact(tile, tile.read_checks(reads[:2])):
                    self._evict(tile, "reloads_after_decay")
                elif not residence.note_update(new, new.read_checks(reads[2:])):
                    self._evict(tile, "reloads_after_update")
                else:
                    self._tiles[place] = new
                    self._counts["updates_in_place"] += 1

    @contextmanager
    def _using_arrays(self) -> Iterator[None]:
        """Forget what the arrays held if others have written since, or if a call broke off."""
        ledger = self._runner.ledger
        with self._runner.lock:
            if self._writes_seen != (ledger.resets, ledger.updates):
                self._residents.clear()
            self._writes_seen = None
            yield
            self._writes_seen = (ledger.resets, ledger.updates)

    def _tile(self, place: int) -> Tile | None:
        if place not in self._tiles:
            array, usable = self._homes[min(place, len(self._homes) - 1)]
            rows, columns = self._windows[place]
            self._tiles[place] = Tile.planned(
                array, usable, self._matrix, (rows, columns), self._stream
            )
        return self._tiles[place]

    def _is_on_array(self, place: int, tile: Tile) -> bool:
        residence = self._residents.get(tile.array.index)
        return residence is not None and residence.place == place

    def _resident(self, place: int, tile: Tile) -> bool:
        """Say whether the tile is on its array, and young enough by the chip's clock."""
        if not self._is_on_array(place, tile):
            return False
        age_ns = self._runner.ledger.chip_time_ns - self._residents[tile.array.index].written_ns
        return age_ns * 1e-9 <= MAX_AGE * tile.array.model.leak_time_s

    def _evict(self, tile: Tile, reason: str) -> None:
        del self._residents[tile.array.index]
        self._counts[reason] += 1

    def _first_visits(self, count: int) -> Iterator[_Visit]:
        for place in range(len(self._windows)):
            if tile := self._tile(place):
                for batch in cuts(count, tile.vectors_per_job):
                    yield _Visit(place, np.arange(batch.start, batch.stop))

    def _job(self, visit: _Visit, x: Floats, transposed: bool) -> tuple[Job, _Sent]:
        tile = self._tile(visit.place)
        assert tile is not None
        array, job = tile.array, list[Operation]()
        if visit.must_write or not self._resident(visit.place, tile):
            job = [array.reset(self._stream), *tile.write]
            self._counts["loads"] += 1
            if visit.must_write or self._is_on_array(visit.place, tile):
                self._counts["reloads_after_decay"] += 1
            self._residents[array.index] = Residence(visit.place, self._runner.ledger.chip_time_ns)
        levels, divisors = tile.levels(x[visit.vectors], transposed)
        levels, divisors = levels / 2**visit.halvings, divisors * 2**visit.halvings
        codes = both_ways(array, levels, self._stream)
        product = Product(
            array.index, codes, tile.edges[transposed].on.width, transposed=transposed
        )
        sent = _Sent(visit, tile, self._residents[array.index], bool(job), levels, divisors)
        return [*job, *tile.checks, product], sent

    def _held_its_charge(self, sent: _Sent, checks: list[AdcCodes], audits: Audits) -> bool:
        seen = sent.tile.read_checks(checks)
        if sent.was_written:
            sent.residence.note_write(sent.tile, seen)
        elif not sent.residence.is_intact(sent.tile, seen):
            return False
        for direction, (true, read) in enumerate(zip(sent.tile.expected, seen, strict=True)):
            audits[sent.tile.array.index, direction] += Audit.of_vector(true, read)
        return True

    def _add(
        self,
        sent: _Sent,
        codes: AdcCodes,
        good: NDArray[np.bool_],
        transposed: bool,
        result: Floats,
    ) -> float:
        """Add the good vectors' outputs to `result`; return their squared error by checksums."""
        tile = sent.tile
        inputs, outputs = tile.edges if transposed else tile.edges[::-1]
        read = tile.read(codes, sent.levels, transposed)[good]
        factors = sent.divisors[good, None] / len(inputs.on.lines)
        cells = np.ix_(sent.visit.vectors[good], outputs.index)
        result[cells] += outputs.on.gather(read) / len(outputs.on.lines) * outputs.scale * factors
        checksums = tile.checksums[transposed]
        miss = (read @ checksums.signs.T - sent.levels[good] @ checksums.sums.T) * factors
        numbers = sent.levels.size + read.size
        self._runner.ledger.host_flops += (2 * CODING_FLOPS + 4 * CHECKSUMS) * numbers
        per_output = np.mean(outputs.scale**2) / len(outputs.on.lines) ** 2
        return float(np.sum(miss * miss) / CHECKSUMS * per_output)

    def _in_place(self, place: int, tile: Tile, u: Floats, v: Floats) -> tuple[Update, Tile] | None:
        """Return the update of a resident tile and what it becomes, unless a write is better."""
        array, (rows, columns) = tile.array, tile.edges
        weights = weights_of(self._matrix, tile.edges)
        window = self._windows[place]
        left, right = u[:, rows.index] / rows.scale, v[:, columns.index] / columns.scale
        updates = np.ceil(peaks(left) * peaks(right) / (SLOTS * array.model.step)).sum()
        rms = math.sqrt(np.mean(weights**2))
        beyond = np.maximum(np.abs(weights) - MAX_UPDATED_PEAK * array.model.reach, 0)
        if (
            np.count_nonzero(weights) < np.count_nonzero(self._matrix[window[0], window[1]])
            or math.sqrt(np.mean(beyond**2)) > MAX_SATURATION * rms
            or rms < MIN_UPDATED_RMS * self._residents[array.index].first_rms
            or updates > len(tile.write) * rows.on.lines.size
        ):
            return None
        on_lines = rows.on.spread(left), columns.on.spread(right)
        codes = code_pairs(*on_lines, array.model.step, PulseSettings(), self._stream)
        self._runner.ledger.host_flops += CODING_FLOPS * (codes[0].size + codes[1].size)
        update = Update(array.index, *codes, first_train=self._stream.word())
        return update, Tile(array, tile.edges, weights, self._stream)
