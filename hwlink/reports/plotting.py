"""Figures in one style, with no window and no global state. Import this lazily."""

import warnings
from typing import Any

from matplotlib.figure import Figure

from hwlink.reports.outcome import check_picture
from hwlink_base.atomic import PathLike, atomic_path
from hwlink_base.errors import warn

ANALOG, DIGITAL, EXACT = "#d55e00", "#0072b2", "#444444"  # safe for colour-blind readers
DPI = 120
_MAX_LABEL_CHARACTERS = 40


def new_figure(title: str, width_in: float = 7.0, height_in: float = 4.2) -> Figure:
    """Return an empty figure. `title` is ours; pass users' text through `label` first."""
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    figure.suptitle(title)
    return figure


def label(text: object) -> str:
    """Return users' text fit for a plot: no mathtext, not hidden from legends, not endless."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    if len(shown) > _MAX_LABEL_CHARACTERS:
        shown = shown[: _MAX_LABEL_CHARACTERS - 3] + "..."
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that its suffix names."""
    with atomic_path(check_picture(path)) as scratch:
        draw(figure, scratch)


def draw(figure: Figure, file: Any, kind: str | None = None) -> None:
    """Write a figure to a path or an open file, with one warning for all that its font lacks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph ")
        figure.savefig(file, format=kind, dpi=DPI)
    others = [each.message for each in caught if not str(each.message).startswith("Glyph ")]
    for message in others:
        warnings.warn(message, stacklevel=2)
    if len(others) < len(caught):
        warn(
            "the plots' font lacks some characters of the names, and shows boxes for them; "
            "set font.family in your matplotlibrc"
        )
