"""A table held column by column, so that one column may end before another."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from typing import SupportsInt

import numpy as np

from hwlink.tables.cells import is_nan, quoted, tidy, why_not_a_number
from hwlink.tables.columns import ColumnFinder, plan_columns
from hwlink.tables.formats import open_grid
from hwlink.tables.formats.grid import HOLDS_NAN, HOLDS_OVERLOAD, ColumnRequest
from hwlink.tables.formats.sources import file_errors
from hwlink.tables.options import TableOptions, as_tuple
from hwlink_base.checks import Floats, are_overloads
from hwlink_base.errors import FileError

MAX_CELLS = 20_000_000


class ColumnTable:
    """All the cells of a table, as text. Columns are known by their index."""

    def __init__(self, path: str, options: TableOptions) -> None:
        with ExitStack() as files:
            self._grid = grid = open_grid(path, options, files)
            plan = plan_columns(grid, options, None, False, None)
            self.texts: list[list[str]] = [[] for _ in plan.names]
            self._lines: list[int] = []
            with file_errors(grid.name):
                for batch in grid.batches(
                    ColumnRequest([], [*range(grid.width)], plan.style, plan.names)
                ):
                    self._lines += batch.lines
                    if len(self._lines) * grid.width > MAX_CELLS:
                        raise FileError(
                            f"{grid.name} is over the limit of {MAX_CELLS:,} cells for a pulse "
                            "response; give fewer cells or cycles"
                        )
                    for column, texts in zip(self.texts, batch.texts, strict=True):
                        column += map(tidy, texts)
        self._style, self._missing = plan.style, options.missing
        self._numbers: dict[int, Floats] = {}
        self.name, self.names, self.row_count = grid.name, plan.names, len(self._lines)
        self.headers = grid.header or [""] * grid.width
        self.finder = ColumnFinder(grid)
        self.ignored, self.kept = (
            {self.finder.require(each) for each in as_tuple(chosen)}
            for chosen in (options.ignore, options.keep)
        )
        self.left_out = plan.left_out
        self.notes = [*grid.notes, *(each for each in plan.notes if "an ID" not in each)]
        self.format = grid.format + ("" if grid.header else ", no header")

    def number(self, cell: str) -> float | None:
        """Return a cell's number, NaN if it is missing, or None if it is text."""
        return self._style.parse(cell)

    def numbers(self, index: int) -> Floats:
        """Return a column, with NaN for its gaps. What follows its last number is only padding."""
        if index not in self._numbers:
            cells = self.texts[index]
            parsed = self._style.parse_all(cells)
            if None in parsed:
                row = parsed.index(None)
                cell = cells[row]
                raise self.refusal(index, row, f"holds {quoted(cell)}, {why_not_a_number(cell)}")
            values = np.array(parsed, np.float64)
            self._check(index, values)
            self._numbers[index] = np.where(are_overloads(values), math.nan, values)
        return self._numbers[index]

    def _check(self, index: int, values: Floats) -> None:
        def refuse(rows: Iterable[SupportsInt], why: str) -> None:
            for row in rows:
                raise self.refusal(index, int(row), why)

        refuse(np.flatnonzero(np.isinf(values)), "holds infinity; correct or empty the cell")
        if self._missing != "drop":
            refuse(np.flatnonzero(are_overloads(values)), HOLDS_OVERLOAD)
            gaps = np.flatnonzero(np.isnan(values[: filled_length(values)]))
            refuse((row for row in gaps if is_nan(self.texts[index][row])), HOLDS_NAN)
            if self._missing == "error":
                refuse(gaps, "is missing; fill it in or pass --missing drop")

    def refusal(self, index: int, row: int, why: str) -> FileError:
        """Return an error about one cell; `row` counts from 0."""
        place = self._grid.at(self._lines[row], self.names[index])
        return FileError(f"{place}, data row {row + 1}, {why}")

    def flag(self, name: str, index: int) -> str:
        """Return a flag that names a column, as it can be typed."""
        header = self.names[index]
        return f"--{name} {header if header.isidentifier() else index + 1}"


def filled_length(values: Floats) -> int:
    """Count a column's rows, down to its last number."""
    return int(np.flatnonzero(~np.isnan(values)).max(initial=-1)) + 1
