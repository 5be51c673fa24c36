"""From a tile's weights to pulses, by the response that a probe found."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from firmware_protocol.operands import Operand, Packed
from hwlink.crossbar.array import Array
from hwlink.crossbar.model import Indices, Pair
from hwlink.crossbar.writing import NIBBLE, SLOTS
from hwlink_base.checks import Floats

KNOTS = 33
TABLE_STEPS = 2048  # far finer than a pulse, and four times as fast as interpolating
MAX_ROUNDING = 0.15  # of the cells' error, from one operand in place of two
MAX_COARSE_ROUNDING = 0.2
WEAK_CELLS = 2  # times a typical cell's pulses; still weaker cells fall short


@dataclass(frozen=True, eq=False)
class Response:
    """How tiles are written on one array's `usable` lines.

    A drive is a count of pulses times the typical step. If `per_cell`, it is the weight for which
    a calibration is asked instead. `weights` is what evenly spaced drives up to `top` leave.
    """

    array: Array
    usable: Pair[Indices]
    top: float
    weights: Floats
    per_cell: bool
    polarities: tuple[int, ...] = (1,)  # with (1, -1), the tile's negative is read and subtracted
    error: float = 0.0  # relative, of the trial tile's products

    @property
    def peak(self) -> float:
        """A tile's largest weight."""
        return float(self.weights[-1])

    @property
    def step(self) -> float:
        """What one pulse does to a typical cell near zero."""
        return self.array.model.step * float(self.weights[1]) * (KNOTS - 1) / self.top

    def drives(self, weights: Floats) -> Floats:
        """Return the drives that leave `weights`, which count as no larger than the peak."""
        places = weights * (TABLE_STEPS / self.peak)
        places += TABLE_STEPS + 0.5
        return self._drive_table.take(places.astype(np.intp), mode="clip")

    @cached_property
    def _drive_table(self) -> Floats:
        sizes = np.interp(np.linspace(0, self.peak, TABLE_STEPS + 1), self.weights, knots(self.top))
        return np.concatenate([-sizes[:0:-1], sizes])

    def left_by(self, drives: Floats) -> Floats:
        """Return the weights that `drives` leave. Rounding may have taken them past the top."""
        sizes, slope = np.abs(drives), (self.peak - self.weights[-2]) * (KNOTS - 1) / self.top
        within = np.interp(sizes, knots(self.top), self.weights)
        left: Floats = np.copysign(within + slope * np.maximum(sizes - self.top, 0), drives)
        return left


@lru_cache(maxsize=64)
def knots(top: float) -> Floats:
    """Return the drives at which a response is kept."""
    return np.linspace(0, top, KNOTS)


class Pulses:
    """Counts of pulses, as two operands that are each run in half of an even number of rounds.

    The two are one object wherever the rounding allows, so that it is uploaded once.
    """

    def __init__(self, counts: Floats, most: float, error: float, with_coarse: bool) -> None:
        peak = min(float(np.abs(counts).max()), most)
        self.rounds = 2 * max(math.ceil(peak / (2 * SLOTS) - 1e-6), 1)
        each = np.clip(counts / self.rounds, -SLOTS, SLOTS)
        rms = math.sqrt(np.vdot(each, each) / each.size)
        if math.sqrt(1 / 12) <= MAX_ROUNDING * error * rms:
            first = second = np.rint(each).astype(np.int8)
        else:
            both = np.rint(2 * each).astype(np.int8)
            first = both >> 1
            second = both - first
        self.fine = first, second
        self.coarse: Pair[Operand] = self.fine
        if with_coarse and rms:
            multipliers = np.maximum(np.ceil(np.abs(each).max(axis=1) / NIBBLE), 1)[:, None]
            values = np.rint(each / multipliers)
            missed = each - values * multipliers
            if np.vdot(missed, missed) <= (MAX_COARSE_ROUNDING * rms) ** 2 * each.size:
                packed = Packed.nibbles(multipliers[:, 0].astype(np.uint8), values.astype(np.int8))
                self.coarse = packed, packed

    def counts(self) -> Floats:
        """Return the counts as they are sent."""
        return np.add(*self.fine, dtype=np.float64) * (self.rounds // 2)
