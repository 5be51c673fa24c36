"""A matrix or a vector from a Matrix Market file, or from a table.

SciPy reads Matrix Market too, but it takes "1,5" for 1, and doubles a symmetric file that lists
both triangles.
"""

import codecs
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hwlink.tables import TableOptions, read_table
from hwlink.tables.columns import RUNNING_COUNT
from hwlink.tables.formats.sources import PeekableStream, file_errors, open_bytes, source_name
from hwlink_base.checks import Floats
from hwlink_base.errors import FileError
from hwlink_base.text import printable

MAX_LINES = 1 << 24  # rows, and columns
MAX_LISTED = 1 << 27
MAX_LINE_CHARACTERS = 1 << 16
_BANNER = "%%matrixmarket"
_SUFFIXES = (".mtx", ".mtx.gz", ".mm", ".mm.gz")
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FORTRAN_EXPONENTS = str.maketrans("dD", "ee")


class MatrixFile(NamedTuple):
    """`values`, sparse or dense, with lines that say what was read."""

    values: Any
    lines: list[str]


def read_matrix_file(path: str, options: TableOptions) -> MatrixFile:
    """Read a Matrix Market file, or any table; "-" is standard input. Either may be gzipped.

    Raises FileError for a file that is damaged, has missing cells, or is over the limits: 2^24 rows
    or columns and 2^27 entries for Matrix Market, and those of `read_table` for a table.
    """
    name = source_name(path)
    with ExitStack() as files, file_errors(name):
        file = open_bytes(path, name, files)
        encoding = _encoding(file)
        start = file.head[:4096].decode(encoding, "replace").lstrip().lower()
        if start.startswith(_BANNER):
            text = io.TextIOWrapper(io.BufferedReader(file), encoding, errors="replace")
            return _matrix_market(_FilledLines(text, name))
        if path.lower().endswith(_SUFFIXES):
            raise FileError(
                f"{name} does not start with %%MatrixMarket; add that line, or name a table .csv"
            )
        return _table(io.BufferedReader(file) if path == "-" else path, name, options)


def _encoding(file: PeekableStream) -> str:
    if file.head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in file.head[:2]:
        return "utf-16-le" if file.head[0] else "utf-16-be"
    return "utf-8-sig"  # only comments can hold more than ASCII


def _table(source: Any, name: str, options: TableOptions) -> MatrixFile:
    if options.missing == "drop":
        raise FileError(
            "a system needs all its rows; fill the missing cells in, and omit --missing"
        )
    try:
        table = read_table(source, replace(options, missing="error"))
    except FileError as error:
        raise FileError(re.sub(r",? or (pass )?--missing drop.*", "", str(error))) from error
    usage = table.usage
    for column in usage.columns_left_out:
        # Only a first column under a header is safely taken to number the rows.
        if column.reason == RUNNING_COUNT and (column.number > 1 or not usage.has_header):
            raise FileError(
                f"column {column.number} of {name} counts the rows; pass --keep {column.number} "
                f"if it belongs to the system, or --ignore {column.number} if not"
            )
    return MatrixFile(table.values, usage.lines())


class _FilledLines:
    """The lines of a file that are not empty. It knows the last one, for messages."""

    def __init__(self, text: io.TextIOWrapper, name: str) -> None:
        self.name, self._text, self._number, self._last = name, text, 0, ""

    def __iter__(self) -> Iterator[str]:
        while line := self._text.readline(MAX_LINE_CHARACTERS):
            self._number, self._last = self._number + 1, line.strip()
            if len(line) == MAX_LINE_CHARACTERS:
                raise self.error(f"is over the limit of {MAX_LINE_CHARACTERS:,} characters")
            if self._last:
                yield self._last

    def data(self) -> Iterator[str]:
        return (line.translate(_FORTRAN_EXPONENTS) for line in self if line[0] != "%")

    def error(self, cause: str) -> FileError:
        shown = printable(self._last[:60])
        return FileError(f"line {self._number:,} of {self.name} ({shown}) {cause}")


def _matrix_market(lines: _FilledLines) -> MatrixFile:
    from scipy import sparse

    words = next(iter(lines)).lower().split()[1:]
    thing, layout, field, symmetry = [*words, "", "", "", ""][:4]
    if field not in ("real", "double", "integer") and field:
        raise lines.error("is not of real numbers; only real and integer matrices can be solved")
    if thing != "matrix" or layout not in ("coordinate", "array") or symmetry not in _MIRROR_SIGNS:
        raise lines.error("must read like %%MatrixMarket matrix coordinate real general")
    is_listed, mirror = layout == "coordinate", _MIRROR_SIGNS[symmetry]
    sizes = next(lines.data(), "").split()
    if len(sizes) != 2 + is_listed or not all(s.isascii() and s.isdigit() for s in sizes):
        raise lines.error("must give the rows, the columns" + " and the entries" * is_listed)
    rows, columns, *stated = (int(each[:30]) for each in sizes)
    count = stated[0] if stated else rows * (rows + mirror) // 2 if mirror else rows * columns
    if not 0 < min(rows, columns) <= max(rows, columns) <= MAX_LINES or count > MAX_LISTED:
        raise lines.error(
            f"is outside the limits of 1 to {MAX_LINES:,} rows and columns, and {MAX_LISTED:,} "
            "entries"
        )
    if mirror and rows != columns:
        raise lines.error(f"is not square, though the file says {symmetry}; correct one of them")
    numbers = _numbers(lines, count, 3 if is_listed else 1)
    if is_listed:
        at = _places(numbers, (rows, columns), mirror, lines.name)
    elif mirror:
        at = np.triu_indices(rows, mirror < 0)[::-1]
    else:
        at = np.divmod(np.arange(count), rows)[::-1]
    values = sparse.csr_array((numbers[:, -1], at), shape=(rows, columns))
    if mirror:
        values = values + mirror * (sparse.tril(values, -1) + sparse.triu(values, 1)).T
    note = f"{lines.name} (Matrix Market, {symmetry}): {rows:,} x {columns:,}, {count:,} entries"
    return MatrixFile(values, [printable(note)])


def _numbers(lines: _FilledLines, count: int, width: int) -> Floats:
    wanted = "a row, a column and a value" if width == 3 else "one value"
    try:
        with warnings.catch_warnings(action="ignore"):  # of a file with no entries
            numbers = np.loadtxt(itertools.islice(lines.data(), count + 1), comments="%", ndmin=2)
    except FileError:
        raise
    except ValueError as error:
        raise lines.error(f"must hold {wanted}, with a decimal point; correct it") from error
    if len(numbers) and numbers.shape[1] != width:
        raise lines.error(f"must hold {wanted}; correct it")
    if len(numbers) != count:
        found = "more" if len(numbers) > count else f"{len(numbers):,}"
        raise FileError(
            f"{lines.name} states {count:,} entries, but has {found}; copy or export it again"
        )
    if not (is_finite := np.isfinite(numbers).all(axis=1)).all():
        raise FileError(
            f"entry {is_finite.argmin() + 1:,} of {lines.name} is not finite; correct it"
        )
    return numbers.reshape(count, width)


def _places(numbers: Floats, shape: tuple[int, int], mirror: int, name: str) -> tuple[Any, Any]:
    """Return the entries' rows and columns, counted from 0."""
    at = numbers[:, :2]
    if (is_bad := ((at < 1) | (at > shape) | (at % 1 > 0)).any(axis=1)).any():
        row, column = at[is_bad.argmax()]
        raise FileError(
            f"entry {is_bad.argmax() + 1:,} of {name} is at ({row:g}, {column:g}), which is not in "
            f"a matrix of {shape[0]:,} x {shape[1]:,}; rows and columns count from 1"
        )
    rows, columns = at.astype(np.int64).T - 1
    if mirror and (rows < columns).any() and (rows > columns).any():
        raise FileError(
            f"{name} says that it is symmetric, but lists both triangles; "
            "write general in its first line, or leave one triangle out"
        )
    return rows, columns
