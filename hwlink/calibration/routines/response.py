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
from hwlink.calibration.routines.scale import Scale
from hwlink.calibration.routines.sweeps import (
    NOISE_POINTS,
    CurveFit,
    Sweeps,
    burst_of,
    is_clear,
    sweep,
)
from hwlink.calibration.routines.weights import Corrections, Weights
from hwlink_base.checks import Floats

# Of the pulses that take a typical cell from zero to its bound. The last are for slow cells.
SWEEP_LENGTHS = (0.25, 0.6, 1.0, 1.5, 2.5, 6.0, 24.0)
MIDWAY_LENGTH = 1.0  # the one that a check repeats
TRIAL_LENGTH = 0.35
MAX_STEP_ERROR = 0.1
MAX_TRIAL_MISS = 5.0  # of one cell, in standard errors
SHRINK_RANGE = -1.0, 1.3  # over 1, because noise keeps a cell a little short of a soft bound
_PASSES = 5


@dataclass(frozen=True, eq=False)
class SideEffects:
    """What else moves a cell or its reading. Without these, the plain curve is taken on trust."""

    disturb: Disturb
    jitter: Jitter
    reset: Weights


@dataclass(frozen=True, eq=False)
class Response:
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
    corrections: Corrections, scale: Scale, full: Extremes, repeats: int, side: SideEffects | None
) -> Response:
    """Sweep, and fit each cell's two steps and their shrinkage."""
    reader, moves = corrections.reader, full.moves
    count_of = {each: _count(corrections, scale, each) for each in SWEEP_LENGTHS}
    counts = sorted(set(count_of.values()))
    unmatched = np.array([reader.tester.unmatched_pulses(n, burst_of(scale, n)) for n in counts])
    upper, lower = corrections.weights(full.upper), corrections.weights(full.lower)
    fits = []
    for sign, behind, ahead in ((1, lower, upper), (-1, upper, lower)):
        reads: list[Weights] = []
        for place, count in enumerate(counts):
            is_needed = (
                place < NOISE_POINTS or is_clear(sign, reads[-1], behind, ahead)[moves].any()
            )
            if is_needed or not side:
                scatter = place < NOISE_POINTS
                reads.append(sweep(corrections, scale, sign, count, repeats, with_scatter=scatter))
            else:  # every cell is at its bound already, and more pulses would only wear it
                reads.append(ahead)
        disturbed = unmatched * (side.disturb.of_rows(sign) if side else 0.0)
        sweeps = Sweeps(sign, counts, reads, disturbed, behind, ahead, reader.bound_scatter)
        fits.append(CurveFit(sweeps, scale, moves))
    shrinks, spread, write_noise = _fit(fits, moves, side)

    def result(values: Floats, error: Floats, sound: Mask, stuck: float) -> Measurement:
        whole = np.zeros((3, *moves.shape))
        whole[0], whole[:, moves] = stuck, [values, error, sound]
        return measured(*whole)

    doubt = np.broadcast_to(corrections.doubt, moves.shape)[moves]
    steps, bounds, shrinkages, misfit = [], [], [], 0.0
    for fit, shrink in zip(fits, shrinks, strict=True):
        step, error, follows = fit.step, fit.step_error(), fit.follows_curve()
        ahead, short = fit.sweeps.ahead, np.zeros(moves.shape)
        shrink_error = shrink.own_error
        if side:
            error = np.hypot(error, fit.step_by_shrink * shrink.error)
            worse = np.maximum(fit.misfit() / 1.5, max(float(np.median(fit.misfit())), 1))
            error, shrink_error = error * worse, shrink_error * worse
            shared, own = _trial(corrections, scale, fit, error, spread, write_noise, side, moves)
            step = fit.single_step()
            error = np.hypot(error, np.hypot(own + ~fit.is_clear(), np.hypot(shared, doubt)) * step)
            follows, misfit = follows & (own == 0), max(misfit, shared)
            short[moves] = _short_of_bound(fit, scale, shrink.values, float(spread.values))
            bound_doubt = shrink.values * short[moves] / np.maximum(fit.end, 0.02 * scale.reach)
            shrink_error = np.minimum(np.hypot(shrink_error, np.hypot(bound_doubt, 2 * shared)), 1)
        steps.append(result(step, error, follows & (error < MAX_STEP_ERROR * step), 0))
        reached = result(fit.end, error, fit.reaches_bound(), 0).passed
        variance = ahead.variance + reader.bound_scatter / ahead.repeats + short**2
        variance += (corrections.doubt * ahead.mean) ** 2
        bounds.append(measured(ahead.mean, np.sqrt(variance), reached))
        values = np.clip(shrink.values, -1, 1)
        shrinkages.append(result(values, shrink_error, follows, float(np.median(values))))

    up, down = shrinkages
    mean = np.clip((up.values + down.values) / 2, 0, 1)
    # One figure for both ways is as uncertain as the two differ, or as it had to be cut.
    apart = np.maximum(np.abs(up.values - mean), np.abs(down.values - mean))
    error = np.hypot(np.hypot(up.uncertainty, down.uncertainty) / 2, apart / 2)
    return Response(
        tuple(steps),
        tuple(bounds),
        (up, down),
        measured(mean, error if side else up.uncertainty, up.passed & down.passed),
        spread,
        write_noise,
        misfit,
        np.array(counts, np.float64),
        np.array([[each.mean for each in fit.sweeps.reads] for fit in fits]),
        counts.index(count_of[MIDWAY_LENGTH]),
    )


def _count(corrections: Corrections, scale: Scale, length: float) -> int:
    return min(max(round(length * scale.pulses), 1), corrections.reader.tester.most_pulses)


def _fit(
    fits: list[CurveFit], moves: Mask, side: SideEffects | None
) -> tuple[list[_Shrink], Measurement, Measurement]:
    """Fit one shrinkage to all the cells, then let each depart as far as its data warrant."""
    shrink, (low, high) = np.zeros((2, int(moves.sum()))), SHRINK_RANGE if side else (0, 1)
    spread, write_noise = pulse_noise(fits, moves, side.jitter if side else None)

    def improve() -> Floats:
        noise = (
            float(spread.values + (spread.uncertainty if side else 0)),
            float(write_noise.values) ** 2,
        )
        pulls = np.array([fit.improve(own, *noise) for fit, own in zip(fits, shrink, strict=True)])
        for fit in fits if side else ():
            fit.hold_steps()
        return pulls if side else np.array([pulls.sum(axis=0)] * 2)

    error = np.zeros_like(shrink)
    for done in range(2 * _PASSES):
        pull, weight = improve().swapaxes(0, 1)
        weight = weight + 1e-6
        for way in (0, 1):
            if done < _PASSES:
                shrink[way] += pull[way].sum() / weight[way].sum()
                continue
            own = shrink[way] + pull[way] / weight[way], 1 / weight[way], weight[way] > 0
            shrink[way], among = pooled(*own), true_spread(*own)[1]
            error[way] = np.sqrt(among / (1 + among * weight[way]) + 1 / weight[way].sum())
        shrink = np.clip(shrink, low, high)
        spread, write_noise = pulse_noise(fits, moves, side.jitter if side else None)
    improve()
    own_error = np.minimum(weight**-0.5, 1)
    return (
        [_Shrink(*each) for each in zip(shrink, own_error, error, strict=True)],
        spread,
        write_noise,
    )


def _trial(
    corrections: Corrections,
    scale: Scale,
    fit: CurveFit,
    step_error: Floats,
    spread: Measurement,
    write_noise: Measurement,
    side: SideEffects,
    moves: Mask,
) -> tuple[float, Floats]:
    """Pulse the cells from a reset; return the curves' relative miss, and that of wild cells."""
    tester, sign, reset = corrections.reader.tester, fit.sweeps.sign, side.reset
    count, repeats = _count(corrections, scale, TRIAL_LENGTH), fit.sweeps.reads[0].repeats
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
    return max(unexplained(misses[used], variance[used]) - hidden, 0), np.abs(misses) * is_wild


def _short_of_bound(fit: CurveFit, scale: Scale, shrink: Floats, pulse_spread: float) -> Floats:
    """Return how far short of its bound a cell may have been, after the saturating pulses."""
    on_its_way = np.maximum(fit.curve(np.zeros_like(fit.step), scale.saturating_pulses), 0)
    left = np.maximum(fit.end - on_its_way, 0) * (shrink > 0.5)
    # Near a soft bound the steps are too small to hold a cell there against the pulses' noise.
    noise = pulse_spread**2 * fit.step
    pressed = noise / (2 * np.maximum(1 - shrink, 1e-6))
    free = np.sqrt(noise / (2 * np.maximum(fit.slope, 1e-6)))
    unfound = np.maximum(scale.reach - fit.end, 0.1 * scale.reach) * ~fit.reaches_bound()
    short: Floats = np.where(shrink > 0.7, free, np.minimum(pressed, free)) + left + unfound
    return short
