"""The emulator's cell, fitted to each measured curve: readings in any unit, between pulses."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwlink.calibration.pulse_response.model import Cell, Ramp, ramps_of
from hwlink.calibration.pulse_response.noise import (
    MAD_TO_DEVIATION,
    Stretch,
    measure_noise,
    rough_scatter,
    smoothed,
    stray_readings,
)
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError, warn
from hwlink_base.norms import SIGNIFICANT
from hwlink_base.progress import track

MIN_READINGS = 10
MAX_MISS = 0.125  # rms, of the range: beyond this a curve does not follow its pulses
_MAX_NOISY_MISS = 0.2  # the same, where noise accounts for it
_MIN_JUMP = 0.1  # of half the range
_MIN_SHRINK_DIFFERENCE = 0.05
_USUAL_PULSE_SPREAD = 0.3  # allowed for, where scatter may hide it
_FREE = 0.9  # nearer a bound than this, noise is cut off

Traces = Mapping[str, tuple[Floats, Floats]]
"""For each cell's name, the signed pulses before each reading, and the readings."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CellFit:
    """One cell's curve, between bounds of -1 and 1. All cells share the unit of `half_range`."""

    pulses: Floats
    weights: Floats  # the readings, on the cell's scale
    fitted: Floats
    cell: Cell
    half_range: float
    stretches: list[Stretch]  # in the unit of `half_range`
    jumps: dict[int, float]  # by reading, from 0: moves that no step explains, of the range
    misfit: float  # rms, of the range: what neither the curve nor noise explains
    shrink_difference_error: float
    is_reversed: bool  # its readings fall under positive pulses

    @property
    def has_both_directions(self) -> bool:
        """Whether it was pulsed up and down."""
        return bool(self.pulses.min() < 0 < self.pulses.max())

    @property
    def free_pulses(self) -> float:
        """The pulses that met no bound, which is what the steps rest on."""
        return max(float(np.abs(self.pulses[np.abs(self.fitted) < _FREE]).sum()), 1)

    @property
    def saturates(self) -> bool:
        """Whether the curve levels off at both ends."""
        return all(
            np.count_nonzero(sign * self.fitted > 0.999) > 3 or self.cell.toward(sign)[1] > 0.7
            for sign in (1, -1)
        )


def fit_cells(traces: Traces, remedy: str) -> dict[str, CellFit]:
    """Fit each cell. Up and down get a shrink each only if the curves show that they differ.

    `remedy` ends the error for a curve that does not follow its pulses.
    """
    unit = max(float(np.abs(readings).max(initial=0)) for _, readings in traces.values()) or 1.0
    fitters = {
        name: _CellFitter(name, p, readings / unit) for name, (p, readings) in traces.items()
    }
    fits = {}
    with track("Fitting cells", len(traces)) as advance:
        for name, fitter in fitters.items():
            fits[name] = fitter.first_fit(remedy)
            advance(1)
    both = {name: fit for name, fit in fits.items() if fit.has_both_directions}
    if both:
        differences = np.array([fit.cell.up_shrink - fit.cell.down_shrink for fit in both.values()])
        error = math.hypot(*(fit.shrink_difference_error for fit in both.values())) / len(both)
        if abs(differences.mean()) < max(SIGNIFICANT * error, _MIN_SHRINK_DIFFERENCE):
            for name in both:
                shared = fitters[name].fit_with_one_shrink()
                fits[name] = shared if shared.misfit <= fits[name].misfit + 0.01 else fits[name]
    return fits


class _CellFitter:
    """One cell's least squares, on readings scaled to about -1 to 1.

    A guess holds the logarithms of both steps, both shrinks, both bounds and the first reading.
    """

    def __init__(self, name: str, pulses: Floats, readings: Floats) -> None:
        if len(readings) < MIN_READINGS:
            raise InputError(
                f"{name} has {len(readings)} readings; a fit needs {MIN_READINGS} or more"
            )
        if (is_stray := stray_readings(readings)).any():
            numbers = ", ".join(map(str, np.flatnonzero(is_stray)[:5] + 1))
            warn(
                f"{name}: left out {is_stray.sum()} stray reading(s), far off the curve: {numbers}"
            )
            pulses = np.diff(np.cumsum(pulses)[~is_stray], prepend=0)
            readings = readings[~is_stray]
        self._name = name
        self._pulses = np.concatenate([[0], pulses[1:]])  # the fit finds the start by itself
        if not np.ptp(readings) or not self._pulses.any():
            raise InputError(f"{name} never changes, or gets no pulses; leave it out")
        self._unit = float(np.ptp(readings)) / 2
        y = (readings - readings.min()) / self._unit - 1
        self._ramps = ramps_of(self._pulses)
        progress = 0.0  # how far the readings go the way of their pulses
        for ramp in self._ramps:
            first, last = y[max(ramp.rows.start - 1, 0)], y[ramp.rows.stop - 1]
            progress += ramp.sign * (last - first)
        self._is_reversed = bool(progress < 0)
        self._y = -y if self._is_reversed else y
        self._has_both = self._pulses.min() < 0 < self._pulses.max()
        smooth, scatter = smoothed(self._y, 0.02)
        # A cell cannot stay outside its bounds, so they hold every level at which it was seen.
        self._seen = (max(smooth.max() - 2 * scatter, 0.1), min(smooth.min() + 2 * scatter, -0.1))
        self._jumps: dict[int, float] = {}
        self._best = np.zeros(7)

    def first_fit(self, remedy: str) -> CellFit:
        """Fit from a few starts, with a shrink for each direction, and around any jumps."""
        y, scatter = self._y, rough_scatter(self._y)
        crossing = []  # the logarithm of the step with which the longest ramp just crosses
        for sign in (1, -1):
            ramps = [ramp for ramp in self._ramps if ramp.sign == sign or not self._has_both]
            crossing.append(math.log(2 / max(ramp.counts[-1] for ramp in ramps)))
        edge = max(1 - 2 * scatter, 0.5)
        results = []
        for faster in ((0, 0), (1.2, 1.2), (0, 1.8), (1.8, 0), (2.4, 2.4)):
            steps = np.minimum(np.add(crossing, faster), 0)
            results.append(self._solve(np.array([*steps, 0.2, 0.2, edge, -edge, y[0]]), False))
            if math.sqrt(2 * results[-1].cost / len(y)) < 1.1 * scatter + 0.025:
                break
        result = min(results, key=lambda each: each.cost)
        jumps = self._find_jumps(result.fun[: len(y)])
        if 0 < len(jumps) <= len(self._ramps) + 2:  # more than that are the grain of the readings
            self._jumps, self._ramps = jumps, ramps_of(self._pulses, tuple(jumps))
            result = self._solve(result.x, False)
        self._best = result.x
        fit = self._report(result, False)
        miss = math.sqrt(np.mean((fit.fitted - fit.weights) ** 2)) / 2
        is_noise = not fit.misfit and miss < _MAX_NOISY_MISS
        if miss > MAX_MISS and not is_noise:
            raise InputError(
                f"{self._name} does not follow its pulses (the best curve misses by {miss:.0%} of "
                f"its range); {remedy}"
            )
        return fit

    def fit_with_one_shrink(self) -> CellFit:
        """Fit again, with the same shrink for both directions."""
        start = self._best.copy()
        start[2] = start[2:4].mean()
        return self._report(self._solve(start, True), True)

    def _cell(self, guess: Floats, has_one_shrink: bool) -> Cell:
        up_step, down_step = np.exp(guess[:2])
        if not self._has_both:
            return Cell(up_step, up_step, guess[2], guess[2])
        return Cell(up_step, down_step, guess[2], guess[2] if has_one_shrink else guess[3])

    def _curve(self, guess: Floats, has_one_shrink: bool) -> Floats:
        centre, half = (guess[4] + guess[5]) / 2, (guess[4] - guess[5]) / 2
        starts = {0: guess[6]} | {row: self._y[row] for row in self._jumps}
        starts = {row: (value - centre) / half for row, value in starts.items()}
        curve: Floats = (
            self._cell(guess, has_one_shrink).weights(self._ramps, starts) * half + centre
        )
        return curve

    def _solve(self, start: Floats, has_one_shrink: bool) -> Any:
        from scipy.optimize import least_squares

        def misses(guess: Floats, pull: float) -> Floats:
            curve = self._curve(guess, has_one_shrink)
            # Of a bound that it never meets, a sweep says no more, so that is put at its end.
            ends = max(curve.max(), self._seen[0]), min(curve.min(), self._seen[1])
            slack = math.sqrt(len(curve)) * pull * (guess[4:6] - ends)
            idle = 1e-4 * (guess - start)  # holds the entries that the curve does not use
            return np.concatenate([curve - self._y, slack, idle])

        low = np.array([-20, -20, -1, -1, self._seen[0], -4, -2])
        high = np.array([0.7, 0.7, 1, 1, 4, self._seen[1], 2])
        start = np.clip(start, low + 1e-3, high - 1e-3)
        for pull in (0.02, 0.5):  # a strong pull from the start would trap the search
            result = least_squares(
                misses,
                start,
                bounds=(low, high),
                args=(pull,),
                ftol=1e-5,
                x_scale="jac",
                max_nfev=60,
            )
            start = np.clip(result.x, low + 1e-9, high - 1e-9)
        return result

    def _find_jumps(self, misses: Floats) -> dict[int, float]:
        """Return the moves between two readings that are far beyond both step and noise."""
        moves, measured = -np.diff(misses), np.diff(self._y)
        is_free = np.abs(self._y[1:]) < _FREE
        usual = MAD_TO_DEVIATION * np.median(np.abs(moves[is_free] if is_free.any() else moves))
        sizes = np.abs(measured)
        padded = np.concatenate([sizes[1:2], sizes, sizes[-2:-1]])
        # Beside its neighbours, too: a steep curve that the fit does not follow is no jump.
        limit = np.maximum(max(7 * usual, _MIN_JUMP), 2 * np.minimum(padded[:-2], padded[2:]))
        rows = np.flatnonzero(np.abs(moves) > limit)
        return {int(row) + 1: float(moves[row]) / 2 for row in rows}

    def _report(self, result: Any, has_one_shrink: bool) -> CellFit:
        guess, cell = result.x, self._cell(result.x, has_one_shrink)
        centre, half = (guess[4] + guess[5]) / 2, (guess[4] - guess[5]) / 2
        weights, fitted = (
            (v - centre) / half for v in (self._y, self._curve(guess, has_one_shrink))
        )
        misses = weights - fitted
        stretches = _stretches(misses, fitted, self._ramps, cell)
        noise = measure_noise(stretches)
        walk = noise.walk + min(noise.walk_error, _USUAL_PULSE_SPREAD**2)
        added, kept = _walk_terms(self._pulses, fitted, self._ramps, cell, {0, *self._jumps})

        # The fit takes up most of the walk of one ramp, and less of that of many.
        share = min(0.3 * len(self._ramps), 2)
        explained = noise.scatter**2 * (1 + 3 * math.sqrt(2 / len(misses)))
        explained += noise.flicker**2 + share * walk * float(
            np.mean(_accumulated(added, np.minimum(kept, 1)))
        )
        influence = np.linalg.pinv(result.jac)[2:4, : len(misses)] * half
        difference = influence[0] - influence[1]
        later = _accumulated(difference[::-1], np.roll(np.sqrt(kept[::-1]), 1))[::-1]
        variance = noise.scatter**2 * difference @ difference + noise.walk * added @ later**2

        half_range = half * self._unit
        return CellFit(
            pulses=self._pulses,
            weights=weights,
            fitted=fitted,
            cell=cell,
            half_range=half_range,
            stretches=[
                dataclasses.replace(
                    each, misses=each.misses * half_range, unit_walk=each.unit_walk * half_range**2
                )
                for each in stretches
            ],
            jumps=self._jumps,
            misfit=math.sqrt(max(np.mean(misses**2) - explained, 0)) / 2,
            shrink_difference_error=math.sqrt(variance),
            is_reversed=self._is_reversed,
        )


def _stretches(misses: Floats, fitted: Floats, ramps: list[Ramp], cell: Cell) -> list[Stretch]:
    """Return the parts of the ramps that are off the bounds; or, if those are too short, all."""
    found: list[Stretch] = []
    for limit in (_FREE, math.inf):
        for ramp in ramps:
            is_pulsed = np.diff(ramp.counts, prepend=0) > 0  # or else its write noise is not new
            is_free = (np.abs(fitted[ramp.rows]) < limit) & is_pulsed
            counts = ramp.counts[is_free]
            if len(counts) > 2 and np.ptp(counts):
                unit_walk = float(np.mean(np.diff(counts))) * cell.toward(ramp.sign)[0] ** 2
                found.append(Stretch(misses[ramp.rows][is_free], unit_walk))
        if sum(len(each.misses) for each in found) >= MIN_READINGS:
            return found
        found = []
    return [Stretch(misses, cell.up_step * cell.down_step)]


def _walk_terms(
    pulses: Floats, fitted: Floats, ramps: list[Ramp], cell: Cell, starts: set[int]
) -> tuple[Floats, Floats]:
    """Return the variance that a pulse spread of 1 adds at each reading, and the share kept."""
    added, kept = np.empty(len(pulses)), np.empty(len(pulses))
    for ramp in ramps:
        step, shrink = cell.toward(ramp.sign)
        counts = np.abs(pulses[ramp.rows])
        is_free = ramp.sign * fitted[ramp.rows] < 0.9999
        added[ramp.rows] = counts * step**2
        kept[ramp.rows] = np.exp(np.minimum(-2 * step * shrink * counts, 5)) * is_free
    kept[list(starts)] = 0
    return added, kept


def _accumulated(added: Floats, kept: Floats) -> Floats:
    """Return the running total of `added`; each entry keeps a share of what came before."""
    totals, total = np.empty(len(added)), 0.0
    for index, (new, share) in enumerate(zip(added.tolist(), kept.tolist(), strict=True)):
        total = total * share + new
        totals[index] = total
    return totals
