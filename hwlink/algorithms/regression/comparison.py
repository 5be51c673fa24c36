"""A fit on the array beside the same fit from a digital sketch, and the exact one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.regression.api import class_targets, classes_of, lstsq
from hwlink.algorithms.regression.baselines import baseline_url, exact_lstsq
from hwlink.algorithms.regression.models import Fit, winners
from hwlink.crossbar.base import Crossbar
from hwlink_base.checks import Floats
from hwlink_base.norms import frobenius_norm


@dataclass(frozen=True, eq=False)
class Comparison:
    """Three solutions of one problem, under the keys "analog", "digital_sketch" and "exact"."""

    fit: Fit  # the analog one
    solutions: dict[str, tuple[Floats, Any]]  # coefficients and intercept
    predicted: dict[str, NDArray[Any]]  # for the rows that were scored
    scores: dict[str, float]  # a regression's residual, or a classifier's accuracy


def compare_lstsq(chip: Crossbar, a: Floats, b: Floats, **options: Any) -> Comparison:
    """Fit as `lstsq` does with these options, and score by the length of the residual."""
    fit, solutions = _solved(chip, a, b, options)
    fitted = {key: (a @ x + offset).reshape(len(a), -1) for key, (x, offset) in solutions.items()}
    residuals = {key: frobenius_norm(each - b.reshape(len(a), -1)) for key, each in fitted.items()}
    return Comparison(fit, solutions, fitted, residuals)


def compare_classify(
    chip: Crossbar, rows: Floats, labels: NDArray[Any], is_test: NDArray[np.bool_], **options: Any
) -> Comparison:
    """Fit as `classify` does to the rows that are not held out, and score on those that are."""
    classes, indices = classes_of(labels)
    targets = class_targets(indices[~is_test], len(classes))
    fit, solutions = _solved(chip, rows[~is_test], targets, {**options, "intercept": True})
    predicted = {k: winners(rows[is_test] @ x + c, classes) for k, (x, c) in solutions.items()}
    accuracy = {key: float(np.mean(each == labels[is_test])) for key, each in predicted.items()}
    return Comparison(fit, solutions, predicted, accuracy)


def _solved(
    chip: Crossbar, a: Floats, b: Floats, options: dict[str, Any]
) -> tuple[Fit, dict[str, tuple[Floats, Any]]]:
    analog, digital = (lstsq(a, b, device=each, **options) for each in (chip, baseline_url(chip)))
    return analog, {
        "analog": (analog.x, analog.intercept),
        "digital_sketch": (digital.x, digital.intercept),
        "exact": exact_lstsq(a, b, analog.settings["intercept"], analog.settings["ridge"]),
    }
