"""The plots of the paper's chip experiment."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from firmware_protocol.pulses import SLOT_COUNTS
from hwlink import paper
from hwlink.reports.plotting import ANALOG, DIGITAL, EXACT, new_figure

Runs = Mapping[tuple[int, str], Sequence[paper.Trial]]
_STYLES = {
    "paper_recipe": ("the paper's recipe", "#999999"),
    "default": ("hwlink's default", ANALOG),
}


def experiment_figure(runs: Runs) -> Figure:
    """Plot accuracy, sketch error, and the first trial's 19 regressors, against slots."""
    count = len(next(iter(runs.values())))
    seeds = f"mean of {count} seeds" if count > 1 else "one seed"
    figure = new_figure(f"The paper's experiment ({seeds})", 11, 3.9)
    accuracy, error, cosine = figure.subplots(1, 3)
    places = np.arange(len(SLOT_COUNTS))

    def means(recipe: str, key: str) -> list[float]:
        return [float(np.mean([getattr(t, key) for t in runs[s, recipe]])) for s in SLOT_COUNTS]

    accuracy.plot(places, means("default", "exact_accuracy"), ":", color=EXACT, label="exact")
    digital = means("default", "digital_accuracy")
    accuracy.plot(places, digital, color=DIGITAL, linewidth=5, alpha=0.35, label="digital sketch")
    printed = list(paper.PRINTED_CHIP_ACCURACY.values())
    accuracy.plot(places, printed, "^--", color="#009e73", label="the paper's chip, as printed")
    for shift, (recipe, (name, colour)) in zip((-0.18, 0.18), _STYLES.items(), strict=True):
        accuracy.plot(places, means(recipe, "accuracy"), "o-", color=colour, label=name)
        bars = error.bar(places + shift, means(recipe, "sketch_error"), 0.34, color=colour)
        error.bar_label(bars, fmt="%.2f", fontsize=9)
        for place, slots in enumerate(SLOT_COUNTS):
            cosines = runs[slots, recipe][0].cosines
            across = place + shift + np.linspace(-0.12, 0.12, len(cosines))
            cosine.plot(across, cosines, ".", color=colour)
    titles = (
        "accuracy",
        "sketch error, |Z - SA| / |SA|",
        "cosine of each regressor with the exact one\n(first seed)",
    )
    for axes, title in zip((accuracy, error, cosine), titles, strict=True):
        axes.set_xticks(places, [str(slots) for slots in SLOT_COUNTS])
        axes.set_xlabel("slots")
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure
