"""A square corner of an array, and the one measurement that most checks make on it.

A pattern of signs, `row_signs` x `column_signs`, is written to a modest level and read back with
its own signs, so that every cell adds to one figure: the gain, measured over expected.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.backend import Backend
from firmware_protocol.codes import InputCodes
from firmware_protocol.program import Operation, Product, Program, Reset, Update
from firmware_protocol.pulses import Coding, code_product_per_coincidence, coincidences
from hwlink.selftest.report import Skipped
from hwlink_base.checks import Floats
from hwlink_base.errors import ProtocolError
from hwlink_base.streams import Stream

MAX_SIDE = 32
LEVEL = 0.25  # of full scale: clear of the noise, and of the cells' bounds
CODE_SHARE = 0.55  # of the slots: mid-range codes show a miscounted pulse best
GAIN_NOISE = 0.015  # reads are repeated until the gain is known this well
MAX_GAIN_READS = 64
ALIVE_GAIN = 0.3


class Corner:
    """The first `side` x `side` cells of an array, driven with raw codes."""

    def __init__(self, backend: Backend, array: int, seed: int) -> None:
        self.backend, self.info, self.array = backend, backend.info, array
        self.stream = Stream(seed, "selftest")
        info = self.info
        self.side = side = power_of_two_within(min(*info.arrays[array], MAX_SIDE))
        self.level = min(LEVEL, 0.5 * info.adc_range / side)
        self.code_weight = info.adc_range / info.max_adc_code
        # Orthogonal to each other, so that swapped axes cannot pass for sound ones.
        self.row_signs = self.stream.signs((side,))
        self.column_signs = self.row_signs * (-1.0) ** self.stream.permutation(side)
        one_read = math.sqrt(2 / side) * info.read_noise / (self.level * side)
        affordable = min(MAX_GAIN_READS, min(info.result_codes, info.memory_bytes) // (8 * side))
        self.reads = max(min(math.ceil((one_read / GAIN_NOISE) ** 2), affordable), 1)
        # What chance can add to a ratio of gains: four sigma of noise, and the ADC's rounding.
        self._rounding = self.code_weight / (self.level * side)
        self.slack = 4 * one_read * math.sqrt(2 / self.reads) + self._rounding
        self.cell_noise = 0.0  # how far one cell's reading misses a write, in weights
        self.live = np.ones(side, np.bool_)  # the rows that respond
        self._reference_gain = 0.0

    def note_reference(self, update: Update, straight: Floats, crossed: Floats) -> float:
        """Return the gain of a plain update, and keep it for later checks to compare with.

        `straight` is its read with the column signs. `crossed`, with the row signs, has no signal,
        and so shows the cells' own noise, which a board does not state.
        """
        gain = self._reference_gain = self.gain(straight, self.row_signs, update)
        if gain >= ALIVE_GAIN and self.side > 1:
            by_row, signal = straight * self.row_signs, self.side * self.expected_level(update)
            typical = np.median(by_row)
            scatter = 1.48 * np.median(np.abs(by_row - typical))  # which dead rows do not sway
            row_noise = math.sqrt((scatter**2 + np.mean(crossed**2)) / 2)
            self.cell_noise = row_noise / math.sqrt(self.side)
            self.slack = max(
                self.slack, 4 * math.sqrt(2) * self.cell_noise / signal + self._rounding
            )
            self.live = by_row > min(ALIVE_GAIN * typical, typical - 4 * row_noise)
        return gain

    def reference_gain(self) -> float:
        """Return the gain of a plain update, or skip the check if there is next to none."""
        if self._reference_gain < ALIVE_GAIN:
            raise Skipped("it needs an array that responds")
        return self._reference_gain

    def fitted(self, operations: Sequence[Operation]) -> Program:
        """Return the operations as a program, or skip the check if the board cannot hold it."""
        program = Program(operations)
        try:
            program.check(self.info)
        except ProtocolError:
            raise Skipped(
                f"the board's buffers are too small for this check, which needs "
                f"{program.memory_bytes} bytes and {program.result_codes} codes"
            ) from None
        return program

    def codes(self, operations: Sequence[Operation]) -> list[NDArray[Any]]:
        """Run one program, and return the codes of each product or read of sums."""
        program = self.fitted(operations)
        return program.split(self.backend.run(program))

    def run(self, operations: Sequence[Operation]) -> list[Floats]:
        """Run one program, and return each product's outputs in weights."""
        return [codes.astype(np.float64) * self.code_weight for codes in self.codes(operations)]

    def reset(self) -> Reset:
        """Return a reset with a new tag."""
        return Reset(self.array, self.stream.word() | 1)

    def write(
        self,
        rows: Floats | None = None,
        columns: Floats | None = None,
        *,
        slots: int = 63,
        coding: Coding = "counted",
        invert: bool = False,
        level: float | None = None,
    ) -> Update:
        """Return an update that takes cells to about `level` times the signs of their lines."""
        steps = (level or self.level) * self.info.steps_to_full_scale
        per_coincidence = code_product_per_coincidence(slots, coding)
        most = slots if level else CODE_SHARE * slots
        count = math.ceil(steps * per_coincidence / most**2)
        code = min(max(round(math.sqrt(steps * per_coincidence / count)), 1), slots)
        return Update(
            self.array,
            as_codes(code * (self.row_signs if rows is None else rows), count),
            as_codes(code * (self.column_signs if columns is None else columns), count),
            slots=slots,
            coding=coding,
            first_train=self.stream.word(),
            invert=invert,
        )

    def read(self, inputs: Floats, outputs: int = 0, *, transposed: bool = False) -> Product:
        """Return repeated products with `inputs`, which go from -1 to 1."""
        x = as_codes(inputs * self.info.max_input_code, self.reads)
        return Product(self.array, x, outputs or self.side, transposed=transposed)

    def changes(self, operations: Sequence[Operation], *reads: Product) -> list[Floats]:
        """Return how far `operations` move each read's mean from where a reset leaves it."""
        outputs = self.run([self.reset(), *reads, *operations, *reads])
        before, after = outputs[: len(reads)], outputs[len(reads) :]
        return [(new - old).mean(axis=0) for old, new in zip(before, after, strict=True)]

    def pulse_counts(self, update: Update) -> NDArray[np.int64]:
        """Return the coincidences of each cell that `update` drives, from its very trains."""
        counts: NDArray[np.int64] = coincidences(*update.trains()).sum(axis=0, dtype=np.int64)
        return counts[np.ix_(update.u.any(axis=0), update.v.any(axis=0))]

    def expected_level(self, update: Update) -> float:
        """Return the mean size of a weight after `update`, as the board states its cells."""
        levels = self.pulse_counts(update) / self.info.steps_to_full_scale
        if shrink := self.info.step_shrink:
            levels = -np.expm1(-shrink * levels) / shrink
        return max(float(levels.mean()), 1e-9)

    def gain(self, change: Floats, signs: Floats, update: Update) -> float:
        """Return the part of `change` that follows `signs`, over what `update` should give."""
        return float(np.mean(change * signs)) / (self.side * self.expected_level(update))

    def gain_of(self, update: Update, *afterwards: Operation) -> float:
        """Write the usual pattern with `update`, and return the gain of a forward read."""
        (change,) = self.changes([update, *afterwards], self.read(self.column_signs))
        return self.gain(change, self.row_signs, update)


def power_of_two_within(count: int) -> int:
    """Return the largest power of two that is no more than `count`."""
    return 1 << (count.bit_length() - 1)


def as_codes(values: Floats, count: int) -> InputCodes:
    """Return `count` copies of a vector, rounded to codes."""
    return np.tile(np.rint(values).astype(np.int8), (count, 1))
