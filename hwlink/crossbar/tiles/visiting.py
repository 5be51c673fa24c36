"""Bringing vectors and updates to tiles, and knowing which tiles are still on their arrays.

A tile's reset, write and products share one program, so no charge waits for the link. A tile that
is still on its array is used again, but only if the check products of the same program find it
unchanged; if they do not, the reading is thrown away and the tile is written anew.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from firmware_protocol.codes import AdcCodes
from firmware_protocol.packing import Job
from firmware_protocol.program import Update
from hwlink.crossbar.checksums import Audit
from hwlink.crossbar.coding import CODING_FLOPS, PulseSettings, code_pairs, peaks
from hwlink.crossbar.model import Indices
from hwlink.crossbar.reading import ClipRetry
from hwlink.crossbar.runner import Runner
from hwlink.crossbar.tiles.checks import Residence
from hwlink.crossbar.tiles.grid import Grid
from hwlink.crossbar.tiles.layout import MAX_AGE, cells_of, cuts, weights_of
from hwlink.crossbar.tiles.tile import Effort, Part, Reading, Tile, Visit
from hwlink.crossbar.writing import SLOTS
from hwlink_base.checks import Floats

MAX_UPDATED_PEAK = 0.9  # of the cells' reach
MAX_SATURATION = 0.02  # the rms of what passes that peak, of the tile's: far below a write's error
MIN_UPDATED_RMS = 0.5  # of the tile's when it was written; the errors of that write do not shrink

Audits = dict[tuple[int, int], Audit]  # of check products, by array and direction


class _Sent(NamedTuple):
    """What it takes to decode a visit's last job."""

    visit: Visit
    tile: Tile
    residence: Residence | None  # if the tile is to stay
    decode: Callable[[AdcCodes], Reading]


class Visitor:
    """Runs visits to a grid's tiles. `counts` has the fields of a TileReport that it can tell."""

    def __init__(self, grid: Grid, runner: Runner) -> None:
        self._grid, self._runner = grid, runner
        self._residents: dict[int, Residence] = {}  # by array
        self._writes_seen: tuple[int, int] | None = None
        self.counts = Counter[str]()

    @contextmanager
    def using_arrays(self) -> Iterator[None]:
        """Forget what the arrays held if others have written since, or if a call broke off."""
        ledger = self._runner.ledger
        with self._runner.lock:
            if self._writes_seen != (ledger.resets, ledger.updates):
                self._residents.clear()
            self._writes_seen = None
            yield
            self._writes_seen = (ledger.resets, ledger.updates)

    def visits(
        self, place: int, vectors: Indices, effort: Callable[[Part], Effort], coarse: bool = False
    ) -> Iterator[tuple[Visit, Tile]]:
        """Yield the visits of some vectors to each slice of a window."""
        for number, tile in enumerate(self._grid.slices(place, coarse)):
            for batch in cuts(len(vectors), tile.vectors_per_job):
                yield Visit((place, number), vectors[batch], effort((place, number))), tile

    def readings(
        self, x: Floats, transposed: bool, visits: Iterable[tuple[Visit, Tile]]
    ) -> Iterator[tuple[Visit, Tile, Reading]]:
        """Yield what the visits gave. Those of decayed tiles and clipped vectors are made again."""
        retry = ClipRetry(self._runner.info)
        audits: Audits = defaultdict(lambda: Audit.empty(1))
        while visits:
            jobs = (job for each in visits for job in self._jobs(*each, x, transposed))
            again = []
            for reads, sent in self._run(jobs):
                visit, tile = sent.visit, sent.tile
                if not reads:
                    continue
                if not self._held_its_charge(sent, reads[:-1], audits):
                    self.counts["reloads_after_decay"] += 1
                    again.append((visit._replace(writes=True), tile))
                    continue
                reading = sent.decode(reads[-1])
                if (
                    reading.clips.any()
                    and (redo := retry.again(reading.clips, visit.halvings)).any()
                ):
                    rest = Visit(visit.part, visit.vectors[redo], visit.effort, visit.halvings + 1)
                    again.append((rest, tile))
                    reading = Reading(*(each[~redo] for each in reading))  # type: ignore[arg-type]
                    visit = visit._replace(vectors=visit.vectors[~redo])
                if len(reading.values):
                    yield visit, tile, reading
            if audits:
                (index, _), worst = max(audits.items(), key=lambda each: each[1].scatter_share())
                worst.judge_products(index)
            visits = again
        self.counts["clipped_outputs"] += retry.still_clipped
        retry.report()

    def follow(self, u: Floats, v: Floats) -> None:
        """Catch up with the host's matrix, to which `u.T @ v` has just been added."""
        grid = self._grid
        if grid.cut():
            self._residents.clear()
        old, grid.planned = grid.planned, {}
        jobs: list[tuple[Job, tuple[int, Tile, Tile]]] = []
        for place, slices in old.items():
            rows, columns = grid.windows[place]
            if not np.any(u[:, rows].any(axis=1) & v[:, columns].any(axis=1)):
                grid.planned[place] = slices
            elif slices and self._resident(place, tile := slices[0]):
                if planned := self._in_place(place, tile, u, v):
                    update, new = planned
                    assert tile.checks and new.checks
                    job: Job = [*tile.checks.products, update, *new.checks.products]
                    jobs.append((job, (place, tile, new)))
                else:
                    self._evict(tile, "reloads_after_update")
            elif slices and self._is_on_array(place, tile):
                self._evict(tile, "reloads_after_decay")
        for reads, (place, tile, new) in self._runner.run_each(jobs):
            residence, before, after = self._residents[tile.array.index], tile.checks, new.checks
            assert before and after
            if not residence.is_intact(before, before.read(reads[:2])):
                self._evict(tile, "reloads_after_decay")
            elif not residence.note_update(after, after.read(reads[2:])):
                self._evict(tile, "reloads_after_update")
            else:
                grid.planned[place] = [new]
                self.counts["updates_in_place"] += 1

    def _run(self, jobs: Iterable[tuple[Job, _Sent]]) -> Iterator[tuple[list[AdcCodes], _Sent]]:
        # An old board needs more programs for mapped tiles, and cells leak between programs. While
        # a tile stays on an array, each job has its own, so that all boards give the same bits.
        groups = itertools.groupby(jobs, lambda _: self._grid.is_mapped and bool(self._residents))
        for is_alone, group in groups:
            for some in ([each] for each in group) if is_alone else [group]:
                yield from self._runner.run_each(some)

    def _jobs(
        self, visit: Visit, tile: Tile, x: Floats, transposed: bool
    ) -> Iterator[tuple[Job, _Sent]]:
        grid, (place, _), index = self._grid, visit.part, tile.array.index
        stays = tile.checks is not None and visit.effort.copies == 1
        writes = visit.writes or not (stays and self._resident(place, tile))
        if writes and stays and not visit.writes and self._is_on_array(place, tile):
            self.counts["reloads_after_decay"] += 1
        if writes:
            self._residents.pop(index, None)
        if tile.needs_new_scales and (writes or tile not in grid.slices(place)):
            if tile in grid.slices(place):
                del grid.planned[place]
            for each, new in self.visits(place, visit.vectors, lambda _: visit.effort):
                yield from self._jobs(each, new, x, transposed)
            return
        effort = visit.effort
        if not effort.reads:
            effort = Effort(1, tile.usual_reads(transposed, len(visit.vectors)), effort.coarse)
        visit = Visit(visit.part, visit.vectors, effort, visit.halvings, writes)
        self.counts["reads"] = max(self.counts["reads"], effort.reads)
        if writes:
            self.counts["loads"] += tile.loads(visit.effort)
            if stays:
                self._residents[index] = Residence(
                    place, self._runner.ledger.chip_time_ns, tile.rms
                )
        inputs = x[cells_of(visit.vectors, tile.sides(transposed)[0])]
        turn = tile.turn(inputs, transposed, visit, grid.stream)
        sent = _Sent(visit, tile, self._residents.get(index), turn.decode)
        for job in turn.jobs:
            yield job, sent

    def _held_its_charge(self, sent: _Sent, reads: list[AdcCodes], audits: Audits) -> bool:
        if not (sent.residence and (checks := sent.tile.checks)):
            return True
        seen = checks.read(reads)
        if sent.visit.writes:
            sent.residence.note_write(checks, seen)
        elif not sent.residence.is_intact(checks, seen):
            return False
        if not self._grid.is_mapped:
            for direction, (true, read) in enumerate(zip(checks.expected, seen, strict=True)):
                audits[sent.tile.array.index, direction] += Audit.of_vector(true, read)
        return True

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
        self.counts[reason] += 1

    def _in_place(self, place: int, tile: Tile, u: Floats, v: Floats) -> tuple[Update, Tile] | None:
        """Return the update of a resident tile and what it becomes, unless a write is better."""
        array, (rows, columns), stream = tile.array, tile.edges, self._grid.stream
        entries = self._grid.matrix[window := self._grid.windows[place]]
        weights = weights_of(entries, window, tile.edges)
        left, right = u[:, rows.index] / rows.scale, v[:, columns.index] / columns.scale
        updates = np.ceil(peaks(left) * peaks(right) / (SLOTS * tile.step)).sum()
        rms = math.sqrt(np.mean(weights**2))
        beyond = np.maximum(np.abs(weights) - MAX_UPDATED_PEAK * tile.reach, 0)
        if (
            np.count_nonzero(weights) < np.count_nonzero(entries)
            or math.sqrt(np.mean(beyond**2)) > MAX_SATURATION * rms
            or rms < MIN_UPDATED_RMS * self._residents[array.index].first_rms
            or updates > tile.rounds * rows.on.lines.size
        ):
            return None
        on_lines = rows.on.spread(left), columns.on.spread(right)
        codes = code_pairs(*on_lines, tile.step, PulseSettings(), stream)
        self._runner.ledger.host_flops += CODING_FLOPS * (codes[0].size + codes[1].size)
        update = Update(array.index, *codes, first_train=stream.word())
        return update, tile.holding(weights, stream)
