"""What a write estimates that each cell holds, and the pulses that should bring it to its target.

Weights are tracked with their variances, so that a correction rests on all the reads so far and
not just on the noisy last one.
"""

import numpy as np
from numpy.typing import NDArray

from hwlink.crossbar.array import Array
from hwlink.crossbar.model import MIN_GAIN
from hwlink_base.checks import Floats

# Cautious priors for weighing pulses against reads; they need only be roughly right.
STEP_DOUBT = 0.3
MEASURED_STEP_DOUBT = 0.04
PULSE_NOISE = 0.3
RESET_DOUBT = 0.02
_GAP_PASSES = 8


class GainTracker:
    """For cells that are only stated to be alike: it learns each one's gain as it goes."""

    least_rounds = 1

    def __init__(self, array: Array, target: Floats, read_variance: float) -> None:
        self._model, self._target, self._read_variance = array.model, target, read_variance
        self._weight, self._variance = np.zeros_like(target), np.full_like(target, RESET_DOUBT**2)
        self._gain, self._gain_variance = np.ones_like(target), np.full_like(target, STEP_DOUBT**2)

    def next_pulses(self) -> NDArray[np.int32]:
        """Return each cell's signed count of pulses."""
        model, used = self._model, tuple(map(slice, self._target.shape))
        step = np.where(self._target > self._weight, model.up_step[used], model.down_step[used])
        wanted = np.clip((self._target - self._weight) / np.maximum(self._gain, MIN_GAIN), -2, 2)
        self._pulses = np.rint(wanted / np.maximum(step, MIN_GAIN * model.step)).astype(np.int32)
        self._step = step
        return self._pulses

    def learn(self, seen: Floats) -> None:
        """Take in the read that followed those pulses."""
        move = self._pulses * self._step
        self._variance += move**2 * self._gain_variance + PULSE_NOISE**2 * np.abs(move) * self._step
        total = self._variance + self._read_variance
        surprise = (seen - self._weight - self._gain * move) / total
        self._weight += self._gain * move + self._variance * surprise
        self._gain += self._gain_variance * move * surprise
        self._gain_variance *= 1 - move**2 * self._gain_variance / total
        self._variance *= self._read_variance / total


class CurveTracker:
    """For calibrated cells: it follows each one's curve and leak, and learns the link's delay."""

    least_rounds = 3  # the second shows how much leaks between programs

    def __init__(self, array: Array, target: Floats, read_variance: float, read_s: float) -> None:
        model, used = array.model, tuple(map(slice, target.shape))
        self._array, self._target, self._read_variance = array, target, read_variance
        self._steps = model.up_step[used], model.down_step[used]
        self._bounds = model.upper[used], -model.lower[used]
        self._shrink, self._leak_rate = model.shrink[used], model.leak_rate_per_s[used]
        self._pulse_spread = model.pulse_spread
        self._weight = model.reset_level[used].copy()
        self._variance = np.full_like(target, model.reset_noise**2)
        self._read_s, self._idle_s, self._rounds = read_s, 0.0, 0

    def next_pulses(self) -> NDArray[np.int32]:
        """Return each cell's signed count of pulses."""
        info, busy_s = self._array.info, 0.0
        for _ in range(2):  # the pulses take time, in which more leaks, which takes more pulses
            self._plan(busy_s)
            updates = np.ceil(np.abs(self._pulses).max(axis=1) / 63).sum()
            busy_s = float(updates) * info.update_ns * 1e-9
        return self._pulses

    def learn(self, seen: Floats) -> None:
        """Take in the read that followed those pulses."""
        if self._rounds:
            self._learn_idle_time(seen - self._move)
        held = self._weight * self._kept(self._idle_s + self._busy_s)
        self._variance += (MEASURED_STEP_DOUBT * self._move) ** 2
        self._variance += self._pulse_spread**2 * np.abs(self._pulses) * self._step**2
        self._variance += (0.1 * (self._weight - held)) ** 2  # a link's delay varies
        trust = self._variance / (self._variance + self._read_variance)
        self._weight = held + self._move + trust * (seen - held - self._move)
        self._variance *= 1 - trust
        self._idle_s, self._rounds = max(self._idle_s, self._read_s), self._rounds + 1

    def _kept(self, duration_s: float) -> Floats:
        return np.exp(-duration_s * self._leak_rate)

    def _plan(self, busy_s: float) -> None:
        from hwlink.calibration.curve import travel_between, weight_after

        held = self._weight * self._kept(self._idle_s + busy_s)
        is_up = self._target > held
        sign, step = np.where(is_up, 1, -1), np.where(is_up, *self._steps)
        bound = np.maximum(np.where(is_up, *self._bounds), 1e-3)
        start, slope = sign * held, self._shrink / bound
        kept = np.maximum(self._kept(busy_s / 2), 0.5)
        end = np.minimum(start + np.abs(self._target - held) / kept, bound)
        travel = np.maximum(travel_between(start, end, slope), 0)
        # No more pulses than the slowest cell worth waiting for needs to cross its range.
        most = 2 * self._array.model.reach / (MIN_GAIN * self._array.model.step)
        count = np.rint(np.minimum(travel / np.maximum(step, 1e-12), most)) * (step > 0)
        reached = np.minimum(weight_after(start, count * step, slope), bound)
        self._pulses: NDArray[np.int32] = (sign * count).astype(np.int32)
        self._move: Floats = sign * (reached - start) * kept
        self._step, self._busy_s = step, busy_s

    def _learn_idle_time(self, held: Floats) -> None:
        """Find the time between two reads that best explains what was left of the weights."""
        for _ in range(_GAP_PASSES):
            left = self._weight * self._kept(self._idle_s + self._busy_s)
            slope = left * self._leak_rate
            if not (power := float(np.sum(slope**2))):
                return
            # The second term holds the time still where so little leaks that noise would set it.
            change_s = float(np.sum(slope * (left - held))) / (power + self._read_variance)
            self._idle_s = max(self._idle_s + change_s, self._read_s)
