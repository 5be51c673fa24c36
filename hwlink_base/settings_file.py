"""TOML files as people save them: any byte-order mark, any line end."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from hwlink_base.atomic import PathLike, os_errors
from hwlink_base.errors import FileError
from hwlink_base.limits import MAX_SETTINGS_FILE_BYTES

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes declare, if they declare one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and head[0] and head[2] and not (head[1] or head[3]):
        return "utf-16-le"
    if len(head) >= 4 and head[1] and head[3] and not (head[0] or head[2]):
        return "utf-16-be"
    return None


def read_toml(path: PathLike, what: str) -> dict[str, Any]:
    """Parse the TOML file at `path`; `what` names it in errors."""
    with os_errors(f"read {what} {path}"):
        if Path(path).stat().st_size > MAX_SETTINGS_FILE_BYTES:
            raise FileError(
                f"{what} {path} is over {MAX_SETTINGS_FILE_BYTES:,} bytes; check the path"
            )
        raw = Path(path).read_bytes()
    encoding = marked_encoding(raw) or "utf-8"
    try:
        # A legacy code page is harmless in a comment, so only values are held to the encoding.
        text = raw.decode(encoding, errors="replace")
        parsed = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(f"{what} {path} is not valid TOML: {error}; correct that line") from error
    if "\ufffd" in text and "\ufffd" in repr(parsed):
        raise FileError(f"{what} {path} has text that is not {encoding}; save it as UTF-8")
    return parsed
