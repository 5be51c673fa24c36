"""The emulator's cell without its noise: where given pulses take it."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.curve import weight_after
from hwlink_base.checks import Floats

_MAX_EXPONENT = 50.0  # far past the bound, a growing step would overflow


@dataclass(frozen=True)
class Ramp:
    """Readings between which the direction stays the same, and the pulses up to each."""

    sign: int
    rows: slice
    counts: Floats


def ramps_of(pulses: Floats, cuts: tuple[int, ...] = ()) -> list[Ramp]:
    """Cut a trace where its direction changes, and before each reading in `cuts`."""
    pulsed = np.flatnonzero(pulses)
    changes = pulsed[np.flatnonzero(np.diff(np.sign(pulses[pulsed]))) + 1]
    edges = sorted({0, *changes.tolist(), *cuts, len(pulses)})
    return [
        Ramp(-1 if pulses[a:b].sum() < 0 else 1, slice(a, b), np.cumsum(np.abs(pulses[a:b])))
        for a, b in itertools.pairwise(edges)
    ]


@dataclass(frozen=True)
class Cell:
    """A cell whose bounds are -1 and 1. Its steps are those at 0."""

    up_step: float
    down_step: float
    up_shrink: float
    down_shrink: float

    def toward(self, sign: int) -> tuple[float, float]:
        """Return the step and the shrink of one direction."""
        return (self.up_step, self.up_shrink) if sign > 0 else (self.down_step, self.down_shrink)

    def weights(self, ramps: list[Ramp], starts: Mapping[int, float]) -> Floats:
        """Return the weight at each reading. `starts` sets it at the first, and at any other."""
        weights, weight = np.empty(ramps[-1].rows.stop), 0.0
        for ramp in ramps:
            counts = ramp.counts
            if ramp.rows.start in starts:
                weight, counts = starts[ramp.rows.start], counts - counts[0]
            step, shrink = self.toward(ramp.sign)
            # Each pulse leaves 1 - step x shrink of the room; this rate does so exactly.
            rate = -math.log1p(-min(step * shrink, 0.999)) / shrink if abs(shrink) > 1e-9 else step
            travel = np.minimum(rate * counts, _MAX_EXPONENT / max(-shrink, 1e-9))
            rising = weight_after(max(ramp.sign * weight, -1), travel, shrink)
            weights[ramp.rows] = ramp.sign * np.minimum(rising, 1)
            weight = weights[ramp.rows.stop - 1]
        return weights
