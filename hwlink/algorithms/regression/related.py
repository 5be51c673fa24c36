"""Sketching [A b] for a fit, so that related columns do not sink into the array's noise.

The array gets what each feature's parents leave of it. Where the fit is so close that the target's
noise would swamp its residual, the array also gets `b - A x` in place of `b`, for the fit `x` that
its own sketch has given so far. The host undoes both, so the result is still `S @ [A b]`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.columns import is_constant
from hwlink.algorithms.regression.noise import ColumnNoise
from hwlink.algorithms.regression.parents import Parents
from hwlink.algorithms.regression.solve import System
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.rows import running_mean
from hwlink.algorithms.sketching.settings import SketchSettings
from hwlink.algorithms.sketching.sketcher import drained
from hwlink.checksums import NOISY_ERROR
from hwlink.crossbar import AccumulationPlan, Crossbar
from hwlink_base.checks import Floats
from hwlink_base.norms import column_norms
from hwlink_base.streams import Stream

MAX_NOISE_SHARE = 0.25  # of the sketched residual's square; more adds over 1% to the true residual
MAX_RESIDUAL_PASSES = 3  # over one chunk; each gains about two digits
EXACT_ENOUGH = 1e-6  # of the target's length: noise below this is not worth another pass
WORTH_A_PASS = 2  # times shorter, that a target must become
REVIEW_GROWTH = 8  # times more rows, before the fit so far is solved for again
RELEARNING_GROWTH = 2  # times more rows, and times more left of a feature, before new parents
LEAST_SELF_CENTRED = 32  # rows; the mean of fewer is too much of them to be left to the host


@dataclass
class Progress:
    """What a fit keeps beside its sketch."""

    noise: ColumnNoise | None = None
    guess: Floats | None = None  # the x whose residual is sketched; features x targets
    residual_passes: int = 0


class Decorrelating:
    """Adds chunks to a sketch, as `Drained` does. `system_of` gives the problem on a sketch."""

    def __init__(
        self,
        features: int,
        progress: Progress,
        system_of: Callable[[Sketch, ColumnNoise], System] | None,
        chip: Crossbar,
        settings: SketchSettings,
        plan: AccumulationPlan,
        columns: int,
    ) -> None:
        self._features, self._progress, self._system_of = features, progress, system_of
        self._chip, self._settings, self._plan = chip, settings, plan
        self._plain = drained(chip, settings, plan, columns)
        self._parents: Parents | None = None
        self._learnt_rows = 0
        self._learnt_rms = np.zeros(features)  # of what the parents left when they were new
        # Of the columns that the array has had since the parents or the guess last changed. The
        # noise of the chunks before those is in `progress`.
        self._errors = np.zeros(columns)
        self._reviewed_rows = 0
        self._reviewed_rms = np.zeros(columns - features)

    def next_rows(self, done: int) -> int:
        """Return how many rows to add next."""
        return self._plain.next_rows(done)

    def add(self, total: Sketch, rows: Floats, is_last: bool) -> Sketch:
        """Return `total` with `rows` added."""
        mean = running_mean(total.mean, 0, rows)
        centred = rows - (total.mean if _is_short(total, rows) else mean)
        lengths = column_norms(centred)
        self._chip.count(host_flops=5 * rows.size)
        is_varying = ~is_constant(lengths / math.sqrt(len(rows)), mean)
        features = self._decorrelated(centred, is_varying, total.rows + len(rows))
        targets = self._targets(centred)
        sent = np.hstack([features, targets])
        piece = self._sketched(total, sent, self._plan)
        merged = self._merged(total, piece, mean, lengths)
        self._plain.judge_early(merged.audit)

        if self._is_time_to_review(merged.rows, targets):
            for number in range(MAX_RESIDUAL_PASSES):
                guess = self._better_guess(merged, piece)
                if guess is None:
                    break
                residuals = self._residuals(centred, guess)
                if np.all(WORTH_A_PASS * column_norms(residuals) >= column_norms(targets)):
                    break
                self._settle()
                self._progress.guess, targets = guess, residuals
                self._progress.residual_passes += 1
                seed = Stream(self._plan.seed, "residual", number).word()  # for fresh noise
                again = self._sketched(total, targets, replace(self._plan, seed=seed))
                piece = _with_targets(piece, again)
                merged = self._merged(total, piece, mean, lengths)
            self._reviewed_rows, self._reviewed_rms = merged.rows, _rms(targets)
        self._errors = np.hypot(self._errors, piece.audit.scatter)
        return merged

    def finish(self, total: Sketch) -> Sketch:
        """Return the finished sketch, once it has been judged."""
        self._settle()
        return self._plain.finish(total)

    def _decorrelated(self, centred: Floats, is_varying: NDArray[np.bool_], rows: int) -> Floats:
        """Return the features to send. Parents are learnt anew once they leave far more."""
        features, is_varying = centred[:, : self._features], is_varying[: self._features]
        if self._parents is not None:
            left = self._left_of(features)
            if rows < RELEARNING_GROWTH * self._learnt_rows:  # so that learning stays rare
                return left
            self._chip.count(host_flops=2 * left.size)
            if np.all(_rms(left) * is_varying <= RELEARNING_GROWTH * self._learnt_rms):
                return left
            self._settle()
        self._parents, flops = Parents.learnt(features * is_varying)
        self._chip.count(host_flops=flops + 2 * features.size)
        left = self._left_of(features)
        self._learnt_rows, self._learnt_rms = rows, _rms(left)
        return left

    def _left_of(self, features: Floats) -> Floats:
        assert self._parents is not None
        if not len(self._parents.children):
            return features
        left = self._parents.left_of(features)
        self._chip.count(host_flops=len(features) * self._parents.flops + 4 * left.size)
        # The first rows may not be like the later ones.
        helping = self._parents.that_help(features, left)
        if helping is not self._parents:
            self._settle()
            left = left[:, np.isin(self._parents.children, helping.children)]
            self._parents = helping
        decorrelated = features.copy()
        decorrelated[:, helping.children] = left
        return decorrelated

    def _targets(self, centred: Floats) -> Floats:
        """Return the targets to send. A guess that has come to make one far longer is given up."""
        targets, guess = centred[:, self._features :], self._progress.guess
        if guess is None:
            return targets
        residuals = self._residuals(centred, guess)
        self._chip.count(host_flops=4 * targets.size)
        helps = column_norms(residuals) <= WORTH_A_PASS * column_norms(targets)
        if not helps.all():
            self._settle()
            self._progress.guess = guess * helps
        return np.where(helps, residuals, targets)

    def _residuals(self, centred: Floats, guess: Floats) -> Floats:
        self._chip.count(host_flops=2 * len(centred) * guess.size)
        return centred[:, self._features :] - centred[:, : self._features] @ guess

    def _sketched(self, total: Sketch, sent: Floats, plan: AccumulationPlan) -> Sketch:
        """Return the sketch of just these columns, of the rows that follow `total`."""
        first_row, columns = self._settings.first_row + total.rows, sent.shape[1]
        empty = Sketch.empty(columns, total.settings, total.device, total.plan)
        if not _is_short(total, sent):
            method = drained(
                self._chip, replace(self._settings, first_row=first_row), plan, columns
            )
            return method.add(empty, sent, is_last=False).without_gain_error()
        # The earlier rows stand in as zeros, so that these go to the array with their mean in them.
        zeros = replace(empty, row_spans=total.row_spans)
        method = drained(self._chip, self._settings, plan, columns)
        found = method.add(zeros, sent, is_last=False).without_gain_error()
        mean = sent.mean(axis=0)
        centred = found.centred + np.outer(found.ones, found.mean - mean)
        spans = ((first_row, first_row + len(sent)),)
        return replace(found, centred=centred, mean=mean, row_spans=spans)

    def _restored(self, sent: Floats) -> Floats:
        """Return the user's columns, from any linear map of those that were sent."""
        assert self._parents is not None
        features = self._parents.restored(sent[:, : self._features])
        targets, guess = sent[:, self._features :], self._progress.guess
        self._chip.count(host_flops=len(sent) * self._parents.flops)
        if guess is not None:
            targets = targets + features @ guess
            self._chip.count(host_flops=2 * len(sent) * guess.size)
        return np.hstack([features, targets])

    def _noise_of(self, errors: Floats) -> ColumnNoise:
        """Return the noise in the user's columns, from its lengths in those that were sent."""
        sent = ColumnNoise.independent(errors, self._features)
        return replace(sent, shared=self._restored(sent.shared))

    def _merged(self, total: Sketch, piece: Sketch, mean: Floats, lengths: Floats) -> Sketch:
        errors = self._noise_of(piece.audit.scatter).lengths
        signal = lengths * math.sqrt(self._settings.size)
        audit = replace(piece.audit, signal=signal, scatter=errors, noise=errors)
        restored = replace(piece, centred=self._restored(piece.centred), mean=mean, audit=audit)
        if not total.rows:
            return restored
        self._chip.count(host_flops=5 * total.centred.size)
        return total.merge(restored)

    def _whole_noise(self, errors: Floats) -> ColumnNoise:
        recent, earlier = self._noise_of(errors), self._progress.noise
        if earlier is None:
            return recent
        self._chip.count(host_flops=8 * self._features * earlier.shared.size)
        return earlier + recent

    def _settle(self) -> None:
        """Move the recent chunks' noise to `progress`, before what is sent changes."""
        if self._errors.any():
            self._progress.noise = self._whole_noise(self._errors)
            self._errors = np.zeros_like(self._errors)

    def _is_time_to_review(self, rows: int, targets: Floats) -> bool:
        """Solving costs as much as many chunks, so it waits for more rows or larger residuals."""
        if self._system_of is None or rows <= 2 * self._features:
            return False
        has_grown = np.any(_rms(targets) > WORTH_A_PASS * self._reviewed_rms)
        return bool(has_grown or rows >= REVIEW_GROWTH * self._reviewed_rows)

    def _better_guess(self, merged: Sketch, piece: Sketch) -> Floats | None:
        """Return the fit so far, if the noise swamps its residual and it is worth building on."""
        assert self._system_of is not None
        errors = np.hypot(self._errors, piece.audit.scatter)
        if not EXACT_ENOUGH < merged.centred_error_estimate < NOISY_ERROR:
            return None
        system = self._system_of(merged, self._whole_noise(errors))
        x, _ = system.solve()
        noise = system.noise_in_residuals(x)
        is_swamped = noise > math.sqrt(MAX_NOISE_SHARE) * system.residuals(x)
        is_exact = noise <= EXACT_ENOUGH * system.lengths[self._features :]
        return x if np.any(is_swamped & ~is_exact) else None


def _is_short(total: Sketch, rows: Floats) -> bool:
    """Tell whether to centre rows on the earlier ones. Centred on itself, one row is just 0."""
    return total.rows > 0 and len(rows) < LEAST_SELF_CENTRED


def _with_targets(piece: Sketch, targets: Sketch) -> Sketch:
    """Return a piece whose last columns are replaced by a new sketch of them."""
    features = len(piece.mean) - len(targets.mean)
    centred = np.hstack([piece.centred[:, :features], targets.centred])
    scatter = np.append(piece.audit.scatter[:features], targets.audit.scatter)
    return replace(piece, centred=centred, audit=replace(piece.audit, scatter=scatter))


def _rms(columns: Floats) -> Floats:
    return column_norms(columns) / math.sqrt(len(columns))
