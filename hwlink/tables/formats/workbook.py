"""Excel workbooks, read row by row."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from hwlink.tables.cells import quoted, tidy
from hwlink.tables.formats.layout import Row, find_layout
from hwlink.tables.formats.rows import RowGrid, take_sample
from hwlink.tables.formats.sources import damaged, library_errors
from hwlink.tables.options import TableOptions
from hwlink.tables.usage import listed
from hwlink_base.errors import FileError

_EXCEL_ROWS = 1 << 20


def open_xlsx(
    name: str, archive: zipfile.ZipFile, options: TableOptions, files: ExitStack
) -> RowGrid:
    """Open the sheet that the options name, or else the first visible one that has cells."""
    import openpyxl

    with library_errors(name), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other things that we do not read
        book = openpyxl.load_workbook(archive.fp, read_only=True, data_only=True, keep_links=False)
    files.callback(book.close)
    titles = [sheet.title for sheet in book.worksheets]
    if options.sheet is None:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        sheets = [book.worksheets[_find_sheet(name, titles, options.sheet)]]
    for sheet in sheets:
        rows = itertools.islice(_rows(name, sheet, options.decimal), options.skip_rows, None)
        if sample := take_sample(rows):
            break
    else:
        raise FileError(f"{name} has no rows of data; check --sheet and --skip-rows")
    width = max(len(row.cells) for row in sample)
    sample = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in sample]
    layout = find_layout(name, sample, options.header, "")
    choice = f"read sheet {quoted(sheet.title)} of {len(titles)} ({listed(titles)}); see --sheet"
    return RowGrid(
        name=name,
        format="xlsx",
        width=layout.width,
        header=layout.header,
        notes=[choice] * (len(titles) > 1) + layout.notes,
        first_rows=sample[layout.start :],
        more_rows=rows,
    )


def _find_sheet(name: str, titles: list[str], wanted: str | int) -> int:
    keys = [tidy(title).casefold() for title in titles]
    if isinstance(wanted, str) and tidy(wanted).casefold() in keys:
        return keys.index(tidy(wanted).casefold())
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
        return int(wanted) - 1
    raise FileError(
        f"{name} has no sheet {wanted!r}; give --sheet a number from 1 to {len(titles)}, "
        f"or one of: {listed(titles)}"
    )


def _rows(name: str, sheet: Any, decimal: str | None) -> Iterator[Row]:
    sheet.reset_dimensions()  # many writers state them wrongly
    values = sheet.iter_rows(values_only=True)
    for first in itertools.count(1, 256):
        with library_errors(name), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            some = list(itertools.islice(values, 256))
        if not some:
            return
        if first > _EXCEL_ROWS:
            raise damaged(name, f"a sheet claims more than Excel's {_EXCEL_ROWS:,} rows")
        for number, row in enumerate(some, first):
            cells = [cell_text(value, decimal) for value in row]
            while cells and not cells[-1]:  # cells that have only a colour or a border
                cells.pop()
            yield Row(number, cells)


def cell_text(value: object, decimal: str | None) -> str:
    """Return a stored value as text that parses back to it exactly."""
    if isinstance(value, float):
        return repr(value).replace(".", decimal or ".")
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)
