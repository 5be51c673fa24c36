"""The points of a sweep that have ended, one JSON line each, so that it can resume after a kill."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hwlink.edition import NEWEST, edition_numbered
from hwlink_base.archive import refuse_newer
from hwlink_base.atomic import os_errors, write_text
from hwlink_base.errors import FileError, InputError, warn
from hwlink_base.version import __version__

FORMAT = "sweep journal"
FORMAT_VERSION = 2
_REMEDY = "use --restart to discard it, or another --out to keep it"
_DIFFERENCES = {"spec": "another spec", "data": "other data", "profiles": "other profile files"}


@dataclass(frozen=True, slots=True)
class Record:
    """How a point ended. One that failed has an `error` and no `values`."""

    values: Mapping[str, float | None]
    error: str = ""
    warnings: tuple[str, ...] = ()


class Journal:
    """The records of one sweep: those on file, and those added. The first makes the file."""

    def __init__(self, path: Path, identity: Mapping[str, str], points: int, restart: bool) -> None:
        self.records: dict[int, Record] = {}
        self.edition = NEWEST  # or the one that the journal on file was begun in
        self._path, self._identity, self._points = path, identity, points
        self._is_begun = path.exists() and path.stat().st_size > 0 and not restart
        self._whole_bytes: int | None = None  # set if a torn line follows them
        if self._is_begun:
            self._read()

    def add(self, point: int, record: Record) -> None:
        """Write a record down. A later one replaces an earlier one for the same point."""
        if not self._is_begun:
            header = {"format": FORMAT, "format_version": FORMAT_VERSION, **self._identity}
            header |= {"hwlink_version": __version__, "edition": self.edition.number}
            write_text(self._path, json.dumps(header) + "\n")
            self._is_begun = True
        entry = {"values": record.values, "error": record.error, "warnings": record.warnings}
        remedy = "check the disk, then run again"
        with os_errors(f"write {self._path}", remedy), self._path.open("ab") as file:
            if self._whole_bytes is not None:
                file.truncate(self._whole_bytes)
                self._whole_bytes = None
            file.write(json.dumps({"point": point, **entry}).encode() + b"\n")
        self.records[point] = record

    def _read(self) -> None:
        damaged = 0
        with self._path.open("rb") as file:
            self._check_header(file.readline())
            for line in file:
                if not line.endswith(b"\n"):
                    self._whole_bytes = file.tell() - len(line)
                    break
                try:
                    self._take(json.loads(line))
                except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                    damaged += 1
        if damaged and len(self.records) < self._points:
            warn(f"{self._path} has {damaged} damaged lines; their points are run again")

    def _take(self, entry: dict[str, Any]) -> None:
        point, record = (
            entry["point"],
            Record(entry["values"], entry["error"], (*entry["warnings"],)),
        )
        is_sound = (
            type(point) is int
            and 0 <= point < self._points
            and all(isinstance(each, int | float | None) for each in record.values.values())
            and all(isinstance(each, str) for each in (record.error, *record.warnings))
        )
        if not is_sound:
            raise ValueError(entry)
        self.records[point] = record

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
            if header["format"] != FORMAT or not line.endswith(b"\n"):
                raise ValueError(line)
            version = int(header["format_version"])
            edition = header.get("edition", 1)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise FileError(f"{self._path} is damaged or is no {FORMAT}; {_REMEDY}") from error
        refuse_newer(self._path, FORMAT, version, FORMAT_VERSION)
        try:
            self.edition = edition_numbered(edition)
        except InputError as error:
            raise FileError(f"{self._path}: {error}; upgrade hwlink, or {_REMEDY}") from error
        for key, difference in _DIFFERENCES.items():
            if header.get(key) != self._identity[key]:
                raise FileError(f"{self._path} holds results for {difference}; {_REMEDY}")
        if header.get("hwlink_version") != __version__:
            warn(
                f"{self._path} was begun by hwlink {header.get('hwlink_version')}, whose results "
                f"may differ from those of {__version__}; use --restart to run every point again"
            )
