"""The pulse-response curve, and leakage.

Seen in the direction of travel, a pulse moves a cell by `step * (1 - slope * w)`, where `slope` is
the step shrinkage over the bound ahead.
"""

import numpy as np
from numpy.typing import ArrayLike

from hwlink_base.checks import Floats

_MIN_ROOM_TO_BOUND = 0.02  # a soft bound is never reached, so travel toward it must end somewhere
_MAX_DECAYS = 3.0  # beyond this a correction would only amplify noise


def mean_decay(exponent: ArrayLike) -> Floats:
    """Return the mean of exp(-x) as x goes from 0 to `exponent`."""
    x = np.asarray(exponent, np.float64)
    x = np.where(np.abs(x) < 1e-9, 1e-9, x)
    mean: Floats = -np.expm1(-x) / x
    return mean


def kept_while_read(duration_s: float, leak_rate_per_s: ArrayLike) -> Floats:
    """Return the share of its weight at the start that a cell shows in a read of this length."""
    return mean_decay(np.minimum(duration_s * np.asarray(leak_rate_per_s), _MAX_DECAYS))


def weight_after(start: ArrayLike, travel: ArrayLike, slope: ArrayLike) -> Floats:
    """Return where `travel` (pulses x step) takes a cell, if it meets no bound."""
    start, travel, slope = np.asarray(start), np.asarray(travel), np.asarray(slope)
    weight: Floats = start + (1 - slope * start) * travel * mean_decay(slope * travel)
    return weight


def travel_between(start: Floats, end: Floats, slope: Floats) -> Floats:
    """Return the travel (pulses x step) that takes a cell from `start` up to `end`."""
    slope = np.maximum(slope, 1e-9)
    rooms = [np.maximum(1 - slope * weight, _MIN_ROOM_TO_BOUND) for weight in (start, end)]
    travel: Floats = np.log(rooms[0] / rooms[1]) / slope
    return travel
