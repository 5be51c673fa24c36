"""CSV files in which text stays text when a spreadsheet opens them."""

import csv
import itertools
import numbers
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from hwlink_base.atomic import PathLike, atomic_path
from hwlink_base.text import printable

_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[-+](?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def write_csv(
    path: PathLike | None, header: Sequence[str], rows: Iterable[Iterable[object]]
) -> None:
    """Write a UTF-8 CSV file atomically, or to standard output if `path` is None or "-".

    `header` names the columns, and each of `rows` has a value for each. Numbers read back exactly,
    and None is an empty cell. Text that a spreadsheet would run as a formula gets a leading
    apostrophe. Raises FileError if the file cannot be written.
    """
    if path is None or path == "-":
        sys.stdout.flush()
        _write(_print, header, rows)
        sys.stdout.flush()
        return
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        _write(file.write, header, rows)


class _LineFeeds:
    """Ends rows with LF. The csv module quotes a CR only if its own line end has one."""

    def __init__(self, write: Callable[[str], object]) -> None:
        self._write = write

    def write(self, row: str) -> None:
        self._write(row.removesuffix("\r\n") + "\n")


def _print(row: str) -> None:
    """Give a pipe UTF-8 whatever the locale, and a terminal no control codes."""
    if sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        encoding = sys.stdout.encoding or "utf-8"
        print(printable(row[:-1]).encode(encoding, "backslashreplace").decode(encoding))
    else:
        sys.stdout.buffer.write(row.encode())


def _write(
    write: Callable[[str], object], header: Sequence[str], rows: Iterable[Iterable[object]]
) -> None:
    writer = csv.writer(_LineFeeds(write))
    writer.writerows(map(_cell, row) for row in itertools.chain([header], rows))


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return repr(float(value))
    text = str(value)
    # A class called "-1" is no formula, and must read back as it was.
    is_formula = _FORMULA_START.match(text) and not _SIGNED_NUMBER.fullmatch(text)
    return "'" + text if is_formula else text
