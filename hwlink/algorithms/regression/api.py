"""The public functions for least squares and classification."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from hwlink.algorithms.regression.examples import Examples, in_memory, streamed
from hwlink.algorithms.regression.fitting import Recipe, Training, fitted, solved
from hwlink.algorithms.regression.labels import (
    ClassCodes,
    class_targets,
    classes_of,
    warn_of_slips,
)
from hwlink.algorithms.regression.models import Classifier, Fit
from hwlink.algorithms.regression.solve import System
from hwlink.algorithms.regression.summary import Summary
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.rows import Rows, is_stream
from hwlink.algorithms.sketching.settings import SketchOptions
from hwlink.connection import Device
from hwlink_base.checks import whole_number
from hwlink_base.errors import InputError


def lstsq(
    A: Rows,
    b: Rows | None = None,
    *,
    device: Device = None,
    seed: int = 0,
    size: int | None = None,
    intercept: bool = False,
    ridge: float = 0.0,
    refine: bool = False,
    correct_noise: bool = True,
    decorrelate: bool | None = None,
    **options: Unpack[SketchOptions],
) -> Fit:
    """Minimise `|A x - b|^2 + ridge |x|^2` from a sketch of `[A b]`, and return the `Fit`.

    - `A`: an array, a DataFrame, a SciPy sparse matrix, or an iterable of such blocks of rows,
      which is read once in constant memory.
    - `b`: a target for each row, or several; whole, or in blocks. Omit it if `A` yields pairs
      `(rows, targets)`, or blocks whose last column is the target.
    - `size`: the sketch's rows; by default 20 for each column, in whole hundreds.
    - `intercept`: also fit a constant, which the ridge leaves alone.
    - `refine`: go on to full double precision by LSQR on the host. Not for a stream.
    - `correct_noise`: undo the shrinkage of `x` that noise in the sketch causes.
    - `decorrelate`: sketch what other features leave of each one, and the residual of a close fit,
      so that the array's noise does not hide them. This is done unless it is False.
    - `device`, `seed`, `options`: as for `sketch`. Among the options are `tolerance`, and `band`,
      which is 100 here unless it is given; None is the dense S.

    Bad input raises InputError, and an array that ignores its inputs DeviceError. There is an
    HwlinkWarning if the array's noise spoilt the fit, or if its bands were too narrow for it.
    """
    recipe = Recipe(
        seed=seed,
        size=size,
        intercept=intercept,
        ridge=ridge,
        refine=refine,
        correct_noise=correct_noise,
        decorrelate=decorrelate,
        options=dict(options),
    )
    return fitted(device, streamed(A, b) if _is_one_pass(A, b) else in_memory(A, b), recipe)


def lstsq_from_sketch(
    found: Sketch,
    *,
    targets: int = 1,
    intercept: bool = False,
    ridge: float = 0.0,
    correct_noise: bool = True,
) -> Fit:
    """Solve as `lstsq` does, from the Sketch `found`, whose last `targets` columns are b.

    `intercept`, `ridge` and `correct_noise` are those of `lstsq`, and a bad argument raises
    InputError. A sketch alone cannot tell dependent columns from those that its noise has merged,
    so there is a warning for both. Nor can it judge bands, so those of under 16 rows always warn.
    """
    if not isinstance(found, Sketch):
        raise InputError(f"expected a Sketch, not {type(found).__name__}; sketch with details=True")
    features = len(found.mean) - whole_number(targets, "targets", 1, len(found.mean) - 1)
    size = len(found.centred)
    recipe = Recipe(size=size, intercept=intercept, ridge=ridge, correct_noise=correct_noise)
    system = System(Summary.of_sketch(found, features), recipe.checked(features)[0])
    names = found.column_names and found.column_names[:features]
    return solved(found, system, recipe, Examples((), features, names, targets == 1))


def classify(
    X: Rows,
    labels: Rows | None = None,
    *,
    device: Device = None,
    seed: int = 0,
    size: int | None = None,
    ridge: float = 0.0,
    refine: bool = False,
    decorrelate: bool | None = None,
    **options: Unpack[SketchOptions],
) -> Classifier:
    """Fit a linear classifier to two or more classes by least squares, and return the `Classifier`.

    - `X`: the rows, in any form that `lstsq` takes. A stream's classes may come in any order.
    - `labels`: numbers or text, one for each row, of up to 1000 classes.
    - `device`, `seed`, `size`, `ridge`, `refine`, `decorrelate`, `options`: as for `lstsq`. An
      intercept is always fitted.

    The errors and warnings are those of `lstsq`. There is also a warning for a class of one row,
    and for labels that differ only by case.
    """
    recipe = Recipe.of(
        seed=seed,
        size=size,
        intercept=True,
        ridge=ridge,
        refine=refine,
        decorrelate=decorrelate,
        **options,
    )
    recipe = replace(recipe, is_classifier=True)
    if _is_one_pass(X, labels):
        codes = ClassCodes()
        examples = streamed(X, labels, codes.encode)
        training = Training(examples.features, recipe, codes).add(device, examples)
        classes, _, counts = codes.sorted()
        warn_of_slips(classes, counts)
        return Classifier(classes, training.fit(examples))
    given: Any = labels
    classes, indices = classes_of(given)
    examples = in_memory(X, class_targets(indices, len(classes)), what=("X", "labels"))
    warn_of_slips(classes, np.bincount(indices))
    return Classifier(classes, fitted(device, examples, recipe))


def _is_one_pass(rows: Rows, targets: Rows | None) -> bool:
    return targets is None or is_stream(rows) or isinstance(targets, Iterator)
