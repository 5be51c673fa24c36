"""The bytes of a table: from a path, a pipe or a file object, unpacked if gzipped."""

import gzip
import io
import os
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from hwlink_base import limits
from hwlink_base.atomic import PathLike
from hwlink_base.errors import FileError, HwlinkError, InputError

Source = PathLike | IO[bytes]
_HEAD_BYTES = 1 << 20


class PeekableStream(io.RawIOBase):
    """A stream whose first bytes can be looked at, even if it is a pipe."""

    def __init__(self, file: IO[bytes] | gzip.GzipFile, name: str, is_on_disk: bool) -> None:
        self.name = name
        self._file, self._is_on_disk, self._position = file, is_on_disk, 0
        self.head = b""
        while len(self.head) < _HEAD_BYTES and (more := file.read(_HEAD_BYTES - len(self.head))):
            self.head += more

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        end = self._position + len(buffer)
        data = self.head[self._position : end] or self._file.read(len(buffer))
        self._position += len(data)
        if isinstance(self._file, gzip.GzipFile):
            check_unpacked(self.name, self._position)
        buffer[: len(data)] = data
        return len(data)

    def size_bytes(self) -> int | None:
        """Return the length, if it is known without reading on."""
        if self._is_on_disk:
            return os.fstat(self._file.fileno()).st_size
        return len(self.head) if len(self.head) < _HEAD_BYTES else None

    def rewindable(self, files: ExitStack) -> Any:
        """Return the bytes as a file that can seek; a pipe is copied to a temporary file."""
        copy: Any = self._file
        if not self._is_on_disk:
            copy = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(self, copy)
        copy.seek(0)
        return copy


def source_name(source: Source) -> str:
    """Return what messages call the source."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    if not hasattr(source, "read") or isinstance(source, io.TextIOBase):
        raise InputError(
            f"cannot read a table from a {type(source).__name__}; "
            "give a path, or a file opened in binary mode"
        )
    return str(getattr(source, "name", "the table"))


def open_bytes(source: Source, name: str, files: ExitStack) -> PeekableStream:
    """Open the source. A file that the caller opened stays open."""
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise FileError("nothing is piped to standard input; pipe a table in, or name a file")
        file = PeekableStream(sys.stdin.buffer, name, False)
    elif isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.is_dir():
            raise FileError(f"{name} is a folder; name a file in it")
        file = PeekableStream(files.enter_context(path.open("rb")), name, path.is_file())
    else:
        file = PeekableStream(source, name, False)
    if file.head.startswith(b"\x1f\x8b"):
        file = PeekableStream(
            files.enter_context(gzip.GzipFile(fileobj=io.BufferedReader(file))), name, False
        )
    return file


def open_zip(file: PeekableStream, files: ExitStack) -> zipfile.ZipFile:
    """Open a zip archive. Its stated sizes can be trusted: zipfile reads no further."""
    seekable = file.rewindable(files)
    with library_errors(file.name):
        archive = files.enter_context(zipfile.ZipFile(seekable))
    check_unpacked(file.name, sum(entry.file_size for entry in archive.infolist()))
    return archive


def check_unpacked(name: str, size_bytes: int) -> None:
    """Refuse a file that unpacks to too much."""
    if size_bytes > limits.MAX_DECOMPRESSED_BYTES:
        raise FileError(
            f"{name} unpacks to more than the limit of {limits.MAX_DECOMPRESSED_BYTES:,} bytes; "
            "unpack it first, to text or .npy"
        )


def damaged(name: str, cause: object) -> FileError:
    """Return the error for a file that breaks its format."""
    cause = " ".join(str(cause).split())[:200]
    return FileError(f"{name} is damaged or cut short ({cause}); copy or export it again")


@contextmanager
def file_errors(name: str) -> Iterator[None]:
    """Turn the failures of reading and unpacking into one-line errors."""
    try:
        yield
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise damaged(name, error) from error
    except UnicodeError as error:
        raise FileError(f"cannot decode {name}: {error}; pass another --encoding") from error
    except OSError as error:
        raise FileError(f"cannot read {name}: {error.strerror or error}; check the path") from error


@contextmanager
def library_errors(name: str) -> Iterator[None]:
    """Guard a call to another library's parser, which may raise anything on a damaged file."""
    try:
        yield
    except HwlinkError:
        raise
    except Exception as error:
        raise damaged(name, str(error) or type(error).__name__) from error
