"""The adapter between the gateware's array port and the emulator's cells.

It knows only what the port shows. It makes no pulses: a line fires in a slot if the gateware loaded
that bit and then strobed that slot.
"""

from typing import NamedTuple, Protocol

import numpy as np

from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.instructions import Opcode
from firmware_protocol.program import Reset, Wait
from firmware_protocol.pulses import Side
from hwlink_base.errors import DeviceError
from sim_backend.engine import Pulses


class Sample(NamedTuple):
    """The port's outputs in one cycle."""

    cycle: int
    running: int
    load: int
    load_side: int
    load_line: int
    load_word: int
    load_width: int
    load_negative: int
    start: int
    active: int
    opcode: int
    array: int
    rows: int
    columns: int
    slots: int
    number: int
    pulse: int
    phase: int
    slot: int
    convert: int


SIGNALS = Sample._fields[1:]
# A simulator shows the adapter each cycle in which a strobe is high or a level has changed.
STROBES = ("load", "start", "pulse", "convert")
LEVELS = ("running", "active")


class Cells(Protocol):
    """What lies behind the port: an Emulator."""

    def begin_program(self) -> None: ...

    def apply(self, operation: Reset | Wait) -> None: ...

    def apply_pulses(self, array: int, slots: int, pulses: Pulses) -> None: ...

    def convert(self, array: int, x: InputCodes, outputs: int, *, transposed: bool) -> AdcCodes: ...


class ArrayAdapter:
    """Drives `cells` from samples of the port, and says which ADC words to send back."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._running = 0
        self._loaded: dict[tuple[int, int], Sample] = {}  # by side and line
        self._driven: dict[tuple[int, int], Sample] = {}
        self._operation: Sample | None = None
        self._strobed = [0, 0]  # for each phase, a bit for each slot that has had its pulse
        self._conversions: list[list[int]] | None = None
        self.start_cycles: list[int] = []  # of each operation of the latest run

    def see(self, port: Sample) -> list[int]:
        """Take the next sample; return the ADC words that it asks for, if any."""
        if port.running and not self._running:
            self._cells.begin_program()
            self.start_cycles = []
        self._running = port.running
        if self._operation and not port.active:
            self._finish(self._operation)
            self._operation = None
        if port.start:
            self._operation, self._driven, self._loaded = port, self._loaded, {}
            self._strobed, self._conversions = [0, 0], None
            self.start_cycles.append(port.cycle)
        if port.load:
            self._loaded[port.load_side, port.load_line] = port
        if port.pulse:
            if self._strobed[port.phase] >> port.slot:
                raise _broken(f"slot {port.slot} out of turn")
            self._strobed[port.phase] |= 1 << port.slot
        return self._convert(port) if port.convert else []

    def _finish(self, operation: Sample) -> None:
        if operation.opcode == Opcode.RESET:
            self._cells.apply(Reset(operation.array, operation.number))
        elif operation.opcode == Opcode.WAIT:
            self._cells.apply(Wait(operation.number))
        elif operation.opcode == Opcode.UPDATE:
            rows = self._lines(Side.ROWS, operation.rows)
            columns = self._lines(Side.COLUMNS, operation.columns)
            # A row fires in the phase of its polarity, and a column in both.
            row_trains = [row.load_word & self._strobed[row.load_negative] for row in rows]
            pulses = Pulses(
                np.array([row_trains], np.uint64),
                np.array([[row.load_negative for row in rows]], np.bool_),
                np.array([[column.load_word for column in columns]], np.uint64),
                np.array([[column.load_negative for column in columns]], np.bool_),
            )
            self._cells.apply_pulses(operation.array, operation.slots, pulses)

    def _convert(self, port: Sample) -> list[int]:
        if self._conversions is None:
            transposed = port.opcode == Opcode.TRANSPOSED
            if transposed:
                lines, outputs = self._lines(Side.ROWS, port.rows), port.columns
            else:
                lines, outputs = self._lines(Side.COLUMNS, port.columns), port.rows
            x = np.array([[self._pulse_width(line) for line in lines]], np.int8)
            both = self._cells.convert(port.array, x, outputs, transposed=transposed)
            self._conversions = both[0].tolist()
        if not self._conversions:
            raise _broken("a third conversion")
        return self._conversions.pop(0)

    def _pulse_width(self, line: Sample) -> int:
        if line.load_word & self._strobed[0] != (1 << line.load_width) - 1:
            raise _broken(f"a pulse on line {line.load_line} that is not {line.load_width} wide")
        return -line.load_width if line.load_negative else line.load_width

    def _lines(self, side: Side, count: int) -> list[Sample]:
        try:
            return [self._driven[side, line] for line in range(count)]
        except KeyError:
            raise _broken("an operation whose lines were not all loaded") from None


def _broken(what: str) -> DeviceError:
    return DeviceError(f"the array port shows {what}; check the gateware against docs/gateware.md")
