"""All that commands print. Users' text is shown as text, never as markup or control codes."""

from __future__ import annotations

import json
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from hwlink_base import progress
from hwlink_base.errors import HwlinkWarning

if TYPE_CHECKING:
    from hwlink.reports.outcome import Grid

_PIPE_WIDTH = 200
_warnings: list[str] = []


def plain(text: object) -> str:
    """Return text on one line, with control characters spelt out."""
    line = " ".join(str(text).splitlines())
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)


def _echo(text: str, err: bool) -> None:
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=err)


def say(text: object = "") -> None:
    """Print a line of the result, on stdout."""
    _echo(plain(text), err=False)


def tell(text: object) -> None:
    """Print a line that is not part of the result, on stderr."""
    _echo(plain(text), err=True)


def say_json(data: dict[str, Any]) -> None:
    """Print one strict JSON object: NumPy values become plain ones, NaN and infinity null."""
    click.echo(json.dumps(jsonable(data), indent=2))


def jsonable(value: Any) -> Any:
    """Return `value` in the types that JSON has."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): jsonable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def say_grid(grid: Grid) -> None:
    """Print a table under its title."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading, is_numeric in zip(grid.header, grid.numeric_columns(), strict=True):
        text = Text("\n".join(map(plain, heading.split("\n"))))
        table.add_column(text, justify="right" if is_numeric else "left", overflow="fold")
    for row in grid.text_rows():
        table.add_row(*(Text(plain(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH, highlight=False)
    with console.capture() as captured:
        console.print(table)
    say(grid.title)
    _echo("\n".join(line.rstrip() for line in captured.get().splitlines()) + "\n", err=False)


@contextmanager
def reporting() -> Iterator[None]:
    """Inside this block, draw progress, and print each warning once, on one line."""

    def show(message: Warning | str, *_where: object, **_more: object) -> None:
        if str(message) not in _warnings:
            _warnings.append(str(message))
            tell(f"Warning: {message}")

    _warnings.clear()
    with warnings.catch_warnings(), progress.shown_by(_bar):
        warnings.simplefilter("always", HwlinkWarning)
        warnings.showwarning = show
        yield


def warnings_so_far() -> list[str]:
    """Return the warnings that this command has printed."""
    return list(_warnings)


@contextmanager
def _bar(label: str, total: float | None) -> Iterator[progress.Advance]:
    """Draw a task on a terminal. One bar at a time: the outermost task speaks for those inside."""
    if not sys.stderr.isatty():
        yield lambda _units: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bars = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    with bars, progress.shown_by(None):
        task = bars.add_task(escape(plain(label)), total=total)
        yield lambda units: bars.advance(task, units)
