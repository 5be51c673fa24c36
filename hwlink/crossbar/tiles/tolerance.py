"""Products to a tolerance: the cheapest copies, reads and slices that reach it."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from firmware_protocol.backend import BoardInfo
from firmware_protocol.program import INSTRUCTION_BYTES
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import TINY
from hwlink.crossbar.ledger import BYTE_NS
from hwlink.crossbar.model import Pair
from hwlink.crossbar.tiles.interface import Matrix, Window
from hwlink.crossbar.tiles.mapping import WriteCurve, placed_edges, weights_of
from hwlink.crossbar.tiles.products import ALL_CHECKSUMS, AnalogTiles, Spending
from hwlink.crossbar.tiles.tile import USUAL_READS, Effort, Room, SliceKey, Tile
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

AIM = 0.66  # of a tolerance, since the error differs from one vector to the next
MET = 0.8  # of a tolerance: an error estimate up to here shows that it is met
SPARE = 1.2  # on a tolerance that is offered, since its own trial will differ a little
MAX_COPIES = 2048
MAX_SLICES = 3
MAX_MISSED = 0.2  # of the tolerance; if pulses miss more, a further slice costs less than copies
TRIAL_VECTORS = 8
MORE_COPIES = 8  # times as many, in a second look at an error that seems not to average away


class TileNoise(NamedTuple):
    """Squared lengths in one read of one copy of a tile, for inputs of variance 1; and costs."""

    write: float  # which only more copies average
    read: float
    signal: float
    updates: int  # of one write
    room: Room


class TolerantTiles(AnalogTiles):
    """Tiles whose products with typical vectors are within `tolerance`, as far as the chip can."""

    tolerance: float

    def __init__(
        self, arrays: Sequence[Array], shape: Pair[int], matrix: Matrix, seed: int, tolerance: float
    ) -> None:
        super().__init__(arrays, shape, matrix, seed)
        self.tolerance = tolerance
        self._noises: dict[bool, dict[SliceKey, TileNoise]] = {}  # by direction
        self._floor = 0.0  # the relative error that no effort takes away

    def finer_for(self, error: float) -> float:
        if error <= MET * self.tolerance or self._counts["copies"] >= MAX_COPIES:
            return 1.0
        return AIM * min(self.tolerance / error, 1)

    def least_tolerance(self) -> float:
        with self._residents.in_use():
            self._try_arrays()
            least = max(self._least_error(False), self._least_error(True))
            if least > MET * self.tolerance and self._floor:
                self._floor = max(self._floor_again(False), self._floor_again(True))
                least = max(self._error_at_most_effort(False), self._error_at_most_effort(True))
        return self.tolerance if least <= MET * self.tolerance else SPARE * least / MET

    def follow(self, u: Floats, v: Floats) -> None:
        with self._runner.lock:
            self._noises = {}
            super().follow(u, v)

    def _spending(self, vectors: int, transposed: bool, coarse: bool, finer: float) -> Spending:
        aim, noises = AIM * self.tolerance * finer, self._measured(transposed)
        chosen = efforts(noises, vectors, max(aim**2 - self._floor**2, aim**2 / 4))
        return Spending(
            Effort(reads=USUAL_READS, coarse=coarse), chosen, variance_left(noises, chosen)
        )

    def _sliced(
        self, curve: WriteCurve, entries: Floats, window: Window, stays: bool, with_coarse: bool
    ) -> list[Tile]:
        """Return a tile, and further ones that hold what its whole pulses miss."""
        stream, checksums = self._stream, self._checksum_count(ALL_CHECKSUMS)
        allowed = MAX_MISSED * self.tolerance * np.linalg.norm(entries)
        tiles: list[Tile] = []
        while edges := placed_edges(entries, window, curve.peak, curve.usable, stream):
            weights = weights_of(entries, window, edges)
            tile = Tile(curve, edges, weights, stream, checksums=checksums, stays=stays)
            tiles.append(tile)
            missed = tile.missed(weights)
            if len(tiles) == MAX_SLICES or np.linalg.norm(missed) <= allowed:
                break
            tile.expect_less(weights, missed, stream)
            entries = np.zeros_like(entries)
            rows, columns = edges[0].index - window[0].start, edges[1].index - window[1].start
            entries[np.ix_(rows, columns)] = missed
        if len(tiles) > 1:  # they take turns on the array
            for tile in tiles:
                tile.checks = None
        return tiles

    def _trial_vectors(self, transposed: bool) -> Floats:
        shape = TRIAL_VECTORS, self._matrix.shape[not transposed]
        return Stream(self._seed, "tile trial").normal(shape)

    def _measured(self, transposed: bool) -> dict[SliceKey, TileNoise]:
        """Return each tile's noise. Reading each trial vector twice tells the kinds apart."""
        if transposed in self._noises:
            return self._noises[transposed]
        x, once = np.repeat(self._trial_vectors(transposed), 2, axis=0), Spending(Effort())
        places, vectors = range(len(self._windows)), np.arange(len(x))
        visits = (visit for place in places for visit in self._visits(place, vectors, once))
        noises: dict[SliceKey, TileNoise] = {}
        for visit, found in self._outputs(x, transposed, visits):
            is_pair = np.diff(visit.vectors // 2) == 0
            twice = np.diff(found.values, axis=0)[is_pair]
            whole = float(np.sum((found.seen - found.true) ** 2)) / len(x)
            read = float(np.sum(twice**2)) / (2 * max(len(twice), 1)) * len(visit.vectors) / len(x)
            # A write's noise is a difference here, so it is never taken to be nothing.
            write, signal = max(whole - read, read / 10), float(found.typical.sum()) / len(x)
            if before := noises.get(visit.key):
                write, read = write + before.write, read + before.read
                signal += before.signal
            updates = len(visit.tile.edges[0].index) * visit.tile.rounds
            noises[visit.key] = TileNoise(write, read, signal, updates, visit.tile.room)
        self._noises[transposed] = noises
        return noises

    def _least_error(self, transposed: bool) -> float:
        """Return the least relative error in reach, from a trial of the heaviest window."""
        if not self._measured(transposed):
            return 0.0
        own, chosen = self._heaviest(transposed)
        found = self._variance_found(transposed, own, chosen)
        self._floor = max(self._floor, math.sqrt(max(found - 1.2 * variance_left(own, chosen), 0)))
        return self._error_at_most_effort(transposed)

    def _floor_again(self, transposed: bool) -> float:
        """Return the relative error that more copies leave as it is, and mend the noises.

        Those come from one write. Where a few entries outweigh the rest, their cells may chance to
        be good ones, and the noise of all other cells then passes for a floor.
        """
        own, chosen = self._heaviest(transposed)
        few, many = {}, {}
        for key, effort in chosen.items():
            copies = min(effort.copies, MAX_COPIES // MORE_COPIES)
            few[key] = effort._replace(copies=copies)
            many[key] = effort._replace(copies=copies * MORE_COPIES)
        with_few = self._variance_found(transposed, own, few)
        with_many = self._variance_found(transposed, own, many)
        averaged = max(with_few - with_many, 0) * MORE_COPIES / (MORE_COPIES - 1)
        factor = max(averaged / max(variance_left(own, few), TINY), 1)
        for key, noise in own.items():
            mended = noise._replace(write=factor * noise.write, read=factor * noise.read)
            self._noises[transposed][key] = mended
        return math.sqrt(max(with_many - averaged / MORE_COPIES, 0))

    def _heaviest(
        self, transposed: bool
    ) -> tuple[dict[SliceKey, TileNoise], dict[SliceKey, Effort]]:
        """Return the noises of the heaviest window's slices, and the efforts to try on them."""
        noises = self._measured(transposed)
        place, _ = max(noises, key=lambda key: noises[key].signal)
        own = {key: noise for key, noise in noises.items() if key[0] == place}
        share = max((AIM * self.tolerance) ** 2, _least_variance(noises))
        return own, efforts(own, TRIAL_VECTORS, share)

    def _variance_found(
        self, transposed: bool, own: Mapping[SliceKey, TileNoise], chosen: Mapping[SliceKey, Effort]
    ) -> float:
        """Try efforts on one window; return the share of its signal's variance that they leave."""
        (place, _), x = next(iter(own)), self._trial_vectors(transposed)
        _, errors = self._products(x, transposed, [place], Spending(Effort(), chosen))
        return float(np.mean(errors**2) / sum(noise.signal for noise in own.values()))

    def _error_at_most_effort(self, transposed: bool) -> float:
        least = _least_variance(self._measured(transposed))
        return math.sqrt(self._floor**2 + least / AIM**2 * MET**2)


def _least_variance(noises: Mapping[SliceKey, TileNoise]) -> float:
    return variance_left(noises, efforts(noises, TRIAL_VECTORS, 1e-30))


def efforts(
    noises: Mapping[SliceKey, TileNoise], vectors: int, share: float
) -> dict[SliceKey, Effort]:
    """Return the efforts that leave this `share` of the signal's variance in the least time.

    A tile's reads balance its two kinds of noise against their costs. Its copies then grow with
    the root of its variance over its cost, as a stratified survey's samples do, up to MAX_COPIES.
    """
    found = {}
    for key, noise in noises.items():
        info, batch = noise.room.info, min(vectors, noise.room.vectors)
        # A rig states no times, and is taken to be like a board.
        write_ns = noise.updates * (info.update_ns or BoardInfo.update_ns)
        write_ns += BYTE_NS * (3 * noise.room.width + 8 * INSTRUCTION_BYTES)
        read_ns = 2 * (batch * (info.product_ns or BoardInfo.product_ns))
        read_ns += BYTE_NS * 2 * INSTRUCTION_BYTES
        best = math.sqrt(noise.read * write_ns / max(noise.write * read_ns, TINY))
        reads = max(min(round(best), noise.room.reads(batch)), 1)
        found[key] = reads, noise.write + noise.read / reads, write_ns + reads * read_ns
    total = sum(math.sqrt(left * cost) for _, left, cost in found.values())
    variance = max(share * sum(noise.signal for noise in noises.values()), TINY)
    chosen = {}
    for key, (reads, left, cost) in found.items():
        noise, exact = noises[key], math.sqrt(left / cost) * total / variance
        copies = max(math.ceil(min(exact, MAX_COPIES)), 1)
        # Whole copies give more than was asked, so fewer reads may do.
        spare = left * copies / exact - noise.write if exact else math.inf
        if spare > noise.read / reads:
            reads = max(math.ceil(noise.read / spare), 1)
        chosen[key] = Effort(copies, reads)
    return chosen


def variance_left(noises: Mapping[SliceKey, TileNoise], chosen: Mapping[SliceKey, Effort]) -> float:
    """Return the share of the signal's variance that these efforts should leave."""
    left = sum(
        (noise.write + noise.read / chosen[key].reads) / chosen[key].copies
        for key, noise in noises.items()
    )
    return left / max(sum(noise.signal for noise in noises.values()), TINY)
