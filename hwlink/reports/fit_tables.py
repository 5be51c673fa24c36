"""A fit's coefficients and their errors, as people read them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hwlink.algorithms.regression.comparison import FitComparison
from hwlink.algorithms.regression.models import Fit
from hwlink.reports.outcome import Grid

MAX_SHOWN_COEFFICIENTS = 60


def coefficient_grids(
    found: FitComparison,
    targets: Sequence[str],
    features: Sequence[str],
    methods: Mapping[str, str],
) -> list[Grid]:
    """Return a table for each of the first targets, with the three solutions side by side."""
    fit = found.fit
    columns: dict[str, Any] = {
        methods[key]: _stacked(*each) for key, each in found.solutions.items()
    }
    if np.any(errors := _stacked(fit.coefficient_errors, fit.intercept_error)):
        texts = np.vectorize(lambda e: f"+-{e:.2g}" if np.isfinite(e) else "unknown")(errors)
        columns = {methods["analog"]: None, "noise": texts} | columns
    names = ["(intercept)", *features[:MAX_SHOWN_COEFFICIENTS]]
    cut = f" (the first {len(names) - 1} of {len(features):,}; --json has all)"
    return [
        Grid(
            f"Coefficients for {target}{cut if len(names) <= len(features) else ''}",
            ("", *columns),
            list(zip(names, *(each[:, index] for each in columns.values()), strict=False)),
            digits=10 if fit.settings["refine"] else 5,
        )
        for index, target in enumerate(targets)
    ]


def error_notes(fit: Fit, is_shown: bool) -> list[str]:
    """Say what the errors mean if their table is shown, and else where to find them."""
    if fit.coefficient_errors is None or not fit.coefficient_errors.any():
        return []
    if not is_shown:
        return ["--json and --report give the coefficients, and how far noise may have moved each."]
    note = (
        "Noise is how far the array may have moved a coefficient from the digital sketch's, "
        "as three standard deviations. Any sketch also strays from the exact answer; --refine "
        "removes both errors."
    )
    if np.isinf(fit.coefficient_errors).any():
        note += " It is unknown for columns that depend on each other, as far as the sketch shows."
    return [note]


def _stacked(x: Any, intercept: Any) -> Any:
    return np.vstack([np.ravel(intercept), x.reshape(len(x), -1)])
