"""What a write estimates that each cell holds, and the pulses that should bring it to its target.

Weights are tracked with their variances, so that a correction rests on all the reads so far and
not just on the noisy last one.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hwlink.crossbar.array import Array
from hwlink.crossbar.model import MIN_GAIN, ArrayModel, Mask
from hwlink_base.checks import Floats

# Cautious priors for weighing pulses against reads; they need only be roughly right.
STEP_DOUBT = 0.3
MEASURED_STEP_DOUBT = 0.04
PULSE_NOISE = 0.3
RESET_DOUBT = 0.02
LEAK_DOUBT = 0.3
MIN_CELLS = 12  # to tell what they have in common
MAX_LEFT = 0.7  # of the pulses, if those that a column has in common are to be sent apart
_GAP_PASSES = 8


def cell_counts(model: ArrayModel, cells: Floats) -> Floats:
    """Return the pulses that take each calibrated cell from its reset level to `cells`."""
    from hwlink.calibration.curve import travel_between

    start = model.reset_level[: cells.shape[0], : cells.shape[1]]
    sign, step, bound, slope = _ahead(model, cells > start)
    travel = np.maximum(travel_between(sign * start, np.minimum(sign * cells, bound), slope), 0)
    counts: Floats = sign * travel / np.where(step > 0, step, np.inf)
    return counts


def common_pulses(array: Array, pulses: NDArray[np.integer]) -> NDArray[np.int32]:
    """Return the pulses to give each column with all rows at once, which half selects no cell."""
    if len(pulses) >= MIN_CELLS:
        middle: NDArray[np.int32] = np.median(pulses, axis=0).astype(np.int32)
        is_most = np.abs(pulses - middle).sum() < MAX_LEFT * np.abs(pulses).sum()
        if is_most or any(array.model.disturb):
            return middle
    return np.zeros(pulses.shape[1], np.int32)


def _ahead(model: ArrayModel, is_up: Mask) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the first cells' direction, and their step, bound and curve's slope that way."""
    used = np.s_[: is_up.shape[0], : is_up.shape[1]]
    step = np.where(is_up, model.up_step[used], model.down_step[used])
    bound = np.maximum(np.where(is_up, model.upper[used], -model.lower[used]), 1e-3)
    shrink = np.where(is_up, model.up_shrink[used], model.down_shrink[used])
    return np.where(is_up, 1.0, -1.0), step, bound, shrink / bound


class GainTracker:
    """For cells that are only stated to be alike: it learns each one's gain as it goes."""

    least_rounds = 1

    def __init__(self, array: Array, target: Floats, read_variance: float) -> None:
        self._model, self.target, self.read_variance = array.model, target, read_variance
        self._weight, self._variance = np.zeros_like(target), np.full_like(target, RESET_DOUBT**2)
        self._gain, self._gain_variance = np.ones_like(target), np.full_like(target, STEP_DOUBT**2)
        self._kept = 1.0  # from one round to the next

    def expect_leak(self, kept: float) -> None:
        """Take it that about this share of the weights lasts between rounds, and learn it."""
        self._kept, self.least_rounds = kept, 3

    def next_pulses(self) -> NDArray[np.int32]:
        """Return each cell's signed count of pulses."""
        model, used = self._model, tuple(map(slice, self.target.shape))
        self._before, self._weight = self._weight, self._weight * self._kept
        step = np.where(self.target > self._weight, model.up_step[used], model.down_step[used])
        wanted = np.clip((self.target - self._weight) / np.maximum(self._gain, MIN_GAIN), -2, 2)
        self._pulses = np.rint(wanted / np.maximum(step, MIN_GAIN * model.step)).astype(np.int32)
        self._step = step
        return self._pulses

    def learn(self, seen: Floats) -> None:
        """Take in the read that followed those pulses."""
        move: Floats = self._step * self._pulses
        if self._kept < 1 and (power := np.vdot(self._before, self._before)):
            left = float(np.vdot(seen - self._gain * move, self._before) / power)
            self._kept = min(max(round(left, 4), 0), 0.9999)
            self._weight = self._before * self._kept
            self._variance += (LEAK_DOUBT * (self._before - self._weight)) ** 2
        if move.size >= MIN_CELLS:
            self._take_background(seen - self._weight - self._gain * move, move)
        self._variance += move**2 * self._gain_variance + PULSE_NOISE**2 * np.abs(move) * self._step
        total = self._variance + self.read_variance
        surprise = (seen - self._weight - self._gain * move) / total
        self._weight += self._gain * move + self._variance * surprise
        self._gain += self._gain_variance * move * surprise
        self._gain_variance *= 1 - move**2 * self._gain_variance / total
        self._variance *= self.read_variance / total

    def _take_background(self, surprise: Floats, move: Floats) -> None:
        """Credit the weights, and not the gains, with what a reset or disturb did to all cells."""
        terms = np.column_stack([np.ones(move.size), move.ravel()])
        offset, slope = np.linalg.lstsq(terms, surprise.ravel(), rcond=1e-3)[0]
        left = surprise - offset - slope * move
        known = self._variance + self.read_variance + move**2 * self._gain_variance
        if abs(offset) > 3 * math.sqrt(max(left.var(), self.read_variance) / (move.size - 2)):
            self._weight += round(offset, 6)
        # Cells that got few pulses show how much of the rest has nothing to do with gains.
        is_still = np.abs(move) <= np.quantile(np.abs(move), 0.2)
        self._variance += round(max(float(np.mean((left**2 - known)[is_still])), 0), 9)


class CurveTracker:
    """For calibrated cells: it follows each one's curve and leak, and learns the link's delay."""

    least_rounds = 3  # the second shows how much leaks between programs

    def __init__(self, array: Array, target: Floats, read_variance: float, read_s: float) -> None:
        model, used = array.model, tuple(map(slice, target.shape))
        self._array, self.target, self.read_variance = array, target, read_variance
        self._leak_rate, self._level = model.leak_rate_per_s[used], model.leak_level[used]
        self._pulse_spread = model.pulse_spread
        self._weight = model.reset_level[used].copy()
        self._variance = np.full_like(target, model.reset_noise**2)
        self._read_s, self._idle_s, self._rounds = read_s, 0.0, 0

    def next_pulses(self) -> NDArray[np.int32]:
        """Return each cell's signed count of pulses."""
        (fixed, signed), busy_s, stray = self._array.model.disturb, 0.0, np.zeros(1)
        # The pulses take time, in which more leaks, and they disturb. That takes more pulses.
        for _ in range(4 if fixed or signed else 2):
            self._plan(busy_s, stray)
            own = self._row_by_row()
            sizes = np.abs(own)
            updates = np.ceil(sizes.max(axis=1, keepdims=True) / 63)
            busy_s = float(updates.sum()) * self._array.info.update_ns * 1e-9
            stray = (fixed + signed) * (63 * updates - sizes) + fixed * (sizes.sum(axis=0) - sizes)
            stray += signed * (own.sum(axis=0) - own)
        return self._pulses

    def learn(self, seen: Floats) -> None:
        """Take in the read that followed those pulses."""
        if self._rounds:
            self._learn_idle_time(seen - self._move)
        held = self._held(self._busy_s)
        self._variance += (MEASURED_STEP_DOUBT * self._move) ** 2
        self._variance += self._pulse_spread**2 * np.abs(self._pulses) * self._step**2
        self._variance += (0.1 * (self._weight - held)) ** 2  # a link's delay varies
        trust = self._variance / (self._variance + self.read_variance)
        self._weight = held + self._move + trust * (seen - held - self._move)
        self._variance *= 1 - trust
        self._idle_s, self._rounds = max(self._idle_s, self._read_s), self._rounds + 1

    def _row_by_row(self) -> NDArray[np.int32]:
        """Return the pulses that are sent to one row at a time."""
        return self._pulses - common_pulses(self._array, self._pulses)

    def _kept(self, duration_s: float) -> Floats:
        return np.exp(-duration_s * self._leak_rate)

    def _held(self, busy_s: float) -> Floats:
        """Return what is left of the weights after the idle time, and pulses that take so long."""
        return self._level + (self._weight - self._level) * self._kept(self._idle_s + busy_s)

    def _plan(self, busy_s: float, stray: Floats) -> None:
        from hwlink.calibration.curve import travel_between, weight_after

        held = self._held(busy_s) + stray
        sign, step, bound, slope = _ahead(self._array.model, self.target > held)
        start, kept = sign * held, np.maximum(self._kept(busy_s / 2), 0.5)
        end = np.minimum(start + np.abs(self.target - held) / kept, bound)
        travel = np.maximum(travel_between(start, end, slope), 0)
        # No more pulses than the slowest cell worth waiting for needs to cross its range.
        most = 2 * self._array.model.reach / (MIN_GAIN * self._array.model.step)
        count = np.rint(np.minimum(travel / np.maximum(step, 1e-12), most)) * (step > 0)
        reached = np.minimum(weight_after(start, count * step, slope), bound)
        self._pulses: NDArray[np.int32] = (sign * count).astype(np.int32)
        self._move: Floats = sign * (reached - start) * kept + stray
        self._step, self._busy_s = step, busy_s

    def _learn_idle_time(self, held: Floats) -> None:
        """Find the time between two reads that best explains what was left of the weights."""
        for _ in range(_GAP_PASSES):
            left = self._held(self._busy_s)
            slope = (left - self._level) * self._leak_rate
            if not (power := float(np.sum(slope**2))):
                return
            # The second term holds the time still where so little leaks that noise would set it.
            change_s = float(np.sum(slope * (left - held))) / (power + self.read_variance)
            self._idle_s = max(self._idle_s + change_s, self._read_s)
