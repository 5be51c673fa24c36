"""Edition 1's tiles: the host spreads operands over the lines, and reads codes one by one.

They trust the array's model, and check products judge every visit.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import AdcCodes
from firmware_protocol.operands import OneHot
from firmware_protocol.packing import Job, vectors_that_fit
from firmware_protocol.program import Operation, Product, Program, Update
from hwlink.checksums import NOISY_ERROR, Audit, no_response
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS, TINY, rounded
from hwlink.crossbar.model import Pair
from hwlink.crossbar.reading import ADC_HEADROOM, ClipRetry
from hwlink.crossbar.tiles import mapping
from hwlink.crossbar.tiles.checks import (
    LEAST_CHECKSUMS,
    CheckProducts,
    Residence,
    Residents,
    differenced,
)
from hwlink.crossbar.tiles.interface import TileReport
from hwlink.crossbar.tiles.tile import PLANNING_FLOPS
from hwlink.crossbar.tiles.updating import touches, updated_in_place
from hwlink.crossbar.writing import SLOTS
from hwlink_base.checks import Floats, Indices
from hwlink_base.cutting import cuts
from hwlink_base.errors import warn
from hwlink_base.norms import peaks
from hwlink_base.progress import track
from hwlink_base.streams import Stream

DEAD_CHECK_ERROR = 0.85  # an array that ignores its inputs has an error of 1 or more


def row_updates(array: Array, pulses: NDArray[np.integer], stream: Stream) -> list[Operation]:
    """Return updates that give each cell exactly its signed count of pulses, a row at a time."""
    updates: list[Operation] = []
    remaining, every_slot = pulses.astype(np.int32), OneHot(len(pulses), SLOTS)[:]
    while (rows := np.flatnonzero(remaining.any(axis=1))).size:
        part = np.clip(remaining, -SLOTS, SLOTS)
        u = every_slot if len(rows) == len(pulses) else every_slot[rows]
        updates.append(
            Update(array.index, u, part[rows].astype(np.int8), first_train=stream.word())
        )
        remaining -= part
    return updates


class SpreadTile:
    """Part of a matrix, with the updates that write it on a reset array."""

    checks: CheckProducts | None

    def __init__(
        self, array: Array, edges: Pair[mapping.Edge], weights: Floats, stream: Stream
    ) -> None:
        info, model, cells = array.info, array.model, mapping.on_cells(weights, edges)
        self.array, self.edges = array, edges
        self.rms = math.sqrt(np.vdot(weights, weights) / weights.size)
        array.count_host(PLANNING_FLOPS * cells.size)
        used = np.s_[: cells.shape[0], : cells.shape[1]]
        step = np.where(cells > 0, model.up_step[used], model.down_step[used])
        pulses = np.rint(model.travel(cells) / np.where(step > 0, step, np.inf))
        # The weakest cells fall short if their pulses would not fit the program.
        least = mapping.write_rounds(array)
        for most in range(2 * least * SLOTS, (least - 1) * SLOTS, -SLOTS):
            self.write = row_updates(array, np.clip(pulses, -most, most).astype(np.int32), stream)
            if Program(self.write).memory_bytes <= mapping.LOAD_SHARE * info.memory_bytes:
                break
        self.checks = checks = CheckProducts(array, edges, cells, stream)
        self.rounds, self.step, self.reach = len(self.write), model.step, model.reach
        width = max(edge.on.width for edge in edges)
        beside = [*self.write, *checks.products, checks.products[0]]
        room = vectors_that_fit(info, width, width, beside=beside, instructions=1)
        in_time = mapping.MAX_AGE * model.leak_time_s * 1e9 / max(info.product_ns, 1)
        self.vectors_per_job = max(int(min(room, in_time)) // 2, 1)

    def holding(self, weights: Floats, stream: Stream) -> Self:
        """Return the tile that has other weights on the same lines."""
        return type(self)(self.array, self.edges, weights, stream)


class _SpreadVisit(NamedTuple):
    place: int
    tile: SpreadTile
    vectors: Indices
    halvings: int = 0
    writes: bool = False


class _SpreadSent(NamedTuple):
    visit: _SpreadVisit
    residence: Residence | None
    levels: Floats  # the inputs on their lines
    divisors: Floats  # of each vector


class SpreadTiles:
    """A dense matrix on the first `shape` cells of `arrays`. The last array is shared in turns."""

    def __init__(
        self, arrays: Sequence[Array], shape: Pair[int], matrix: Floats, seed: int
    ) -> None:
        self._matrix, self._stream = matrix, Stream(seed, "tiles")
        self._homes = []
        for array in arrays:
            operands, most_codes = mapping.write_rounds(array), array.info.result_codes
            self._homes.append((array, mapping.lines_that_fit(array, shape, operands, most_codes)))
        most = [min(len(usable[axis]) for _, usable in self._homes) for axis in (0, 1)]
        rows, columns = map(cuts, matrix.shape, most)
        self._windows = list(itertools.product(rows, columns))
        self._planned: dict[int, SpreadTile | None] = {}
        self._residents, self._product_error = Residents(arrays[0].runner), 0.0
        self.last_errors: Floats = np.zeros(0)

    @property
    def report(self) -> TileReport:
        tiles, counts = len(self._windows), self._residents.counts
        arrays = min(tiles, len(self._homes))
        return TileReport(tiles=tiles, arrays=arrays, product_error=self._product_error, **counts)

    def least_tolerance(self) -> float:
        return 0.0

    def multiply_pair(
        self, x: Floats, transposed: bool, *, coarse: bool = False, finer: float = 1.0
    ) -> None:
        return None

    def share_checksums(self) -> None:
        pass

    def finer_for(self, error: float) -> float:
        return 1.0

    def follow(self, u: Floats, v: Floats) -> None:
        with self._residents.in_use():
            touched = {}
            for place in list(self._planned):
                if touches(u, v, self._windows[place]) and (tile := self._planned.pop(place)):
                    touched[place] = tile, self._windows[place]
            new = updated_in_place(touched, self._matrix, u, v, self._residents, self._stream)
            self._planned.update(new)

    def multiply(
        self, x: Floats, transposed: bool, *, coarse: bool = False, finer: float = 1.0
    ) -> Floats:
        runner, counts = self._residents.runner, self._residents.counts
        result, misses = np.zeros((len(x), self._matrix.shape[transposed])), np.zeros(len(x))
        retry = ClipRetry(runner.info)
        audits: dict[Pair[int], Audit] = defaultdict(lambda: Audit.empty(1))
        with self._residents.in_use(), track("Multiplying tiles", len(self._windows)) as advance:

            def first_visits() -> Iterator[_SpreadVisit]:
                for place in range(len(self._windows)):
                    if tile := self._tile(place):
                        for some in cuts(len(x), tile.vectors_per_job):
                            yield _SpreadVisit(place, tile, np.arange(len(x))[some])
                    advance(1)

            visits: Iterable[_SpreadVisit] = first_visits()
            while visits:
                again = []
                for reads, sent in runner.run_each(self._job(v, x, transposed) for v in visits):
                    visit = sent.visit
                    if not _held_its_charge(sent, reads[:-1], audits):
                        counts["reloads_after_decay"] += 1
                        again.append(visit._replace(writes=True))
                        continue
                    values, miss, clips = _decoded(sent, reads[-1], transposed)
                    redo = retry.again(clips, visit.halvings)
                    if redo.any():
                        vectors, halvings = visit.vectors[redo], visit.halvings + 1
                        again.append(_SpreadVisit(visit.place, visit.tile, vectors, halvings))
                    outputs = visit.tile.edges[transposed].index
                    result[np.ix_(visit.vectors[~redo], outputs)] += values[~redo]
                    misses[visit.vectors[~redo]] += miss[~redo]
                _judge(audits)
                visits = again
            counts["clipped_outputs"] += retry.still_clipped
            retry.report()
        counts["reads"], counts["copies"], counts["slices"] = int(bool(audits)), 1, 1
        self.last_errors, length = np.sqrt(misses), float(np.linalg.norm(result))
        self._product_error = float(np.linalg.norm(self.last_errors)) / length if length else 0.0
        return result

    def _tile(self, place: int) -> SpreadTile | None:
        if place in self._planned:
            return self._planned[place]
        array, usable = self._homes[min(place, len(self._homes) - 1)]
        window, tile = self._windows[place], None
        entries, peak = self._matrix[window], mapping.PEAK * array.model.reach
        if edges := mapping.placed_edges(entries, window, peak, usable, self._stream):
            weights = mapping.weights_of(entries, window, edges)
            tile = SpreadTile(array, edges, weights, self._stream)
        self._planned[place] = tile
        return tile

    def _job(self, visit: _SpreadVisit, x: Floats, transposed: bool) -> tuple[Job, _SpreadSent]:
        tile, array, residents = visit.tile, visit.tile.array, self._residents
        assert tile.checks
        job: list[Operation] = []
        if visit.writes or not residents.still_holds(array, visit.place):
            visit = visit._replace(writes=True)
            residents.counts["loads"] += 1
            residents.move_in(array, visit.place, tile.rms)
            job = [array.reset(self._stream), *tile.write]
        inputs, outputs = tile.edges[not transposed], tile.edges[transposed]
        scaled = x[mapping.cells_of(visit.vectors, inputs)] * inputs.scale
        peak = peaks(scaled)
        levels = inputs.on.spread(scaled / np.maximum(peak, TINY)[:, None])
        # A checksum's square is, on average, the squared length of the outputs.
        checksums = levels @ tile.checks.checksums[transposed].values.T
        rms = np.sqrt(np.mean(checksums * checksums, axis=1) / outputs.on.lines.size)
        excess = np.maximum(ADC_HEADROOM * rms / array.model.output_range, 1) * 2**visit.halvings
        levels = levels / excess[:, None]
        widths = array.model.pulse_widths(levels, array.info.max_input_code)
        both_ways = rounded(np.concatenate([widths, -widths]), "stochastic", self._stream)
        product = Product(array.index, both_ways, outputs.on.width, transposed=transposed)
        sent = _SpreadSent(visit, residents.on(array), levels, peak * excess)
        return [*job, *tile.checks.products, product], sent


def _held_its_charge(
    sent: _SpreadSent, reads: list[AdcCodes], audits: dict[Pair[int], Audit]
) -> bool:
    tile = sent.visit.tile
    assert tile.checks and sent.residence
    seen = tile.checks.read(reads)
    if sent.visit.writes:
        sent.residence.note_write(tile.checks, seen)
    elif not sent.residence.is_intact(tile.checks, seen):
        return False
    for direction, (true, read) in enumerate(zip(tile.checks.expected, seen, strict=True)):
        audit = Audit.of_checksums(true[:, None], read[:, None], np.sqrt([np.mean(true * true)]))
        audits[tile.array.index, direction] += audit
    return True


def _decoded(
    sent: _SpreadSent, codes: AdcCodes, transposed: bool
) -> tuple[Floats, Floats, Indices]:
    """Return each vector's product, the square of its estimated error, and its clipped outputs."""
    tile, array, levels = sent.visit.tile, sent.visit.tile.array, sent.levels
    assert tile.checks
    inputs, outputs = tile.edges[not transposed], tile.edges[transposed]
    read = differenced(array, codes, levels, transposed)
    array.count_host((2 * CODING_FLOPS + 4 * LEAST_CHECKSUMS) * (levels.size + read.size))
    factors, replicas = sent.divisors[:, None] / len(inputs.on.lines), len(outputs.on.lines)
    # In this order: PCA of too low a rank sends the last bits back, in recordings too.
    values = outputs.on.gather(read) / replicas * outputs.scale * factors
    checksums = tile.checks.checksums[transposed]
    weight = factors / replicas * np.sqrt(np.mean(outputs.scale**2) / LEAST_CHECKSUMS)
    miss = (read @ checksums.signs.T - levels @ checksums.values.T) * weight
    at_limit = array.model.clipped(codes, transposed).reshape(2, -1, codes.shape[1]).any(axis=0)
    # A line that gives one code for a vector and for its negative is dead: no retry helps.
    plain, negated = codes.reshape(2, *at_limit.shape)
    return values, np.vecdot(miss, miss), (at_limit & (plain != negated)).sum(axis=1)


def _judge(audits: dict[Pair[int], Audit]) -> None:
    """Raise DeviceError if check products show a dead array; warn if they are mostly error."""
    errors = {key: math.hypot(*a.scatter) / math.hypot(*a.signal) for key, a in audits.items()}
    (array, _), error = max(errors.items(), key=lambda each: each[1], default=((0, 0), 0))
    if error > DEAD_CHECK_ERROR:
        raise no_response(f"array {array}", f"check products are off by {error:.0%}")
    if error > NOISY_ERROR:
        warn(
            f"products on array {array} are unreliable: check products are off by over "
            f"{NOISY_ERROR:.0%}; calibrate the chip"
        )
