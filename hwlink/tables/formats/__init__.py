"""Each file format, turned into one kind of grid of cells."""

from contextlib import ExitStack

from hwlink.tables.formats import arrays, hdf5, parquet, text, workbook
from hwlink.tables.formats.grid import CellGrid
from hwlink.tables.formats.sources import Source, file_errors, open_bytes, open_zip, source_name
from hwlink.tables.options import TableOptions
from hwlink_base.errors import FileError

_UNREADABLE = {
    b"TDSm": "a LabVIEW TDMS file; export the table as .lvm, CSV or HDF5",
    b"BZh91AY": "packed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz; unpack it, or use gzip",
    b"%PDF-": "a PDF document; export the table as CSV",
}


def open_grid(source: Source, options: TableOptions, files: ExitStack) -> CellGrid:
    """Open a table, whose format its content decides. `files` closes whatever is opened."""
    name = source_name(source)
    with file_errors(name):
        file = open_bytes(source, name, files)
        if not file.head:
            raise FileError(f"{name} is empty; check the step that wrote it")
        for mark, what in _UNREADABLE.items():
            if file.head.startswith(mark):
                raise FileError(f"{name} is {what}")
        if file.head.startswith(b"\x93NUMPY"):
            grid = arrays.open_npy(file, options)
        elif hdf5.is_hdf5(file.head):
            grid = hdf5.open_hdf5(file, options, files)
        elif file.head.startswith(b"PAR1\x15"):
            grid = parquet.open_parquet(file, options, files)
        elif file.head.startswith((b"\xd0\xcf\x11\xe0", b"\x09\x08\x10\0", b"\x09\x04\x06\0")):
            grid = workbook.open_xls(file, options)
        elif file.head.startswith(b"MATLAB") and file.head[124:128] in (b"\0\1IM", b"\1\0MI"):
            grid = arrays.open_mat(file, options, files)
        elif file.head.startswith((b"PK\3\4", b"PK\5\6")):
            archive = open_zip(file, files)
            if "[Content_Types].xml" in archive.namelist():
                grid = workbook.open_xlsx(name, archive, options, files)
            else:
                grid = arrays.open_npz(name, archive, options, files)
        else:
            grid = text.open_text(file, options)
    _refuse_idle_flags(grid, options)
    return grid


def _refuse_idle_flags(grid: CellGrid, options: TableOptions) -> None:
    is_array = grid.format in ("npy", "npz", "mat", "HDF5", "Parquet")
    for flag, is_idle in (
        ("--sheet", options.sheet is not None and grid.format not in ("xlsx", "xls")),
        ("--variable", options.variable and grid.format not in ("npz", "mat", "HDF5")),
        ("--skip-rows", options.skip_rows and is_array),
        ("--sweep", options.sweep and is_array),
        ("--header", options.header and is_array and not grid.header),
    ):
        if is_idle:
            raise FileError(f"{flag} does not apply to {grid.name} ({grid.format}); leave it out")
