"""Check products, which show whether an array still holds a tile."""

import math
from dataclasses import dataclass

import numpy as np

from firmware_protocol.codes import AdcCodes
from firmware_protocol.program import Product
from hwlink.crossbar.array import Array
from hwlink.crossbar.checksums import NOISY_ERROR, Checksums
from hwlink.crossbar.coding import TINY
from hwlink.crossbar.model import Pair
from hwlink.crossbar.tiles.layout import Edge
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

CHECKSUMS = 8
MAX_CHANGE = 0.05  # of a check product, since the tile was written or updated
MAX_ERROR_GROWTH = 1.5  # through updates in place, over the error of a fresh write


def differenced(array: Array, codes: AdcCodes, levels: Floats, transposed: bool) -> Floats:
    """Return the outputs for `levels` from their codes and their negatives', less stuck cells."""
    plain, negated = array.model.outputs(codes, transposed).reshape(2, -1, codes.shape[1])
    values: Floats = (plain - negated) / 2  # free of the ADC's offsets
    array.count_host(array.model.remove_stuck(values, levels, transposed))
    return values


class Checks:
    """Two products that are known in advance: the strongest checksum of each edge of `cells`."""

    def __init__(self, array: Array, edges: Pair[Edge], cells: Floats, stream: Stream) -> None:
        self._array, self._edges = array, edges
        self.checksums = [
            Checksums.of(matrix, edge.on.lines.ravel(), CHECKSUMS, stream)
            for matrix, edge in zip((cells, cells.T), edges, strict=True)
        ]
        self.products: list[Product] = []
        self.expected: list[Floats] = []
        for each, other in zip(self.checksums, edges[::-1], strict=True):
            best = np.argmax(np.sum(each.sums**2, axis=1))
            gain = array.model.output_range / 2 / max(np.abs(each.sums[best]).max(), TINY)
            top = max(int(array.info.max_input_code * min(gain, 1)), 1)
            codes = (np.outer([top, -top], each.signs[best])).astype(np.int8)
            self.products.append(
                Product(array.index, codes, other.on.width, transposed=other is edges[1])
            )
            self.expected.append(
                each.sums[best, other.on.lines].ravel() / array.model.input_gain(top)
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

    def note_write(self, checks: Checks, seen: list[Floats]) -> None:
        """Take the check products that followed a write as the mark for later ones."""
        self.reading = np.concatenate(seen)
        self.first_error = checks.error(self.reading)

    def is_intact(self, checks: Checks, seen: list[Floats]) -> bool:
        """Say whether the check products show the tile as it was. A faint mark shows nothing."""
        if self.reading is None:
            return False
        change, length = np.concatenate(seen) - self.reading, np.linalg.norm(self.reading)
        if 2 * checks.noise > MAX_CHANGE * length:
            return False
        decay = abs(change @ self.reading) / length**2
        scatter = math.hypot(2 * MAX_CHANGE * length, 1.5 * checks.noise * math.sqrt(len(change)))
        return bool(decay <= MAX_CHANGE and np.linalg.norm(change) <= scatter)

    def note_update(self, checks: Checks, seen: list[Floats]) -> bool:
        """Take the check products that followed an update; say whether the tile is still good."""
        self.reading = np.concatenate(seen)
        allowed = math.hypot(MAX_ERROR_GROWTH * self.first_error, MAX_CHANGE)
        return checks.error(self.reading) <= min(allowed, max(self.first_error, NOISY_ERROR))
