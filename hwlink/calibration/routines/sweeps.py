"""Sweeps of pulses from each bound toward the other, and the fit of one direction's curves.

A sweep starts at a bound, which has no reset noise, and crosses zero, where the step is defined.
"""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.curve import mean_decay, weight_after
from hwlink.calibration.measurement import Mask
from hwlink.calibration.routines.scale import CellScale
from hwlink.calibration.routines.weights import CellWeights, Corrections
from hwlink_base.checks import Floats

BURSTS_TO_BOUND = 32  # short bursts, so that the steps shrink as they would pulse by pulse
MAX_BURSTS = 80  # the longest sweeps measure only slow cells, for which a long burst is short
NOISE_POINTS = 2  # the first lengths, at which no cell is near the far bound
CLEAR_OF_BOUND = 0.1  # of a cell's range: nearer than this, clipping bends the mean
MAX_POINT_MISFIT = 5.0  # rms, in standard errors
CURVE_ERROR = 0.005  # of a typical bound; no real curve is followed more closely


def burst_of(scale: CellScale, count: int) -> int:
    """Return how many of a sweep's `count` pulses are given in each update."""
    return math.ceil(max(scale.pulses / BURSTS_TO_BOUND, count / MAX_BURSTS))


def sweep(
    corrections: Corrections,
    scale: CellScale,
    direction: int,
    count: int,
    repeats: int,
    *,
    with_scatter: bool,
) -> CellWeights:
    """Drive the cells to the bound behind them, then give `count` pulses in `direction`."""
    tester = corrections.reader.tester
    preparation = [
        *tester.pulses(-direction * scale.saturating_pulses),
        *tester.pulses(direction * count, burst_of(scale, count)),
    ]
    level = scale.reach * min(0.3 + abs(count / scale.pulses - 1), 1)
    return corrections.read(preparation, repeats, level, with_scatter=with_scatter)


def is_clear(sign: int, seen: CellWeights, behind: CellWeights, ahead: CellWeights) -> Mask:
    """Say which cells are still short of the bound ahead, by enough for it to have no effect."""
    return sign * (ahead.mean - seen.mean) > sign * CLEAR_OF_BOUND * (ahead.mean - behind.mean)


@dataclass(frozen=True, eq=False)
class SweepPoints:
    """What was read in one direction."""

    sign: int
    counts: list[int]
    reads: list[CellWeights]
    disturbed: Floats  # how far the pulses that met no column moved each point, in weights
    behind: CellWeights
    ahead: CellWeights
    bound_scatter: Floats | float  # as in CellReader


class CurveFit:
    """One direction's points (lengths x working cells), mirrored so that they rise."""

    def __init__(self, sweeps: SweepPoints, scale: CellScale, moves: Mask) -> None:
        sign, reads, behind = sweeps.sign, sweeps.reads, sweeps.behind
        self.sweeps, self._scale = sweeps, scale
        self._counts = np.array(sweeps.counts, np.float64)[:, None]
        self._start, self.end = sign * behind.mean[moves], sign * sweeps.ahead.mean[moves]
        self._seen = sign * np.array([each.mean[moves] for each in reads])
        self._disturbed = sign * sweeps.disturbed[:, None]
        self._bound_scatter = np.broadcast_to(sweeps.bound_scatter, moves.shape)[moves]
        self._start_variance = behind.variance[moves] + self._bound_scatter / behind.repeats
        self._read_variance = np.array([each.variance[moves] for each in reads])
        self._is_clear = np.array([is_clear(sign, r, behind, sweeps.ahead)[moves] for r in reads])
        self._used = self._is_clear.copy()
        self._used[0] = True
        counts_used = self._used * self._counts
        rise = np.sum(counts_used * (self._seen - self._start), axis=0)
        self.step: Floats = np.maximum(rise / np.sum(counts_used**2, axis=0), 1e-9)
        self.slope = self.step_by_shrink = np.zeros_like(self.step)
        self._weights = self._by_step = self._misfit = np.zeros_like(self._seen)

    def reaches_bound(self) -> Mask:
        """Say which cells are quick enough for the saturating pulses to have found their bound."""
        return self.step * self._scale.saturating_pulses > 1.5 * self.end

    def walk(self, counts: Floats | int | None = None) -> Floats:
        """Return the variance that pulses with a spread of 1 would give each point."""
        travel = self.step * (self._counts if counts is None else counts)
        return self.step * travel * mean_decay(np.maximum(2 * self.slope * travel, -4))

    def shrinking_walk(self) -> Floats:
        """Return `walk` for pulses whose noise shrinks with their step."""
        room = 1 - self.slope * self.curve(self._start, self._counts)
        walk: Floats = self._counts * (self.step * room) ** 2
        return walk

    def kept(self, counts: Floats | int | None = None) -> Floats:
        """Return the share of the variance at the start that each point still has."""
        travel = self.step * (self._counts if counts is None else counts)
        kept: Floats = np.exp(np.minimum(-2 * self.slope * travel, 4))
        return kept

    def curve(self, start: Floats, counts: Floats | int, slope: Floats | None = None) -> Floats:
        """Return where these counts of pulses take the cells from `start`, short of a bound."""
        slope, travel = self.slope if slope is None else slope, self.step * counts
        return weight_after(start, np.minimum(travel, 20 / np.maximum(-slope, 1e-12)), slope)

    def improve(self, shrink: Floats, pulse_spread: float, write_variance: float) -> Floats:
        """Move the steps toward their best fit; return the pull on the shrinkage and its weight."""
        reach = self._scale.reach
        bound = np.maximum(self.end, np.where(self.reaches_bound(), 0.02 * reach, reach))
        self.slope = shrink / bound
        curve = self.curve(self._start, self._counts)
        by_shrink = (
            self.curve(self._start, self._counts, self.slope + 1e-4 / bound) - curve
        ) / 1e-4
        by_step = self._counts * np.maximum(1 - self.slope * curve, 0.01)
        curve += self._disturbed * mean_decay(np.maximum(self.slope * self.step * self._counts, 0))
        own = pulse_spread**2 * self.walk() + write_variance
        own += np.maximum(self._bound_scatter - write_variance, 0) * self.kept()
        variance = self._read_variance + self._start_variance + own / self.sweeps.reads[0].repeats
        weights = self._used / variance
        precision = np.sum(weights * by_step**2, axis=0)
        change = np.sum(weights * by_step * (self._seen - curve), axis=0) / precision
        self.step = np.clip(self.step + change, self.step / 3, 3 * self.step + 1e-7)
        self._misfit = self._seen - curve - change * by_step
        self._weights, self._by_step = weights, by_step
        self.step_by_shrink = np.sum(weights * by_step * by_shrink, axis=0) / precision
        by_shrink -= by_step * self.step_by_shrink
        pulls: Floats = np.sum([weights * by_shrink * self._misfit, weights * by_shrink**2], axis=1)
        return pulls

    def hold_steps(self) -> None:
        """Keep the steps to what the points can show: a quicker cell is at its bound in all."""
        self.step = np.minimum(
            self.step, 3 * np.abs(self.end - self._start) / self._counts[0] + 1e-9
        )

    def single_step(self) -> Floats:
        """Return the move of one pulse at zero. It is a whole step, though the curve is smooth."""
        return self.step * mean_decay(np.maximum(self.slope * self.step, -1))

    def shows_noise(self) -> Mask:
        """Say which cells are still well short of their bound at the points that show the noise."""
        last = self._counts[:NOISE_POINTS][-1]
        due = self.curve(self._start, last)
        short: Mask = due < self.end - 2 * CLEAR_OF_BOUND * (self.end - self._start)
        return short & self.is_clear()

    def step_error(self) -> Floats:
        """Return each step's standard error. That of the start is common to all its points."""
        precision = np.sum(self._weights * self._by_step**2, axis=0)
        by_start = np.sum(self._weights * self._by_step, axis=0) / precision
        error: Floats = np.sqrt(1 / precision + by_start**2 * self._start_variance)
        return error

    def misfit(self) -> Floats:
        """Return the rms distance of each cell's points from its curve, in standard errors."""
        weights = self._weights / (1 + self._weights * (CURVE_ERROR * self._scale.reach) ** 2)
        misfit: Floats = np.sqrt(np.sum(weights * self._misfit**2, axis=0) / self._used.sum(axis=0))
        return misfit

    def is_clear(self) -> Mask:
        """Say which cells have a point short of their bound, without which the step is a guess."""
        clear: Mask = self._is_clear[0]
        return clear

    def follows_curve(self) -> Mask:
        """Say which cells have points short of their bound, and lie on the fitted curve."""
        return self.is_clear() & (self.misfit() < MAX_POINT_MISFIT)
