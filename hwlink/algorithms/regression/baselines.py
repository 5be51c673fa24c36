"""The exact answers that commands set beside the analog ones, and the split that scores them."""

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.sketching.audit import column_norms
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.streams import Stream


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
    x = (np.linalg.lstsq(system / scale, targets)[0].T / scale).T
    return x, mean_b - mean_a @ x


def held_out(class_indices: NDArray[np.intp], fraction: float, seed: int) -> NDArray[np.bool_]:
    """Mark a random `fraction` of each class's rows, leaving every class a row to train on."""
    order = Stream(seed, "split").permutation(len(class_indices))
    is_held = np.zeros(len(order), bool)
    for index in np.unique(class_indices):
        rows = order[class_indices[order] == index]
        is_held[rows[: min(round(fraction * len(rows)), len(rows) - 1)]] = True
    if not is_held.any():
        raise InputError(
            f"{len(order)} rows in {class_indices.max() + 1} classes leave none to hold out; "
            "bring more rows, or check that --label names the classes"
        )
    return is_held
