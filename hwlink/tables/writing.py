"""CSV files in which text stays text when a spreadsheet opens them."""

import csv
import itertools
import numbers
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from hwlink_base.atomic import PathLike, atomic_path

_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[-+](?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def write_csv(
    path: PathLike | None, header: Sequence[str], rows: Iterable[Iterable[object]]
) -> None:
    """Write a UTF-8 CSV file atomically, or to standard output if `path` is None or "-".

    Numbers read back exactly, and None is an empty cell. Text that a spreadsheet would run as
    a formula gets a leading apostrophe.
    """
    if path is None or path == "-":
        _write(sys.stdout, header, rows)
        return
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        _write(file, header, rows)


class _LineFeeds:
    """Ends rows with LF. The csv module quotes a CR only if its own line end has one."""

    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, row: str) -> None:
        self._file.write(row.removesuffix("\r\n") + "\n")


def _write(file: TextIO, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    writer = csv.writer(_LineFeeds(file))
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
