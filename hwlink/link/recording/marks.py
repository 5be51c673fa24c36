"""Marks: the points of an unfinished recording from which a run can go on.

No charge outlives an interruption, so a mark stands just before a reset. A board's sums do not
outlive it either, so a mark holds those that are still being added to. The marks are JSON lines in
a file beside the recording, which goes when the recording is complete.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.instructions import assemble
from firmware_protocol.operations import ClearSums, Operation, ReadSums, Reset, SumProduct
from firmware_protocol.program import Program
from firmware_protocol.sums import MAX_SUM, OVERFLOWED, TOO_WIDE, read_sums
from hwlink.link.recording.file_format import DAMAGE, pack_bytes, unpack_bytes
from hwlink_base.errors import ReplayError

MARKS_VERSION = 1
_MAX_BYTES = 1 << 28


@dataclass(frozen=True)
class Mark:
    """So many whole `runs` are done, and so many `operations` of the next one."""

    runs: int
    operations: int = 0
    digest: str = ""  # of that next program, if it is known
    codes: bytes = b""  # of those operations; in the file, of those since the mark before
    first_sum: int = 0
    sums: NDArray[np.int32] = field(default_factory=lambda: np.zeros(0, np.int32))
    pulses: int = 0  # on a rig's busiest cell

    def line(self) -> str:
        """Return the mark as its file holds it."""
        packed = {
            "codes": pack_bytes(self.codes),
            "sums": pack_bytes(self.sums.astype("<i4").tobytes()),
        }
        return json.dumps({"version": MARKS_VERSION, **vars(self), **packed}) + "\n"


def digest_of(program: Program) -> str:
    """Return what tells a program from any other."""
    return hashlib.sha256(assemble(program)[0]).hexdigest()


def marks_path(recording: Path) -> Path:
    """Return the file of an unfinished recording's marks."""
    return recording.with_name(f"{recording.name}.marks")


def last_mark(recording: Path, runs: int) -> Mark | None:
    """Return the last sound mark within so many whole `runs`, with all its codes."""
    last, pulses = None, 0
    if not marks_path(recording).is_file():
        return None
    with marks_path(recording).open("rb") as file:
        while line := file.readline(_MAX_BYTES):
            try:
                fields = json.loads(line)
                if fields.pop("version") > MARKS_VERSION:
                    raise ReplayError(f"{file.name} is from a newer release; upgrade hwlink")
                codes = unpack_bytes(fields.pop("codes"), _MAX_BYTES)
                sums = np.frombuffer(unpack_bytes(fields.pop("sums"), _MAX_BYTES), "<i4")
                mark = Mark(**fields, codes=codes, sums=sums)
                counts = mark.runs, mark.operations, mark.first_sum, mark.pulses
                if not all(type(each) is int and 0 <= each < 1 << 62 for each in counts):
                    break
                pulses = max(pulses, mark.pulses)
                if mark.runs > runs or not mark.digest:
                    continue
            except (*DAMAGE, AttributeError):  # a torn line; an earlier mark will do
                break
            if last and last.runs == mark.runs:
                mark = replace(mark, codes=last.codes + mark.codes)
            last = mark
    return last and replace(last, pulses=pulses)


class BoardState:
    """What the programs so far have left on a board, as far as resuming depends on it."""

    def __init__(self, info: BoardInfo) -> None:
        self._info, self._arrays_used = info, set[int]()
        self._is_open = np.zeros(info.sum_count, bool)  # added to since it was cleared or read
        self._is_lost = np.zeros(info.sum_count, bool)  # in an interruption, and not cleared since
        self._offsets = np.zeros(info.sum_count, np.int64)  # what the board's sums lack since then

    @property
    def has_open_sums(self) -> bool:
        """Whether a mark would have to hold sums."""
        return bool(self._is_open.any())

    def is_fresh_start(self, operations: Sequence[Operation]) -> bool:
        """Say whether these operations, and all after them, need no charge that is there now."""
        first = next((each for each in operations if not isinstance(each, ClearSums)), None)
        return isinstance(first, Reset) and self._arrays_used <= {first.array}

    def note(self, operations: Sequence[Operation]) -> None:
        """Take in operations that have run, or been replayed."""
        for each in operations:
            if (array := getattr(each, "array", None)) is not None:
                self._arrays_used.add(array)
            if isinstance(each, SumProduct | ClearSums | ReadSums):
                self._is_open[each.first : each.first + each.count] = isinstance(each, SumProduct)

    def open_sums(self, run: Callable[[Program], AdcCodes]) -> tuple[int, NDArray[np.int32]]:
        """Read the open sums, by `run`. Return the number of the first, and their values."""
        places = np.flatnonzero(self._is_open)
        if not len(places):
            return 0, np.zeros(0, np.int32)
        first, stop, size = int(places[0]), int(places[-1]) + 1, self._info.code_limit(True) // 2
        reads = [ReadSums(at, min(size, stop - at)) for at in range(first, stop, size)]
        sums = np.concatenate([run(Program([read])) for read in reads]).view("<i4")
        return first, _added(sums, self._offsets[first:stop])

    def restart(self, mark: Mark, run: Callable[[Program], AdcCodes]) -> None:
        """Go on from a mark. A board's sums cannot be written, so they are cleared and offset."""
        self._is_lost[:] = True
        if len(mark.sums):
            held = slice(mark.first_sum, mark.first_sum + len(mark.sums))
            run(Program([ClearSums(mark.first_sum, len(mark.sums))]))
            self._offsets[held], self._is_lost[held] = mark.sums, False

    def run(self, program: Program, run: Callable[[Program], AdcCodes]) -> AdcCodes:
        """Run a program by `run`, and return the codes that an unbroken run would have given."""
        if not self._is_lost.any() and not self._offsets.any():
            codes = run(program)
            self.note(program.operations)
            return codes
        is_lost = self._is_lost.copy()
        for each in program:
            if isinstance(each, ClearSums):
                is_lost[each.first : each.first + each.count] = False
            elif (
                isinstance(each, SumProduct | ReadSums)
                and is_lost[each.first :][: each.count].any()
            ):
                raise ReplayError(
                    "this run builds on sums that were read before it was interrupted, and are "
                    "lost; clear sums once they are read, and record it again without resume"
                )
        codes, at = run(program).copy(), 0
        self._is_lost = is_lost
        self.note(program.operations)
        for each in program:
            count = Program([each]).result_codes
            if isinstance(each, ClearSums):
                self._offsets[each.first : each.first + each.count] = 0
            elif isinstance(each, ReadSums):
                codes[at : at + count] = self._with_offsets(each, codes[at : at + count])
            at += count
        return codes

    def _with_offsets(self, read: ReadSums, codes: AdcCodes) -> AdcCodes:
        sums = (
            codes.view("<i4")
            if read.wide
            else np.where(codes == TOO_WIDE, OVERFLOWED, codes.astype(np.int32))
        )
        totals = _added(sums, self._offsets[read.first : read.first + read.count])
        return read_sums(totals, replace(read, first=0))


def _added(sums: NDArray[np.integer], offsets: NDArray[np.int64]) -> NDArray[np.int32]:
    totals = sums + offsets
    has_overflowed = (sums == OVERFLOWED) | (offsets == OVERFLOWED) | (np.abs(totals) > MAX_SUM)
    return np.where(has_overflowed, OVERFLOWED, totals).astype(np.int32)
