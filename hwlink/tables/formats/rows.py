"""Rows of text cells, from any format, checked against the table's width and parsed."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hwlink.tables.cells import is_missing, is_nan, is_number, quoted, tidy, why_not_a_number
from hwlink.tables.formats.grid import BATCH_CELLS, HOLDS_NAN, Batch, CellGrid, ColumnRequest
from hwlink.tables.formats.instruments import Located, locate
from hwlink.tables.formats.layout import SAMPLE_ROWS, STATISTIC, Row, is_blank
from hwlink.tables.formats.sweeps import Sweeps, one_sweep
from hwlink.tables.options import TableOptions
from hwlink.tables.usage import counted
from hwlink_base.errors import FileError

_TOTAL = re.compile(r"\s*(?:(?:grand )?totals?|sum|summe|mean|average):?\s*", re.IGNORECASE)
_FOOTER_ROWS = 100


@dataclass(kw_only=True)
class RowGrid(CellGrid):
    """A grid of `first_rows`, already split, and then `more_rows`."""

    first_rows: list[Row]
    more_rows: Iterable[Row] = ()
    least_width: int | None = None  # if rows may leave off their last cells
    starts_with_numbers: bool = False
    sweeps: Sweeps | None = None
    _held: list[Row] = field(default_factory=list)  # a footer, unless data follows
    _comments: int = 0
    _first_comment: int = 0

    def __post_init__(self) -> None:
        self._titles = Counter(_title(row.cells) for row in self.first_rows)
        self.first_rows = list(self._data_rows(self.first_rows))
        self.sample = [row.cells for row in self.first_rows]
        self.has_sweeps = self.sweeps is not None and self.sweeps.count > 1
        if not self.sample:
            raise FileError(f"{self.name} has no rows of data; check the file and --skip-rows")

    def batches(self, request: ColumnRequest) -> Iterator[Batch]:
        yield from self._parse(self.first_rows, request)
        yield from self._more_batches(request)
        self.notes += self.sweeps.notes() if self.sweeps else []
        if self._comments:
            self.notes.append(
                f"skipped {counted(self._comments, 'comment line')} among the rows, "
                f"from line {self._first_comment}"
            )
        if self._held:
            line, text = self._held[0].line, " ".join(self._held[0].cells).strip()
            size = counted(len(self._held), "line")
            self.notes.append(f"skipped a footer of {size} at {self.at(line)}: {quoted(text)}")

    def _more_batches(self, request: ColumnRequest) -> Iterator[Batch]:
        return self._parse(self._data_rows(self.more_rows), request)

    def _data_rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            cells = row.cells
            if self.sweeps and not is_blank(cells) and self.sweeps.passes_over(row):
                self.sweeps.skipped += len(self._held)  # the last sweep's footer
                self._held = []
            elif row.is_comment:
                self._comments += 1
                self._first_comment = self._first_comment or row.line
            elif is_blank(cells):
                continue
            elif self._may_be_footer(cells) and len(self._held) < _FOOTER_ROWS:
                self._held.append(row)
            else:
                if self._held:
                    yield from map(self._fitted, self._held)
                    self._held = []
                yield row if len(cells) == self.width else self._fitted(row)

    def _may_be_footer(self, cells: list[str]) -> bool:
        if self.width == 1:
            return len(cells) > 1 and not any(map(is_number, cells))
        title = _title(cells)
        is_word = (
            self.starts_with_numbers and title.lstrip()[:1].isalpha() and not is_missing(title)
        )
        is_under_title = self._held and not any(map(is_number, self._held[0].cells))
        if is_word and (is_under_title or STATISTIC.fullmatch(title)):
            return True
        if _TOTAL.fullmatch(title):
            # A class called "average" comes more than once, and a sum has numbers to add.
            return self._titles[title] <= 1 and any(map(is_number, cells))
        if len(cells) == self.width and (cells[1] or cells[-1]):
            return False
        is_full = len(cells) >= self.width and is_blank(cells[self.width :])
        if is_full and (self.width < 3 or not is_blank(cells[1:]) or is_missing(cells[0])):
            return False
        return not any(map(is_number, cells))

    def _fitted(self, row: Row) -> Row:
        count = len(row.cells)
        is_short = count < (self.least_width or self.width) and self.delimiter is not None
        if is_short or not is_blank(row.cells[self.width :]):
            raise FileError(
                f"{self.at(row.line)} has {counted(count, 'cell')}, but the table has "
                f"{counted(self.width, 'column')}; correct or delete it, "
                "or pass --skip-rows if the table starts below it"
            )
        return Row(row.line, row.cells[: self.width] + [""] * (self.width - count))

    def _parse(self, rows: Iterable[Row], request: ColumnRequest) -> Iterator[Batch]:
        rows = iter(rows)
        while some := list(itertools.islice(rows, max(16, BATCH_CELLS // self.width))):
            columns = list(zip(*(row.cells for row in some), strict=True))
            parsed = [request.style.parse_all(columns[index]) for index in request.numeric]
            bad = [(v.index(None), place) for place, v in enumerate(parsed) if None in v]
            if bad:
                row, place = min(bad)
                raise self._bad_cell(some[row], request.numeric[place], request)
            numbers = np.array(parsed, np.float64).reshape(len(parsed), len(some)).T
            for row, place in np.argwhere(np.isnan(numbers)) if request.refuse_nan else ():
                index = request.numeric[place]
                if is_nan(columns[index][row]):
                    raise FileError(f"{self.at(some[row].line, request.names[index])} {HOLDS_NAN}")
            yield Batch([row.line for row in some], numbers, [columns[i] for i in request.text])

    def _bad_cell(self, row: Row, index: int, request: ColumnRequest) -> FileError:
        cell = row.cells[index]
        why = why_not_a_number(cell)
        if self.header == [tidy(name) for name in row.cells]:
            why = "as the header comes again; delete the repeat"
        elif row.line == self.first_rows[0].line and not is_number(cell):
            why += " (if this row is no data, pass --header or --skip-rows)"
        return FileError(f"{self.at(row.line, request.names[index])} holds {quoted(cell)}, {why}")


def _title(cells: list[str]) -> str:
    return next(filter(None, cells), "")


def find_table(
    name: str, sample: list[Row], rest: Iterator[Row], options: TableOptions, delimiter: str
) -> tuple[Located, Iterator[Row]]:
    """Return the table in a file's first rows, or its chosen sweep, and the rows after those."""
    found = locate(name, sample, options.header, delimiter)
    if options.sweep is None:
        return found, rest
    rest = one_sweep(name, found.sweeps, itertools.chain(sample, rest), options.sweep)
    chosen = locate(name, take_sample(rest), options.header, delimiter)
    chosen.layout.notes.append(f"read only sweep {options.sweep}")
    return dataclasses.replace(chosen, decimal=found.decimal), rest


def grid_fields(found: Located) -> dict[str, Any]:
    """Return the arguments of a `RowGrid` that follow from where its table is."""
    return {
        "width": found.layout.width,
        "header": found.layout.header,
        "other_names": found.layout.other_names,
        "notes": found.layout.notes,
        "first_rows": found.rows,
        "least_width": found.least_width,
        "starts_with_numbers": found.starts_with_numbers,
        "sweeps": found.sweeps,
        "stated_decimal": found.decimal,
    }


def take_sample(rows: Iterator[Row]) -> list[Row]:
    """Take the rows by which a table is judged, leaving out blank ones."""
    sample: list[Row] = []
    cells = 0
    for row in rows:
        if not is_blank(row.cells):
            sample.append(row)
            cells += len(row.cells)
        if len(sample) >= SAMPLE_ROWS or (cells >= BATCH_CELLS and len(sample) >= 10):
            break
    return sample
