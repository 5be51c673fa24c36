"""NumPy and MATLAB arrays. Shapes are checked before anything is allocated; pickle never runs."""

import io
import itertools
import math
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from hwlink.tables.cells import quoted, tidy
from hwlink.tables.formats.grid import BATCH_CELLS, Batch, CellGrid, ColumnRequest, check_size
from hwlink.tables.formats.layout import Row
from hwlink.tables.formats.rows import RowGrid, take_sample
from hwlink.tables.formats.sources import PeekableStream, check_unpacked, damaged, library_errors
from hwlink.tables.formats.workbook import cell_text
from hwlink.tables.options import TableOptions, as_tuple
from hwlink.tables.usage import listed
from hwlink_base.errors import FileError

MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


class StoredArray:
    """An array of one or two dimensions, whose rows are taken in order."""

    def __init__(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        fields = [dtype[field] for field in dtype.names or ()]
        if any(part.kind not in "biufUSM" or not part.itemsize for part in fields or [dtype]):
            what = (
                "Python objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
            )
            raise FileError(f"{name} holds {what}; save real numbers, as with .astype(float)")
        if len(shape) not in ((1,) if fields else (1, 2)) or min(shape) < 1:
            raise FileError(f"{name} has shape {shape}; save a table of rows x columns")
        self.name, self.dtype, self.row_count = name, dtype, shape[0]
        self.row_items = math.prod(shape[1:])
        self.width = len(fields) or self.row_items
        check_size(name, 0, self.width)
        self.file: IO[bytes] | None = None
        self.whole: NDArray[Any] = np.empty(0)

    def rows(self, start: int, count: int) -> NDArray[Any]:
        """Return the next rows, as rows x items."""
        if self.file is None:
            return self.whole[start : start + count]
        count = min(count, self.row_count - start)
        size_bytes = count * self.row_items * self.dtype.itemsize
        check_unpacked(self.name, size_bytes)
        data = self.file.read(size_bytes)
        if len(data) < size_bytes:
            raise damaged(self.name, f"it ends before its {self.row_count:,} rows do")
        if start + count == self.row_count and self.file.read(1):  # also checks a zip's CRC
            raise FileError(f"{self.name} goes on after its array; save one array per file")
        return np.frombuffer(data, self.dtype).reshape(count, self.row_items)


def _read_header(name: str, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    with library_errors(name):
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)
        return np.lib.format.read_array_header_2_0(file)


def _npy_array(name: str, file: IO[bytes], size_bytes: int | None) -> StoredArray:
    shape, is_by_columns, dtype = _read_header(name, file)
    array = StoredArray(name, shape, dtype)
    if size_bytes is not None and math.prod(shape) * dtype.itemsize > size_bytes:
        raise damaged(name, f"it claims shape {shape}, which is more than it holds")
    array.file = file
    if is_by_columns:
        check_size(name, array.row_count, array.width)
        array.whole = array.rows(0, array.row_count).reshape(-1, array.row_count).T
        array.file = None
    return array


def _blocks(arrays: list[StoredArray]) -> Iterator[list[NDArray[Any]]]:
    row_bytes = sum(array.row_items * max(8, array.dtype.itemsize) for array in arrays)
    step = max(1, 8 * BATCH_CELLS // row_bytes)
    for start in range(0, arrays[0].row_count, step):
        yield [array.rows(start, step) for array in arrays]


@dataclass(kw_only=True)
class _NumberGrid(CellGrid):
    arrays: list[StoredArray]

    def batches(self, request: ColumnRequest) -> Iterator[Batch]:
        first = 1
        for parts in _blocks(self.arrays):
            block = np.hstack(parts, dtype=np.float64)
            texts = [list(map(repr, block[:, index].tolist())) for index in request.text]
            yield Batch(range(first, first + len(block)), block[:, request.numeric], [*texts])
            first += len(block)


def _text_rows(arrays: list[StoredArray], decimal: str | None) -> Iterator[Row]:
    numbers = itertools.count(1)
    for parts in _blocks(arrays):
        columns = [
            column.astype(str) if column.dtype.kind == "M" else column
            for part in parts
            for column in (
                [part[f][:, 0] for f in part.dtype.names] if part.dtype.names else part.T
            )
        ]
        for values in zip(*(column.tolist() for column in columns), strict=True):
            yield Row(next(numbers), [cell_text(value, decimal) for value in values])


def array_grid(
    name: str, kind: str, arrays: Mapping[str, StoredArray], options: TableOptions
) -> CellGrid:
    """Set the arrays side by side."""
    parts = list(arrays.values())
    if len({array.row_count for array in parts}) > 1:
        counts = listed([f"{key} has {array.row_count:,}" for key, array in arrays.items()])
        raise FileError(f"the variables of {name} differ in rows ({counts}); choose others")
    width = sum(array.width for array in parts)
    check_size(name, 0, width)
    facts: dict[str, Any] = {"name": name, "format": kind, "width": width}
    facts["row_count"] = parts[0].row_count
    facts["notes"] = [] if kind == "npy" else [f"read the variable {listed(list(arrays))}"]
    if len(parts) > 1 or parts[0].dtype.names:
        ends = [key.rpartition("/")[2] for key in arrays]  # without the names of their groups
        arrays = dict(zip(ends, parts, strict=True)) if len(set(ends)) == len(ends) else arrays
        facts["header"] = [
            tidy(column)
            for key, array in arrays.items()
            for column in array.dtype.names
            or ([key] if array.width == 1 else [f"{key}{n + 1}" for n in range(array.width)])
        ]
    if all(array.dtype.kind in "biuf" for array in parts):
        return _NumberGrid(arrays=parts, **facts)
    rows = _text_rows(parts, options.decimal)
    return RowGrid(first_rows=take_sample(rows), more_rows=rows, **facts)


def choose_variables(
    name: str, shapes: Mapping[str, tuple[int, ...]], options: TableOptions
) -> list[str]:
    """Return the variables that the options name, or else the only one that is not a scalar."""
    wanted = [str(key) for key in as_tuple(options.variable)]
    wanted = wanted or [key for key, shape in shapes.items() if math.prod(shape) > 1]
    unknown = [key for key in wanted if key not in shapes]
    if not wanted:
        raise FileError(f"{name} holds no table; save a matrix of numbers in it")
    if unknown or (len(wanted) > 1 and not options.variable):
        cause = f"no variable {quoted(unknown[0])}" if unknown else "several variables"
        known = listed([f"{key} {shape}" for key, shape in shapes.items()])
        raise FileError(
            f"{name} has {cause}; pass --variable, once or more to join columns, from: {known}"
        )
    return wanted


def open_npy(file: PeekableStream, options: TableOptions) -> CellGrid:
    """Open a .npy file, which streams unless it is stored by columns."""
    array = _npy_array(file.name, io.BufferedReader(file), file.size_bytes())
    return array_grid(file.name, "npy", {"": array}, options)


def open_npz(
    name: str, archive: zipfile.ZipFile, options: TableOptions, files: ExitStack
) -> CellGrid:
    """Open arrays of a .npz file."""
    entries = {e.filename[:-4]: e for e in archive.infolist() if e.filename.endswith(".npy")}
    if not entries:
        raise FileError(f"{name} is a zip archive, but no .xlsx or .npz; unpack it or export CSV")
    shapes = {}
    for key, entry in entries.items():
        with library_errors(name), archive.open(entry) as member:
            shapes[key] = _read_header(name, member)[0]
    arrays = {
        key: _npy_array(
            name, files.enter_context(archive.open(entries[key])), entries[key].file_size
        )
        for key in choose_variables(name, shapes, options)
    }
    return array_grid(name, "npz", arrays, options)


def not_numbers(name: str, key: str, kind: str) -> FileError:
    """Return the error for a MATLAB variable of another class than numbers."""
    return FileError(
        f"{quoted(key)} in {name} is a MATLAB {kind}; "
        "save a numeric matrix, or export it with writetable"
    )


def open_mat(file: PeekableStream, options: TableOptions, files: ExitStack) -> CellGrid:
    """Open variables of a MATLAB file, each of which is loaded whole."""
    import scipy.io

    name, seekable = file.name, file.rewindable(files)
    with library_errors(name):
        found = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(seekable)}
    shapes = {key: shape for key, (shape, _) in found.items() if not key.startswith("__")}
    keys = choose_variables(name, shapes, options)
    arrays = {}
    for key in keys:
        shape, kind = found[key]
        if not kind.startswith(MATLAB_NUMBERS):
            raise not_numbers(name, key, kind)
        check_size(name, math.prod(shape[:-1]), 1 if shape[0] == 1 < len(keys) else shape[-1])
        with library_errors(name), warnings.catch_warnings():
            warnings.simplefilter("error")  # SciPy only warns of a variable that it cannot read
            value = scipy.io.loadmat(seekable, variable_names=[key], spmatrix=False)[key]
            value = value.toarray() if hasattr(value, "toarray") else value
        if value.ndim == 2 and len(value) == 1 and len(keys) > 1:  # MATLAB has no 1-D arrays
            value = value.T
        arrays[key] = StoredArray(name, value.shape, value.dtype)
        arrays[key].whole = value
    return array_grid(name, "mat", arrays, options)
