"""The container of every stored result: an .npz of plain arrays with a versioned JSON header."""

import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from hwlink_base.atomic import PathLike, atomic_path
from hwlink_base.errors import FileError
from hwlink_base.limits import MAX_DECOMPRESSED_BYTES
from hwlink_base.version import __version__

HEADER_NAME = "hwlink"
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, KeyError, OSError,
    RuntimeError, SyntaxError, TypeError, ValueError,
)  # fmt: skip


def save_archive(
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, NDArray[Any]],
) -> None:
    """Write `arrays` and `header` atomically, under exactly the name given."""
    stamp = {"format": kind, "format_version": version, "hwlink_version": __version__}
    members: dict[str, Any] = {HEADER_NAME: np.array(json.dumps({**header, **stamp})), **arrays}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **members)


def load_archive(
    path: PathLike, kind: str, newest_version: int
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Return the header and the arrays of a file of this `kind`; never runs pickle."""
    if not Path(path).is_file():
        raise FileError(f"there is no {kind} file {path}; check the path")
    with reading(path, kind):
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_DECOMPRESSED_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_DECOMPRESSED_BYTES:,} bytes")
            arrays = {}
            for entry in archive.infolist():
                with archive.open(entry) as member:
                    arrays[entry.filename.removesuffix(".npy")] = _read(member, entry.file_size)
        header = json.loads(str(arrays.pop(HEADER_NAME)))
        found, version = header["format"], int(header["format_version"])
    if found != kind:
        raise FileError(f"{path} holds a {found}, not a {kind}; check the path")
    refuse_newer(path, kind, version, newest_version)
    return header, arrays


def refuse_newer(path: PathLike, kind: str, version: int, newest_version: int) -> None:
    """Raise FileError for a file whose format is of a later release."""
    if version > newest_version:
        raise FileError(
            f"{path} is a {kind} of format version {version}, and this hwlink reads up to "
            f"{newest_version}; upgrade hwlink"
        )


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong in picking a file apart into one error that names it."""
    try:
        yield
    except _DAMAGE as error:
        raise FileError(
            f"{path} is damaged or is not a hwlink {kind} file ({error}); "
            "restore it from a copy or make it again"
        ) from error


def _read(member: IO[bytes], size_bytes: int) -> NDArray[Any]:
    """Read one array, checking its stated shape before NumPy allocates it."""
    np.lib.format.read_magic(member)
    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    if math.prod(shape) * dtype.itemsize > size_bytes:
        raise ValueError(f"an array claims shape {shape}, which is more than it holds")
    member.seek(0)
    array: NDArray[Any] = np.lib.format.read_array(member, allow_pickle=False)
    member.read()  # zipfile checks the CRC only at the end
    return array
