"""Two kinds of noise in a curve: scatter, which is new at each reading, and noise that adds up.

Both are measured from second differences over short spans. A smooth misfit leaves next to nothing
in those, so it is not mistaken for noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.measurement import Mask
from hwlink_base.checks import Floats

MAD_TO_DEVIATION = 1.4826
_SPANS_IN_STRETCH = 14
_LONG_SPANS_IN_STRETCH = 7
_FLICKER = 8.0  # by chance, a walk falls this far short over long spans about once in 200 curves
_WILD = 4.0  # deviations
_TREND_DEGREE = 5
_OVERLAP = 1.3  # spans share their readings, so their errors are not independent


@dataclass(frozen=True, eq=False)
class Stretch:
    """What a fit missed along readings of one direction, away from the bounds."""

    misses: Floats
    unit_walk: float  # the variance that a pulse spread of 1 adds from one reading to the next


@dataclass(frozen=True)
class CurveNoise:
    """`scatter` is a deviation, in the readings' unit. `walk` is the pulse spread, squared."""

    scatter: float
    walk: float
    walk_error: float
    flicker: float = 0.0  # the deviation of noise that lasts for many readings, yet does not add up


def rough_scatter(values: Floats) -> float:
    """Return the scatter of readings about their curve, whatever its turns and jumps."""
    if len(values) < 3:
        return 0.0
    return MAD_TO_DEVIATION * float(np.median(np.abs(np.diff(values, 2)))) / math.sqrt(6)


def smoothed(values: Floats, most_scatter: float) -> tuple[Floats, float]:
    """Average over enough readings to bring their scatter down. Return the scatter that is left."""
    from scipy.ndimage import uniform_filter1d

    scatter = rough_scatter(values)
    window = min(math.ceil((scatter / most_scatter) ** 2), len(values) // 10)
    if window % 2 == 0:  # an odd window has a middle
        window += 1
    return uniform_filter1d(values, window, mode="mirror"), scatter / math.sqrt(window)


def stray_readings(values: Floats) -> Mask:
    """Tell which single readings lie far outside both their neighbours."""
    if len(values) < 5:
        return np.zeros(len(values), bool)
    padded = np.concatenate([values[2:3], values, values[-3:-2]])
    middle = np.median([padded[:-2], values, padded[2:]], axis=0)
    moves = np.abs(np.diff(middle))
    usual = max(4 * float(np.quantile(moves, 0.9)), 8 * rough_scatter(values))
    limit = np.full(len(values), max(usual, 0.25 * float(np.ptp(middle))))
    limit[[0, -1]] = max(usual, float(np.ptp(middle)))  # a curve may well start steeply
    is_stray: Mask = np.abs(values - middle) > limit
    return is_stray


def measure_noise(stretches: Sequence[Stretch]) -> CurveNoise:
    """Fit both kinds of noise to the variance of second differences of means over spans.

    For spans of L readings, that is 6 scatter^2 / L + (L + 1 / L) x what one reading adds.
    """
    by_span: dict[int, Floats] = {}
    for stretch in stretches:
        misses = _without_trend(stretch.misses)
        span = 1
        while len(misses) >= (3 if span == 1 else _SPANS_IN_STRETCH * span):
            by_span[span] = by_span.get(span, 0) + _second_differences(
                misses, span, stretch.unit_walk
            )
            span *= 2
    if not by_span or not by_span[1][1]:
        return CurveNoise(0.0, 0.0, 0.0 if by_span else math.inf)
    spans = np.array(list(by_span))
    totals = np.array(list(by_span.values()))
    counts = totals[:, 0]
    variances, basis = totals[:, 1] / counts, totals[:, 2:] / counts[:, None]
    if len(spans) == 1:
        return CurveNoise(math.sqrt(variances[0] / 6), 0.0, math.inf)
    from scipy.optimize import nnls

    relative_errors = np.sqrt(np.where(spans == 1, 3.9, 2.2 * spans) / counts)
    expected = variances[0] / spans
    for _ in range(6):
        errors = expected * relative_errors
        scaled = basis / errors[:, None]
        sizes = np.linalg.norm(scaled, axis=0)
        found = nnls(scaled / sizes, variances / errors)[0] / sizes
        expected = basis @ found
    walk_error = math.sqrt(np.linalg.inv((scaled / sizes).T @ (scaled / sizes))[1, 1]) / sizes[1]

    # Real cells also flicker. Over short spans that looks like a walk, but it never gets far.
    longest = sum(
        _second_differences(
            each.misses, max(len(each.misses) // _LONG_SPANS_IN_STRETCH, 1), each.unit_walk
        )
        for each in stretches
        if len(each.misses) >= 3
    )
    _, square, of_scatter, of_walk = np.asarray(longest)
    if found[1] > 3 * walk_error and _FLICKER * square < of_walk * found[1]:
        walk = max(square - of_scatter * variances[0] / 6, 0) / of_walk
        scatter = math.sqrt(max(variances[0] - basis[0, 1] * walk, 0) / 6)
        rest = np.concatenate([_without_trend(each.misses) for each in stretches])
        return CurveNoise(scatter, walk, walk / 3, math.sqrt(max(np.mean(rest**2) - scatter**2, 0)))
    return CurveNoise(math.sqrt(found[0]), float(found[1]), _OVERLAP * walk_error)


def _second_differences(misses: Floats, span: int, unit_walk: float) -> Floats:
    """Return the second differences' count and squares, and the squares that each noise gives."""
    totals = np.concatenate([[0], np.cumsum(misses)])
    means = (totals[span:] - totals[:-span]) / span
    second = means[2 * span :] - 2 * means[span:-span] + means[: -2 * span]
    if span > 1:  # noise is spread along the curve; a corner that the fit missed is not
        second = second[np.abs(second) <= _WILD * MAD_TO_DEVIATION * np.median(np.abs(second))]
    count = len(second)
    return np.array(
        [count, second @ second, count * 6 / span, count * unit_walk * (span + 1 / span)]
    )


def _without_trend(misses: Floats) -> Floats:
    if len(misses) < 2 * _SPANS_IN_STRETCH:
        return misses
    x = np.arange(len(misses))
    rest: Floats = misses - np.polynomial.Chebyshev.fit(x, misses, _TREND_DEGREE)(x)
    return rest
