"""The digital answers that commands set beside the analog ones, and the split that scores them."""

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.regression.examples import in_memory
from hwlink.algorithms.regression.solve import Problem, System
from hwlink.algorithms.regression.summary import Triangle
from hwlink.algorithms.sketching.result import Sketch
from hwlink.crossbar import Crossbar
from hwlink_base.checks import Floats, real_number
from hwlink_base.errors import InputError
from hwlink_base.norms import frobenius_norm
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
    """Return the exact coefficients and intercept, by LAPACK's QR of the whole table."""
    triangle = Triangle()
    for window in in_memory(a, b).windows:
        triangle.add(window)
    system = System(triangle.summary(), Problem(a.shape[1], intercept, ridge))
    x = system.solve()[0]
    return x.reshape(len(x), *b.shape[1:]), system.intercept(x).reshape(b.shape[1:])[()]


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
