"""The Backend that writes a recording, and the one that plays it."""

import itertools
import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from firmware_protocol.backend import Backend, BoardInfo, abandon, composed_by, link_bytes_of
from firmware_protocol.codes import AdcCodes
from firmware_protocol.lowering import NO_PATTERNS, Lowering
from firmware_protocol.operations import Pattern
from firmware_protocol.program import Program, check_program
from hwlink.edition import Edition, edition_of
from hwlink.link import holders
from hwlink.link.recording import file_format
from hwlink.link.recording.divergence import first_difference
from hwlink.link.recording.file_format import Header, RecordingReader
from hwlink.link.stats import LinkStats
from hwlink.link.wire import log
from hwlink_base.atomic import PathLike, check_writable
from hwlink_base.closing import Closing
from hwlink_base.errors import FileError, InputError, LinkError, ProtocolError, ReplayError, warn

SYNC_INTERVAL_S = 1.0


class Recorder(Closing):
    """A Backend that passes every run on to `backend`, which it now owns, and writes it down.

    Runs are streamed to `path` + ".partial", which becomes `path` on close(). So a crash keeps both
    what has been recorded and any earlier file at `path`. The file stores `edition`, by default
    the backend's, so that a replay sends the same programs. Programs of protocol 2 are stored as
    they are given, even if `backend` gets them lowered.
    """

    takes_protocol_2 = True

    def __init__(self, backend: Backend, path: PathLike, edition: Edition | None = None) -> None:
        self.backend = backend
        self.edition = edition or edition_of(backend)
        self._lock = threading.RLock()
        self._runs = 0
        self._synced_at = time.monotonic()
        self._is_whole = True
        self._why_given_up: str | None = None
        try:
            self._path = check_writable(path).resolve()
            self._lowering = Lowering(backend)
            self.board_protocol = self._lowering.board_protocol
            self.composed = composed_by(backend)
            header = Header(backend.info, self.edition, self.board_protocol, self.composed)
            self._partial_path, self._file = _create_partial(self._path)
            self._write(file_format.header_line(header))
        except BaseException:
            abandon(backend)
            raise
        holders.pass_on(backend, self)

    @property
    def info(self) -> BoardInfo:
        """What the recorded board says it is."""
        return self.backend.info

    @property
    def stats(self) -> LinkStats | None:
        """The counts of the backend's link, if it has one."""
        if link_bytes_of(self.backend) is None:
            return None
        return getattr(self.backend, "stats", None)

    def run(self, program: Program) -> AdcCodes:
        """Run `program` on the backend, and record it with its codes."""
        with self._lock:
            if self._why_given_up:
                raise LinkError(self._why_given_up)
            if self._file.closed:
                raise InputError(f"the recording {self._path} is closed; connect again")
            if not self._is_whole:
                raise self._write_failure("an earlier run could not be written")
            codes = self._lowering.run(program)
            self._write(file_format.run_line(self._runs + 1, program, codes))
            self._runs += 1
            return codes

    def close(self) -> None:
        """Mark the recording as complete, give it its name, and close the backend."""
        with self._lock:
            if self._file.closed:
                return
            try:
                if not self._is_whole:
                    raise self._write_failure("an earlier run could not be written")
                self._write(file_format.end_line(self._runs))
                os.fsync(self._file.fileno())
                self._file.close()
                self._partial_path.replace(self._path)
            except OSError as error:
                raise self._write_failure(error.strerror) from error
            finally:
                with suppress(OSError):
                    self._file.close()
                self.backend.close()

    def abort(self) -> None:
        """Close the backend, and keep the runs so far as a recording that is marked incomplete."""
        with self._lock:
            if self._file.closed:
                return
            with suppress(OSError):
                self._file.close()
                if not self._runs:
                    self._partial_path.unlink()
            if self._runs:
                # Logged, because a warning may be set to raise, which would mask the real error.
                log.warning("the %d runs so far are recorded in %s", self._runs, self._partial_path)
            abandon(self.backend)

    def give_up(self, reason: str, next_recording: Path | None = None) -> None:
        """Finish the recording, so that another connection can have the port.

        If that one records to the same file, this recording keeps its `.partial` name.

        @private Internal to hwlink.
        """
        with self._lock:
            self._why_given_up = reason
            if next_recording == self._path:
                if not self._runs:
                    self.abort()
                    return
                self._path = self._partial_path
                log.warning(
                    "the earlier connection's %d runs are kept in %s", self._runs, self._path
                )
            self.close()

    def _write(self, line: str) -> None:
        try:
            self._file.write(line)
            self._file.flush()
            if time.monotonic() > self._synced_at + SYNC_INTERVAL_S:
                os.fsync(self._file.fileno())
                self._synced_at = time.monotonic()
        except OSError as error:
            self._is_whole = False
            raise self._write_failure(error.strerror) from error

    def _write_failure(self, cause: str | None) -> FileError:
        return FileError(
            f"cannot write {self._path}: {cause}; check the disk "
            f"(the {self._runs} runs so far are in {self._partial_path})"
        )


def _create_partial(path: Path) -> tuple[Path, TextIO]:
    """Open a new file beside `path`; what an earlier crash left there is never overwritten."""
    attempts = itertools.count(1)
    partial = path.with_name(f"{path.name}.partial")
    while True:
        try:
            return partial, partial.open("x", encoding="ascii", newline="\n")
        except FileExistsError:
            partial = path.with_name(f"{path.name}.{next(attempts) + 1}.partial")
        except OSError as error:
            raise FileError(f"cannot write {partial}: {error.strerror}; check the path") from error


class Replay(Closing):
    """A Backend that answers from the recording at `path`, if it is asked exactly the same.

    `edition`, `board_protocol` and `composed` are those of the recorded connection. A file that
    cannot be read raises FileError, and one that was cut off warns.
    """

    takes_protocol_2 = True

    def __init__(self, path: PathLike) -> None:
        self._path = path
        self._reader = RecordingReader(path)
        _, self.edition, self.board_protocol, self.composed = self._reader.header
        self._lock = threading.RLock()
        self._played = 0
        self._failure: str | None = None
        if not self._reader.is_complete:
            try:
                warn(
                    f"the recording {path} is incomplete: it was cut off after "
                    f"{self._reader.run_count} runs; record it again to replay the whole script"
                )
            except BaseException:
                self._reader.close()
                raise

    @property
    def info(self) -> BoardInfo:
        """What the recorded board said it was."""
        return self._reader.header.info

    def run(self, program: Program) -> AdcCodes:
        """Return the recorded codes of `program`, or raise a ReplayError that says what differs."""
        check_program(program, self.info)
        if self.board_protocol == 1 and any(isinstance(each, Pattern) for each in program):
            raise ProtocolError(NO_PATTERNS)  # as the recorded board did
        with self._lock:
            if self._failure is not None:
                raise ReplayError(self._failure)
            try:
                return self._play(program)
            except (FileError, ReplayError) as error:
                self._failure = str(error)
                raise

    def close(self) -> None:
        """Close the file. Runs that were never asked for raise ReplayError, once."""
        with self._lock:
            is_reported, total = self._failure is not None, self._reader.run_count
            self.abort()
            if self._played < total and not is_reported:
                raise ReplayError(
                    f"{total - self._played} of the {total} runs in {self._path} are left over, "
                    f"from run {self._played + 1} on; run the whole script, or record it again"
                )

    def abort(self) -> None:
        """Close the file, whatever is left over."""
        with self._lock:
            self._failure = f"the replay of {self._path} is closed; connect again"
            self._reader.close()

    def _play(self, program: Program) -> AdcCodes:
        number, total = self._played + 1, self._reader.run_count
        if number > total:
            state = "ends" if self._reader.is_complete else "is incomplete, and breaks off"
            raise ReplayError(
                f"run {number} is not in {self._path}, which {state} after {total} runs; "
                "record the script again"
            )
        recorded, codes = self._reader.next_run()
        if difference := first_difference(program, recorded):
            raise ReplayError(
                f"run {number} of {total} differs from {self._path}: {difference}; "
                "use the recorded seed, data and settings, or record again"
            )
        self._played = number
        return codes
