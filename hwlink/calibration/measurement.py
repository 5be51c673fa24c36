"""What a routine returns."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink_base.checks import Floats

Mask = NDArray[np.bool_]

SURE = 4  # standard errors; an effect that is smaller than this counts as absent
BEYOND_CHANCE = 6  # standard errors that noise gives to no cell of a whole array


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """Something measured, as read-only arrays of one shape.

    - `values`, `uncertainty`: the figures, and their standard errors.
    - `passed`: False where the cell or line is faulty, or the value could not be measured.
    """

    values: Floats
    uncertainty: Floats
    passed: Mask

    def __repr__(self) -> str:
        value, error = (float(np.median(each)) for each in (self.values, self.uncertainty))
        if not self.values.ndim:
            return f"<Measurement {value:.4g} +- {error:.2g}{'' if self.passed else ', failed'}>"
        shape, failed = "x".join(map(str, self.values.shape)), np.count_nonzero(~self.passed)
        return f"<Measurement of {shape}: median {value:.4g} +- {error:.2g}, {failed:,} failed>"


def measured(values: ArrayLike, uncertainty: ArrayLike, passed: ArrayLike) -> Measurement:
    """Return a Measurement in the precision of the file, so that saving it changes nothing."""

    def frozen(given: ArrayLike, stored: type, kept: type) -> NDArray[np.generic]:
        array: NDArray[np.generic] = np.array(
            np.broadcast_to(given, np.shape(values)), stored
        ).astype(kept)
        array.flags.writeable = False
        return array

    return Measurement(
        np.asarray(frozen(values, np.float32, np.float64), np.float64),
        np.asarray(frozen(uncertainty, np.float32, np.float64), np.float64),
        np.asarray(frozen(passed, np.bool_, np.bool_), np.bool_),
    )


UNMEASURED = measured(0, math.inf, False)  # one figure, of which nothing is known


def widened(found: Measurement, share: float) -> Measurement:
    """Return a measurement with a further error, of this share of each value."""
    return measured(found.values, np.hypot(found.uncertainty, share * found.values), found.passed)


def significant(value: float, error: float) -> Measurement:
    """Return one figure of an effect. It is exactly 0 if noise may have made it."""
    if abs(value) > SURE * error:
        return measured(value, error, True)
    return measured(0, max(error, abs(value)), math.isfinite(error))


def root_of(square: float, error: float, least: float = 0, sure: float = SURE) -> Measurement:
    """Return a deviation from its measured square. It is 0 if noise may have made it."""
    if square > max(sure * error, least**2):
        return measured(math.sqrt(square), error / (2 * math.sqrt(square)), True)
    return measured(0, math.sqrt(max(error, square)), math.isfinite(error))


def unexplained(misses: Floats, variance: Floats) -> float:
    """Return the rms of what a model misses beyond its noise; 0 if noise explains all of it.

    A miss that all the values share shows far sooner than a scattered one, so both are tried.
    """
    if not misses.size:
        return 0.0
    precision = float(np.sum(1 / variance))
    shared = abs(float(np.sum(misses / variance))) / precision
    ratio = float(np.mean(misses**2 / variance))
    # The variance is itself an estimate, and may be a fifth too small.
    is_scattered = ratio > 1.2 + SURE * math.sqrt(2 / misses.size) + 8 / misses.size
    scattered = math.sqrt((ratio - 1) * misses.size / precision) if is_scattered else 0.0
    return max(scattered, shared if shared > SURE * precision**-0.5 else 0.0)


def true_spread(values: Floats, variance: Floats, used: Mask) -> tuple[float, float]:
    """Return the mean of noisy values, and the variance that they would have without noise."""
    weights = np.where(used, 1 / variance, 0)
    mean = np.sum(weights * values) / weights.sum()
    excess = np.sum(weights**2 * ((values - mean) ** 2 - variance)) / np.sum(weights**2)
    return float(mean), max(float(excess), 0.0)


def pooled(values: Floats, variance: Floats, used: Mask) -> Floats:
    """Pull noisy values toward their mean, by as much of their scatter as noise explains."""
    mean, spread = true_spread(values, variance, used)
    # A lone cell far from the others is no noise.
    trust = np.where((values - mean) ** 2 > 36 * variance, 1, spread / (spread + variance))
    pulled: Floats = np.where(used, mean + trust * (values - mean), mean)
    return pulled
