"""Fitting an ADC's curve to groups of lines, driven together and driven alone."""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.distortion import CURVE_TERMS, powers
from hwlink.calibration.measurement import Mask, pooled
from hwlink_base.checks import Floats

TERM_COST = 16  # the fall in chi squared that one more term of the curve must bring
# The curves that are tried, each as the indices of its terms.
CANDIDATES = ((0,), (1,), (0, 1), (1, 3), (0, 1, 2), (1, 2, 3), (0, 1, 2, 3))
BEND_ERROR = 0.02  # of the bend; a few powers follow no real curve more closely
CODE_ERROR = 0.15  # how far any one code may lie from the smooth curve
MAX_EXPANSION = 0.5
MAX_BEND_CHANGE = 0.15  # of the bend, in one pass
_FIT_PASSES = 16


@dataclass(frozen=True, eq=False)
class GroupCodes:
    """Codes (groups x lines), as half the difference between those of x and -x."""

    alone: Floats
    together: Floats  # of the groups up to each one
    even: Floats  # what x and -x together leave, beyond the offset
    used: Mask
    variance: Floats  # of one of these, for each line

    def beside(self, other: "GroupCodes") -> "GroupCodes":
        """Return the codes of these lines, followed by those of the other's."""
        return GroupCodes(
            np.hstack([self.alone, other.alone]),
            np.hstack([self.together, other.together]),
            np.hstack([self.even, other.even]),
            np.hstack([self.used, other.used]),
            np.hstack([self.variance, other.variance]),
        )


class AdcFit:
    """Least squares on the straightened codes: groups together, less the same groups alone."""

    def __init__(self, points: GroupCodes, limit_codes: float, max_code: int) -> None:
        self._points, self._max_code = points, max_code
        is_in_range = np.logical_and.accumulate(points.together < 1.02 * limit_codes)
        self.used = (points.used & is_in_range)[1:]
        bent_codes = (np.cumsum(points.alone, axis=0) - points.together)[1:]
        self._model_variance = (BEND_ERROR * bent_codes) ** 2
        self._strong_groups = np.cumsum(points.alone > 0.6 * points.alone.max(axis=0), axis=0)[1:]
        self.has_points: Mask = self.used.sum(axis=0) > 0
        self.highest_code = float(np.max(points.together[1:] * self.used, initial=1))
        self._codes = np.linspace(0, self.highest_code, 21)
        # Each group's noise is in all the later totals, and so must be taken apart first.
        counts = np.arange(2, len(points.alone) + 1)
        covariance = np.minimum.outer(counts, counts) + np.eye(len(counts))
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance))

    def best(self, least_codes: float) -> tuple[Floats, Floats]:
        """Return the simplest curve that the points call for, and its coefficients' covariance."""
        straight = np.zeros(CURVE_TERMS)
        # Lines that bend by different amounts must not pass for a curve of more terms.
        first = min((self._fitted(terms, 0.1) for terms in CANDIDATES[:2]), key=lambda fit: fit[2])
        spread = float(np.std(self.of_lines(first[0])[0]))
        fits = {terms: self._fitted(terms, spread) for terms in CANDIDATES}
        costs = {terms: fit[2] for terms, fit in fits.items()} | {(): self._cost(straight)}
        unit = max(min(costs.values()) / max(int(self.used.sum()), 1), 1)
        terms = min(costs, key=lambda terms: costs[terms] / unit + TERM_COST * len(terms))
        codes = self._codes
        if not terms or np.abs(codes * self._bends(fits[terms][0], codes)).max() < least_codes:
            return straight, fits[0,][1]
        # Like curves that fit nearly as well have other slopes at zero. The more terms were
        # needed, the less likely it is that the true curve is among the candidates.
        coefficients, covariance, cost = fits[terms]
        apart = []
        for others, (their_coefficients, _, their_cost) in fits.items():
            if abs(len(others) - len(terms)) <= 1 and their_cost <= 1.1 * len(terms) * cost:
                apart.append(their_coefficients - coefficients)
        rivals = np.array(apart)
        return coefficients, covariance * unit + rivals.T @ rivals / len(rivals)

    def suspected(self) -> Floats:
        """Return a curve of the first term, if the points hint at one by two standard errors."""
        coefficients, _, cost = self._fitted((0,), 0)
        straight = np.zeros(CURVE_TERMS)
        return coefficients if self._cost(straight) - cost > 4 else straight

    def is_smooth(self, coefficients: Floats) -> bool:
        """Say whether the bend grows gradually. A kink near zero leaves the slope there unknown."""
        bends = np.abs(self._bends(coefficients, self._codes))
        return bool(bends[3] <= bends.max() / 2)

    def of_lines(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return how much of the common curve each line has, and the error of its own reading."""
        strength = np.ones(self.used.shape[1])
        precision = np.ones_like(strength)
        if not coefficients.any():
            return strength, precision
        for _ in range(6):
            misses, _, slopes = self._misses(coefficients * strength[:, None])
            by_strength = slopes @ coefficients
            precision = np.sum(by_strength**2, axis=0) + 1
            own = strength - np.clip(np.sum(by_strength * misses, axis=0) / precision, -0.2, 1)
            strength = pooled(own, 1 / precision, self.has_points)
        return strength, precision**-0.5

    def misfit(self, coefficients: Floats, rounding_codes: float) -> float:
        """Return the rms of what the curve leaves unexplained, against the totals' own size."""
        count = max(int(self.used.sum()), 1)
        ratio = self._cost(coefficients) / count
        if ratio < 2 + 6 / math.sqrt(count):
            return 0.0
        gaps, together = (
            self._gaps(coefficients)[0][self.used],
            self._points.together[1:][self.used],
        )
        unexplained = max(float(np.mean(gaps**2)) * (1 - 1 / ratio) - rounding_codes**2, 0)
        return math.sqrt(unexplained / np.mean(together**2))

    def lopsided(self, rounding_codes: float) -> float:
        """Return by how much codes of one sign are larger than those of the other, relative."""
        even, together = self._points.even[1:] * self.used, self._points.together[1:] * self.used
        power = max(float(np.sum(together**2)), 1)
        share = float(np.sum(even * together)) / power
        error = math.sqrt(np.sum(self._points.variance * together.sum(axis=0) ** 2)) / power
        return abs(share) if abs(share) > 8 * error + rounding_codes / self.highest_code else 0.0

    def _bends(self, coefficients: Floats, codes: Floats) -> Floats:
        return powers(codes / self._max_code) @ coefficients

    def _cost(self, coefficients: Floats) -> float:
        return float(np.sum(self._misses(coefficients)[0] ** 2))

    def _fitted(self, terms: tuple[int, ...], spread: float) -> tuple[Floats, Floats, float]:
        """Return coefficients, their covariance and chi squared, if lines differ by `spread`."""
        coefficients, covariance = np.zeros(CURVE_TERMS), np.zeros((CURVE_TERMS, CURVE_TERMS))
        extra, prior = np.zeros(len(self.has_points)), max(spread, 1e-4) ** -2
        for _ in range(_FIT_PASSES):
            misses, of_all, slopes = self._misses(np.outer(1 + extra, coefficients))
            cost = float(np.sum(misses**2) + prior * extra @ extra)
            by_terms, by_extra = of_all[..., terms] * (1 + extra)[:, None], slopes @ coefficients
            # Each line's own factor is solved for first, which leaves equations in the terms alone.
            precision = np.sum(by_extra**2, axis=0) + prior
            pull = (np.sum(by_extra * misses, axis=0) + prior * extra) / precision
            shared = np.einsum("glt,gl->lt", by_terms, by_extra)
            design = by_terms.reshape(-1, len(terms))
            normal = design.T @ design - shared.T @ (shared / precision[:, None])
            inverse = np.linalg.inv(normal + 1e-6 * np.eye(len(terms)))
            change = np.zeros(CURVE_TERMS)
            change[list(terms)] = inverse @ (design.T @ misses.ravel() - shared.T @ pull)
            size = np.abs(self._bends(change, self._codes)).max()
            damping = max(size / MAX_BEND_CHANGE, 1)
            coefficients -= change / damping
            extra -= np.clip((pull - shared @ change[list(terms)] / precision) / damping, -0.2, 0.5)
            if size < 1e-5:
                break
        covariance[np.ix_(terms, terms)] = inverse
        # A curve that took every code toward 0 would close all the gaps.
        has_run_away = self._bends(coefficients, self._codes).min() < -MAX_EXPANSION
        return coefficients, covariance, math.inf if has_run_away else cost

    def _gaps(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Return how far the totals miss, in codes, with slopes by the coefficients and a code."""

        def straightened(codes: Floats) -> tuple[Floats, Floats, Floats]:
            terms = powers(np.abs(codes) / self._max_code)
            share = np.maximum(1 - np.sum(terms * coefficients, axis=-1), 0.1)
            steepening = np.sum(terms * coefficients * np.arange(1, CURVE_TERMS + 1), axis=-1)
            return (
                codes / share,
                terms * (codes / share**2)[..., None],
                (share + steepening) / share**2,
            )

        together, together_slopes, by_code = straightened(self._points.together)
        alone, alone_slopes, _ = straightened(self._points.alone)
        gaps = together - np.cumsum(alone, axis=0)
        slopes = together_slopes - np.cumsum(alone_slopes, axis=0)
        return gaps[1:], slopes[1:], by_code[1:]

    def _misses(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the gaps in unrelated standard errors, with their slopes by the coefficients.

        The first slopes are for a change in all lines, and the second for a change in one.
        """
        gaps, slopes, by_code = self._gaps(coefficients)
        # Straightening raises the noise of a total, which is about half of a gap's own.
        variance = self._points.variance * (1 + np.maximum(by_code, 1) ** 2) / 2
        weight = self.used / np.sqrt(variance + self._model_variance)
        misses = self._whitener @ gaps * weight
        slopes = np.tensordot(self._whitener, slopes, 1) * weight[..., None]
        # The groups alone all read at about one code, so an error of that code is in them all.
        shared = CODE_ERROR * (self._whitener @ self._strong_groups) * weight
        power = float(np.sum(shared**2)) + 1e-12
        taken = shared * (1 - (1 + power) ** -0.5) / power
        of_all = slopes - taken[..., None] * np.tensordot(shared, slopes, 2)
        return misses - taken * np.sum(shared * misses), of_all, slopes
