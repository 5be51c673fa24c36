"""Excel workbooks, read row by row."""

import functools
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from hwlink.tables.cells import quoted, tidy
from hwlink.tables.formats.layout import Row
from hwlink.tables.formats.rows import RowGrid, find_table, grid_fields, take_sample
from hwlink.tables.formats.sources import PeekableStream, damaged, library_errors
from hwlink.tables.options import TableOptions
from hwlink.tables.usage import listed
from hwlink_base.errors import FileError

_EXCEL_ROWS = 1 << 20
_MAX_XLS_BYTES = 256 << 20
_Values = Iterator[Sequence[object]]


class _Sheet(NamedTuple):
    title: str
    is_visible: bool
    values: Callable[[], _Values]


def open_xlsx(
    name: str, archive: zipfile.ZipFile, options: TableOptions, files: ExitStack
) -> RowGrid:
    """Open a sheet of a workbook in the format of Excel 2007 and later."""
    import openpyxl

    with library_errors(name), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other things that we do not read
        book = openpyxl.load_workbook(archive.fp, read_only=True, data_only=True, keep_links=False)
    files.callback(book.close)

    def values(sheet: Any) -> _Values:
        sheet.reset_dimensions()  # many writers state them wrongly
        yield from sheet.iter_rows(values_only=True)

    sheets = [
        _Sheet(each.title, each.sheet_state == "visible", functools.partial(values, each))
        for each in book.worksheets
    ]
    return _open_sheet(name, "xlsx", sheets, options)


def open_xls(file: PeekableStream, options: TableOptions) -> RowGrid:
    """Open a sheet of a workbook in the older format, which parameter analysers still write."""
    import xlrd

    content = io.BufferedReader(file).read(_MAX_XLS_BYTES + 1)
    if len(content) > _MAX_XLS_BYTES:
        raise FileError(
            f"{file.name} is over the limit of {_MAX_XLS_BYTES:,} bytes; save it as CSV"
        )
    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    except Exception as error:  # a parser may raise anything on a damaged file
        raise FileError(
            f"{file.name} is a damaged or password-protected workbook, or another kind of Office "
            "file; save it as .xlsx or CSV"
        ) from error

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer() and abs(cell.value) < 1e15:
            return int(cell.value)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def values(sheet: Any) -> _Values:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    sheets = [
        _Sheet(each.name, not each.visibility, functools.partial(values, each))
        for each in book.sheets()
    ]
    return _open_sheet(file.name, "xls", sheets, options)


def _open_sheet(name: str, kind: str, sheets: list[_Sheet], options: TableOptions) -> RowGrid:
    """Open the sheet that the options name, or else the first visible one that has cells."""
    titles = [sheet.title for sheet in sheets]
    if options.sheet is None:
        sheets = [sheet for sheet in sheets if sheet.is_visible]
    else:
        sheets = [sheets[_find_sheet(name, titles, options.sheet)]]
    for sheet in sheets:
        rows: Iterator[Row] = _rows(name, sheet.values(), options.decimal)
        rows = itertools.islice(rows, options.skip_rows, None)
        if sample := take_sample(rows):
            break
    else:
        raise FileError(f"{name} has no rows of data; check --sheet and --skip-rows")
    width = max(len(row.cells) for row in sample)

    def padded(row: Row) -> Row:
        return Row(row.line, row.cells + [""] * (width - len(row.cells)))

    found, rows = find_table(name, list(map(padded, sample)), map(padded, rows), options, "")
    if len(titles) > 1:
        found.layout.notes.insert(
            0, f"read sheet {quoted(sheet.title)} of {len(titles)} ({listed(titles)}); see --sheet"
        )
    return RowGrid(name=name, format=kind, more_rows=rows, **grid_fields(found))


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


def _rows(name: str, values: _Values, decimal: str | None) -> Iterator[Row]:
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
