"""The ADCs' curve, from the rule that lines driven together give the sum of what each gives alone.

That rule holds whatever the cells, the wires and the pulse widths are, so it tests the ADC alone.
It fixes the curve up to a factor, which is chosen to give the curve a slope of 1 at zero.
"""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.distortion import CURVE_TERMS, AdcCurve, powers
from hwlink.calibration.measurement import Mask, Measurement, measured, pooled
from hwlink.calibration.reading import Reader
from hwlink.calibration.routines.adc import ROUNDING_VARIANCE
from hwlink.calibration.routines.scale import Scale
from hwlink.calibration.tester import AS_GIVEN
from hwlink_base.checks import Floats

GROUPS = 13  # of lines; together they would drive the ADC to OVERDRIVE times its range
OVERDRIVE = 1.4
WEAK_GROUPS = (0.25, 0.25, 0.5)  # single lines, driven this hard, show the curve near zero
MIN_SLOPE = 0.4  # where the curve is flatter, a code counts as clipped
TERM_COST = 20  # the fall in chi squared that one more term of the curve must bring
# The curves that are tried, each as the indices of its terms.
CANDIDATES = (
    (0,),
    (1,),
    (0, 1),
    (1, 3),
    (0, 1, 2),
    (1, 2, 3),
    (0, 1, 2, 3),
)
TYPICAL_CODE = 0.4  # of the limit: where the probes of a read mostly lie
_POINTS = GROUPS + len(WEAK_GROUPS)
_PASSES = 8


@dataclass(frozen=True, eq=False)
class Linearity:
    """The curve of the rows' and of the columns' ADCs."""

    compression: tuple[Measurement, Measurement]
    shape: Measurement
    limit_codes: Measurement
    doubt: float  # the relative error that is left in a read once the curve is undone
    line_doubts: list[Floats]  # the same for each row and each column, against the others
    lopsided: float  # how far the codes of x and -x differ in size, relative; 0 if not seen

    def curve(self, transposed: bool, max_code: int) -> AdcCurve:
        """Return the curve of the ADCs that a product uses."""
        lines, limit = self.compression[transposed].values, float(self.limit_codes.values)
        return AdcCurve(lines, self.shape.values, limit, max_code)


@dataclass(frozen=True, eq=False)
class _Points:
    """Codes (groups x lines), as half the difference between those of x and -x."""

    alone: Floats
    together: Floats  # of the groups up to each one
    even: Floats  # what x and -x together leave, beyond the offset
    used: Mask
    variance: Floats  # of one of these, for each line


def measure_linearity(reader: Reader, scale: Scale, repeats: int) -> Linearity:
    """Drive ever more lines of full cells, and fit the curve that makes their codes add up."""
    top = reader.tester.info.max_adc_code
    sides, limits = zip(*(_points(reader, scale, repeats, t) for t in (False, True)), strict=True)
    limit = min(limits)
    points = _Points(
        *(
            np.concatenate(parts, -1)
            for parts in zip(*(vars(each).values() for each in sides), strict=True)
        )
    )
    fit = _Fit(points, limit, top)
    # With no noise, lines that are alike round alike, so that more of them tell no more.
    noise = min(float(np.median(reader.side(t).variance_codes)) for t in (False, True))
    rounding_codes = math.sqrt(max(ROUNDING_VARIANCE - noise, 0) * GROUPS)
    coefficients, covariance = fit.best(least_codes=0.25 + 4 * rounding_codes)
    strength, strength_error = fit.of_lines(coefficients)

    # Scaled so that a curve of the first term alone has a shape of (1, 0, 0, 0).
    sizes = np.linspace(0, fit.highest_code / top, 32)
    bends = powers(sizes) @ coefficients
    size = math.copysign(math.sqrt(bends @ bends / (sizes @ sizes)), bends.sum())
    typical = powers(np.array(TYPICAL_CODE * min(limit, 2 * fit.highest_code) / top))
    gain_error = math.sqrt(typical @ covariance @ typical)
    misfit = fit.misfit(coefficients * strength[:, None], rounding_codes)
    doubt = math.hypot(gain_error, misfit) if size or misfit else 0.0
    common_error = math.hypot(gain_error, misfit) / typical[0]
    errors = np.hypot(abs(size) * strength_error, common_error)
    lopsided = fit.lopsided(rounding_codes)
    is_sound = fit.has_points & (max(misfit, lopsided) < 0.01)
    rows, columns = (
        measured(size * strength[lines], errors[lines], is_sound[lines])
        for lines in (slice(reader.tester.shape[0]), slice(reader.tester.shape[0], None))
    )
    of_lines = abs(size) * strength_error * typical[0]
    rounding = rounding_codes * reader.tester.weight_per_code / (2 * GROUPS * scale.reach)
    shape_error = np.sqrt(np.diag(covariance)) / abs(size) if size else 0
    return Linearity(
        (rows, columns),
        measured(coefficients / (size or 1), shape_error, is_sound.any()),
        measured(limit, 0, True),
        doubt,
        np.split(np.hypot(of_lines, rounding), [reader.tester.shape[0]]),
        lopsided,
    )


def _points(reader: Reader, scale: Scale, repeats: int, transposed: bool) -> tuple[_Points, float]:
    """Return one direction's points, and the code up to which they show a usable curve."""
    tester, info, adcs = reader.tester, reader.tester.info, reader.side(transposed)
    groups, is_all = _groups(reader, scale, transposed)
    x = np.concatenate([groups, np.cumsum(groups, axis=0)]).astype(np.int8)
    x = np.stack([x, -x], axis=1).reshape(-1, x.shape[1])
    preparation = tester.pulses(scale.saturating_pulses)
    # Forward and then backward, so that the leak takes the same from every vector.
    sound = adcs.offset_codes.passed
    (batch,) = tester.batches(
        preparation, np.concatenate([x, x[::-1]]), transposed, [repeats], sound, turns=AS_GIVEN
    )
    mean = (batch.total[: len(x)] + batch.total[: len(x) - 1 : -1]) / (2 * batch.reads)
    plus, minus = mean[::2], mean[1::2]
    alone, together = np.split((plus - minus) / 2, 2)
    even = np.split((plus + minus) / 2, 2)[1]
    margin = 0.08 * info.max_adc_code + 4 * np.sqrt(adcs.variance_codes + adcs.drift_codes**2)
    peak = np.split(np.maximum(np.abs(plus), np.abs(minus)), 2)[1]
    used = np.logical_and.accumulate(peak < info.max_adc_code - margin) & sound
    deaf = 0.02 * np.minimum(x[-2].sum() / info.max_input_code * scale.reach, info.adc_range)
    used &= together[-1] > max(
        0.1 * np.quantile(together[-1, sound], 0.75), deaf / tester.weight_per_code
    )

    limit = float(info.max_adc_code)
    levels = np.median(together[:, used[0]], axis=1) if used[0].any() else np.zeros(len(groups))
    rise, due = (np.sum(each * used[1:], axis=1) for each in (np.diff(together, axis=0), alone[1:]))
    is_flat = (rise < MIN_SLOPE * due) & (due > 0.3 * due.max(initial=0))
    if is_flat.any():
        limit = levels[max(int(np.argmax(is_flat)) - 1, 0)]
    elif not is_all and used[-1].sum() > used[0].sum() / 2:
        limit = levels[-1]
    variance = adcs.variance_codes / (4 * batch.reads)
    variance += np.maximum(ROUNDING_VARIANCE - adcs.variance_codes, 0.001)
    padding = ((0, _POINTS - len(groups)), (0, 0))
    padded = [np.pad(each, padding) for each in (alone, together, even - even[0])]
    return _Points(padded[0], padded[1], padded[2], np.pad(used, padding), variance), max(limit, 1)


def _groups(reader: Reader, scale: Scale, transposed: bool) -> tuple[Floats, bool]:
    """Return inputs that drive groups of the first lines, and whether that is all of the lines."""
    info, inputs = reader.tester.info, reader.tester.lines(transposed)[0]
    needed = OVERDRIVE * info.adc_range / scale.reach
    count = min(max(math.ceil(needed), GROUPS), inputs)
    code = info.max_input_code * min(needed / count, 1)
    weak = WEAK_GROUPS if inputs >= count + len(WEAK_GROUPS) else ()
    strong = min(count, GROUPS)
    groups = np.zeros((len(weak) + strong, len(weak) + count))
    groups[range(len(weak)), range(len(weak))] = weak
    groups[len(weak) + np.arange(count) % strong, len(weak) + np.arange(count)] = 1
    return np.ceil(groups * code), count < needed


class _Fit:
    """Least squares on the straightened codes: each sum of groups, less its groups alone."""

    def __init__(self, points: _Points, limit_codes: float, max_code: int) -> None:
        self._points, self._max_code = points, max_code
        self.used = (points.used & np.logical_and.accumulate(points.together < 1.02 * limit_codes))[
            1:
        ]
        self.has_points: Mask = self.used.sum(axis=0) > 0
        self.highest_code = float(np.max(points.together[1:] * self.used, initial=1))
        # Each group's noise is in all the later sums, and so must be taken apart first.
        counts = np.arange(2, _POINTS + 1)
        covariance = np.minimum.outer(counts, counts) + np.eye(len(counts))
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance))

    def best(self, least_codes: float) -> tuple[Floats, Floats]:
        """Return the simplest curve that the points call for, and its coefficients' covariance."""
        fits = [self._fitted(list(terms)) for terms in CANDIDATES]
        costs = [np.sum(self._misses(each)[0] ** 2) for each, _ in fits]
        straight = np.zeros(CURVE_TERMS)
        unit = max(min(costs) / max(self.used.sum(), 1), 1)
        scores = [
            cost / unit + TERM_COST * len(terms)
            for cost, terms in zip(costs, CANDIDATES, strict=True)
        ]
        coefficients, covariance = fits[int(np.argmin(scores))]
        codes = np.linspace(0, self.highest_code, 32)
        bend_codes = np.abs(codes * (powers(codes / self._max_code) @ coefficients)).max()
        if np.sum(self._misses(straight)[0] ** 2) / unit <= min(scores) or bend_codes < least_codes:
            return straight, fits[0][1]
        # The points cannot rule out a longer curve, and with it another slope at zero.
        longer = next(
            (
                f
                for f, terms in zip(fits, CANDIDATES, strict=True)
                if len(terms) > np.count_nonzero(coefficients) and 0 in terms
            ),
            fits[-1],
        )[0]
        return coefficients, covariance * unit + np.outer(
            longer - coefficients, longer - coefficients
        ) / 4

    def of_lines(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return how much of the common curve each line has, and the error of its own reading."""
        strength = np.ones(self.used.shape[1])
        precision = np.ones_like(strength)
        for _ in range(3 if coefficients.any() else 0):
            misses, slopes = self._misses(coefficients * strength[:, None])
            by_strength = slopes @ coefficients
            precision = np.sum(by_strength**2, axis=0) + 1
            own = strength - np.sum(by_strength * misses, axis=0) / precision
            strength = pooled(own, 1 / precision, self.has_points)
        return strength, precision**-0.5

    def misfit(self, coefficients: Floats, rounding_codes: float) -> float:
        """Return the rms of what the curve leaves unexplained, against the sums' own size."""
        count = max(int(self.used.sum()), 1)
        ratio = float(np.sum(self._misses(coefficients)[0] ** 2)) / count
        if ratio < 2 + 6 / math.sqrt(count):
            return 0.0
        gaps, sums = self._gaps(coefficients)[0][self.used], self._points.together[1:][self.used]
        unexplained = max(float(np.mean(gaps**2)) * (1 - 1 / ratio) - rounding_codes**2, 0)
        return math.sqrt(unexplained / np.mean(sums**2))

    def lopsided(self, rounding_codes: float) -> float:
        """Return by how much codes of one sign are larger than those of the other, relative."""
        even, sums = self._points.even[1:] * self.used, self._points.together[1:] * self.used
        power = max(float(np.sum(sums**2)), 1)
        share = float(np.sum(even * sums)) / power
        error = math.sqrt(np.sum(self._points.variance * sums.sum(axis=0) ** 2)) / power
        return abs(share) if abs(share) > 8 * error + rounding_codes / self.highest_code else 0.0

    def _fitted(self, terms: list[int]) -> tuple[Floats, Floats]:
        coefficients, covariance = np.zeros(CURVE_TERMS), np.zeros((CURVE_TERMS, CURVE_TERMS))
        for _ in range(_PASSES):
            misses, slopes = self._misses(coefficients)
            design = slopes[..., terms].reshape(-1, len(terms))
            inverse = np.linalg.inv(design.T @ design + 1e-6 * np.eye(len(terms)))
            coefficients[terms] -= inverse @ (design.T @ misses.ravel())
        covariance[np.ix_(terms, terms)] = inverse
        return coefficients, covariance

    def _gaps(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return how far the sums miss, in codes, and the slopes of that by each coefficient."""

        def straightened(codes: Floats) -> tuple[Floats, Floats]:
            terms = powers(np.abs(codes) / self._max_code)
            share = np.maximum(1 - np.sum(terms * coefficients, axis=-1), 0.1)
            return codes / share, terms * (codes / share**2)[..., None]

        sums, parts = straightened(self._points.together), straightened(self._points.alone)
        gaps, slopes = ((a - np.cumsum(b, axis=0))[1:] for a, b in zip(sums, parts, strict=True))
        return gaps, slopes

    def _misses(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return `_gaps` in standard errors that are unrelated to one another."""
        gaps, slopes = self._gaps(coefficients)
        weight = self.used / np.sqrt(self._points.variance)
        return self._whitener @ gaps * weight, np.tensordot(self._whitener, slopes, 1) * weight[
            ..., None
        ]
