"""What a routine returns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink_base.checks import Floats

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Measurement:
    """Read-only arrays of one shape: the values, their standard errors, and where they are sound.

    `passed` is False where the cell or line is faulty, or the value could not be measured.
    """

    values: Floats
    uncertainty: Floats
    passed: Mask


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


def pooled(values: Floats, variance: Floats, used: Mask) -> Floats:
    """Pull noisy values toward their mean, by as much of their scatter as noise explains."""
    weights = np.where(used, 1 / variance, 0)
    mean = np.sum(weights * values) / weights.sum()
    excess = np.sum(weights**2 * ((values - mean) ** 2 - variance)) / np.sum(weights**2)
    spread = max(float(excess), 0.0)
    # A lone cell far from the others is no noise.
    trust = np.where((values - mean) ** 2 > 36 * variance, 1, spread / (spread + variance))
    pulled: Floats = np.where(used, mean + trust * (values - mean), mean)
    return pulled
