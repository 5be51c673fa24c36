"""The plots of a sketch, a regression and a classifier."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from hwlink.algorithms.sketching.result import Sketch
from hwlink.reports.plotting import ANALOG, DIGITAL, EXACT, label, new_figure
from hwlink_base.checks import Floats
from hwlink_base.norms import column_norms

MAX_FIT_POINTS = 5000
MAX_NAMED = 20  # classes or columns on one axis


def confusion_figure(
    classes: NDArray[Any], truth: NDArray[Any], predicted: Mapping[str, NDArray[Any]]
) -> Figure:
    """Plot, for each method, how often each class was taken for each other."""
    figure = new_figure("Held-out rows, by true and predicted class", 10, 3.9)
    panels = figure.subplots(1, len(predicted), sharey=True)
    for axes, (method, guesses) in zip(panels, predicted.items(), strict=True):
        counts = np.zeros((len(classes), len(classes)), int)
        np.add.at(counts, (np.searchsorted(classes, truth), np.searchsorted(classes, guesses)), 1)
        axes.imshow(counts, cmap="Blues", vmin=0)
        axes.set(title=method, xlabel="predicted")
        if len(classes) <= MAX_NAMED:
            names = [label(name) for name in classes]
            axes.set_xticks(range(len(names)), names, rotation=90 * (sum(map(len, names)) > 25))
            axes.set_yticks(range(len(names)), names)
            for (row, column), count in np.ndenumerate(counts):
                colour = "white" if count > counts.max() / 2 else "black"
                size = min(10, 70 / len(classes))
                axes.text(column, row, count, ha="center", va="center", color=colour, size=size)
    panels[0].set_ylabel("true")
    return figure


def fit_figure(target: str, truth: Floats, fitted: Mapping[str, Floats], rows: int) -> Figure:
    """Plot each method's fitted values against the target's, for some of a table's `rows`."""
    stride = -(-len(truth) // MAX_FIT_POINTS)
    count = len(truth[::stride])
    shown = f" ({count:,} of {rows:,} rows)" if count < rows else ""
    figure = new_figure(f"Fitted against true {label(target)}{shown}", 10, 3.6)
    panels = figure.subplots(1, len(fitted), sharex=True, sharey=True)
    for axes, (method, values), colour in zip(
        panels, fitted.items(), (ANALOG, DIGITAL, EXACT), strict=True
    ):
        alpha = min(max(200 / len(truth), 0.15), 1)
        axes.plot(truth[::stride], values[::stride], ".", color=colour, markersize=4, alpha=alpha)
        axes.plot(*[[truth.min(), truth.max()]] * 2, color="black", linewidth=0.7)
        axes.set(title=method, xlabel="true")
    panels[0].set_ylabel("fitted")
    return figure


def sketch_figure(sketch: Sketch, names: Sequence[str]) -> Figure:
    """Plot the centred sketch, and each column's estimated error."""
    figure = new_figure("The sketch of the centred columns", 10, 4.2)
    picture, errors = figure.subplots(1, 2)
    lengths = column_norms(sketch.centred)
    lengths[lengths == 0] = 1
    standard = sketch.centred / lengths * np.sqrt(len(sketch.centred))
    image = picture.imshow(
        standard, cmap="RdBu_r", vmin=-3, vmax=3, aspect="auto", interpolation="nearest"
    )
    figure.colorbar(image, label="of the column's rms")
    picture.set(ylabel="row of the sketch")
    errors.plot(sketch.column_errors / lengths, "o", color=ANALOG, markersize=4)
    errors.set(ylabel="estimated relative error", ylim=(0, None))
    for axes in (picture, errors):
        if len(names) <= MAX_NAMED:
            axes.set_xticks(range(len(names)), [label(name) for name in names], rotation=90)
        else:
            axes.set_xlabel("column")
    return figure
