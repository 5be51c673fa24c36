"""The warning that a fit gives when the array's noise has spoilt it."""

import math
from typing import Any

import numpy as np

from hwlink.algorithms.columns import some_of
from hwlink.algorithms.regression.examples import Examples
from hwlink.algorithms.regression.rank import EPSILON
from hwlink.algorithms.regression.solve import NO_NOISE, System
from hwlink.algorithms.regression.uncertainty import Uncertainty
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.settings import matrix_of
from hwlink_base.checks import Floats

POOR_RESIDUAL = 1.25  # times one that is known to be within reach
POOR_EXCESS = 0.1  # of the centred target's length: twice what the noise of a full array leaves
LARGE_SHARE = 0.15  # of the standardised coefficients' length
DOUBTFUL_SHARES = 0.1, 0.6  # between these forecasts the true share is measured, if it can be
FOLD_DOUBT = 0.2  # of a ratio of squared residuals, as the fold shows it: about four deviations
LEAST_KEPT = 0.35  # of what a dense sketch keeps; the fold itself may stretch a direction by half
LEAST_KEPT_TO_REFINE = 1e-6  # refinement mends any distortion, but not a direction that is gone
LEAST_UNCHECKED_BAND = 16  # in such a band, 1 pair of rows in 2^15 cannot be told apart
CLEAR_OF_ROUNDING = 100
MEASURED_TARGETS = 4
MEASURING_MARGIN = 1.3  # the measurement leans on the noisy Gram matrix
LEAST_TOLERANCE = 0.005  # lower ones cost hundreds of repeats, if a chip can reach them at all
_REFINE = "refine it (refine=True, or --refine)"
_HOLD = "fit the whole table in memory and " + _REFINE


def centred_rank(check: System) -> int:
    """Return how many directions of the centred features hold more than rounding errors."""
    a = check.summary.rows[:, : check.problem.features] / (check.scale * check.rounding)
    check.flops += 2 * (a.size + a.shape[1] ** 2) * a.shape[1]
    return int(np.sum(np.linalg.svd(a, compute_uv=False) > 1))


def _residuals_by_check(check: System, x: Floats) -> tuple[Floats, Floats]:
    """Return the lengths of the residuals of `x`, and of the least that are within reach."""
    better, rank = check.solve()
    ours, best = (check.residuals(each, with_ridge=True) for each in (x, better))
    rows = len(check.summary.rows)
    if 2 * check.summary.count > rows:  # a fit to so few rows flatters itself
        best = best * math.sqrt(rows / (rows - rank))
    return ours, best


def _residual_against(ours: float, best: float) -> str:
    return (
        f"its residual is about {ours:.2g} of the target's spread, and {best:.2g} is within reach"
    )


def narrow_bands(system: System, check: System, x: Floats, band: int) -> str | None:
    """Return a warning if a banded S has failed where a dense one of its size would not.

    That happens where a few rows decide a column, and some of them meet in one band. Their columns
    of S may then be dependent, and the sketch cannot tell those rows apart.
    """
    features, size = len(x), len(system.summary.rows)
    ours, best = _residuals_by_check(check, x)
    # The excess of a dense sketch's squared residual is about chi-squared, over its spare rows.
    excess = (features + 4 * math.sqrt(2 * features) + 8) / (size - features)
    limit = np.hypot(math.sqrt(1 + excess + FOLD_DOUBT) * best, system.noise_in_residuals(x))
    spread = check.lengths[features:]
    is_poor = (ours > limit) & (ours > _rounding_in_residuals(check, x)) & (spread > 0)
    if is_poor.any():
        target = is_poor.argmax()
        fault = _residual_against(ours[target] / spread[target], best[target] / spread[target])
        return _blaming_bands(fault, band)
    return lost_direction(system, check, band, LEAST_KEPT * (1 - math.sqrt(features / size)))


def lost_direction(system: System, check: System, band: int, least_kept: float) -> str | None:
    """Return a warning if the bands keep less than this share of some mixture of the features."""
    if _least_kept(system, check) >= least_kept:
        return None
    return _blaming_bands("the sketch has lost a direction of the features", band)


def unchecked_bands(sketch: Sketch) -> str | None:
    """Return a warning if bands may well have failed, for a fit that has no fold to tell."""
    band = matrix_of(sketch.settings).height
    if band >= min(LEAST_UNCHECKED_BAND, len(sketch.centred)):
        return None
    return (
        f"this fit is unchecked: bands of {band} can spoil it where a few rows decide a column, "
        f"and a sketch alone cannot show that; use bands of {LEAST_UNCHECKED_BAND} or more, or "
        "give the rows to lstsq, which checks"
    )


def _rounding_in_residuals(check: System, x: Floats) -> Floats:
    """Return the length below which a residual says nothing. Large means raise it."""
    features, means = len(x), np.abs(check.summary.mean)
    rounding = EPSILON * means[features:] + (EPSILON * means[:features]) @ np.abs(x)
    rounding *= CLEAR_OF_ROUNDING * math.sqrt(check.summary.count)
    return np.maximum(rounding, NO_NOISE * check.lengths[features:])


def _blaming_bands(fault: str, band: int) -> str:
    return (
        f"this fit is poor: {fault}, since a few rows decide a column and meet in one band of "
        f"{band}; use band=None (--band none), a wider band or another seed"
    )


def _least_kept(system: System, check: System) -> float:
    """Return the least share of its length that the sketch keeps of any mixture of features."""
    features = system.problem.features
    units = check.scale * check.rounding
    _, lengths, right = check.svd(check.whole[:, :features] / units)
    clear = lengths > CLEAR_OF_ROUNDING
    seen = system.whole[:, :features] / units @ (right[clear].T / lengths[clear])
    system.flops += 3 * seen.size * features
    return math.sqrt(max(np.linalg.eigvalsh(seen.T @ seen).min(initial=1), 0))


def poor_residual(check: System, x: Floats, can_refine: bool) -> str | None:
    """Return a warning if the fold shows that a far lower residual is within reach."""
    ours, best = _residuals_by_check(check, x)
    spread = check.lengths[len(x) :]
    limit = np.maximum(POOR_RESIDUAL * best, np.hypot(best, POOR_EXCESS * spread))
    for target in np.flatnonzero((ours > limit) & (spread > 0)):
        fault = _residual_against(ours[target] / spread[target], best[target] / spread[target])
        remedy = _REFINE if can_refine else f"raise the size, set a tolerance, or {_HOLD}"
        return f"this fit is poor: {fault}; {remedy}"
    return None


def measured_share(
    system: System, found: Uncertainty, x: Floats, sketch: Sketch, held: tuple[Any, Floats]
) -> float:
    """Return how far `x` really lies from the digital sketch's answer, as `found.share` foretells.

    One checksum of the residual gives the digital problem's gradient, which is 0 at that answer.
    """
    (a, b), features, size = held, len(x), len(sketch.centred)
    mean, exact = system.summary.mean, system.exact
    lengths = np.where(found.lengths > 0, found.lengths, np.inf)
    residual = (b - mean[features:] - (a @ x - mean[:features] @ x)) / lengths
    matrix = matrix_of(sketch.settings)
    back = matrix.transposed_times(matrix.times(residual), len(b)) / size
    gradient = a.T @ (back - back.mean(axis=0)) / system.scale[:, None]
    misses = (exact[:, features:] - exact[:, :features] @ x) / lengths
    gradient += (exact[:, :features] / system.scale).T @ misses
    system.flops += 4 * b.size * (matrix.height + features)
    return float(np.linalg.norm(found.influence @ gradient, axis=0).max())


def poor_coefficients(
    system: System, found: Uncertainty, x: Floats, rank: int, sketch: Sketch, examples: Examples
) -> str | None:
    """Return a warning if the noise hid some of the features' `rank`, or moved the fit far."""
    names, held, share = examples.names, examples.held, found.share
    hidden = min(rank - int(system.directions.kept.sum()), found.unresolved)
    in_doubt = DOUBTFUL_SHARES[0] < share < DOUBTFUL_SHARES[1] and not found.unresolved
    if held and in_doubt and x.shape[1] <= MEASURED_TARGETS:
        share = MEASURING_MARGIN * measured_share(system, found, x, sketch, held)
    if hidden <= 0 and share <= LARGE_SHARE:
        return None
    columns = some_of([names[i] if names else int(i) for i in found.doubtful])
    columns = columns if names else f"column{'s' * (len(found.doubtful) > 1)} {columns}"
    remedy = _REFINE if held else f"leave out one of these, or {_HOLD}"
    if hidden > 0:
        return (
            f"this fit is poorly determined: the array's noise hides {hidden} of the features' "
            f"{rank} directions, so that rank is lost and the coefficients of {columns} are "
            f"unknown; {remedy}"
        )
    tolerance = system.summary.relative_noise * LARGE_SHARE / share / 2
    if not held and tolerance >= LEAST_TOLERANCE:
        remedy = f"set a tolerance of {tolerance:.2g}, or {_HOLD}"
    return (
        f"this fit is poorly determined: the array's noise may have moved its coefficients by "
        f"{share:.0%} of their size, above all those of {columns}; {remedy}"
    )
