"""The pulse response: each cell's steps, their shrinkage and its bounds, with honest errors.

The curves are fitted to sweeps between the bounds. They are then tried on a move that they have
not seen, a short one from a reset, and whatever they miss there is added to the errors.
"""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.measurement import (
    Mask,
    Measurement,
    measured,
    pooled,
    true_spread,
    unexplained,
)
from hwlink.calibration.routines.disturb import Disturb
from hwlink.calibration.routines.extremes import Extremes
from hwlink.calibration.routines.pulse_noise import Jitter, pulse_noise
from hwlink.calibration.routines.scale import CellScale
from hwlink.calibration.routines.sweeps import (
    NOISE_POINTS,
    CurveFit,
    SweepPoints,
    burst_of,
    is_clear,
    sweep,
)
from hwlink.calibration.routines.weights import CellWeights, Corrections
from hwlink_base.checks import Floats

# Of the pulses that take a typical cell from zero to its bound. The last are for slow cells.
SWEEP_LENGTHS = (0.25, 0.6, 1.0, 1.5, 2.5, 6.0, 24.0)
MIDWAY_LENGTH = 1.0  # the one that a check repeats
TRIAL_LENGTH = 0.35
MAX_STEP_ERROR = 0.1
MAX_TRIAL_MISS = 5.0  # of one cell, in standard errors
SHRINK_RANGE = -1.0, 1.3  # over 1, because noise keeps a cell a little short of a soft bound
SHRINK_PASSES = 5  # with one shrinkage for all the cells, and as many with each one's own


@dataclass(frozen=True, eq=False)
class SideEffects:
    """What else moves a cell or its reading."""

    disturb: Disturb
    jitter: Jitter
    reset: CellWeights


@dataclass(frozen=True, eq=False)
class FittedCurves:
    """The fitted curves, and the points (up and down x lengths x rows x columns) behind them."""

    steps: tuple[Measurement, ...]  # up and down, as are the next two
    bounds: tuple[Measurement, ...]
    shrinks: tuple[Measurement, ...]
    step_shrink: Measurement
    pulse_spread: Measurement
    write_noise: Measurement
    misfit: float  # by how much the curves miss a move from a reset, relative
    pulses: Floats
    points: Floats
    midway: int  # the index of MIDWAY_LENGTH


@dataclass(frozen=True, eq=False)
class _Shrink:
    """Of the working cells."""

    values: Floats
    own_error: Floats  # of the cell's own reading
    error: Floats  # once that is pooled with the others


def measure_response(
    corrections: Corrections, scale: CellScale, full: Extremes, repeats: int, side: SideEffects
) -> FittedCurves:
    """Sweep, and fit each cell's two steps and their shrinkage."""
    moves = full.moves
    counts = sorted({pulses_of(corrections, scale, length) for length in SWEEP_LENGTHS})
    fits = []
    for sign in (1, -1):
        points = _sweep_points(corrections, scale, full, sign, counts, repeats, side.disturb)
        fits.append(CurveFit(points, scale, moves))
    fitted, spread, write_noise = _fit(fits, moves, side.jitter)

    doubt = np.broadcast_to(corrections.doubt, moves.shape)[moves]
    steps, bounds, shrinks, misfit = [], [], [], 0.0
    for fit, shrink in zip(fits, fitted, strict=True):
        # Points that lie further off their curve than noise explains make every error larger.
        worse = np.maximum(fit.misfit() / 1.5, max(float(np.median(fit.misfit())), 1))
        error = np.hypot(fit.step_error(), fit.step_by_shrink * shrink.error) * worse
        shared, own = _trial(corrections, scale, fit, error, spread, write_noise, side, moves)
        misfit = max(misfit, shared)
        follows = fit.follows_curve() & (own == 0)

        step = fit.single_step()
        own = np.where(fit.is_clear(), own, own + 1)  # with no clear point, the step is a guess
        error = np.hypot(error, np.hypot(own, np.hypot(shared, doubt)) * step)
        steps.append(on_array(moves, step, error, follows & (error < MAX_STEP_ERROR * step)))

        short = _short_of_bound(fit, scale, shrink.values, float(spread.values))
        bounds.append(_bound(corrections, fit, short, moves))

        bound_doubt = shrink.values * short / np.maximum(fit.end, 0.02 * scale.reach)
        error = np.minimum(np.hypot(shrink.own_error * worse, np.hypot(bound_doubt, 2 * shared)), 1)
        values = np.clip(shrink.values, -1, 1)
        shrinks.append(on_array(moves, values, error, follows, float(np.median(values))))

    return FittedCurves(
        tuple(steps),
        tuple(bounds),
        tuple(shrinks),
        _shrink_of_both(*shrinks),
        spread,
        write_noise,
        misfit,
        np.array(counts, np.float64),
        np.array([[each.mean for each in fit.sweeps.reads] for fit in fits]),
        counts.index(pulses_of(corrections, scale, MIDWAY_LENGTH)),
    )


def pulses_of(corrections: Corrections, scale: CellScale, length: float) -> int:
    """Return the pulses that move a typical cell by `length` times its bound."""
    return min(max(round(length * scale.pulses), 1), corrections.reader.tester.most_pulses)


def on_array(
    moves: Mask, values: Floats, error: Floats, passed: Mask, stuck: float = 0.0
) -> Measurement:
    """Put the working cells' figures in their places. The others get `stuck`, and do not pass."""
    all_values, all_errors = np.full(moves.shape, stuck), np.zeros(moves.shape)
    all_passed = np.zeros_like(moves)
    all_values[moves], all_errors[moves], all_passed[moves] = values, error, passed
    return measured(all_values, all_errors, all_passed)


def _sweep_points(
    corrections: Corrections,
    scale: CellScale,
    full: Extremes,
    sign: int,
    counts: list[int],
    repeats: int,
    disturb: Disturb,
) -> SweepPoints:
    """Read the cells after each count of pulses, from the bound behind them."""
    upper, lower = corrections.weights(full.upper), corrections.weights(full.lower)
    behind, ahead = (lower, upper) if sign > 0 else (upper, lower)
    reads: list[CellWeights] = []
    for place, count in enumerate(counts):
        shows_noise = place < NOISE_POINTS
        if shows_noise or is_clear(sign, reads[-1], behind, ahead)[full.moves].any():
            reads.append(sweep(corrections, scale, sign, count, repeats, with_scatter=shows_noise))
        else:  # every cell is at its bound already, and more pulses would only wear it
            reads.append(ahead)
    reader = corrections.reader
    unmatched = np.array([reader.tester.unmatched_pulses(n, burst_of(scale, n)) for n in counts])
    disturbed = unmatched * disturb.of_rows(sign)
    return SweepPoints(sign, counts, reads, disturbed, behind, ahead, reader.bound_scatter)


def _fit(
    fits: list[CurveFit], moves: Mask, jitter: Jitter
) -> tuple[list[_Shrink], Measurement, Measurement]:
    """Fit one shrinkage to all the cells, then let each depart as far as its data warrant."""
    shrink = np.zeros((2, int(moves.sum())))  # up and down x working cells
    error = np.zeros_like(shrink)
    spread, write_noise = pulse_noise(fits, moves, jitter)
    for done in range(2 * SHRINK_PASSES):
        pull, weight = _improve(fits, shrink, spread, write_noise)
        for way in (0, 1):
            if done < SHRINK_PASSES:
                shrink[way] += pull[way].sum() / weight[way].sum()
            else:
                own, variance = shrink[way] + pull[way] / weight[way], 1 / weight[way]
                shrink[way] = pooled(own, variance, weight[way] > 0)
                _, among = true_spread(own, variance, weight[way] > 0)
                error[way] = np.sqrt(among / (1 + among * weight[way]) + 1 / weight[way].sum())
        shrink = np.clip(shrink, *SHRINK_RANGE)
        spread, write_noise = pulse_noise(fits, moves, jitter)
    _improve(fits, shrink, spread, write_noise)
    own_error = np.minimum(weight**-0.5, 1)
    both = [_Shrink(shrink[way], own_error[way], error[way]) for way in (0, 1)]
    return both, spread, write_noise


def _improve(
    fits: list[CurveFit], shrink: Floats, spread: Measurement, write_noise: Measurement
) -> tuple[Floats, Floats]:
    """Move both ways' steps toward their fit; return the pulls on `shrink`, and their weights."""
    most_spread = float(spread.values + spread.uncertainty)
    pull, weight = np.empty_like(shrink), np.empty_like(shrink)
    for way, fit in enumerate(fits):
        pull[way], weight[way] = fit.improve(
            shrink[way], most_spread, float(write_noise.values) ** 2
        )
        fit.hold_steps()
    return pull, weight + 1e-6


def _bound(corrections: Corrections, fit: CurveFit, short: Floats, moves: Mask) -> Measurement:
    """Return the bound ahead, of which the working cells may have been `short`."""
    ahead = fit.sweeps.ahead
    variance = ahead.variance + corrections.reader.bound_scatter / ahead.repeats
    variance[moves] += short**2
    variance += (corrections.doubt * ahead.mean) ** 2
    reached = np.zeros_like(moves)
    reached[moves] = fit.reaches_bound()
    return measured(ahead.mean, np.sqrt(variance), reached)


def _shrink_of_both(up: Measurement, down: Measurement) -> Measurement:
    """Return one figure for both ways: as uncertain as the two differ, or as it had to be cut."""
    mean = np.clip((up.values + down.values) / 2, 0, 1)
    apart = np.maximum(np.abs(up.values - mean), np.abs(down.values - mean))
    error = np.hypot(np.hypot(up.uncertainty, down.uncertainty) / 2, apart / 2)
    return measured(mean, error, up.passed & down.passed)


def _trial(
    corrections: Corrections,
    scale: CellScale,
    fit: CurveFit,
    step_error: Floats,
    spread: Measurement,
    write_noise: Measurement,
    side: SideEffects,
    moves: Mask,
) -> tuple[float, Floats]:
    """Pulse the cells from a reset; return the curves' relative miss, and that of wild cells."""
    tester, sign, reset = corrections.reader.tester, fit.sweeps.sign, side.reset
    count, repeats = pulses_of(corrections, scale, TRIAL_LENGTH), fit.sweeps.reads[0].repeats
    burst = 2 * burst_of(scale, count) + 1  # unlike the sweeps', in case that matters
    level = TRIAL_LENGTH * scale.reach + abs(float(reset.mean[moves].mean()))
    seen = corrections.read(tester.pulses(sign * count, burst), repeats, level)

    start = sign * reset.mean[moves]
    due = fit.curve(start, count)
    travel = np.maximum(due - start, 1e-9)
    due += sign * side.disturb.of_rows(sign) * tester.unmatched_pulses(count, burst)
    at_reset, written = max(float(reset.scatter[moves].mean()), 0), float(write_noise.values) ** 2
    own = float(spread.values) ** 2 * fit.walk(count) + written
    own += max(at_reset - written, 0) * fit.kept(count)
    variance = seen.variance[moves] + own / repeats
    variance += (reset.variance[moves] + at_reset / reset.repeats) * fit.kept(count)
    variance = variance / travel**2 + (step_error / fit.step) ** 2
    misses = (sign * seen.mean[moves] - due) / travel
    used = fit.is_clear() & (due + 2 * np.sqrt(own) < fit.end - 0.1 * travel)

    # A few wild cells fail by themselves, and do not count against the rest.
    typical = float(np.median(np.abs(misses[used]))) / 0.675 if used.any() else 0
    is_wild = used & (np.abs(misses) > MAX_TRIAL_MISS * np.maximum(np.sqrt(variance), typical))
    used &= ~is_wild
    # A reset that pulses a cell until it reads 0 leaves it off by its write noise, unseen.
    hidden = math.sqrt(max(written / 2 - at_reset, 0) * 2) / float(np.median(travel))
    shared = max(unexplained(misses[used], variance[used]) - hidden, 0)
    return shared, np.where(is_wild, np.abs(misses), 0)


def _short_of_bound(fit: CurveFit, scale: CellScale, shrink: Floats, pulse_spread: float) -> Floats:
    """Return how far short of its bound a cell may have been, after the saturating pulses."""
    on_its_way = np.maximum(fit.curve(np.zeros_like(fit.step), scale.saturating_pulses), 0)
    left = np.where(shrink > 0.5, np.maximum(fit.end - on_its_way, 0), 0)
    # Near a soft bound the steps are too small to hold a cell there against the pulses' noise.
    noise = pulse_spread**2 * fit.step
    pressed = noise / (2 * np.maximum(1 - shrink, 1e-6))
    free = np.sqrt(noise / (2 * np.maximum(fit.slope, 1e-6)))
    unfound = np.where(fit.reaches_bound(), 0, np.maximum(scale.reach - fit.end, 0.1 * scale.reach))
    short: Floats = np.where(shrink > 0.7, free, np.minimum(pressed, free)) + left + unfound
    return short
