"""Learning from a few short trial blocks how a chip takes a sum best.

A board states its step and its ADC's range, but the chip may differ, and may have soft bounds or
noisy steps. The trials find its gain, how hard to drive it, how its steps shrink, and how many
rows a block can have. A chip that is as stated needs one trial.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from hwlink.crossbar.accumulate.drain import as_planned, drain
from hwlink.crossbar.accumulate.filling import cut_and_scaled
from hwlink.crossbar.accumulate.layout import MIN_PROBED_LINES
from hwlink.crossbar.accumulate.matrix import Distribution
from hwlink.crossbar.accumulate.plan import AccumulationPlan, replica_count
from hwlink.crossbar.accumulate.planning import trial_blocks
from hwlink.crossbar.array import Array
from hwlink.crossbar.checksums import no_response
from hwlink.crossbar.model import Pair
from hwlink.crossbar.reading import ClipRetry

TRIAL_COLUMNS = 16
TRIAL_ENTRIES = 180  # at least, so that the noise is known to 5%
MAX_TRIAL_BLOCKS = 3  # more would wear a small array for little
GOOD_ERROR = 0.17  # without replicas; the search ends here, since shorter blocks cost time
GOOD_ERROR_FLOOR = 0.07  # with many replicas
HOPELESS_ERROR = 0.45  # above it, the shortest blocks are tried in any case
DRIVE_STEP = 1.6
MAX_DRIVE = 8.0
MIDDLE_ROWS, SHORT_ROWS, SHORTER_ROWS = 32, 12, (4, 1)
CLEAR_GAIN = 0.83  # a smaller change in the error may be the trials' own noise
WORTH_IT = 0.94  # a change must cut the error to this share
CLOSE_ENOUGH = 1.3  # times the error with a calibration: a search without it might then win
MAX_GAIN_ERROR = 1.25  # either way; beyond it the cells may be filled wrongly
MAX_SHRINK = 4.0
MIN_GAIN = 0.05  # below this, or below so many standard errors, the array has not answered
MIN_SIGNIFICANCE = 5


@dataclass(frozen=True)
class _Trial:
    plan: AccumulationPlan  # with the gain that was found
    error: float  # relative, with that gain taken out
    better_shrink: float | None  # if the first rows of a block came out weaker or stronger


class Probe:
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
        good = max(GOOD_ERROR / math.sqrt(replicas), GOOD_ERROR_FLOOR)
        plan = dataclasses.replace(start, replicas=replicas)
        first = self._fitted(plan)
        best = self._searched(first, good, keeps_length)
        if self._array.model.calibration:  # it may be stale, or blind to what ails this chip
            stated = self._fitted(dataclasses.replace(plan, uses_calibration=False))
            if stated.error < CLOSE_ENOUGH * first.error:
                best = _better(best, self._searched(stated, good, keeps_length))
        if math.isinf(best.error):
            raise no_response("the array", "no trial block came back")
        return dataclasses.replace(best.plan, replicas=start.replicas)

    def _searched(self, first: _Trial, good: float, keeps_length: bool) -> _Trial:
        best, plan = first, first.plan
        if not 1 / MAX_GAIN_ERROR < (gain := best.plan.gain) < MAX_GAIN_ERROR:
            # A wrong step fills the cells wrongly. A wrong ADC range looks the same, and does not.
            best = _better(best, self._fitted(best.plan, drive=min(1 / gain, MAX_DRIVE)))
        if keeps_length or best.error <= good:
            return self._driven(best, good)
        # Short blocks are cheap to try, and show whether there is anything to gain. There is not
        # if the error lies in the cells' own gains.
        short = self._driven(
            self._fitted(best.plan, block_rows=min(SHORT_ROWS, plan.block_rows)), good
        )
        if short.error > CLEAR_GAIN * best.error and best.error < HOPELESS_ERROR:
            return best
        trials = [best, short]
        for length in SHORTER_ROWS:
            if trials[-1].error > good:
                trials.append(self._driven(self._fitted(trials[-1].plan, block_rows=length), good))
        least = min(trial.error for trial in trials)
        if least > CLEAR_GAIN * best.error:
            return best
        enough = max(good, least / WORTH_IT)
        if short.error <= enough and plan.block_rows > MIDDLE_ROWS:
            trials.append(self._driven(self._fitted(short.plan, block_rows=MIDDLE_ROWS), enough))
        return max((t for t in trials if t.error <= enough), key=lambda t: t.plan.block_rows)

    def _driven(self, start: _Trial, good: float) -> _Trial:
        """Drive the cells harder for as long as that helps; if it does not, try more gently."""
        best = start
        for step in (DRIVE_STEP, 1 / DRIVE_STEP):
            while (
                best.error > good
                and 1 / MAX_DRIVE <= (drive := best.plan.drive * step) <= MAX_DRIVE
            ):
                tried = self._fitted(best.plan, drive=drive)
                if (best := _better(best, tried)) is not tried:
                    break
            if best is not start:
                break
        return best

    def _fitted(self, plan: AccumulationPlan, **changes: float) -> _Trial:
        """Try a changed plan, and again with the shrink that the trial shows."""
        best = self._trial(dataclasses.replace(plan, **changes))  # type: ignore[arg-type]
        for _ in range(2):
            if best.better_shrink is None:
                break
            tried = self._trial(dataclasses.replace(best.plan, step_shrink=best.better_shrink))
            if tried.error >= best.error:
                break
            best = tried
        return best

    def _trial(self, plan: AccumulationPlan) -> _Trial:
        once = dataclasses.replace(plan, repeats=1)
        entries = min(TRIAL_ENTRIES, MAX_TRIAL_BLOCKS * math.prod(self._size))
        blocks = trial_blocks(once, self._size, self._distribution, entries, "probe")
        # What clips here shows as error, and is no concern of the user's.
        seen = np.vstack(drain(self._array, self._shape, blocks, once, ClipRetry(self._array.info)))
        array, true, early = as_planned(self._array, plan), [], []
        for block in blocks:
            weights, _, cuts = cut_and_scaled(array, block, once, plan.block_rows, 0)
            travel = np.vstack([np.cumsum(np.abs(weights[c])[::-1], 0)[::-1] for c in cuts])
            travel -= np.abs(weights) / 2
            true.append(block.u.T @ block.v)
            early.append(block.u.T @ (block.v * (travel - travel.mean())))
            array.count_host(4 * block.u.size * block.v.shape[1])
        terms = np.column_stack([np.ravel(true), np.ravel(early)])
        (gain, decay), *_ = np.linalg.lstsq(terms, seen.ravel())
        signal, error = (
            float(np.linalg.norm(each)) for each in (terms[:, 0], seen.ravel() - gain * terms[:, 0])
        )
        if (
            gain * signal < MIN_SIGNIFICANCE * error / math.sqrt(seen.size)
            or gain * plan.gain < MIN_GAIN
        ):
            return _Trial(plan, math.inf, None)
        shrink = None
        if abs(decay) * np.linalg.norm(terms[:, 1]) > max(3 / math.sqrt(seen.size), 0.2) * error:
            shrink = _rounded(
                np.clip(array.model.step_shrink - decay / gain, -MAX_SHRINK, MAX_SHRINK)
            )
        found = dataclasses.replace(plan, gain=_rounded(plan.gain * gain))
        return _Trial(found, error / (gain * signal), shrink)


def _better(best: _Trial, other: _Trial) -> _Trial:
    return other if other.error < WORTH_IT * best.error else best


def _rounded(value: float) -> float:
    """Drop the last digits, which vary with the BLAS, so that all machines send the same codes."""
    return round(float(value), 3)
