"""The file of a recording: JSON lines, so that it can be streamed, and survives a kill.

A header, one line for each run, and a last line that says how many runs there were. Programs and
the board's figures are stored as they cross the wire (docs/protocol.md), in zlib and base64.
"""

import base64
import itertools
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from firmware_protocol import messages
from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.frames import MAX_FRAME_BYTES, Frame
from firmware_protocol.instructions import assemble, disassemble
from firmware_protocol.program import INSTRUCTION_BYTES, Program
from hwlink.edition import NEWEST, Edition, edition_numbered
from hwlink_base.archive import refuse_newer
from hwlink_base.atomic import PathLike
from hwlink_base.errors import FileError, ProtocolError
from hwlink_base.settings_file import marked_encoding
from hwlink_base.version import __version__

FORMAT = "hwlink recording"
FORMAT_VERSION = 2
_MAX_HEADER_CHARACTERS = 4 * MAX_FRAME_BYTES
DAMAGE = (
    OSError, ValueError, LookupError, TypeError, RecursionError, StopIteration, zlib.error,
    ProtocolError,
)  # fmt: skip


class Header(NamedTuple):
    """What a host may ask of a backend, and so what a replay must answer alike."""

    info: BoardInfo
    edition: Edition
    board_protocol: int
    composed: tuple[str, ...]  # the operations that the host made up of single cells


def header_line(header: Header, rig_scale: dict[str, Any] | None = None) -> str:
    """Return the first line of a recording. A rig's scale is kept for resuming."""
    return _line(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        hwlink_version=__version__,
        edition=header.edition.number,
        board_protocol=header.board_protocol,
        composed=header.composed,
        chip_id=header.info.chip_id,
        info=pack_bytes(messages.to_frame(messages.Info(header.info, 0), 0, 0).payload),
        **({"rig_scale": rig_scale} if rig_scale else {}),
    )


def run_line(number: int, program: Program, codes: AdcCodes) -> str:
    """Return the line of run `number`, counted from 1."""
    memory, address = assemble(program)
    return _line(
        run=number,
        instructions=(len(memory) - address) // INSTRUCTION_BYTES,
        memory=pack_bytes(memory),
        codes=pack_bytes(codes.astype(messages.CODE_DTYPE).tobytes()),
    )


def end_line(run_count: int) -> str:
    """Return the line that marks a recording as complete."""
    return _line(complete=True, runs=run_count)


def _line(**fields: Any) -> str:
    return json.dumps(fields) + "\n"


def pack_bytes(data: bytes) -> str:
    """Return bytes as text."""
    return base64.b64encode(zlib.compress(data, 1)).decode()


def unpack_bytes(text: str, max_bytes: int) -> bytes:
    """Undo `pack_bytes`, for data of at most `max_bytes`."""
    inflater = zlib.decompressobj()
    data = inflater.decompress(base64.b64decode(text), max_bytes + 1)
    if not inflater.eof:
        raise ValueError("its data is cut short, or too long")
    return data


class RecordingReader:
    """Reads a recording one run at a time. Damage raises FileError."""

    def __init__(self, path: PathLike) -> None:
        self._path = path
        self._place = "its first line"
        if not Path(path).is_file():
            partial = Path(f"{path}.partial")
            remedy = f"an unfinished one is at {partial}" if partial.is_file() else "check the path"
            raise FileError(f"there is no recording {path}; {remedy}")
        with self._blaming_the_file():
            with Path(path).open("rb") as raw:
                encoding = marked_encoding(raw.read(4)) or "utf-8"
            self._file = Path(path).open(encoding=encoding)  # noqa: SIM115
        try:
            with self._blaming_the_file():
                self.header = self._read_header()
                start = self._file.tell()
                self._place = "its list of runs"
                self.run_count, self.is_complete = self._count_runs()
                self._file.seek(start)
        except BaseException:
            self._file.close()
            raise
        self._unread = self._lines()
        self._runs_read = 0

    def next_run(self) -> tuple[Program, AdcCodes]:
        """Return the next program and its codes."""
        number = self._runs_read = self._runs_read + 1
        self._place = f"run {number}"
        with self._blaming_the_file():
            fields = json.loads(next(self._unread))
            if fields["run"] != number:
                raise ValueError(f"run {fields['run']} stands in its place")
            memory = unpack_bytes(fields["memory"], self.header.info.memory_bytes)
            address = len(memory) - INSTRUCTION_BYTES * fields["instructions"]
            if not 0 <= address <= len(memory):
                raise ValueError("its count of instructions is wrong")
            program = Program(
                disassemble(memory, address, fields["instructions"], self.header.info)
            )
            data = unpack_bytes(fields["codes"], 2 * program.result_codes)
            if len(data) != 2 * program.result_codes:
                raise ValueError("its codes do not match its program")
            return program, np.frombuffer(data, messages.CODE_DTYPE).astype(np.int16)

    def run_lines(self, count: int) -> Iterator[str]:
        """Yield the next `count` runs as the file holds them."""
        for line in itertools.islice(self._unread, count):
            yield line + "\n"

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _read_header(self) -> Header:
        header = json.loads(self._file.readline(_MAX_HEADER_CHARACTERS))
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        refuse_newer(self._path, "recording", header["format_version"], FORMAT_VERSION)
        edition = header.get("edition", 1)
        if edition > NEWEST.number:
            raise FileError(
                f"{self._path} was recorded in edition {edition}, and this hwlink has editions up "
                f"to {NEWEST.number}; upgrade hwlink"
            )
        payload = unpack_bytes(header["info"], MAX_FRAME_BYTES)
        message = messages.from_frame(Frame(messages.Kind.INFO, 0, 0, payload))
        assert isinstance(message, messages.Info)
        protocol, composed = header.get("board_protocol", 1), header.get("composed", [])
        if protocol not in (1, 2):
            raise ValueError(f"its board's protocol is {protocol!r}")
        if not isinstance(composed, list) or not all(map(str.isprintable, composed)):
            raise ValueError("its list of composed operations is not one of names")
        return Header(message.board, edition_numbered(edition), protocol, tuple(composed))

    def _lines(self) -> Iterator[str]:
        return filter(None, (line.strip().rstrip("\x1a") for line in iter(self._file.readline, "")))

    def _count_runs(self) -> tuple[int, bool]:
        count, last = 0, ""
        for last in self._lines():  # noqa: B007
            count += 1
        try:
            fields = json.loads(last)
        except ValueError:
            return max(count - 1, 0), False  # killed in mid-line
        if "complete" not in fields:
            return count, False
        if fields["runs"] != count - 1:
            raise ValueError(f"there are {count - 1}, not {fields['runs']}")
        return count - 1, True

    @contextmanager
    def _blaming_the_file(self) -> Iterator[None]:
        try:
            yield
        except FileError:
            raise
        except DAMAGE as error:
            raise FileError(
                f"{self._path} is damaged or is not a hwlink recording ({self._place}: {error}); "
                "restore it from a copy or record it again"
            ) from error
