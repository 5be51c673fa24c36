"""Experiments on one array. Each is a reset, pulses and a read within one program.

No charge is assumed to survive from one program to the next. Where a read is too large for the
board's buffers, the cells are prepared afresh for each part of it.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from firmware_protocol import (
    SLOT_COUNTS,
    Backend,
    BoardInfo,
    ClearSums,
    LineMap,
    MappedUpdate,
    Product,
    Program,
    ReadSums,
    Reset,
    SumProduct,
    lower,
    with_protocol_2,
)
from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.lowering import board_protocol, plain_size
from firmware_protocol.operands import IDLE
from firmware_protocol.operations import Operation
from firmware_protocol.packing import Job, pack, vectors_that_fit
from firmware_protocol.program import INSTRUCTION_BYTES
from hwlink.calibration.measurement import Mask
from hwlink_base.checks import Floats, whole_number
from hwlink_base.errors import CalibrationError, InputError
from hwlink_base.progress import Advance
from hwlink_base.streams import Stream

SLOTS = max(SLOT_COUNTS)
MAX_RUN_PULSES = 1 << 20

ReadSigns = tuple[int, int]  # of a read's inputs, and of its codes as they are added
SIGNAL = (1, 1), (-1, -1)  # offsets drop out, and so does any bend that is the same for both signs
OFFSETS = (1, 1), (-1, 1)  # the cells drop out
AS_GIVEN = (1, 1), (1, 1)


@dataclass(frozen=True, eq=False)
class SummedReads:
    """The sum of several reads of the same vectors."""

    total: Floats  # vectors x outputs, in whole codes; only the watched lines are sure to be there
    reads: int
    offsets: int  # how many times the total holds each line's offset
    clips: bool  # on a watched line


def board_of(backend: Backend) -> BoardInfo:
    """Return what the board states, or refuse what is no Backend."""
    if not (hasattr(backend, "run") and hasattr(backend, "info")):
        raise InputError(
            f"calibration needs a Backend, not {type(backend).__name__}; "
            "pass hwlink.connect(url).backend"
        )
    return backend.info


class ArrayTester:
    """Pulses and reads one array of a Backend, and counts what that costs."""

    def __init__(self, backend: Backend, array: int | None, seed: int, purpose: str) -> None:
        self.info = board_of(backend)
        array = self.info.default_array if array is None else array
        self.array = whole_number(array, "array", 0, len(self.info.arrays) - 1)
        self.shape = self.info.arrays[self.array]
        self.transposed = self.shape[1] > self.shape[0]  # the way that needs the fewer probes
        self.weight_per_code = self.info.adc_range / self.info.max_adc_code
        self.payload_bytes = self.chip_time_ns = 0
        self._backend = with_protocol_2(backend)
        self._seed, self._purpose = seed, purpose
        self._every_line = [LineMap(np.zeros(lines, np.intp), 1) for lines in self.shape]
        self._on_bytes: Advance = lambda _count: None
        self.begin("")

    def begin(self, routine: str) -> None:
        """Start a routine's own random numbers, so that it does not depend on those before it."""
        self.stream = Stream(self._seed, f"{self._purpose} {routine}", self.array)

    @contextmanager
    def advancing(self, advance: Advance, units: float, expected_bytes: float) -> Iterator[None]:
        """Move a progress bar by `units` meanwhile, in step with the bytes that it moves."""
        left = units

        def on_bytes(count: float) -> None:
            nonlocal left
            step = min(units * count / expected_bytes, left)
            left -= step
            advance(step)

        self._on_bytes, before = on_bytes, self._on_bytes
        try:
            yield
        finally:
            self._on_bytes = before
        advance(left)

    def reset(self) -> Reset:
        """Return a reset with a tag of its own."""
        return Reset(self.array, self.stream.word() | 1)

    def clear(self) -> None:
        """Leave the array reset."""
        self._backend.run(Program([self.reset()]))

    def lines(self, transposed: bool) -> tuple[int, int]:
        """Return how many inputs and outputs a product has."""
        return self.shape if transposed else self.shape[::-1]

    def product(self, x: InputCodes, transposed: bool) -> Product:
        """Return the read of `x` on every output line."""
        return Product(self.array, x, self.lines(transposed)[1], transposed=transposed)

    @property
    def most_pulses(self) -> int:
        """The longest run of pulses that leaves room in a program for another, and for a read."""
        vectors = (self.info.memory_bytes // 3) ** 2 // (8 * INSTRUCTION_BYTES * sum(self.shape))
        return min(SLOTS * max(vectors, 1), MAX_RUN_PULSES)

    def pulses(
        self, count: int, burst: int = SLOTS, lines: tuple[Mask, Mask] | None = None
    ) -> list[Operation]:
        """Return updates that give cells `count` pulses, down if negative, in bursts.

        `lines` are the rows and the columns that take part; by default, all.
        """
        total, width = abs(count), sum(self.shape)
        burst, slots = self._burst(total, burst)
        vectors = math.ceil(total / burst)
        leanest = round(math.sqrt(INSTRUCTION_BYTES * vectors / (2 * width)))
        per_update = burst * max(leanest, min(self.info.memory_bytes // (16 * width), 256), 1)
        rows, columns = self._every_line
        if lines is not None:
            rows, columns = (LineMap(np.where(used, 0, IDLE), 1) for used in lines)
        are_rows_idle = lines is not None and not lines[0].any()

        def update(pulses: int) -> Operation:
            # With the rows firing in every slot, each pulse of a column is one coincidence.
            v = np.diff([*range(0, pulses, burst), pulses]).astype(np.int8)[:, None]
            u, invert = np.full_like(v, slots), count < 0
            if invert and are_rows_idle:  # they cannot carry the sign
                v, invert = -v, False
            return MappedUpdate(
                self.array, u, v, rows=rows, columns=columns, slots=slots, invert=invert
            )

        whole, rest = divmod(total, per_update)
        updates = [update(per_update)] * whole if whole else []
        return [*updates, update(rest)] if rest else updates

    def unmatched_pulses(self, count: int, burst: int) -> int:
        """Return how many pulses a row carries, in `pulses(count, burst)`, that no column meets."""
        burst, slots = self._burst(count, burst)
        return slots * math.ceil(count / burst) - count

    def _burst(self, count: int, wanted: int) -> tuple[int, int]:
        burst = min(max(wanted, math.ceil(SLOTS * count / self.most_pulses)), SLOTS)
        # The fewer the slots, the fewer pulses half select a cell.
        return burst, min(slots for slots in SLOT_COUNTS if slots >= burst)

    def run(self, job: Job) -> list[AdcCodes]:
        """Run one program, and return the codes of each of its reads."""
        program = Program(job)
        return program.split(self._send(program))

    def part_size(self, preparation: Job, transposed: bool, reads: int = 1) -> int:
        """Return how many vectors can follow `preparation` in one program, each `reads` times."""
        inputs, outputs = self.lines(transposed)
        # A board of protocol 1 gets the pulses unpacked, and must still hold the whole job.
        unpacked = max(plain_size(preparation)[0] - Program(preparation).memory_bytes, 0)
        size = vectors_that_fit(
            self.info,
            inputs * min(reads, 2),
            outputs * reads,
            beside=preparation,
            instructions=1 + reads + math.ceil(unpacked / INSTRUCTION_BYTES),
        )
        if size < 1:
            raise CalibrationError(
                f"one measurement does not fit the board's {self.info.memory_bytes} bytes and "
                f"{self.info.result_codes} result codes; "
                "calibrate a smaller array, or enlarge the board's buffers"
            )
        return size

    def products(
        self, preparation: Job, x: InputCodes, transposed: bool, repeats: int = 1
    ) -> Iterator[AdcCodes]:
        """Yield the codes (vectors x outputs) of `x` on freshly prepared cells, `repeats` times."""
        size = self.part_size(preparation, transposed)
        parts = [self.product(x[at : at + size], transposed) for at in range(0, len(x), size)]
        # A repeat shares the operands, and so takes only its instructions.
        job = Program([Reset(self.array), *preparation, parts[0]])
        each = job.memory_bytes - sum(operand.nbytes for operand in job.operands)
        together = 1 + vectors_that_fit(self.info, each, job.result_codes, beside=job.operations)

        def run(part: Product, count: int) -> list[AdcCodes]:
            return self.run([op for _ in range(count) for op in (self.reset(), *preparation, part)])

        done = 0
        while done < repeats:
            # The first goes alone: if it clips, the caller will want no more.
            count = min(together, repeats - done) if done else 1
            yield from np.concatenate([run(part, count) for part in parts], 1)
            done += count

    def summed_part_size(self, preparation: Job, transposed: bool, passes: int = 1) -> int:
        """Return how many vectors `summed_reads` reads after each preparation."""
        size = self.part_size(preparation, transposed, passes)
        room = self.info.sum_count // (self.lines(transposed)[1] + 1)
        return min(size, room) if room else size

    def summed_reads(
        self,
        preparation: Job,
        x: InputCodes,
        transposed: bool,
        repeats: Sequence[int],
        watched: Mask,
        *,
        passes: int = 1,
        turns: tuple[ReadSigns, ReadSigns] = SIGNAL,
    ) -> Iterator[SummedReads]:
        """Yield sums of reads of `x`: one for each entry of `repeats`, over that many preparations.

        Each preparation is read `passes` times. The reads take the two `turns` by turns.
        """
        size = self.summed_part_size(preparation, transposed, passes)
        entries = int(watched.sum())
        outputs: int | LineMap = entries
        if not watched.all():
            outputs = LineMap(np.where(watched, watched.cumsum() - 1, IDLE), entries)
        parts = [x[start : start + size] for start in range(0, len(x), size)]
        done = 0
        for count in repeats:
            whose_turn = (done + np.arange(count * passes).reshape(count, passes)) % 2
            sums = []
            for part in parts:
                read = SumProduct(self.array, part, outputs, 0, transposed=transposed)
                both = [dataclasses.replace(read, negate=a < 0, subtract=b < 0) for a, b in turns]
                jobs = []
                for row in whose_turn:
                    jobs.append([self.reset(), *preparation, *(both[turn] for turn in row)])
                sums.append(self._summed(jobs, read.count, whose_turn.size))
            # A vector's last sum counts the codes that clipped.
            by_vector = np.concatenate(sums).reshape(len(x), -1)
            total = np.zeros((len(x), len(watched)))
            total[:, watched] = by_vector[:, :-1]
            offsets = sum(turns[turn][1] for turn in whose_turn.flat)
            yield SummedReads(total, whose_turn.size, offsets, bool(by_vector[:, -1].any()))
            done += whose_turn.size

    def _summed(self, jobs: list[list[Operation]], count: int, reads: int) -> AdcCodes:
        """Run jobs that add `reads` codes to each of the first `count` sums, and return those."""
        jobs[0].insert(1, ClearSums(0, count))
        jobs[-1].append(ReadSums(0, count, wide=reads * self.info.max_adc_code >= 2**15))
        whole = Program(operation for job in jobs for operation in job)
        has_sums = count <= self.info.sum_count
        if has_sums and whole.fits(self.info):
            return whole.split(self._send(whole))[0]
        if has_sums and all(Program(job).fits(self.info) for job in jobs):
            for packed in pack(((job, None) for job in jobs), self.info):
                codes = self.run([operation for job, _ in packed for operation in job])
            return codes[0]
        # The board's buffers are too small for its own sums to serve.
        plain = lower(whole, self.info)
        sent = [self._send(program) for program in plain.programs]
        return whole.split(plain.reduce(sent, np.zeros(count, np.int32))[0])[0]

    def _send(self, program: Program) -> AdcCodes:
        codes = self._backend.run(program)
        moved = program.memory_bytes + codes.nbytes
        self._on_bytes(moved)
        if board_protocol(self._backend) == 1:
            memory_bytes, code_count = plain_size(program)
            moved = memory_bytes + code_count * codes.itemsize
        self.payload_bytes += moved
        self.chip_time_ns += program.duration_ns(self.info)
        return codes
