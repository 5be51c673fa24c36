"""What the emulator asks of the code that does its arithmetic."""

from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.operands import LineMap, Operand
from firmware_protocol.operations import SumProduct
from firmware_protocol.program import Update
from firmware_protocol.pulses import Words
from firmware_protocol.sums import Sums
from sim_backend.cells import Cells
from sim_backend.noise import DRIFT_STREAM, Keys, event_keys, scramble

Weights = NDArray[np.int32]


class State(NamedTuple):
    """All that changes in an array's cells; each field is rows x columns."""

    weights: Weights
    write_draws: NDArray[np.int16]  # each cell's write noise, before scaling, if it has any


class Pulses(NamedTuple):
    """What the lines carry in a run of updates; each field is updates x lines."""

    row_trains: Words
    row_negative: NDArray[np.bool_]
    column_trains: Words
    column_negative: NDArray[np.bool_]


class Events(NamedTuple):
    """A run of resets, updates or products: where it is in an array's noise and in its leak."""

    stream: int
    first: int  # how many events the stream has had
    length: int
    elapsed_ns: int  # from the last leak tick to the first event
    each_ns: int
    tick_ns: int  # 0 if nothing leaks
    age_ns: int  # from the stream's start to the first event

    def after(self, count: int) -> "Events":
        """Return the events that are left when `count` of them, at least one, have happened."""
        since_tick_ns = self.elapsed_ns + (count - 1) * self.each_ns
        return self._replace(
            first=self.first + count,
            length=self.length - count,
            elapsed_ns=(since_tick_ns % self.tick_ns if self.tick_ns else 0) + self.each_ns,
            age_ns=self.age_ns + count * self.each_ns,
        )

    def keys(self) -> Keys:
        """Return each event's noise key."""
        return event_keys(self.stream, self.first, self.length)

    def drift_start(self, period_ns: int) -> tuple[int, int]:
        """Return the stream of the drifting offsets, and the first event's time in it."""
        stream = self.stream ^ DRIFT_STREAM
        # Starting at a random place in a period makes the drift alike at all times.
        return stream, self.age_ns + scramble(stream) % period_ns

    def ticks(self) -> list[int]:
        """Return the leak ticks that fall just before each event."""
        if not self.tick_ns:
            return [0] * self.length
        so_far = [(self.elapsed_ns + k * self.each_ns) // self.tick_ns for k in range(self.length)]
        return [after - before for before, after in pairwise([0, *so_far])]


class Engine(Protocol):
    """One array's weights, and the arithmetic on them. Every engine gives the reference's bits."""

    cells: Cells

    @property
    def state(self) -> State:
        """The cells' state itself, not a copy."""

    def wait(self) -> None:
        """Return when every operation so far is done."""

    def reset(self, events: Events) -> None:
        """Discharge the cells."""

    def update(self, update: Update, events: Events) -> None:
        """Make an update's trains, and apply them."""

    def read(self, x: InputCodes, outputs: int, transposed: bool, events: Events) -> AdcCodes:
        """Return the averaged codes (vectors x outputs) of products."""

    def spread(self, operand: Operand, lines: LineMap | None, negate: bool, /) -> InputCodes:
        """Return the code of each line (vectors x lines), as a board of protocol 2 finds it."""

    def add_codes(
        self, sums: Sums, operation: SumProduct, codes: AdcCodes, max_adc_code: int
    ) -> None:
        """Add the codes (vectors x lines) of a SumProduct to its sums."""
