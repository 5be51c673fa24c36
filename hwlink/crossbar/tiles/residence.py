"""Whether an array still holds a tile, as its check products show."""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.crossbar.checksums import NOISY_ERROR
from hwlink.crossbar.tiles.tile import Tile
from hwlink_base.checks import Floats

MAX_CHANGE = 0.05  # of a check product, since the tile was written or updated
MAX_ERROR_GROWTH = 1.5  # through updates in place, over the error of a fresh write


@dataclass
class Residence:
    """What is known of the tile on an array."""

    place: int
    written_ns: int  # by the ledger's clock, which leaves out the gaps between programs
    reading: Floats | None = None  # of the check products, when the cells last changed
    first_error: float = math.inf
    first_rms: float = 0.0

    def note_write(self, tile: Tile, seen: list[Floats]) -> None:
        """Take the check products that followed a write as the mark for later ones."""
        self.reading = np.concatenate(seen)
        self.first_error, self.first_rms = _error(tile, self.reading), tile.rms

    def is_intact(self, tile: Tile, seen: list[Floats]) -> bool:
        """Say whether the check products show the tile as it was. A faint mark shows nothing."""
        if self.reading is None:
            return False
        change, length = np.concatenate(seen) - self.reading, np.linalg.norm(self.reading)
        noise = tile.array.model.output_noise  # two readings, each the mean of two
        if 2 * noise > MAX_CHANGE * length:
            return False
        decay = abs(change @ self.reading) / length**2
        scatter = math.hypot(2 * MAX_CHANGE * length, 1.5 * noise * math.sqrt(len(change)))
        return bool(decay <= MAX_CHANGE and np.linalg.norm(change) <= scatter)

    def note_update(self, tile: Tile, seen: list[Floats]) -> bool:
        """Take the check products that followed an update; say whether the tile is still good."""
        self.reading = np.concatenate(seen)
        allowed = math.hypot(MAX_ERROR_GROWTH * self.first_error, MAX_CHANGE)
        return _error(tile, self.reading) <= min(allowed, max(self.first_error, NOISY_ERROR))


def _error(tile: Tile, reading: Floats) -> float:
    expected = np.concatenate(tile.expected)
    return float(np.linalg.norm(reading - expected) / np.linalg.norm(expected))
