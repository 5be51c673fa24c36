"""Each cell's leak time constant and resting level, from what a wait leaves of a full cell."""

import math
from dataclasses import dataclass

import numpy as np

from firmware_protocol.program import Wait
from hwlink.calibration.measurement import (
    Measurement,
    measured,
    pooled,
    significant,
    true_spread,
    unexplained,
)
from hwlink.calibration.routines.extremes import Extremes
from hwlink.calibration.routines.reading import Reader, Swing
from hwlink.calibration.routines.scale import SIGNIFICANT, Scale
from hwlink_base.checks import Floats

SHORT_WAIT = 1 / 6  # of the long one, for cells that have emptied by then
MIN_LOSS = 0.002  # less than this, in the longest wait, is no leak
MIN_READS_HELD = 10  # a cell passes if its time constant is as long as this many readouts
_MAX_TRIES = 10


@dataclass(frozen=True, eq=False)
class Leak:
    """How the cells leak."""

    time_s: Measurement  # infinity where no loss shows
    level: Floats  # toward which they do, as the ADC shows it
    level_variance: Floats  # infinity where no loss shows
    misfit: float  # how far the rates of a short and of a long wait differ, relative

    def levels(self, gain: Floats, doubt: Floats | float) -> Measurement:
        """Return the resting levels in weights; all 0 if the cells leak toward 0."""
        known = np.isfinite(self.level_variance)
        own, variance = self.level / gain, self.level_variance / gain**2
        if not known.any():
            return measured(own, math.inf, False)
        finite = np.where(known, variance, 1)
        mean = true_spread(own, finite, known)[0]
        # The wires and the ADC's curve are undone only so well, in reads of other levels.
        error = math.hypot(np.sum(1 / variance) ** -0.5, 0.001, float(np.mean(doubt)) / 4)
        is_seen = (
            significant(mean, error).values or unexplained(own[known], variance[known]) > error
        )
        level = pooled(own, finite, known) if is_seen else np.zeros_like(own)
        return measured(level, np.sqrt(variance + error**2 + (self.misfit * level) ** 2), known)


def swing_after(reader: Reader, scale: Scale, wait_s: float, repeats: int) -> Swing:
    """Return what is left of the cells' swing after a wait."""
    wait = [Wait(round(wait_s * 1e9))]
    return reader.swing(scale.saturating_pulses, repeats, scale.reach, wait)


def measure_leak(
    reader: Reader, scale: Scale, full: Extremes, repeats: int, max_wait_s: float
) -> Leak:
    """Wait for about one time constant, and for a sixth of that, but never over `max_wait_s`."""
    moves, start, start_variance = (
        full.moves,
        np.where(full.moves, full.swing.half, 1),
        full.swing.variance,
    )
    wait_s = min(reader.tester.info.leak_time_s, max_wait_s) / 2
    for _ in range(_MAX_TRIES):
        left = swing_after(reader, scale, wait_s, 1)
        kept = float(np.median((left.half / start)[moves]))
        typical_s = wait_s / -math.log(min(max(kept, 0.001), 0.999))
        if kept > 0.1 and (kept < 0.8 or wait_s == max_wait_s):
            break
        wait_s = min(0.7 * typical_s, max_wait_s)
    loss, variance = (start - left.half)[moves], (left.variance + start_variance)[moves]
    shared = loss
    if reader.tester.edition.measures_chip:  # one cell that empties is not a leak of them all
        shared = np.minimum(
            loss, np.maximum(SIGNIFICANT * np.sqrt(variance), 10 * MIN_LOSS * start[moves])
        )
    all_leak = shared.sum() > max(5 * math.sqrt(variance.sum()), MIN_LOSS * start[moves].sum())
    never = np.full(moves.shape, math.inf)
    if not all_leak and not np.any(loss > SIGNIFICANT * np.sqrt(variance)):
        return Leak(measured(never, 0, moves), np.zeros(moves.shape), never, 0.0)

    long_s = min(typical_s, max_wait_s)
    rates, weights = [], []
    for wait_s in (SHORT_WAIT * long_s, long_s):
        left = swing_after(reader, scale, wait_s, repeats)
        floor = 2 * np.sqrt(left.variance)
        is_telling = (left.half > 4 * np.sqrt(left.variance)) | (wait_s < long_s)
        half = np.maximum(left.half, floor)
        rates.append(np.log(start / half) / wait_s)
        weights.append(
            is_telling * wait_s**2 / (left.variance / half**2 + start_variance / start**2)
        )
    precision = weights[0] + weights[1]
    rate, error = (weights[0] * rates[0] + weights[1] * rates[1]) / precision, precision**-0.5
    leaks = moves & (rate > (0 if all_leak else SIGNIFICANT * error))
    time_s = np.divide(1, rate, out=never.copy(), where=leaks)
    holds = time_s > MIN_READS_HELD * full.upper.duration_s

    misfit, both = 0.0, leaks & (weights[1] > 0) & (rate > 4 * error)
    if reader.tester.edition.measures_chip:  # a leak that is not exponential has no one rate
        variance = (1 / weights[0][both] + 1 / weights[1][both]) / rate[both] ** 2
        misfit = unexplained((rates[0] - rates[1])[both] / rate[both], variance)
    error = np.where(leaks, time_s, 0) ** 2 * np.hypot(error, misfit * rate)

    # Halfway between a cell pulsed up and one pulsed down, there is only the move toward its rest.
    lost = np.where(leaks & (rate > 4 * precision**-0.5), -np.expm1(-np.abs(rate) * long_s), 0)
    moved = left.middle - full.swing.middle * (1 - lost)
    level = np.divide(moved, lost, out=np.zeros(moves.shape), where=lost > 0)
    level_variance = np.divide(
        left.variance + start_variance, lost**2, out=never.copy(), where=lost > 0
    )
    return Leak(measured(time_s, error, moves & holds), level, level_variance, misfit)
