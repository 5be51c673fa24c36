"""The pulse response: every cell is swept from each bound toward the other, and its curve fitted.

A sweep starts at a bound, which has no reset noise, and crosses zero, where the step is defined.
"""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.curve import mean_decay, weight_after
from hwlink.calibration.measurement import Mask, Measurement, measured, pooled
from hwlink.calibration.routines.scale import Scale
from hwlink.calibration.routines.weights import Corrections, Weights
from hwlink_base.checks import Floats

# Of the pulses that take a typical cell from zero to its bound. The last are for slow cells.
SWEEP_LENGTHS = (0.25, 0.6, 1.0, 1.5, 2.5, 6.0, 24.0)
BURSTS_TO_BOUND = 32  # short bursts, so that the steps shrink as they would pulse by pulse
MIDWAY_LENGTH = 1.0  # the one that a check repeats
MAX_BURSTS = 80  # the longest sweeps measure only slow cells, for which a long burst is short
NOISE_POINTS = 2  # the first lengths, at which no cell is near the far bound
CLEAR_OF_BOUND = 0.1  # of a cell's range: nearer than this, clipping bends the mean
MAX_STEP_ERROR = 0.1
MAX_MISFIT = 5.0  # rms, in standard errors
MODEL_ERROR = 0.005  # of a typical bound; no real curve is followed more closely
_PASSES = 5


@dataclass(frozen=True, eq=False)
class Response:
    """The fitted curves, and the points (up and down x lengths x rows x columns) behind them."""

    up_step: Measurement
    down_step: Measurement
    upper_bound: Measurement
    lower_bound: Measurement
    step_shrink: Measurement
    pulse_spread: Measurement
    pulses: Floats
    points: Floats
    midway: int  # the index of MIDWAY_LENGTH


def sweep(
    corrections: Corrections, scale: Scale, direction: int, count: int, repeats: int
) -> Weights:
    """Drive the cells to the bound behind them, then give `count` pulses in `direction`."""
    tester = corrections.reader.tester
    burst = math.ceil(max(scale.pulses / BURSTS_TO_BOUND, count / MAX_BURSTS))
    preparation = [
        *tester.pulses(-direction * scale.saturating_pulses),
        *tester.pulses(direction * count, burst),
    ]
    level = scale.reach * min(0.3 + abs(count / scale.pulses - 1), 1)
    return corrections.weights(corrections.reader.read(preparation, repeats, level))


def measure_response(
    corrections: Corrections,
    scale: Scale,
    upper: Weights,
    lower: Weights,
    moves: Mask,
    repeats: int,
) -> Response:
    """Sweep, and fit each cell's two steps and its shrinkage."""
    most = corrections.reader.tester.most_pulses
    count_of = {each: min(max(round(each * scale.pulses), 1), most) for each in SWEEP_LENGTHS}
    counts = sorted(set(count_of.values()))
    sweeps = [
        _Sweep(
            scale,
            [sweep(corrections, scale, sign, count, repeats) for count in counts],
            counts,
            sign,
            behind,
            ahead,
            moves,
            repeats,
        )
        for sign, behind, ahead in ((1, lower, upper), (-1, upper, lower))
    ]
    shrink, shrink_error, spread = _fit(sweeps, int(moves.sum()))

    def on_array(values: Floats | Mask, elsewhere: float) -> Floats:
        whole = np.full(moves.shape, elsewhere, np.float64)
        whole[moves] = values
        return whole

    def result(values: Floats, error: Floats, sound: Mask, stuck: float) -> Measurement:
        return measured(on_array(values, stuck), on_array(error, 0), on_array(sound, 0) > 0)

    steps, bounds = [], []
    for each, ahead in zip(sweeps, (upper, lower), strict=True):
        error = each.step_error()
        is_sound = each.follows_curve() & (error < MAX_STEP_ERROR * each.step)
        steps.append(result(each.step, error, is_sound, 0))
        reached = on_array(each.reaches_bound(), 0) > 0
        bounds.append(measured(ahead.mean, np.sqrt(ahead.variance), reached))
    fits = sweeps[0].follows_curve() & sweeps[1].follows_curve()
    points = np.array([each.points for each in sweeps])
    return Response(
        steps[0],
        steps[1],
        bounds[0],
        bounds[1],
        result(shrink, shrink_error, fits, float(np.median(shrink))),
        spread,
        np.array(counts, np.float64),
        points,
        counts.index(count_of[MIDWAY_LENGTH]),
    )


class _Sweep:
    """One direction's points (lengths x working cells), mirrored so that they rise."""

    def __init__(
        self,
        scale: Scale,
        reads: list[Weights],
        counts: list[int],
        sign: int,
        behind: Weights,
        ahead: Weights,
        moves: Mask,
        repeats: int,
    ) -> None:
        self.points = np.array([each.mean for each in reads])
        self.scatter = np.array([each.scatter for each in reads[:NOISE_POINTS]])
        self._scale, self._repeats = scale, repeats
        self._counts = np.array(counts, np.float64)[:, None]
        self._start, self._end = sign * behind.mean[moves], sign * ahead.mean[moves]
        self._seen = sign * self.points[:, moves]
        self._start_scatter = max(float(behind.scatter[moves].mean()), 0)
        self._start_variance = behind.variance[moves]
        self._read_variance = np.array([each.variance[moves] for each in reads])
        self._is_clear = self._seen < self._end - CLEAR_OF_BOUND * (self._end - self._start)
        self._used = self._is_clear.copy()
        self._used[0] = True
        counts_used = self._used * self._counts
        rise = np.sum(counts_used * (self._seen - self._start), axis=0)
        self.step: Floats = np.maximum(rise / np.sum(counts_used**2, axis=0), 1e-9)
        self._slope = np.zeros_like(self.step)
        self._weights = self._by_step = self._misfit = np.zeros_like(self._seen)

    def reaches_bound(self) -> Mask:
        """Say which cells are quick enough for the saturating pulses to have found their bound."""
        return self.step * self._scale.saturating_pulses > 1.5 * self._end

    def walk(self) -> Floats:
        """Return the variance that pulses with a spread of 1 would give each point."""
        travel = self.step * self._counts
        return self.step * travel * mean_decay(2 * self._slope * travel)

    def inherited(self) -> Floats:
        """Return the variance that each point has from its start: a soft bound is not exact."""
        kept: Floats = np.exp(-2 * self._slope * self.step * self._counts)
        return self._start_scatter * kept

    def improve(self, shrink: Floats, pulse_spread: float) -> tuple[Floats, Floats]:
        """Move the steps toward their best fit; return the pull on the shrinkage and its weight."""
        reach = self._scale.reach
        bound = np.maximum(self._end, np.where(self.reaches_bound(), 0.02 * reach, reach))
        self._slope = shrink / bound
        travel = self.step * self._counts
        curve = weight_after(self._start, travel, self._slope)
        by_shrink = (weight_after(self._start, travel, self._slope + 1e-4 / bound) - curve) / 1e-4
        by_step = self._counts * np.maximum(1 - self._slope * curve, 0.01)
        variance = self._read_variance + self._start_variance
        weights = self._used / (variance + pulse_spread**2 * self.walk() / self._repeats)
        precision = np.sum(weights * by_step**2, axis=0)
        change = np.sum(weights * by_step * (self._seen - curve), axis=0) / precision
        self.step = np.clip(self.step + change, self.step / 3, 3 * self.step + 1e-7)
        self._misfit = self._seen - curve - change * by_step
        self._weights, self._by_step = weights, by_step
        by_shrink -= by_step * np.sum(weights * by_step * by_shrink, axis=0) / precision
        pull = np.sum(weights * by_shrink * self._misfit, axis=0)
        return pull, np.sum(weights * by_shrink**2, axis=0)

    def step_error(self) -> Floats:
        """Return each step's standard error. That of the start is common to all its points."""
        precision = np.sum(self._weights * self._by_step**2, axis=0)
        by_start = np.sum(self._weights * self._by_step, axis=0) / precision
        error: Floats = np.sqrt(1 / precision + by_start**2 * self._start_variance)
        return error

    def follows_curve(self) -> Mask:
        """Say which cells have points short of their bound, and lie on the fitted curve."""
        weights = self._weights / (1 + self._weights * (MODEL_ERROR * self._scale.reach) ** 2)
        misfit = np.sum(weights * self._misfit**2, axis=0) / self._used.sum(axis=0)
        follows: Mask = self._is_clear[0] & (misfit < MAX_MISFIT**2)
        return follows


def _fit(sweeps: list[_Sweep], cells: int) -> tuple[Floats, Floats, Measurement]:
    """Fit one shrinkage to all the cells, then let each depart as far as its data warrant."""
    shrink, spread = np.zeros(cells), _pulse_spread(sweeps)
    for done in range(2 * _PASSES):
        pull, weight = np.sum([each.improve(shrink, float(spread.values)) for each in sweeps], 0)
        weight += 1e-6
        if done < _PASSES:
            shrink = shrink + pull.sum() / weight.sum()
        else:
            shrink = pooled(shrink + pull / weight, 1 / weight, weight > 0)
        shrink, spread = np.clip(shrink, 0, 1), _pulse_spread(sweeps)
    for each in sweeps:
        each.improve(shrink, float(spread.values))
    return shrink, np.minimum(weight**-0.5, 1), spread


def _pulse_spread(sweeps: list[_Sweep]) -> Measurement:
    """Compare the scatter between repeats with what the pulses' own spread would cause."""
    scatter = np.array([each.scatter for each in sweeps])
    walk = sum(float(each.walk()[:NOISE_POINTS].sum()) for each in sweeps)
    inherited = sum(float(each.inherited()[:NOISE_POINTS].sum()) for each in sweeps)
    square = max((float(scatter.sum()) - inherited) / walk, 0)
    error = math.sqrt(square + float(np.std(scatter)) * math.sqrt(scatter.size) / walk)
    error -= math.sqrt(square)
    return measured(math.sqrt(square), error, error < 0.1)
