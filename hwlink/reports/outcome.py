"""A command's result, apart from how it is shown."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hwlink_base.atomic import PathLike, check_writable
from hwlink_base.errors import FileError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_UNITS = {"ns": "ns", "us": "us", "ms": "ms", "s": "s", "uj": "uJ", "bytes": "bytes"}
_WORDS = {"adc": "ADC", "pwm": "PWM", "url": "URL", "id": "ID", "json": "JSON", "pca": "PCA"}


def label_of(key: str) -> str:
    """Return a key such as `leak_time_s` as a label with its unit: "leak time (s)"."""
    *words, last = (_WORDS.get(word, word) for word in key.split("_"))
    return " ".join([*words, f"({_UNITS[last]})" if words and last in _UNITS else last])


def device_label(device: Mapping[str, Any]) -> str:
    """Return what to call a result, given its device's `describe()`: "analog" only if it is."""
    if str(device.get("url")).lower().startswith("digital://"):
        return "digital device"
    return "composed" if set(device.get("composed", ())) - {"reset"} else "analog"


def check_picture(path: PathLike) -> Path:
    """Refuse a picture that could not be written, before the work for it is done."""
    if Path(path).suffix.lower() not in PICTURE_SUFFIXES:
        raise FileError(f"cannot tell a picture format from {path}; end it in .png, .svg or .pdf")
    return check_writable(path)


@dataclass(frozen=True)
class Grid:
    """A titled table. Cells are text, numbers or None; floats show `digits` significant digits."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    digits: int = 4

    def text_rows(self) -> list[list[str]]:
        """Return the cells as they are shown."""
        return [[self._text(cell) for cell in row] for row in self.rows]

    def numeric_columns(self) -> list[bool]:
        """Say of each column whether it holds numbers, which are set flush right."""
        return [
            any(isinstance(row[index], numbers.Real) for row in self.rows)
            for index in range(len(self.header))
        ]

    def _text(self, cell: Any) -> str:
        if isinstance(cell, bool):
            return "yes" if cell else "no"
        if isinstance(cell, numbers.Integral):
            return f"{int(cell):,}"
        if isinstance(cell, numbers.Real):
            return f"{float(cell):#.{self.digits}g}".removesuffix(".") if cell else "0"
        return "-" if cell is None else str(cell)


@dataclass(frozen=True)
class Outcome:
    """`data` is for --json; the rest is for people. `figures` is called only for a report."""

    title: str
    data: dict[str, Any]
    grids: Sequence[Grid] = ()
    notes: Sequence[str] = ()
    figures: Callable[[], Sequence[Figure]] = tuple
