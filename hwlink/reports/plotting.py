"""Figures in one style, with no window and no global state. Import this lazily."""

from matplotlib.figure import Figure

from hwlink_base.atomic import PathLike, atomic_path
from hwlink_base.errors import FileError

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
    with atomic_path(path) as scratch:
        kind = scratch.suffix[1:].lower()
        if kind not in ("png", "svg", "pdf", "jpg", "jpeg"):
            raise FileError(
                f"cannot tell a picture format from {path}; end it in .png, .svg or .pdf"
            )
        figure.savefig(scratch, format=kind, dpi=DPI)
