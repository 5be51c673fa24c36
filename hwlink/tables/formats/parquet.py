"""Parquet files, read block by block. Columns are judged by their text, as in any other table."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwlink.tables.cells import quoted, tidy, why_not_a_number
from hwlink.tables.formats.grid import (
    BATCH_CELLS,
    HOLDS_NAN,
    Batch,
    CellGrid,
    ColumnRequest,
    check_size,
)
from hwlink.tables.formats.layout import SAMPLE_ROWS
from hwlink.tables.formats.sources import PeekableStream, check_unpacked, library_errors
from hwlink.tables.formats.workbook import cell_text
from hwlink.tables.options import TableOptions
from hwlink_base.checks import Floats
from hwlink_base.errors import FileError
from hwlink_base.extras import import_extra


@dataclass(kw_only=True)
class _ParquetGrid(CellGrid):
    file: Any
    order: list[int]
    decimal: str | None

    def columns(self, rows: int) -> Iterator[list[Any]]:
        """Yield the columns of so many rows at a time."""
        # One row group at a time: the library would otherwise keep the buffers of all of them.
        for group in range(self.file.num_row_groups):
            with library_errors(self.name):
                for block in self.file.iter_batches(rows, [group], use_threads=False):
                    yield [block.column(index) for index in self.order]

    def texts(self, column: Any) -> list[str]:
        import pyarrow as pa

        with library_errors(self.name):
            if pa.types.is_duration(column.type):  # as a bare number it would have no unit
                return [cell_text(value, None) for value in column.to_pandas()]
            values = column.cast(pa.string()) if pa.types.is_temporal(column.type) else column
            return [cell_text(value, self.decimal) for value in values.to_pylist()]

    def batches(self, request: ColumnRequest) -> Iterator[Batch]:
        first = 1
        for columns in self.columns(max(16, BATCH_CELLS // self.width)):
            lines = range(first, first + len(columns[0]))
            numbers = np.empty((len(lines), len(request.numeric)))
            for place, index in enumerate(request.numeric):
                numbers[:, place] = self._numbers(columns[index], index, first, request)
            yield Batch(lines, numbers, [self.texts(columns[index]) for index in request.text])
            first = lines.stop

    def _numbers(self, column: Any, index: int, first: int, request: ColumnRequest) -> Floats:
        import pyarrow as pa

        name, kind = request.names[index], column.type
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            values: Floats = column.to_numpy(zero_copy_only=False).astype(np.float64)
            is_nan = np.isnan(values) & column.is_valid().to_numpy(zero_copy_only=False)
            if request.refuse_nan and is_nan.any():
                raise FileError(f"{self.at(first + int(is_nan.argmax()), name)} {HOLDS_NAN}")
            return values
        cells = self.texts(column)
        parsed = request.style.parse_all(cells)
        if None in parsed:
            row = parsed.index(None)
            raise FileError(
                f"{self.at(first + row, name)} holds {quoted(cells[row])}, "
                f"{why_not_a_number(cells[row])}"
            )
        return np.array(parsed, np.float64)


def open_parquet(file: PeekableStream, options: TableOptions, files: ExitStack) -> CellGrid:
    """Open a Parquet file. A DataFrame's index comes first, as it would in CSV."""
    library, name = import_extra("pyarrow.parquet", "parquet"), file.name
    seekable = file.rewindable(files)
    with library_errors(name):
        opened = library.ParquetFile(seekable, pre_buffer=False, buffer_size=1 << 16)
        names, facts = opened.schema_arrow.names, opened.metadata
        check_size(name, 0, len(names))
        for group in range(facts.num_row_groups):
            check_unpacked(name, facts.row_group(group).total_byte_size)
        index = (opened.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    if not facts.num_rows or not names:
        raise FileError(f"{name} has no rows of data; check the step that wrote it")
    order = sorted(range(len(names)), key=lambda number: names[number] not in index)
    grid = _ParquetGrid(
        name=name,
        format="Parquet",
        width=len(names),
        header=[
            "index" if names[i].startswith("__index_level_") else tidy(names[i]) for i in order
        ],
        row_count=facts.num_rows,
        file=opened,
        order=order,
        decimal=options.decimal,
    )
    rows = min(max(10, BATCH_CELLS // grid.width), SAMPLE_ROWS)
    for columns in grid.columns(rows):
        grid.sample += map(list, zip(*map(grid.texts, columns), strict=True))
        if len(grid.sample) >= rows:
            break
    return grid
