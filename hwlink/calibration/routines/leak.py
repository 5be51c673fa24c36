"""Each cell's leak time constant and resting level, from what a wait leaves of a full cell."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware_protocol.program import Wait
from hwlink.calibration.measurement import (
    BEYOND_CHANCE,
    SURE,
    Measurement,
    measured,
    pooled,
    significant,
    true_spread,
    unexplained,
)
from hwlink.calibration.routines.extremes import Extremes
from hwlink.calibration.routines.reading import CellReader, Swing
from hwlink.calibration.routines.scale import CellScale
from hwlink_base.checks import Floats

SHORT_WAIT = 1 / 6  # of the long one, for cells that have emptied by then
MIN_LEAK = 0.002  # less than this, in the longest wait, is no leak
MIN_READS_HELD = 10  # a cell passes if its time constant is as long as this many readouts
_MAX_WAITS_TRIED = 10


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


def swing_after(reader: CellReader, scale: CellScale, wait_s: float, repeats: int) -> Swing:
    """Return what is left of the cells' swing after a wait."""
    wait = [Wait(round(wait_s * 1e9))]
    return reader.swing(scale.saturating_pulses, repeats, scale.reach, wait)


def measure_leak(
    reader: CellReader, scale: CellScale, full: Extremes, repeats: int, max_wait_s: float
) -> Leak:
    """Find out whether the cells leak and roughly how fast, and then time each one."""
    start, loss, variance, long_s = trial_leak(reader, scale, full, max_wait_s)
    least_seen = BEYOND_CHANCE * np.sqrt(variance)
    # One cell that empties is not a leak of them all.
    shared = np.minimum(loss, np.maximum(least_seen, 10 * MIN_LEAK * start))
    all_leak = shared.sum() > max(5 * math.sqrt(variance.sum()), MIN_LEAK * start.sum())
    if not all_leak and not np.any(loss > least_seen):
        return no_leak(full)
    rates = LeakRates(reader, scale, full, repeats, long_s, bool(all_leak))
    return rates.leak(rates.misfit())


def no_leak(full: Extremes) -> Leak:
    """Return the leak of cells that have shown none."""
    never = np.full(full.moves.shape, math.inf)
    return Leak(measured(never, 0, full.moves), np.zeros(full.moves.shape), never, 0.0)


class TrialLeak(NamedTuple):
    """What one wait took of the working cells' swings."""

    start: Floats
    loss: Floats
    variance: Floats  # of the loss
    long_s: float  # the wait for timing each cell: about a time constant, if that is allowed


def trial_leak(
    reader: CellReader, scale: CellScale, full: Extremes, max_wait_s: float
) -> TrialLeak:
    """Look for a wait that takes a fair share, and return what it took."""
    start = full.swing.half[full.moves]
    wait_s = min(reader.tester.info.leak_time_s, max_wait_s) / 2
    for _ in range(_MAX_WAITS_TRIED):
        left = swing_after(reader, scale, wait_s, 1)
        kept = float(np.median(left.half[full.moves] / start))
        typical_s = wait_s / -math.log(min(max(kept, 0.001), 0.999))
        if kept > 0.1 and (kept < 0.8 or wait_s == max_wait_s):
            break
        wait_s = min(0.7 * typical_s, max_wait_s)
    loss = start - left.half[full.moves]
    variance = (left.variance + full.swing.variance)[full.moves]
    return TrialLeak(start, loss, variance, min(typical_s, max_wait_s))


class LeakRates:
    """Each cell's rate of leak, from a wait of `long_s` and from a short one.

    Unless `all_leak`, a cell counts as leaking only if its own readings prove it.
    """

    def __init__(
        self,
        reader: CellReader,
        scale: CellScale,
        full: Extremes,
        repeats: int,
        long_s: float,
        all_leak: bool,
    ) -> None:
        self._full, self._long_s = full, long_s
        start = np.where(full.moves, full.swing.half, 1)
        rates, weights = [], []
        for wait_s in (SHORT_WAIT * long_s, long_s):
            left = swing_after(reader, scale, wait_s, repeats)
            half = np.maximum(left.half, 2 * np.sqrt(left.variance))
            rates.append(np.log(start / half) / wait_s)
            weight = wait_s**2 / (left.variance / half**2 + full.swing.variance / start**2)
            is_telling = (left.half > 4 * np.sqrt(left.variance)) | (wait_s < long_s)
            weights.append(np.where(is_telling, weight, 0))
        self._rates, self._weights, self._after_long = rates, weights, left
        precision = weights[0] + weights[1]
        self._rate = (weights[0] * rates[0] + weights[1] * rates[1]) / precision
        self._error = precision**-0.5
        self._leaks = full.moves & (self._rate > (0 if all_leak else BEYOND_CHANCE * self._error))
        self._leaks_clearly = self._leaks & (self._rate > SURE * self._error)

    def misfit(self) -> float:
        """Return how far the two waits' rates differ: only an exponential leak has one rate."""
        both = self._leaks_clearly & (self._weights[1] > 0)
        rate = self._rate[both]
        variance = (1 / self._weights[0][both] + 1 / self._weights[1][both]) / rate**2
        return unexplained((self._rates[0] - self._rates[1])[both] / rate, variance)

    def leak(self, misfit: float) -> Leak:
        """Return the time constants and resting levels, with errors that take in `misfit`."""
        full, rate, left = self._full, self._rate, self._after_long
        never = np.full(rate.shape, math.inf)
        time_s = np.divide(1, rate, out=never.copy(), where=self._leaks)
        error_s = np.where(self._leaks, time_s, 0) ** 2 * np.hypot(self._error, misfit * rate)
        holds = time_s > MIN_READS_HELD * full.upper.duration_s

        # Halfway between a cell pulsed up and one pulsed down, there is only the move to its rest.
        lost = np.where(self._leaks_clearly, -np.expm1(-np.abs(rate) * self._long_s), 0)
        moved = left.middle - full.swing.middle * (1 - lost)
        level = np.divide(moved, lost, out=np.zeros(rate.shape), where=lost > 0)
        variance = np.divide(
            left.variance + full.swing.variance, lost**2, out=never.copy(), where=lost > 0
        )
        return Leak(measured(time_s, error_s, full.moves & holds), level, variance, misfit)
