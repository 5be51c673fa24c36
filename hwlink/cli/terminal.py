"""All that commands print. Users' text is shown as text, never as markup or control codes."""

from __future__ import annotations

import json
import math
import os
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from hwlink_base import progress
from hwlink_base.errors import HwlinkWarning
from hwlink_base.text import plain

if TYPE_CHECKING:
    from hwlink.reports.outcome import Grid

_PIPE_WIDTH = 200  # of tables
_MIN_WIDTH = 20
_GAP = 3  # between two columns
_warnings: list[str] = []
_recordings: list[str] = []  # that the running command has begun


def _width(err: bool = False) -> int | None:
    """Return the columns that a stream has, or None for a pipe, whose lines are left whole."""
    stream = sys.stderr if err else sys.stdout
    stated = os.environ.get("COLUMNS", "")
    if stated.isdecimal() and int(stated) and (stream.isatty() or not err):
        return max(int(stated), _MIN_WIDTH)
    try:
        return max(os.get_terminal_size(stream.fileno()).columns or 80, _MIN_WIDTH)
    except (OSError, ValueError):
        return 80 if stream.isatty() else None


def _wrapped(text: object, err: bool) -> str:
    """Return one line of prose, broken at spaces where it is wider than the terminal."""
    line, width = plain(text), _width(err)
    if width is None:
        return line
    indent = line[: len(line) - len(line.lstrip())]
    return textwrap.fill(
        line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _echo(text: str, err: bool) -> None:
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=err)


def say(text: object = "") -> None:
    """Print a line of the result, on stdout."""
    _echo(_wrapped(text, err=False), err=False)


def tell(text: object) -> None:
    """Print a line that is not part of the result, on stderr."""
    _echo(_wrapped(text, err=True), err=True)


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
    """Print a table under its title. One that is too wide is printed in parts."""
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    width, is_numeric = _width() or _PIPE_WIDTH, grid.numeric_columns()
    header = ["\n".join(map(plain, heading.split("\n"))) for heading in grid.header]
    rows = [[plain(cell) for cell in row] for row in grid.text_rows()]
    columns = ["\n".join(cells) for cells in zip(header, *rows, strict=True)]
    full = [max(map(cell_len, text.split("\n"))) or 1 for text in columns]
    longest_words = (max(map(cell_len, text.split()), default=1) for text in columns)
    least = [min(word, (width - _GAP) // 2) for word in longest_words]
    say(grid.title)
    for part in _parts(least, width):
        widths = {index: full[index] for index in part}
        for _ in range(sum(widths.values()) + _GAP * (len(part) - 1) - width):
            widths[max(part, key=lambda index: (widths[index] > least[index]) * widths[index])] -= 1
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index in part:
            side: Any = "right" if is_numeric[index] else "left"
            table.add_column(
                Text(header[index]), justify=side, overflow="fold", width=widths[index]
            )
        for row in rows:
            table.add_row(*(Text(row[index]) for index in part))
        console = Console(width=width + _GAP, highlight=False, force_jupyter=False)
        with console.capture() as captured:
            console.print(table)
        _echo("\n".join(line.rstrip() for line in captured.get().splitlines()) + "\n", err=False)


def _parts(least: list[int], width: int) -> list[list[int]]:
    """Group columns so that each group fits with its words whole. The first column is in all."""
    parts = [[0]]
    for index in range(1, len(least)):
        if sum(least[each] + _GAP for each in parts[-1]) + least[index] > width:
            parts.append([0])
        parts[-1].append(index)
    return parts


@contextmanager
def reporting() -> Iterator[None]:
    """Inside this block, draw progress at once, and print each warning once, on one line."""

    def show(message: Warning | str, *_where: object, **_more: object) -> None:
        if str(message) not in _warnings:
            _warnings.append(str(message))
            tell(f"Warning: {message}")

    _warnings.clear()
    _recordings.clear()
    with warnings.catch_warnings(), progress.shown_by(partial(progress.where_watched, delay_s=0)):
        warnings.simplefilter("always", HwlinkWarning)
        warnings.showwarning = show
        yield


def warnings_so_far() -> list[str]:
    """Return the warnings that this command has printed."""
    return list(_warnings)


def offer_resuming(recording: str) -> None:
    """Note that the running command records, so that a failure can say how to go on."""
    _recordings.append(recording)


def tell_how_to_resume(arguments: list[str]) -> None:
    """Print the line that resumes a command which has failed, if it left a recording to resume."""
    if not _recordings:
        return
    import shlex
    import subprocess

    from hwlink.unfinished import latest_recording

    found = latest_recording(_recordings[-1])
    if found and found.suffix == ".partial":
        words = ["hwlink", *(each for each in arguments if each != "--resume")]
        words.insert(words.index("--") if "--" in words else len(words), "--resume")
        line = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
        _echo(plain(f"To go on from there: {line}"), err=True)  # on one line, to be copied
