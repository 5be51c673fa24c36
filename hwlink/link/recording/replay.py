"""The Backend that plays a recording."""

import threading

from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.lowering import NO_PATTERNS
from firmware_protocol.operations import Pattern
from firmware_protocol.program import Program, check_program
from hwlink.link.recording.divergence import first_difference
from hwlink.link.recording.file_format import RecordingReader
from hwlink_base.atomic import PathLike
from hwlink_base.closing import Closing
from hwlink_base.errors import (
    FileError,
    ProtocolError,
    ReplayError,
    warn,
)


class Replay(Closing):
    """A Backend that answers from the recording at `path`, if it is asked exactly the same.

    `edition`, `board_protocol` and `composed` are those of the recorded connection. A file that
    cannot be read raises FileError, and one that was cut off warns.
    """

    takes_protocol_2 = True
    is_replaying = True
    """@private Internal to hwlink."""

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
