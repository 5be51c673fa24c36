"""The Backend that writes a recording."""

import itertools
import os
import shutil
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from firmware_protocol.backend import Backend, BoardInfo, abandon, composed_by, link_bytes_of
from firmware_protocol.codes import AdcCodes, as_adc_codes
from firmware_protocol.lowering import Lowering
from firmware_protocol.operations import Reset
from firmware_protocol.program import Program, check_program
from hwlink.edition import Edition, edition_of
from hwlink.link import holders
from hwlink.link.recording import file_format
from hwlink.link.recording.file_format import Header, RecordingReader
from hwlink.link.recording.marks import BoardState, Mark, digest_of, marks_path
from hwlink.link.recording.resuming import EarlierRun
from hwlink.link.stats import LinkStats
from hwlink.link.wire import log
from hwlink.unfinished import RecordedRig, latest_recording, recorded_scale
from hwlink_base.atomic import PathLike, atomic_path, check_writable
from hwlink_base.closing import Closing
from hwlink_base.errors import (
    DeviceError,
    FileError,
    InputError,
    LinkError,
)
from hwlink_base.optional import optional_attribute

SYNC_INTERVAL_S = 1.0


class Recorder(Closing):
    """A Backend that passes every run on to `backend`, which it now owns, and writes it down.

    Runs are streamed to `path` + ".partial", which becomes `path` on close(). So a crash keeps both
    what has been recorded and any earlier file at `path`. The file stores `edition`, by default
    the backend's, so that a replay sends the same programs. Programs of protocol 2 are stored as
    they are given, even if `backend` gets them lowered.

    With `resume`, what an interrupted run recorded at `path` is replayed first, as `hwlink.connect`
    describes.
    """

    takes_protocol_2 = True

    def __init__(
        self,
        backend: Backend,
        path: PathLike,
        edition: Edition | None = None,
        *,
        resume: bool = False,
    ) -> None:
        self.backend = backend
        self._lock = threading.RLock()
        self._runs = 0
        self._synced_at = time.monotonic()
        self._is_whole, self._is_closed, self._is_cut_short = True, False, False
        self._why_given_up: str | None = None
        self._earlier: EarlierRun | None = None  # until the run goes live
        self._marks: TextIO | None = None
        rig = optional_attribute(backend, "recorded_rig")
        self._rig = rig if isinstance(rig, RecordedRig) else None
        try:
            self._path = check_writable(path).resolve()
            if resume and (found := latest_recording(self._path)):
                self._earlier = EarlierRun(found)
                edition = edition or self._earlier.header.edition
                if self._rig and (scale := recorded_scale(self._path)):
                    self._rig.go_on_with(scale, self._earlier.mark.pulses)
            self.edition = edition or edition_of(backend)
            self._lowering, self._state = Lowering(backend), BoardState(backend.info)
            self.board_protocol = self._lowering.board_protocol
            self.composed = composed_by(backend)
            header = Header(backend.info, self.edition, self.board_protocol, self.composed)
            rig_scale = self._rig.scale() if self._rig else None
            self._header_line = file_format.header_line(header, rig_scale)
            if self._earlier:
                self._earlier.require_like(header)
            else:
                self._partial_path, self._file = _create_partial(self._path)
                self._write(self._header_line)
        except BaseException:
            if self._earlier:
                self._earlier.close()
            abandon(backend)
            raise
        holders.pass_on(backend, self)

    @property
    def is_replaying(self) -> bool:
        """@private Internal to hwlink: whether answers come from a file, and so take no time."""
        return self._earlier is not None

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
            if self._is_closed:
                raise InputError(f"the recording {self._path} is closed; connect again")
            if not self._is_whole:
                raise self._write_failure("an earlier run could not be written")
            check_program(program, self.info)
            start = Mark(self._runs)
            if self._earlier:
                if (codes := self._earlier.replayed(program)) is not None:
                    self._state.note(program.operations)
                    self._runs += 1
                    return codes
                start = self._go_live(self._earlier)
            try:
                codes, self._is_cut_short = self._run_from(start, program), False
            except (DeviceError, LinkError):
                self._is_cut_short = True
                raise
            self._write(file_format.run_line(self._runs + 1, program, codes))
            self._runs += 1
            return codes

    def close(self) -> None:
        """Mark the recording as complete, give it its name, and close the backend."""
        with self._lock:
            if self._is_closed:
                return
            self._is_closed = True
            if self._earlier:
                with closing(self.backend), closing(self._earlier):
                    self._earlier.require_played()
                return
            try:
                if not self._is_whole:
                    raise self._write_failure("an earlier run could not be written")
                if self._is_cut_short:
                    self._finish_a_copy()
                    return
                self._write(file_format.end_line(self._runs))
                os.fsync(self._file.fileno())
                self._close_files()
                self._partial_path.replace(self._path)
                marks_path(self._partial_path).unlink(missing_ok=True)
            except OSError as error:
                raise self._write_failure(error.strerror) from error
            finally:
                with suppress(OSError):
                    self._close_files()
                self.backend.close()

    def abort(self) -> None:
        """Close the backend, and keep the runs so far as a recording that is marked incomplete."""
        with self._lock:
            if self._is_closed:
                return
            self._is_closed = True
            if self._earlier:
                self._earlier.close()
            else:
                self._keep_partial()
            abandon(self.backend)

    def give_up(self, reason: str, next_recording: Path | None = None) -> None:
        """Finish the recording, so that another connection can have the port.

        If that one records to the same file, this recording keeps its `.partial` name.

        @private Internal to hwlink.
        """
        with self._lock:
            self._why_given_up = reason
            if self._earlier:
                self.abort()
                return
            if next_recording == self._path:
                if not self._runs:
                    self.abort()
                    return
                self._path = self._partial_path
                log.warning(
                    "the earlier connection's %d runs are kept in %s", self._runs, self._path
                )
            self.close()

    def _go_live(self, earlier: EarlierRun) -> Mark:
        """Cut the recording back to its mark, and return that mark."""
        mark, partial = earlier.mark, earlier.path
        earlier.close()
        if partial == self._path:
            partial, file = _create_partial(self._path)
            file.close()
        with (
            atomic_path(partial) as scratch,
            scratch.open("w", encoding="ascii", newline="\n") as new,
        ):
            new.write(self._header_line)
            with closing(RecordingReader(earlier.path)) as reader:
                new.writelines(reader.run_lines(mark.runs))
        with atomic_path(marks_path(partial)) as scratch:
            scratch.write_text(mark.line(), encoding="ascii")
        self._partial_path, self._file = partial, partial.open("a", encoding="ascii", newline="\n")
        self._marks = marks_path(partial).open("a", encoding="ascii", newline="\n")
        self._earlier = None
        self._state.restart(mark, self._lowering.run)
        return mark

    def _run_from(self, start: Mark, program: Program) -> AdcCodes:
        """Run what is left of a program after `start`, with a mark before each fresh start.

        A board's program is one step. A rig's may take an hour, so each of its resets begins one.
        """
        operations = program.operations
        self._state.note(operations[: start.operations])
        edges = [start.operations, len(operations)]
        if self._rig:
            later = range(start.operations + 1, len(operations))
            edges[1:1] = [place for place in later if isinstance(operations[place], Reset)]
        codes, unmarked, digest = [np.frombuffer(start.codes, "<i2")], b"", start.digest
        for first, stop in itertools.pairwise(edges):
            step = program if stop - first == len(operations) else Program(operations[first:stop])
            is_marked = first == start.operations and bool(start.digest)
            if not is_marked and self._state.is_fresh_start(step.operations):
                digest = digest or digest_of(program)
                first_sum, sums = self._state.open_sums(self._lowering.run)
                self._write_mark(Mark(self._runs, first, digest, unmarked, first_sum, sums))
                unmarked = b""
            found = self._state.run(step, self._lowering.run)
            if step is program:
                return found
            codes.append(as_adc_codes(found))
            unmarked += codes[-1].astype("<i2").tobytes()
        return np.concatenate(codes)

    def _write_mark(self, mark: Mark) -> None:
        if self._rig:
            mark = replace(mark, pulses=self._rig.most_pulses())
        try:
            if self._marks is None:
                path = marks_path(self._partial_path)
                self._marks = path.open("w", encoding="ascii", newline="\n")
            self._marks.write(mark.line())
            self._marks.flush()
        except OSError as error:
            self._is_whole = False
            raise self._write_failure(error.strerror) from error

    def _finish_a_copy(self) -> None:
        """Give the recording its name, and keep the partial one too, from which to resume.

        This serves a job that reports a lost board instead of raising, as the self-test does.
        """
        with atomic_path(self._path) as scratch:
            shutil.copyfile(self._partial_path, scratch)
            with scratch.open("a", encoding="ascii", newline="\n") as file:
                file.write(file_format.end_line(self._runs))
        later_ns = self._path.stat().st_mtime_ns + 1_000_000  # the latest file is resumed
        os.utime(self._partial_path, ns=(later_ns, later_ns))
        self._keep_partial()

    def _keep_partial(self) -> None:
        has_begun = self._runs > 0 or (self._rig and self._marks)
        with suppress(OSError, FileError):
            if self._rig and self._marks:
                self._write_mark(Mark(self._runs))  # no place to go on from, but it has the wear
        with suppress(OSError):
            self._close_files()
            if not has_begun:
                self._partial_path.unlink()
                marks_path(self._partial_path).unlink(missing_ok=True)
        if self._runs:
            # Logged, because a warning may be set to raise, which would mask the real error.
            log.warning("the %d runs so far are recorded in %s", self._runs, self._partial_path)

    def _close_files(self) -> None:
        with closing(self._file):
            if self._marks:
                self._marks.close()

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
