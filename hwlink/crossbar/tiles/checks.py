"""Judging tiles. Checksums show how wrong products are, and check products show whether an array
still holds a tile.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware_protocol.codes import AdcCodes
from firmware_protocol.program import Product
from hwlink.checksums import MIN_RESPONSE, NOISY_ERROR, Checksums, no_response
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import TINY
from hwlink.crossbar.model import Mask, Pair
from hwlink.crossbar.runner import Runner
from hwlink.crossbar.tiles.mapping import MAX_AGE, Edge
from hwlink_base.checks import Floats, Indices
from hwlink_base.errors import warn
from hwlink_base.norms import SIGNIFICANT
from hwlink_base.streams import Stream

LEAST_CHECKSUMS = 8
MAX_CHECK_CHANGE = 0.05  # of a check product, since the tile was written or updated
MAX_PAIR_CHANGE = 0.1  # between the two products of one load; a few hundredths are read noise
MAX_ERROR_GROWTH = 1.5  # through updates in place, over the error of a fresh write
MIN_OUTPUTS = 10  # of like size; the gain of fewer would be the host's own product
LEAST_OF_PLAN = 0.9  # of the planned error, which an estimate is raised toward
_HELD_VISITS = 32  # added up together, which is quicker


class TileOutputs(NamedTuple):
    """What a visit gave, with one row or entry for each vector, in the matrix's units."""

    values: Floats
    clips: Indices
    true: Floats  # the checksums, scaled so that their squares add up to about the product's
    seen: Floats  # the same, of `values`
    typical: Floats  # the square of the product's length if its terms were unrelated

    def of(self, vectors: Mask) -> "TileOutputs":
        """Return what some of the vectors gave."""
        values, clips, true, seen, typical = self
        return TileOutputs(
            values[vectors], clips[vectors], true[vectors], seen[vectors], typical[vectors]
        )


class Tally:
    """The checksums of some vectors' products, added up over tiles."""

    def __init__(self, vectors: int) -> None:
        # For each vector: miss x miss, miss x true, true x true, true^4, and its typical.
        self._totals = np.zeros((5, vectors))
        self._held: list[tuple[Indices, Floats, Floats, Floats]] = []

    def add(self, vectors: Indices, found: TileOutputs) -> None:
        """Take in what a visit gave."""
        self._held.append((vectors, found.true, found.seen, found.typical))
        if len(self._held) >= _HELD_VISITS:
            self.totals()

    def totals(self) -> Floats:
        """Return the five totals of each vector."""
        if self._held:
            vectors, true, seen, typical = map(np.concatenate, zip(*self._held, strict=True))
            miss, squares = seen - true, true * true
            pairs = (miss, miss), (miss, true), (true, true), (squares, squares)
            terms = [*(np.vecdot(*pair) for pair in pairs), typical]
            for total, each in zip(self._totals, terms, strict=True):
                total += np.bincount(vectors, each, len(total))
            self._held = []
        return self._totals

    def judge(self, array: int) -> None:
        """Raise DeviceError if an array has stopped answering; warn if it gives mostly error."""
        miss, cross, power, _, typical = self.totals().sum(axis=1)
        if miss <= NOISY_ERROR**2 * max(power, typical):
            return
        gain = 1 + cross / power if power > typical / 4 else 1
        scatter = miss - (gain - 1) ** 2 * power
        if gain < MIN_RESPONSE and scatter < power:
            raise no_response(f"array {array}", f"a gain of {gain:.2f}, not 1")
        warn(
            f"products on array {array} are unreliable: checksums are off by over "
            f"{NOISY_ERROR:.0%}; calibrate the chip, or ask for a tolerance"
        )


def gain_and_errors(
    tallies: list[Tally], result: Floats, planned_share: float
) -> tuple[float, Floats]:
    """Return the gain that checksums clearly show, or 1; and each vector's error without it.

    `planned_share` is what a tolerance's plan should leave of the signal's variance, or 0.
    """
    totals = sum((each.totals() for each in tallies), np.zeros((5, len(result))))
    miss, cross, power, fourth, typical = totals
    off, squares = 0.0, result * result
    spread = np.vdot(squares, squares)
    if fourth.any() and spread:
        total, outputs = power.sum(), squares.sum() ** 2 / spread
        found = float(cross.sum() / total)
        scatter = max(miss.sum() / total - found**2, 0)
        doubt = math.sqrt(scatter * (fourth.sum() / total**2 / 3 + 1 / outputs))
        if outputs >= MIN_OUTPUTS and SIGNIFICANT * doubt < abs(found) and found > -0.5:
            off = round(found, 5)  # the last digits vary with the BLAS
    errors = np.sqrt(np.maximum(miss - 2 * off * cross + off**2 * power, 0)) / (1 + off)
    # Checksums that chance to be small must not pass for a tolerance that is met.
    planned = LEAST_OF_PLAN * np.sqrt(planned_share * typical)
    return 1 + off, np.clip(planned, errors, 1.25 * errors)


def is_mirrored(x: Floats, there: Floats, back: Floats) -> bool:
    """Say whether a tile T gave `back = T^T there` with the charge that gave `there = T x`.

    Then `x . back` is `there . there`, whatever the cells' own errors are. Read noise only adds to
    the latter, so a noisy tile is written again sooner.
    """
    squares = np.vdot(there, there)
    return bool(abs(np.vdot(x, back) - squares) <= MAX_PAIR_CHANGE * squares)


def differenced(array: Array, codes: AdcCodes, levels: Floats, transposed: bool) -> Floats:
    """Return the outputs for `levels` from their codes and their negatives', less stuck cells."""
    plain, negated = array.model.outputs(codes, transposed).reshape(2, -1, codes.shape[1])
    values: Floats = (plain - negated) / 2  # free of the ADC's offsets
    array.count_host(array.model.remove_stuck(values, levels, transposed))
    return values


class CheckProducts:
    """Two products that are known in advance: the strongest checksum of each edge of `cells`."""

    def __init__(self, array: Array, edges: Pair[Edge], cells: Floats, stream: Stream) -> None:
        self._array, self._edges = array, edges
        self.checksums = [
            Checksums.of(matrix, edge.on.lines.ravel(), LEAST_CHECKSUMS, stream)
            for matrix, edge in zip((cells, cells.T), edges, strict=True)
        ]
        self.products: list[Product] = []
        self.expected: list[Floats] = []
        for each, outputs, transposed in (
            (self.checksums[0], edges[1], True),
            (self.checksums[1], edges[0], False),
        ):
            best = np.argmax(np.sum(each.values**2, axis=1))
            gain = array.model.output_range / 2 / max(np.abs(each.values[best]).max(), TINY)
            top = max(int(array.info.max_input_code * min(gain, 1)), 1)
            codes = (np.outer([top, -top], each.signs[best])).astype(np.int8)
            self.products.append(
                Product(array.index, codes, outputs.on.width, transposed=transposed)
            )
            self.expected.append(
                each.values[best, outputs.on.lines].ravel() / array.model.input_gain(top)
            )

    @property
    def noise(self) -> float:
        """The deviation of a difference of two readings, each of which is the mean of two."""
        return self._array.model.output_noise

    def read(self, reads: list[AdcCodes]) -> list[Floats]:
        """Return what the products gave, to set beside `expected`."""
        seen = []
        for codes, check, edge in zip(reads, self.products, self._edges[::-1], strict=True):
            levels = np.sign(check.x[:1]) / self._array.model.input_gain(int(check.x.max()))
            values = differenced(self._array, codes, levels, check.transposed)
            seen.append(values[0, edge.on.lines].ravel())
        return seen

    def error(self, reading: Floats) -> float:
        """Return the relative error of both products, joined."""
        expected = np.concatenate(self.expected)
        return float(np.linalg.norm(reading - expected) / np.linalg.norm(expected))


@dataclass
class Residence:
    """What is known of the tile on an array."""

    place: int
    written_ns: int  # by the ledger's clock, which leaves out the gaps between programs
    first_rms: float
    reading: Floats | None = None  # of the check products, when the cells last changed
    first_error: float = math.inf

    def note_write(self, checks: CheckProducts, seen: list[Floats]) -> None:
        """Take the check products that followed a write as the mark for later ones."""
        self.reading = np.concatenate(seen)
        self.first_error = checks.error(self.reading)

    def is_intact(self, checks: CheckProducts, seen: list[Floats]) -> bool:
        """Say whether the check products show the tile as it was. A faint mark shows nothing."""
        if self.reading is None:
            return False
        change, length = np.concatenate(seen) - self.reading, np.linalg.norm(self.reading)
        if 2 * checks.noise > MAX_CHECK_CHANGE * length:
            return False
        decay = abs(change @ self.reading) / length**2
        scatter = math.hypot(
            2 * MAX_CHECK_CHANGE * length, 1.5 * checks.noise * math.sqrt(len(change))
        )
        return bool(decay <= MAX_CHECK_CHANGE and np.linalg.norm(change) <= scatter)

    def note_update(self, checks: CheckProducts, seen: list[Floats]) -> bool:
        """Take the check products that followed an update; say whether the tile is still good."""
        self.reading = np.concatenate(seen)
        allowed = math.hypot(MAX_ERROR_GROWTH * self.first_error, MAX_CHECK_CHANGE)
        return checks.error(self.reading) <= min(allowed, max(self.first_error, NOISY_ERROR))


class Residents:
    """Which tile is on each array. `counts` holds fields of a TileReport."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.counts = runner, Counter[str]()
        self._by_array: dict[int, Residence] = {}
        self._writes_seen: tuple[int, int] | None = None

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Forget what the arrays held if others have written since, or if a call broke off."""
        ledger = self.runner.ledger
        with self.runner.lock:
            if self._writes_seen != (ledger.resets, ledger.updates):
                self.clear()
            self._writes_seen = None
            yield
            self._writes_seen = (ledger.resets, ledger.updates)

    def any(self) -> bool:
        """Say whether some array holds a tile."""
        return bool(self._by_array)

    def on(self, array: Array) -> Residence | None:
        """Return what is known of the tile on an array."""
        return self._by_array.get(array.index)

    def still_holds(self, array: Array, place: int) -> bool:
        """Say whether a window's tile is on its array. One that is too old is evicted."""
        residence = self.on(array)
        if residence is None or residence.place != place:
            return False
        age_ns = self.runner.ledger.chip_time_ns - residence.written_ns
        if age_ns * 1e-9 > MAX_AGE * array.model.leak_time_s:
            self.evict(array, "reloads_after_decay")
            return False
        return True

    def move_in(self, array: Array, place: int, rms: float) -> None:
        """Note that a window's tile, whose weights have this `rms`, is being written."""
        self._by_array[array.index] = Residence(place, self.runner.ledger.chip_time_ns, rms)

    def evict(self, array: Array, reason: str) -> None:
        """Give up the tile on an array, and count the `reason`."""
        self.forget(array)
        self.counts[reason] += 1

    def forget(self, array: Array) -> None:
        """Note that an array is being overwritten."""
        self._by_array.pop(array.index, None)

    def clear(self) -> None:
        """Forget all tiles."""
        self._by_array.clear()
