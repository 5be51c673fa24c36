"""How the bench calls reach an array's cells. Their arguments have been checked."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import InputCodes
from firmware_protocol.lowering import NO_PATTERNS, board_protocol, fits_lowered
from firmware_protocol.operands import IDLE, LineMap
from firmware_protocol.operations import (
    ClearSums,
    Operation,
    Pattern,
    Product,
    ReadSums,
    SumProduct,
    Update,
)
from firmware_protocol.program import Program
from firmware_protocol.pulses import SLOT_COUNTS
from hwlink.crossbar.array import Array
from hwlink_base.checks import Floats
from hwlink_base.errors import ClippingWarning, ProtocolError, warn

FULL = max(SLOT_COUNTS)


class CellAccess(Protocol):
    """What each kind of Crossbar supplies. Every side starts at line 0."""

    def pulse(self, rows: InputCodes, columns: InputCodes, count: int) -> None:
        """Pulse the cells whose row and column are both 1."""

    def play(self, rows: InputCodes, columns: InputCodes) -> None:
        """Play trains, lines x slots."""

    def product(self, x: InputCodes, outputs: int, transposed: bool) -> NDArray[Any]:
        """Return the ADC's codes, vectors x outputs."""

    def curve(
        self, row: int, column: int, bursts: Sequence[int], repeats: int, codes: bool
    ) -> Floats:
        """Return a cell's reading after each burst of pulses."""


class AnalogCells:
    """The cells of one array of a board."""

    def __init__(self, array: Array) -> None:
        self._array, self._runner = array, array.runner

    def pulse(self, rows: InputCodes, columns: InputCodes, count: int) -> None:
        self._runner.require_open()
        if count:
            self._runner.run(self._pulses(rows, columns, count))

    def play(self, rows: InputCodes, columns: InputCodes) -> None:
        index, least = self._array.index, min(SLOT_COUNTS)
        if self._has_protocol_2():
            self._runner.run([Pattern.of(index, rows, columns)])
        elif self._array.is_rig and self._runner.edition.default("patterns_on_rigs", True):
            # Each slot is an update of one coincidence. A rig leaves out the slots that have none.
            self._runner.run([Update(index, least * rows.T, columns.T, slots=least)])
        else:
            raise ProtocolError(NO_PATTERNS)  # now, and not when a batch ends

    def product(self, x: InputCodes, outputs: int, transposed: bool) -> NDArray[Any]:
        return self._runner.run([Product(self._array.index, x, outputs, transposed=transposed)])[0]

    def curve(
        self, row: int, column: int, bursts: Sequence[int], repeats: int, codes: bool
    ) -> Floats:
        rows, columns = (np.eye(1, line + 1, line, np.int8)[0] for line in (row, column))
        pulses = cache(partial(self._pulses, rows, columns))  # shared, and so uploaded once
        steps = [pulses(burst) for burst in bursts]
        job = list(self._read_after_each(steps, rows, columns, repeats))
        with self._runner.lock:
            if len(bursts) > 1 or self._runner.holds_charge:
                self._mind_the_gaps(job)
            sums = np.concatenate(self._runner.run(job))
        reads, clips = self._array.split_sums(sums, len(sums) // 2)
        if clips.any():
            warn(
                f"the ADC clipped in {np.count_nonzero(clips):,} of {len(clips):,} reads of cell "
                f"({row}, {column}), so its readings are too small; run hwlink selftest",
                ClippingWarning,
            )
        means = reads.reshape(len(bursts), repeats, 2).mean(axis=1)
        if not codes:
            lines = np.zeros((means.size, row + 1))
            lines[:, row] = means.ravel()
            means = self._array.model.outputs(lines, False)[:, row].reshape(-1, 2)
        readings: Floats = (means[:, 0] - means[:, 1]) / 2
        return readings

    def _has_protocol_2(self) -> bool:
        self._runner.require_open()
        return board_protocol(self._runner.backend) == 2

    def _pulses(self, rows: InputCodes, columns: InputCodes, count: int) -> list[Operation]:
        """Return updates that give exactly `count` coincidences, alike on either kind of board."""
        index, sign = self._array.index, -1 if count < 0 else 1
        whole, rest = divmod(abs(count), FULL)
        operations: list[Operation] = [Update(index, sign * FULL * rows, FULL * columns)] * whole
        if rest and self._has_protocol_2():
            trains = (np.repeat(side[:, None], rest, axis=1) for side in (sign * rows, columns))
            operations.append(Pattern.of(index, *trains))
        elif rest:
            # Counted trains are turned at random, so only a row that fires throughout meets all.
            slots = min(each for each in SLOT_COUNTS if each >= rest)
            operations.append(Update(index, sign * slots * rows, rest * columns, slots=slots))
        return operations

    def _read_after_each(
        self, steps: list[list[Operation]], rows: InputCodes, columns: InputCodes, repeats: int
    ) -> Iterator[Operation]:
        """Yield the steps and their reads. A read leaves two sums: its code, and if it clipped."""
        info = self._array.info
        outputs, inputs = (LineMap(side + IDLE, 1) for side in (rows, columns))
        x = np.tile(np.array([[1], [-1]], np.int8) * info.max_input_code, (repeats, 1))
        most = max(min(info.sum_count // 2, info.memory_bytes // 4), 1)
        pieces = [x[at : at + most] for at in range(0, len(x), most)]
        held: list[Operation] = []
        used = 0
        for step in steps:
            held += step
            for piece in pieces:
                if used and used + 2 * len(piece) > info.sum_count:
                    yield from (ClearSums(0, used), *held, ReadSums(0, used, wide=False))
                    held, used = [], 0
                held.append(SumProduct(self._array.index, piece, outputs, used, inputs=inputs))
                used += 2 * len(piece)
        yield from (ClearSums(0, used), *held, ReadSums(0, used, wide=False))

    def _mind_the_gaps(self, job: list[Operation]) -> None:
        info, job = self._array.info, [*(self._runner.held or ()), *job]
        fits = Program(job).fits(info)
        if not fits and self._runner.holds_charge:
            return  # the batch itself warns
        if fits and not self._has_protocol_2():
            fits = fits_lowered(job, info)
        if not fits and math.isfinite(self._array.model.leak_time_s):
            warn(
                "these reads do not fit one program of this board, so the cell leaks between "
                "them; use fewer points or repeats, or a cell nearer to (0, 0)"
            )
