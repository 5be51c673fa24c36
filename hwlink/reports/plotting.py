"""Figures in one style, with no window and no global state. Import this lazily."""

from matplotlib.figure import Figure

from hwlink.reports.outcome import check_picture
from hwlink_base.atomic import PathLike, atomic_path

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
        figure.savefig(scratch, dpi=DPI)
