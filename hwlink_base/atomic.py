"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hwlink_base.errors import FileError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse a destination now, rather than after the chip time has been spent."""
    target = Path(path)
    if target.is_dir():
        raise FileError(f"cannot write {target}: it is a folder; give a file name")
    if target.exists() and not target.is_file():
        raise FileError(f"cannot write {target}: it is not a regular file; give a file name")
    if not target.parent.is_dir():
        raise FileError(f"cannot write {target}: there is no folder {target.parent}; create it")
    if not os.access(target.parent, os.W_OK):
        raise FileError(f"cannot write {target}: no permission; choose another folder")
    return target


@contextmanager
def os_errors(action: str, remedy: str = "check the path") -> Iterator[None]:
    """Turn an OSError into a FileError that says what could not be done, and what to do."""
    try:
        yield
    except OSError as error:
        raise FileError(f"cannot {action}: {error.strerror or error}; {remedy}") from error


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    target = check_writable(path).resolve()
    scratch = target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        with os_errors(f"write {path}", "check the disk and the path"):
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
