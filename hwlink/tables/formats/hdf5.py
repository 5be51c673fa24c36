"""HDF5 datasets, read block by block. MATLAB v7.3 is HDF5 with its matrices transposed."""

import dataclasses
import math
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hwlink.tables.cells import quoted
from hwlink.tables.formats.arrays import (
    MATLAB_NUMBERS,
    StoredArray,
    array_grid,
    choose_variables,
    not_numbers,
)
from hwlink.tables.formats.grid import CellGrid, check_size
from hwlink.tables.formats.sources import PeekableStream, check_unpacked, library_errors
from hwlink.tables.options import TableOptions, as_tuple
from hwlink_base.errors import FileError
from hwlink_base.extras import import_extra

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAX_SLAB_BYTES = 256 << 20
_ANY_TEXT = np.dtype("S64")  # stands for strings of any length, when sizes are reckoned


def is_hdf5(head: bytes) -> bool:
    """Tell whether a file is HDF5, whose signature may follow a block of the writer's own."""
    is_marked = any(head.startswith(_SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096))
    return is_marked or head.startswith(b"MATLAB 7.3")


class _Dataset(StoredArray):
    """Reads whole chunks at a time, since a part of one costs as much to unpack as all of it."""

    def __init__(self, name: str, dataset: Any, is_transposed: bool) -> None:
        order = -1 if is_transposed else 1
        super().__init__(name, dataset.shape[::order], _sized(dataset.dtype))
        self._dataset, self._is_transposed = dataset, is_transposed
        row_bytes = self.row_items * self.dtype.itemsize
        chunk_rows = dataset.chunks[::order][0] if dataset.chunks else 1
        self._slab_rows = max(min(chunk_rows, _MAX_SLAB_BYTES // row_bytes), 1)
        self._slab: NDArray[Any] = np.empty((0, self.row_items), self.dtype)

    def rows(self, start: int, count: int) -> NDArray[Any]:
        held = len(self._slab)
        if held < count and start + held < self.row_count:
            end = math.ceil((start + count) / self._slab_rows) * self._slab_rows
            wanted = slice(start + held, min(end, self.row_count))
            with library_errors(self.name):
                fresh = self._dataset[:, wanted].T if self._is_transposed else self._dataset[wanted]
            fresh = fresh.reshape(-1, self.row_items)
            self._slab = np.concatenate([self._slab, fresh]) if held else fresh
        taken, self._slab = self._slab[:count], self._slab[count:]
        return taken


def _sized(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.names:
        return np.dtype([(field, _sized(dtype[field])) for field in dtype.names])
    is_text = dtype.metadata is not None and dtype.metadata.get("vlen") in (str, bytes)
    return _ANY_TEXT if is_text else dtype


def open_hdf5(file: PeekableStream, options: TableOptions, files: ExitStack) -> CellGrid:
    """Open the datasets that the options name, or else the only one."""
    h5py, name = import_extra("h5py", "hdf5"), file.name
    is_matlab, seekable = file.head.startswith(b"MATLAB"), file.rewindable(files)
    found: dict[str, Any] = {}

    def collect(path: str, item: Any) -> None:
        is_sparse = isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs
        is_part = path.startswith("#") or "MATLAB_sparse" in item.parent.attrs
        if (is_sparse or isinstance(item, h5py.Dataset)) and not (is_matlab and is_part):
            found[path] = item

    with library_errors(name):
        # Visiting follows no link into another file.
        files.enter_context(h5py.File(seekable, "r", rdcc_nbytes=0)).visititems(collect)
        shapes = {path: _shape(item, is_matlab) for path, item in found.items()}
        asked = [path for each in as_tuple(options.variable) for path in _paths(str(each), shapes)]
        keys = choose_variables(name, shapes, dataclasses.replace(options, variable=asked))
        arrays = {key: _array(name, key, found[key], is_matlab, len(keys) > 1) for key in keys}
    return array_grid(name, "mat" if is_matlab else "HDF5", arrays, options)


def _paths(variable: str, shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """Return the dataset of this name, or those in the group or the struct of this name."""
    for path in (variable.strip("/"), variable.replace(".", "/")):
        members = [key for key in shapes if key.rpartition("/")[0] == path]
        if path in shapes or members:
            return [key for key in members if math.prod(shapes[key]) > 1] or [path]
    return [variable]


def _shape(item: Any, is_matlab: bool) -> tuple[int, ...]:
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
    if item.shape is None or "MATLAB_empty" in item.attrs:
        return (0,)
    return tuple(item.shape[:: -1 if is_matlab else 1])


def _array(name: str, key: str, item: Any, is_matlab: bool, is_joined: bool) -> StoredArray:
    shape = _shape(item, is_matlab)
    kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
    if not kind.startswith(MATLAB_NUMBERS):
        raise not_numbers(name, key, kind)
    if not math.prod(shape):
        raise FileError(f"{quoted(key)} in {name} is empty; choose another --variable")
    is_sparse = "MATLAB_sparse" in item.attrs
    for dataset in item.values() if is_sparse else [item]:
        _check_storage(f"{quoted(key)} in {name}", dataset, item.file)
        if is_matlab and dataset.dtype.names:
            raise not_numbers(name, key, "complex matrix")
    if is_sparse:
        return _sparse(name, item, shape)
    # MATLAB has no 1-D arrays, so a row that is joined to others is meant as a column.
    return _Dataset(name, item, is_matlab and len(shape) == 2 and not (is_joined and shape[0] == 1))


def _check_storage(what: str, dataset: Any, file: Any) -> None:
    if dataset.external or dataset.is_virtual or dataset.file != file:
        raise FileError(f"{what} keeps its values in other files; save them in this one")
    is_written = dataset.id.get_storage_size() > 0
    if dataset.chunks:
        check_unpacked(what, math.prod(dataset.chunks) * dataset.dtype.itemsize)
        sides = zip(dataset.shape, dataset.chunks, strict=True)
        is_written = dataset.id.get_num_chunks() >= math.prod(-(-n // side) for n, side in sides)
    if not is_written:  # HDF5 would give zeros for these
        raise FileError(f"parts of {what} were never written; save only the rows that were filled")


def _sparse(name: str, group: Any, shape: tuple[int, ...]) -> StoredArray:
    from scipy.sparse import csc_array

    check_size(name, shape[0], shape[1])
    check_size(name, max(dataset.size for dataset in group.values()), 1)
    values, rows = (group[part][:] if part in group else np.zeros(0) for part in ("data", "ir"))
    matrix = csc_array((values, rows.astype(np.int64), group["jc"][:].astype(np.int64)), shape)
    matrix.check_format()
    array = StoredArray(name, shape, matrix.dtype)
    array.whole = matrix.toarray()
    return array
