"""Tables read as a stream of row blocks, or whole."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hwlink.tables.cells import UNDECODED, NumberStyle, quoted, tidy
from hwlink.tables.columns import (
    EMPTY,
    ONE_VALUE,
    RUNNING_COUNT,
    FeatureChoice,
    Target,
    column_names,
    plan_columns,
)
from hwlink.tables.formats import open_grid
from hwlink.tables.formats.grid import (
    HOLDS_NAN,
    HOLDS_OVERLOAD,
    Batch,
    CellGrid,
    ColumnRequest,
    check_size,
)
from hwlink.tables.formats.sources import Source, file_errors
from hwlink.tables.options import TableOptions
from hwlink.tables.usage import LISTED_ROWS, LeftOut, Usage, counted, listed
from hwlink_base import limits
from hwlink_base.checks import Floats, are_overloads
from hwlink_base.closing import Closing
from hwlink_base.errors import FileError, InputError

_ParsedRows = tuple[Floats, NDArray[np.str_], NDArray[np.int64]]
_STREAM_IT = "pass --one-pass to stream it (in Python, open_table)"


@dataclass(frozen=True, kw_only=True, eq=False)
class Table:
    """The rows of a table that can be used. All numbers are finite.

    - `values`, `names`: rows x features, and the features' names.
    - `targets`: rows x targets, if numeric targets were asked for; or else None.
    - `labels`: each row's class, if labels were asked for. 1 and 1.0 are both "1".
    - `target_names`: of the targets' columns, or of the labels'.
    - `row_numbers`: each row's place among the file's data rows, from 1.
    - `usage`: what was used and left out.
    """

    values: Floats
    names: tuple[str, ...]
    targets: Floats | None
    labels: NDArray[np.str_] | None
    target_names: tuple[str, ...]
    row_numbers: NDArray[np.int64]
    usage: Usage


class TableStream(Closing):
    """One pass over a table, as float64 blocks of rows x features.

    `open_table` makes it from its `source`, `options`, `target`, `labels` and `columns`. `names`
    and `target_names` are known at once. Iterate over it, or call `tables` or `read`; a second pass
    raises InputError. A bad row raises FileError when its block is reached.
    """

    def __init__(
        self,
        source: Source,
        options: TableOptions,
        target: Target,
        labels: bool,
        columns: FeatureChoice,
    ) -> None:
        with ExitStack() as files:
            self._grid = open_grid(source, options, files)
            plan = plan_columns(self._grid, options, target, labels, columns)
            self._files = files.pop_all()
        self._plan, self._missing = plan, options.missing
        self.names = tuple(plan.names[index] for index in plan.features)
        self.target_names = tuple(plan.names[index] for index in plan.targets)
        self._labels = plan.targets if labels else []
        self._numeric = plan.features + ([] if labels else plan.targets)
        # These were left out on the evidence of the first rows, so the rest must bear it out.
        doubtful = (EMPTY, ONE_VALUE, RUNNING_COUNT)
        self._watched = [index for index, why in plan.left_out.items() if why in doubtful]
        self._rows_read = self._rows_used = 0
        self._rows_left_out: list[int] = []
        self._missing_cells = np.zeros(len(self._numeric + self._labels), np.int64)
        self._is_spent = False

    @property
    def usage(self) -> Usage:
        """What has been used and left out so far; complete once the stream has ended."""
        grid, plan = self._grid, self._plan
        missing = zip(self._numeric + self._labels, self._missing_cells.tolist(), strict=True)
        return Usage(
            source=grid.name,
            format=grid.format,
            has_header=grid.header is not None,
            column_count=grid.width,
            features=self.names,
            feature_numbers=tuple(index + 1 for index in plan.features),
            targets=self.target_names,
            target_numbers=tuple(index + 1 for index in plan.targets),
            columns_left_out=tuple(
                LeftOut(index + 1, plan.names[index], why) for index, why in plan.left_out.items()
            ),
            rows_read=self._rows_read,
            rows_used=self._rows_used,
            rows_left_out=tuple(self._rows_left_out),
            missing_cells={plan.names[index]: count for index, count in missing if count},
            notes=(*grid.notes, *plan.notes),
        )

    def __iter__(self) -> Iterator[Floats]:
        return (numbers[:, : len(self.names)] for numbers, _, _ in self._parts())

    def tables(self) -> Iterator[Table]:
        """Yield each block as a `Table`, with its targets or labels and its row numbers."""
        return map(self._table, self._parts())

    def read(self) -> Table:
        """Read all rows into one table and close the file. Raises FileError if it is too large."""
        parts = []
        with self:
            self._check_room(self._grid.row_count or 0)
            for part in self._parts():
                self._check_room(self._rows_used)
                parts.append(part)
        numbers, classes, rows = map(np.concatenate, zip(*parts, strict=True))
        del parts
        return self._table((numbers, classes, rows))

    def _check_room(self, rows: int) -> None:
        """Refuse what cannot be held. The system may kill a process that tries, without a word."""
        name, width = self._grid.name, len(self.names)
        check_size(name, rows, width, _STREAM_IT)
        # The entries and the row numbers are there twice while the blocks are joined.
        needed = 2 * 8 * rows * (width + len(self.target_names) + 1)
        if needed > (memory := limits.memory_bytes()):
            raise FileError(
                f"{name} needs over {needed / 1e9:.3g} GB of memory, and this computer has "
                f"{memory / 1e9:.3g}; use fewer rows, or {_STREAM_IT}"
            )

    def _table(self, part: _ParsedRows) -> Table:
        numbers, classes, rows = part
        width = len(self.names)
        has_targets = bool(self.target_names) and not self._labels
        return Table(
            values=np.ascontiguousarray(numbers[:, :width]),
            names=self.names,
            targets=numbers[:, width:].copy() if has_targets else None,
            labels=classes if self._labels else None,
            target_names=self.target_names,
            row_numbers=rows,
            usage=self.usage,
        )

    def close(self) -> None:
        """Close the file. The end of the stream, or an error in it, does so too."""
        self._is_spent = True
        self._files.close()

    def _parts(self) -> Iterator[_ParsedRows]:
        grid, plan = self._grid, self._plan
        if self._is_spent:
            raise InputError(f"{grid.name} has been read already; open it again for another pass")
        self._is_spent = True
        numeric = self._numeric + self._watched
        request = ColumnRequest(
            numeric, self._labels, plan.style, plan.names, self._missing is None
        )
        sums = last = np.zeros(len(self._numeric))
        with self._files, file_errors(grid.name):
            for batch in grid.batches(request):
                if len((part := self._complete_rows(batch))[0]):
                    with np.errstate(all="ignore"):
                        sums, last = sums + part[0].sum(axis=0), part[0][-1].copy()
                    yield part
        if self._rows_used > 3 and last.any() and np.allclose(sums / 2, last, rtol=1e-6, atol=0):
            grid.notes.append("the last row is the sum of the others; if it is a total, delete it")
        if not self._rows_used:
            worst = sorted(self.usage.missing_cells.items(), key=lambda item: -item[1])
            raise FileError(
                f"every row of {grid.name} has a missing cell "
                f"({listed([f'{count:,} in {name}' for name, count in worst])}); "
                "fill them in, or --ignore the emptiest columns"
            )

    def _complete_rows(self, batch: Batch) -> _ParsedRows:
        rows = np.arange(len(batch.lines), dtype=np.int64) + self._rows_read + 1
        self._check_watched(batch, rows)
        numbers = batch.numbers[:, : len(self._numeric)]
        self._refuse(batch, np.isinf(numbers), "holds infinity; correct or empty the cell")
        missing = np.isnan(numbers)
        if self._missing is None and not self._grid.sample:  # an array has NaN, but no gaps
            self._refuse(batch, missing, HOLDS_NAN)
        overloads = are_overloads(numbers)
        if self._missing != "drop":
            self._refuse(batch, overloads, HOLDS_OVERLOAD)
        missing |= overloads
        labels = np.zeros(len(rows), np.str_)
        if self._labels:
            spellings = {cell: self._plan.style.label(cell) for cell in set(batch.texts[0])}
            codes = {cell: code for code, cell in enumerate(spellings)}
            places = np.fromiter(map(codes.__getitem__, batch.texts[0]), np.intp)
            labels = np.array(list(spellings.values()), np.str_)[places]
            _check_decoded(self._grid, batch, self.target_names)
            missing = np.column_stack([missing, labels == ""])
        self._rows_read += len(rows)
        if missing.any():
            if self._missing == "error":
                self._refuse(batch, missing, "is missing or NaN; fill it in or pass --missing drop")
            self._missing_cells += missing.sum(axis=0)
            keep = ~missing.any(axis=1)
            self._rows_left_out += rows[~keep][: LISTED_ROWS - len(self._rows_left_out)].tolist()
            numbers, labels, rows = numbers[keep], labels[keep], rows[keep]
        self._rows_used += len(rows)
        return np.ascontiguousarray(numbers), labels, rows

    def _refuse(self, batch: Batch, is_bad: NDArray[np.bool_], why: str) -> None:
        if is_bad.any():
            row, column = np.argwhere(is_bad)[0]
            name = self._plan.names[(self._numeric + self._labels)[column]]
            raise FileError(f"{self._grid.at(batch.lines[row], name)} {why}")

    def _check_watched(self, batch: Batch, rows: NDArray[np.int64]) -> None:
        grid = self._grid
        for place, index in enumerate(self._watched, len(self._numeric)):
            values = batch.numbers[:, place]
            if self._plan.left_out[index] == EMPTY:
                was, breaks = "is empty", ~np.isnan(values)
            elif self._plan.left_out[index] == ONE_VALUE:
                was, breaks = "has only its first value", ~np.isnan(values) & (rows > 1)
            else:
                was, breaks = "counts the rows", values != rows - 1 + int(grid.sample[0][index])
            if breaks.any():
                row = int(breaks.argmax())
                raise FileError(
                    f"{grid.at(batch.lines[row], self._plan.names[index])} {was} for "
                    f"{counted(int(rows[row]) - 1, 'row')}, but not here; "
                    "pass --keep or --ignore for that column"
                )


def _check_decoded(grid: CellGrid, batch: Batch, names: Sequence[str]) -> None:
    for name, column in zip(names, batch.texts, strict=True):
        if UNDECODED in "".join(column):
            row = next(row for row, cell in enumerate(column) if UNDECODED in cell)
            raise FileError(
                f"{grid.at(batch.lines[row], name)} holds {quoted(column[row])}, in another "
                "encoding; pass --encoding (such as cp1252), or save the file as UTF-8"
            )


def open_table(
    source: Source,
    options: TableOptions | None = None,
    *,
    target: Target = None,
    labels: bool = False,
    columns: FeatureChoice = None,
) -> TableStream:
    """Open a table for one pass, in memory that does not grow with its rows.

    `source`, `options`, `target`, `labels`, `columns` and the errors are those of `read_table`. The
    blocks, stacked, are its `values`.
    """
    return TableStream(source, options or TableOptions(), target, labels, columns)


def read_table(
    source: Source,
    options: TableOptions | None = None,
    *,
    target: Target = None,
    labels: bool = False,
    columns: FeatureChoice = None,
) -> Table:
    """Read a whole table.

    - `source`: a path, a binary file, or "-" for standard input.
    - `options`: how to read it, where that cannot be detected.
    - `target`: a column (a name, or a number from 1) or several. `LAST`, or an empty sequence,
      picks the last that can serve.
    - `labels`: the target holds classes, and not numbers.
    - `columns`: picks and orders the features, or is a function of (has_header, column_count) that
      does. By default they are all columns of numbers that are not IDs.

    Raises FileError, with the line and the remedy, for a file that is damaged, ambiguous or over
    2^30 entries, and MissingExtraError for HDF5 or Parquet without its extra.
    """
    return open_table(source, options, target=target, labels=labels, columns=columns).read()


def read_text_columns(source: Source, options: TableOptions | None = None) -> dict[str, list[str]]:
    """Read every column as trimmed text, by name. No row is left out.

    `source`, `options` and the errors are those of `read_table`.
    """
    return text_columns_and_notes(source, options or TableOptions())[0]


def text_columns_and_notes(
    source: Source, options: TableOptions
) -> tuple[dict[str, list[str]], list[str]]:
    """Return also what the reader guessed or skipped, such as a code page."""
    with ExitStack() as files:
        grid = open_grid(source, options, files)
        names = column_names(grid)
        columns: dict[str, list[str]] = {name: [] for name in names}
        with file_errors(grid.name):
            for batch in grid.batches(
                ColumnRequest([], list(range(grid.width)), NumberStyle(), names)
            ):
                check_size(grid.name, len(columns[names[0]]) + len(batch.lines), grid.width)
                _check_decoded(grid, batch, names)
                for name, texts in zip(names, batch.texts, strict=True):
                    columns[name] += map(tidy, texts)
    return columns, grid.notes
