"""The part of an interrupted run that is replayed, before the run goes on live."""

import dataclasses
from pathlib import Path

from firmware_protocol.codes import AdcCodes
from firmware_protocol.program import Program
from hwlink.link.recording.divergence import first_difference
from hwlink.link.recording.file_format import Header, RecordingReader
from hwlink.link.recording.marks import BoardState, Mark, digest_of, last_mark
from hwlink_base.errors import ReplayError

_REMEDY = "resume with the same chip, data, seed and settings, or name a new recording"


class EarlierRun:
    """The recording at `path`, and the `mark` from which to go on. It never changes the file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.mark = _resuming_point(path)
        self._reader = RecordingReader(path)
        self.header, self.is_complete = self._reader.header, self._reader.is_complete
        self.played = 0

    def require_like(self, header: Header) -> None:
        """Raise ReplayError unless a connection with this header may go on with the recording."""
        theirs, ours = (
            dataclasses.asdict(each.info)
            | {"edition": each.edition.number, "protocol": each.board_protocol}
            | {"composed operations": each.composed}
            for each in (self.header, header)
        )
        for key, value in theirs.items():
            if ours[key] != value and key != "boot_id":  # the board may have been switched off
                raise ReplayError(
                    f"{self.path} was recorded with {key} {value!r}, not {ours[key]!r}; {_REMEDY}"
                )

    def replayed(self, program: Program) -> AdcCodes | None:
        """Return the recorded codes of the next run, or None if it is to go on live."""
        if self.played < self.mark.runs:
            recorded, codes = self._reader.next_run()
            if difference := first_difference(program, recorded):
                raise self._refusal(difference)
            self.played += 1
            return codes
        if self.is_complete:
            raise self._refusal("that run had finished by now")
        if self.mark.digest and self.mark.digest != digest_of(program):
            raise self._refusal("it is another program")
        is_known = not self.mark.digest and self.played < self._reader.run_count
        if is_known and (difference := first_difference(program, self._reader.next_run()[0])):
            raise self._refusal(difference)
        return None

    def require_played(self) -> None:
        """Raise ReplayError if the script has ended before the recording did."""
        if self.played < self.mark.runs or not self.is_complete:
            raise self._refusal("the script has ended, and the recorded one went on")

    def close(self) -> None:
        """Close the file."""
        self._reader.close()

    def _refusal(self, difference: str) -> ReplayError:
        return ReplayError(
            f"run {self.played + 1} differs from {self.path}: {difference}; {_REMEDY}"
        )


def _resuming_point(path: Path) -> Mark:
    """Return the last mark. Without any, a run that needs neither charge nor sums is as good."""
    reader = RecordingReader(path)
    try:
        if reader.is_complete:
            return Mark(reader.run_count)
        if mark := last_mark(path, reader.run_count):
            return mark
        state, runs = BoardState(reader.header.info), 0
        for number in range(reader.run_count):
            operations = reader.next_run()[0].operations
            if state.is_fresh_start(operations) and not state.has_open_sums:
                runs = number
            state.note(operations)
        return Mark(runs)
    finally:
        reader.close()
