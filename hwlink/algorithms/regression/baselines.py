"""The digital answers that commands set beside the analog ones, and the split that scores them."""

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.regression.rank import least_norm, rounding_levels
from hwlink.algorithms.sketching.result import Sketch
from hwlink.crossbar.base import Crossbar
from hwlink_base.checks import Floats, real_number
from hwlink_base.errors import InputError
from hwlink_base.norms import column_norms, frobenius_norm
from hwlink_base.streams import Stream


def baseline_url(chip: Crossbar) -> str:
    """Return the URL of the digital baseline with room for whatever `chip` has room for."""
    return f"digital://?rows={chip.shape[0]}&columns={chip.shape[1]}"


def sketch_errors(found: Sketch, digital: Sketch) -> tuple[float, float]:
    """Return a sketch's true error over the digital sketch's length, and over its centred one."""
    error = frobenius_norm(found.centred - digital.centred)
    whole, centred = frobenius_norm(digital.matrix), frobenius_norm(digital.centred)
    return error / whole if whole else np.nan, error / centred if centred else np.nan


def exact_lstsq(a: Floats, b: Floats, intercept: bool, ridge: float) -> tuple[Floats, Floats]:
    """Return LAPACK's coefficients and intercept, from centred and scaled columns."""
    # Measured from the first row, the mean of a constant column is exact.
    mean_a, mean_b = ((m[0] + (m - m[0]).mean(axis=0)) * intercept for m in (a, b))
    features = a.shape[1]
    damping = np.sqrt(ridge) * np.eye(features if ridge else 0, features)
    system = np.vstack([a - mean_a, damping])
    targets = np.concatenate([b - mean_b, np.zeros((len(damping), *b.shape[1:]))])
    scale = column_norms(system)
    scale[scale == 0] = 1
    rounding = rounding_levels(scale, mean_a, len(a), max(system.shape))
    x = (least_norm(system / scale, targets, rounding)[0].T / scale).T
    return x, mean_b - mean_a @ x


def held_out(class_indices: NDArray[np.intp], fraction: float, seed: int) -> NDArray[np.bool_]:
    """Mark a random `fraction` of each class's rows, leaving every class a row to train on."""
    fraction = real_number(fraction, "the test fraction", 0, 1)
    rows_in_all, classes = len(class_indices), int(class_indices.max()) + 1
    if 2 * classes > rows_in_all:
        raise InputError(
            f"{rows_in_all:,} rows in {classes:,} classes are too few to train on and to hold out; "
            "name the column of classes with --label, or use lstsq for a quantity"
        )
    order = Stream(seed, "split").permutation(len(class_indices))
    is_held = np.zeros(len(order), bool)
    for index in np.unique(class_indices):
        rows = order[class_indices[order] == index]
        is_held[rows[: min(round(fraction * len(rows)), len(rows) - 1)]] = True
    if not is_held.any():
        raise InputError(
            f"{rows_in_all:,} rows in {classes:,} classes leave none to hold out; "
            "bring more rows, or raise the test fraction"
        )
    return is_held
