"""A fit on the array beside the same fit from a digital sketch, and the exact one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.columns import Names
from hwlink.algorithms.regression.baselines import baseline_url, exact_lstsq
from hwlink.algorithms.regression.examples import in_memory
from hwlink.algorithms.regression.fitting import Recipe, fitted
from hwlink.algorithms.regression.labels import class_targets, classes_of, warn_of_slips
from hwlink.algorithms.regression.models import Fit, winners
from hwlink.crossbar import Crossbar
from hwlink_base.checks import Floats
from hwlink_base.norms import frobenius_norm

Solutions = dict[str, tuple[Floats, Any]]  # coefficients and intercept


@dataclass(frozen=True, eq=False)
class FitComparison:
    """Three solutions of one problem, under the keys "analog", "digital_sketch" and "exact"."""

    fit: Fit  # the analog one
    solutions: Solutions
    scores: dict[str, float]  # a regression's residual, or a classifier's accuracy
    truth: NDArray[Any]  # the held-out labels, or the targets (after one pass, a sample of them)
    predicted: dict[str, NDArray[Any]]  # for the same rows
    train_rows: int
    classes: NDArray[Any] | None = None

    @classmethod
    def of_classifiers(
        cls,
        fit: Fit,
        solutions: Solutions,
        classes: NDArray[Any],
        test: tuple[Floats, NDArray[Any]],
        train_rows: int,
    ) -> "FitComparison":
        """Score classifiers on the held-out rows and their labels."""
        rows, truth = test
        predicted = {key: winners(rows @ x + c, classes) for key, (x, c) in solutions.items()}
        accuracy = {key: float(np.mean(each == truth)) for key, each in predicted.items()}
        return cls(fit, solutions, accuracy, truth, predicted, train_rows, classes)


def fitted_values(solutions: Solutions, a: Floats) -> dict[str, Floats]:
    """Return each solution's values for these rows, with a column for each target."""
    return {key: (a @ x + offset).reshape(len(a), -1) for key, (x, offset) in solutions.items()}


def compare_lstsq(
    chip: Crossbar, a: Floats, b: Floats, recipe: Recipe, names: Names | None = None
) -> FitComparison:
    """Fit as `lstsq` does, and score by the length of the residual."""
    fit, solutions = _solved(chip, a, b, recipe, names)
    truth, predicted = b.reshape(len(a), -1), fitted_values(solutions, a)
    residuals = {key: frobenius_norm(each - truth) for key, each in predicted.items()}
    return FitComparison(fit, solutions, residuals, truth, predicted, len(a))


def compare_classify(
    chip: Crossbar,
    rows: Floats,
    labels: NDArray[Any],
    is_test: NDArray[np.bool_],
    recipe: Recipe,
    names: Names | None = None,
) -> FitComparison:
    """Fit as `classify` does to the rows that are not held out, and score on those that are."""
    classes, indices = classes_of(labels)
    warn_of_slips(classes, np.bincount(indices))
    targets = class_targets(indices[~is_test], len(classes))
    recipe = replace(recipe, is_classifier=True)
    fit, solutions = _solved(chip, rows[~is_test], targets, recipe, names)
    test = rows[is_test], labels[is_test]
    return FitComparison.of_classifiers(fit, solutions, classes, test, len(targets))


def _solved(
    chip: Crossbar, a: Floats, b: Floats, recipe: Recipe, names: Names | None
) -> tuple[Fit, Solutions]:
    recipe = recipe.on(chip, band=chip.live_rows())  # once, so that both have the same S
    devices = chip, baseline_url(chip)
    analog, digital = (fitted(each, in_memory(a, b, names), recipe) for each in devices)
    return analog, {
        "analog": (analog.x, analog.intercept),
        "digital_sketch": (digital.x, digital.intercept),
        "exact": exact_lstsq(a, b, recipe.intercept, recipe.ridge),
    }
