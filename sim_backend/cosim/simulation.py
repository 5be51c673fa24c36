"""What a simulator of the gateware offers, whichever it is."""

from abc import ABC, abstractmethod

from firmware_protocol.gateware import Design
from hwlink_base.errors import DeviceError
from sim_backend.cosim.adapter import ArrayAdapter, Cells
from sim_backend.cosim.ft232h import Ft232h

# The design is at rest when it has been neither busy nor spoken to for this long.
REST_BITS = 3  # of a UART
FIFO_REST_CYCLES = 12
MAX_CYCLES = 1 << 40


class Simulation(ABC):
    """A freshly booted board, whose clock runs only within these calls."""

    def __init__(self, design: Design, cells: Cells) -> None:
        self.design = design
        self.adapter = ArrayAdapter(cells)
        self.fifo = Ft232h(design.clock_hz) if design.front_end == "fifo" else None
        self.max_cycles = MAX_CYCLES  # of one call; a design that hangs then raises DeviceError

    def feed(self, data: bytes) -> bytes:
        """Send `data`, run until the board is at rest, and return what it sent meanwhile.

        A design that is still busy after `max_cycles` raises DeviceError.
        """
        rest_cycles = FIFO_REST_CYCLES if self.fifo else REST_BITS * self.design.cycles_per_bit
        return self._run(data, rest_cycles)

    def idle(self) -> bytes:
        """Stay silent until the board gives up on an unfinished frame; return any reply."""
        return self._run(b"", self.design.silence_cycles + 1)

    @property
    @abstractmethod
    def cycles(self) -> int:
        """The clock cycles since boot."""

    @abstractmethod
    def _run(self, data: bytes, rest_cycles: int) -> bytes:
        """Send `data`, and run until the board has rested for `rest_cycles`."""

    def _hung(self) -> DeviceError:
        return DeviceError(
            f"the gateware is still busy after {self.max_cycles} cycles; look for a hang in it"
        )
