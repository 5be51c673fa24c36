"""Learning from a few short trial blocks how a chip accumulates best.

A board states its step and its ADC's range, but the chip may differ, and may have soft bounds or
noisy steps. The trials find its gain, how hard to drive it, how its steps shrink, and how many
rows a block can have. A chip that is as stated needs one trial. A rig is slow and wears out, so
there a plan is guessed from the stated figures, and the search runs only if the guess is poor.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hwlink.checksums import no_response
from hwlink.crossbar.accumulate.chunks import Chunk
from hwlink.crossbar.accumulate.draining import MIN_PROBED_LINES, as_planned, drain
from hwlink.crossbar.accumulate.filling import filled, travel_ahead
from hwlink.crossbar.accumulate.plan import AccumulationPlan
from hwlink.crossbar.array import Array
from hwlink.crossbar.model import WORTH_IT, Pair
from hwlink.crossbar.reading import ClipRetry
from hwlink.random_matrix import Distribution, sketching_matrix
from hwlink_base.checks import Floats
from hwlink_base.cutting import replica_count
from hwlink_base.streams import Stream

TRIAL_COLUMNS = 16
TRIAL_ENTRIES = 180  # at least, so that the noise is known to 5%
LEAST_TRIAL_ROWS = 12  # of a chunk, so that it has both small and large numbers
MAX_TRIAL_CHUNKS = 3  # more would wear a small array for little
GOOD_BLOCK_ERROR = 0.17  # without replicas; the search ends here, since shorter blocks cost time
GOOD_ERROR_FLOOR = 0.07  # with many replicas
HOPELESS_ERROR = 0.45  # above it, the shortest blocks are tried in any case
BLOCK_DRIVE_STEP = 1.6
MAX_DRIVE = 8.0
MIDDLE_ROWS, SHORT_ROWS, SHORTER_ROWS = 32, 12, (4, 1)
CLEARLY_LESS = 0.83  # a smaller change in the error may be the trials' own noise
CLOSE_ENOUGH = 1.3  # times the error with a calibration: a search without it might then win
MAX_GAIN_ERROR = 1.25  # either way; beyond it the cells may be filled wrongly
MAX_SHRINK = 4.0
MIN_BLOCK_GAIN = 0.05  # below this, or below so many standard errors, the array has not answered
MIN_SIGNIFICANCE = 5
THRIFTY_ERROR = 0.33  # a rig's guess is kept up to this; a search takes many more calls
SOFT_BOUNDS_SHRINK = 0.3


def thrifty_plan(
    array: Array, start: AccumulationPlan, keeps_length: bool
) -> AccumulationPlan | None:
    """Return the plan that the search most often finds on a rig's cells, or None for a board."""
    if not array.is_rig:
        return None
    steps = 1 / array.model.step
    if array.model.step_shrink > SOFT_BOUNDS_SHRINK:
        rows, drive = steps / 6, BLOCK_DRIVE_STEP**2
    else:
        rows, drive = steps**1.2 / 6, BLOCK_DRIVE_STEP if steps < 100 else 1.0
    block_rows = start.block_rows if keeps_length else min(max(round(rows), 4), start.block_rows)
    return replace(start, block_rows=block_rows, drive=_rounded(drive))


def trial_rows(plan: AccumulationPlan) -> int:
    """Return the rows of a trial chunk: whole blocks."""
    return plan.block_rows * math.ceil(LEAST_TRIAL_ROWS / plan.block_rows)


def trial_chunk(rows: int, shape: Pair[int], distribution: Distribution, stream: Stream) -> Chunk:
    """Return a chunk of random numbers, whose result has this `shape`."""
    u = sketching_matrix(shape[0], rows, seed=stream.word(), distribution=distribution)
    return Chunk.of(u.T, stream.normal((rows, shape[1])), stream)


@dataclass(frozen=True)
class _BlockTrial:
    plan: AccumulationPlan  # with the gain that was found
    error: float  # relative, with that gain taken out
    better_shrink: float | None  # if the first rows of a block came out weaker or stronger

    def beats(self, other: "_BlockTrial") -> bool:
        return self.error < WORTH_IT * other.error


class PlanTuner:
    """Tries plans for a result of `size`, on the array's first `shape` cells."""

    def __init__(
        self, array: Array, shape: Pair[int], size: Pair[int], distribution: Distribution
    ) -> None:
        self._array, self._shape, self._distribution = array, shape, distribution
        self._size = min(shape[0], MIN_PROBED_LINES), min(size[1], TRIAL_COLUMNS)
        self._columns = size[1]

    def tuned(self, start: AccumulationPlan, keeps_length: bool) -> AccumulationPlan:
        """Return the plan with the longest blocks whose error is good, or else the least."""
        usable = len(self._array.model.usable(self._shape)[1])
        replicas = replica_count(start.replicas, self._columns, max(usable, 1))
        good = max(GOOD_BLOCK_ERROR / math.sqrt(replicas), GOOD_ERROR_FLOOR)
        plan = replace(start, replicas=replicas)
        best = self._guessed(plan, keeps_length) or self._best(plan, good, keeps_length)
        if math.isinf(best.error):
            raise no_response("the array", "no trial block came back")
        return replace(best.plan, replicas=start.replicas)

    def _guessed(self, plan: AccumulationPlan, keeps_length: bool) -> _BlockTrial | None:
        guess = self._array.runner.edition.part(thrifty_plan)(self._array, plan, keeps_length)
        if guess is None:
            return None
        best = self._fitted(guess)
        if self._array.model.calibration:
            stated = self._fitted(replace(guess, uses_calibration=False))
            if stated.beats(best):
                best = stated
        is_as_stated = 1 / MAX_GAIN_ERROR < best.plan.gain < MAX_GAIN_ERROR
        return best if is_as_stated and best.error <= THRIFTY_ERROR else None

    def _best(self, plan: AccumulationPlan, good: float, keeps_length: bool) -> _BlockTrial:
        first = self._fitted(plan)
        best = self._searched(first, good, keeps_length)
        if self._array.model.calibration:  # it may be stale, or blind to what ails this chip
            stated = self._fitted(replace(plan, uses_calibration=False))
            if stated.error < CLOSE_ENOUGH * first.error:
                stated = self._searched(stated, good, keeps_length)
                if stated.beats(best):
                    best = stated
        return best

    def _searched(self, first: _BlockTrial, good: float, keeps_length: bool) -> _BlockTrial:
        best, gain = first, first.plan.gain
        if not 1 / MAX_GAIN_ERROR < gain < MAX_GAIN_ERROR:
            # A wrong step fills the cells wrongly. A wrong ADC range looks the same, and does not.
            refilled = self._fitted(replace(first.plan, drive=min(1 / gain, MAX_DRIVE)))
            if refilled.beats(first):
                best = refilled
        if keeps_length or best.error <= good:
            return self._driven(best, good)
        return self._shortened(best, good)

    def _shortened(self, long: _BlockTrial, good: float) -> _BlockTrial:
        # Short blocks are cheap to try, and show whether there is anything to gain. There is not
        # if the error lies in the cells' own gains.
        short = self._with_length(long, min(SHORT_ROWS, long.plan.block_rows), good)
        if short.error > CLEARLY_LESS * long.error and long.error < HOPELESS_ERROR:
            return long
        trials = [long, short]
        for length in SHORTER_ROWS:
            if trials[-1].error > good:
                trials.append(self._with_length(trials[-1], length, good))
        least = min(trial.error for trial in trials)
        if least > CLEARLY_LESS * long.error:
            return long
        enough = max(good, least / WORTH_IT)
        if short.error <= enough and long.plan.block_rows > MIDDLE_ROWS:
            trials.append(self._with_length(short, MIDDLE_ROWS, enough))
        good_enough = [trial for trial in trials if trial.error <= enough]
        return max(good_enough, key=lambda trial: trial.plan.block_rows)

    def _with_length(self, start: _BlockTrial, block_rows: int, good: float) -> _BlockTrial:
        return self._driven(self._fitted(replace(start.plan, block_rows=block_rows)), good)

    def _driven(self, start: _BlockTrial, good: float) -> _BlockTrial:
        """Drive the cells harder for as long as that helps; if it does not, try more gently."""
        harder = self._stepped(start, BLOCK_DRIVE_STEP, good)
        if harder.beats(start):
            return harder
        return self._stepped(start, 1 / BLOCK_DRIVE_STEP, good)

    def _stepped(self, best: _BlockTrial, step: float, good: float) -> _BlockTrial:
        while best.error > good:
            drive = best.plan.drive * step
            if not 1 / MAX_DRIVE <= drive <= MAX_DRIVE:
                break
            tried = self._fitted(replace(best.plan, drive=drive))
            if not tried.beats(best):
                break
            best = tried
        return best

    def _fitted(self, plan: AccumulationPlan) -> _BlockTrial:
        """Try a plan, and again with the shrink that the trial shows."""
        best = self._trial(plan)
        for _ in range(2):
            if best.better_shrink is None:
                break
            tried = self._trial(replace(best.plan, step_shrink=best.better_shrink))
            if tried.error >= best.error:
                break
            best = tried
        return best

    def _trial(self, plan: AccumulationPlan) -> _BlockTrial:
        once, rows, chunks = replace(plan, repeats=1), trial_rows(plan), []
        for index in range(min(math.ceil(TRIAL_ENTRIES / math.prod(self._size)), MAX_TRIAL_CHUNKS)):
            stream = Stream(plan.seed, "probe", rows, index)
            chunks.append(trial_chunk(rows, self._size, self._distribution, stream))
        # What clips here shows as error, and is no concern of the user's.
        unreported = ClipRetry(self._array.info)
        seen = np.ravel(drain(self._array, self._shape, chunks, once, unreported))
        array = as_planned(self._array, plan)
        true = np.ravel([chunk.u.T @ chunk.v for chunk in chunks])
        early = np.ravel([_of_early_rows(array, chunk, once) for chunk in chunks])
        array.count_host(4 * rows * true.size)
        gain, decay = np.linalg.lstsq(np.column_stack([true, early]), seen)[0]
        signal = gain * float(np.linalg.norm(true))
        error = float(np.linalg.norm(seen - gain * true))
        is_lost = signal < MIN_SIGNIFICANCE * error / math.sqrt(seen.size)
        if is_lost or gain * plan.gain < MIN_BLOCK_GAIN:
            return _BlockTrial(plan, math.inf, None)
        shrink = None
        if abs(decay) * np.linalg.norm(early) > max(3 / math.sqrt(seen.size), 0.2) * error:
            shown = array.model.step_shrink - decay / gain
            shrink = _rounded(np.clip(shown, -MAX_SHRINK, MAX_SHRINK))
        return _BlockTrial(replace(plan, gain=_rounded(plan.gain * gain)), error / signal, shrink)


def _of_early_rows(array: Array, chunk: Chunk, plan: AccumulationPlan) -> Floats:
    """Return what the result would gain if rows grew with the travel that follows them."""
    filling = filled(array, chunk, plan, plan.block_rows, 0)
    travel = np.abs(filling.weights)
    later = travel_ahead(travel, filling.blocks) - travel / 2
    gained: Floats = chunk.u.T @ (chunk.v * (later - later.mean()))
    return gained


def _rounded(value: float) -> float:
    """Drop the last digits, which vary with the BLAS, so that all machines send the same codes."""
    return round(float(value), 3)
