"""Delimited text, read in chunks of whole lines.

Splitting row by row defines the result. pandas is the fast way through a chunk in which it finds
nothing unusual; any doubt sends that chunk the slow way, which also words the errors.
"""

import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwlink.tables.cells import MISSING_NUMBERS, quoted
from hwlink.tables.formats.dialect import Dialect, detect_dialect, detect_encoding
from hwlink.tables.formats.grid import Batch, ColumnRequest
from hwlink.tables.formats.layout import SAMPLE_ROWS, is_blank
from hwlink.tables.formats.rows import RowGrid, find_table, grid_fields
from hwlink.tables.formats.sources import PeekableStream
from hwlink.tables.options import DELIMITERS, TableOptions
from hwlink_base import limits
from hwlink_base.errors import FileError

CHUNK_CHARS = 1 << 21
_SAMPLE_CHARS = 1 << 19
_CHARS_PER_CELL = 64
_WIDEST_FOR_PANDAS = 2000  # beyond this, its cost per column outweighs its speed per cell
_STATED_DELIMITER = re.compile(r"^Separator([\t,;])(?:Tab|Comma)\b", re.MULTILINE)
_MARKUP = re.compile(r'\s*(?:<(?:\?xml|!doctype|html|table)|\{\s*"|\[\s*[\[{])', re.IGNORECASE)


class _DecodedLines:
    """Decoded lines of bounded length, which can be put back. Every line end reads as LF."""

    def __init__(self, file: PeekableStream, encoding: str) -> None:
        self._name = file.name
        self._text = io.TextIOWrapper(io.BufferedReader(file, 1 << 16), encoding, "replace")
        self._ahead = io.StringIO()
        self.count = 0

    def __iter__(self) -> Iterator[str]:
        return self

    def __next__(self) -> str:
        line = self._ahead.readline() or self._rest_of_line()
        if not line:
            raise StopIteration
        self.count += 1
        return line

    def _rest_of_line(self) -> str:
        longest = limits.MAX_COLUMNS * _CHARS_PER_CELL
        line = self._text.readline(longest)
        if len(line) == longest:
            raise FileError(
                f"{self._name} has a line over the limit of {longest:,} characters; "
                "check that it is a table"
            )
        return line

    def chunk(self) -> tuple[str, int, bool]:
        """Return some whole lines, their count, and whether they may hold the table's end."""
        fresh = self._text.read(CHUNK_CHARS)
        text = "".join((self._ahead.read(), fresh, self._rest_of_line()))
        # The last lines wait for the next chunk, so that a footer is never cut from the end.
        cut = text.rfind("\n", 0, max(0, len(text) - CHUNK_CHARS // 64)) + 1 if fresh else len(text)
        text, self._ahead = text[:cut], io.StringIO(text[cut:])
        count = text.count("\n")
        self.count += count
        return text, count, not fresh


@dataclass(kw_only=True)
class _TextGrid(RowGrid):
    dialect: Dialect
    lines: _DecodedLines

    def _more_batches(self, request: ColumnRequest) -> Iterator[Batch]:
        is_last = False
        while not is_last:
            first = self.lines.count + 1
            text, count, is_last = self.lines.chunk()
            batch = None
            if text and not is_last and not self._held:
                batch = self._by_pandas(text, range(first, first + count), request)
            if batch:
                yield batch
            else:
                rows = self.dialect.rows(io.StringIO(text), first, self.lines)
                yield from self._parse(self._data_rows(rows), request)

    def _by_pandas(self, text: str, lines: range, request: ColumnRequest) -> Batch | None:
        decimal, delimiter = request.style.decimal, self.dialect.delimiter
        if (
            self.width > _WIDEST_FOR_PANDAS
            or "\0" in text
            or not delimiter.isascii()
            or (decimal == "," and (delimiter == "," or "." in text))
            or self.dialect.may_have_comment(text)
            or (self.sweeps and self.sweeps.may_be_in(text))
        ):
            return None
        frame = _read_csv(text, delimiter, request)
        needed = max(self.least_width or self.width, max(request.numeric + request.text) + 1)
        if frame is None or len(frame) != len(lines) or frame.shape[1] < needed:
            return None
        width = min(self.width, frame.shape[1])
        kinds = [dtype.kind for dtype in frame.dtypes]
        if any(kinds[index] not in "if" for index in request.numeric):
            return None
        last = frame.iloc[:, width - 1 :]
        gaps = (last.isna() | (last == "")).to_numpy()
        extra = frame.shape[1] - width
        if extra or gaps.any():
            # pandas pads short rows and refuses long ones, so the delimiters' sum tells.
            is_even = text.count(delimiter) == len(lines) * (frame.shape[1] - 1)
            has_quoted_mark = '"' in text and delimiter in "".join(text.split('"')[1::2])
            if delimiter == " " or not is_even or has_quoted_mark:
                return None
            if extra and text.count(delimiter * extra + "\n") != len(lines):
                return None
        numbers = frame[request.numeric].to_numpy(np.float64)
        if request.refuse_nan and np.isnan(numbers).any() and "nan" in text.lower():
            return None
        if np.isnan(numbers[:, :1]).any() and np.isnan(numbers).all(axis=1).any():
            return None  # perhaps a row of bare delimiters, which is blank rather than missing
        return Batch(lines, numbers, [frame[index].tolist() for index in request.text])


def _read_csv(text: str, delimiter: str, request: ColumnRequest) -> Any:
    import pandas as pd

    # Parsing is exact from pandas 3.1 on; before, it had to be asked for.
    is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    try:
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=request.style.decimal,
            header=None,
            dtype=dict.fromkeys(request.text, object),
            na_values={index: sorted(MISSING_NUMBERS) for index in request.numeric},
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **({} if is_exact else {"float_precision": "round_trip"}),
        )
    except (ValueError, OverflowError):
        return None


def open_text(file: PeekableStream, options: TableOptions) -> RowGrid:
    """Open delimited text."""
    name = file.name
    encoding, is_guess = detect_encoding(file, options.encoding)
    lines = _DecodedLines(file, encoding)
    for _ in itertools.islice(lines, options.skip_rows):
        pass
    first = lines.count + 1
    head: list[str] = []
    size = filled = 0
    for line in lines:
        head.append(line if head else line.lstrip("\ufeff"))
        size += len(line)
        filled += not line.isspace() and not line.startswith("#")
        is_enough = filled >= SAMPLE_ROWS or (size >= _SAMPLE_CHARS and filled >= 10)
        if is_enough or size >= 64 * _SAMPLE_CHARS:
            break
    if _MARKUP.match("".join(head[:3])):
        raise FileError(f"{name} is JSON, XML or a web page; export the table as CSV")
    delimiter = options.delimiter
    if head and (stated := re.fullmatch(r'"?sep=([^\w"])"?\W*', head[0], re.IGNORECASE)):
        delimiter, head, first = delimiter or stated[1], head[1:], first + 1
    elif head[1:] and (stated := _STATED_DELIMITER.search("".join(head[:10]))):
        delimiter = delimiter or stated[1]
    dialect = detect_dialect(name, head, delimiter)
    rows = [row for row in dialect.rows(head, first, lines) if not is_blank(row.cells)]
    rest = dialect.rows(lines, lines.count + 1)
    found, rest = find_table(name, rows, rest, options, dialect.delimiter)
    words = {mark: word for word, mark in DELIMITERS.items()}
    notes = found.layout.notes
    if is_guess:
        odd = next((cell for row in rows for cell in row.cells if not cell.isascii()), None)
        example = f", as in {quoted(odd)}" if odd else ""
        notes.append(f"not UTF-8, so read as {encoding}{example}; if wrong, pass --encoding")
    fields: dict[str, Any] = {
        **grid_fields(found),
        "name": name,
        "format": f"{words.get(dialect.delimiter, repr(dialect.delimiter))}-separated text",
        "delimiter": dialect.delimiter,
        "guessed_encoding": encoding if is_guess else None,
    }
    if options.sweep is not None:
        return RowGrid(more_rows=rest, **fields)
    return _TextGrid(dialect=dialect, lines=lines, **fields)
