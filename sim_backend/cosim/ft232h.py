"""FTDI's FT232H as an FT245-style asynchronous FIFO, which refuses a design that breaks its timing.

The figures are those of table 4.2 in its datasheet (FT_000288, version 2.1). They are stated here
and not taken from the gateware, so that a wrong one there is caught. USB is not modelled.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from hwlink_base.errors import DeviceError

QUICKEST_RESPONSE_NS, SLOWEST_RESPONSE_NS = 1, 14  # T1, T3 and T6
FLAG_HIGH_NS = 49  # T2 and T7
STROBE_NS = 30  # T4 and T10
SETUP_NS = HOLD_NS = 5  # T8 and T9
WIRING_NS = 15  # not the datasheet's: what docs/gateware.md allows for the pads and the traces


class FpgaPins(NamedTuple):
    """What the FPGA drives."""

    rd_n: int = 1
    wr_n: int = 1
    siwu_n: int = 1
    data_oe: int = 0
    data_out: int = 0


class ChipPins(NamedTuple):
    """What the FT232H drives."""

    rxf_n: int
    txe_n: int
    data_in: int


class Ft232h:
    """The chip, seen once in each cycle of a clock of `clock_hz`.

    The FPGA sees it respond `response_ns` after each strobe, the wiring included. After each byte
    its flag stays high for the datasheet's least time plus the next of `stalls_ns`, which repeat.
    """

    def __init__(
        self,
        clock_hz: float,
        *,
        response_ns: float = SLOWEST_RESPONSE_NS + WIRING_NS,
        stalls_ns: Iterable[float] = (0,),
    ) -> None:
        self._period_ns, self._response_ns = 1e9 / clock_hz, response_ns
        self._stalls_ns = itertools.cycle(stalls_ns)
        self._to_read: deque[int] = deque()
        self._written, self._flushed = bytearray(), bytearray()
        self._pins, self._now = FpgaPins(), 0.0
        # The time of each latest edge, and the time from which each flag is low again.
        self._rd_fell = self._rd_rose = self._wr_fell = self._wr_rose = -math.inf
        self._bus_changed = self._rxf_falls = self._txe_falls = -math.inf

    @property
    def is_quiet(self) -> bool:
        """Whether the chip's pins will stay as they are until the FPGA changes one of its own."""
        return not self._to_read and self._now >= max(self._rxf_falls, self._txe_falls)

    def send(self, data: bytes) -> None:
        """Give the chip bytes from the host."""
        self._to_read.extend(data)

    def take(self) -> bytes:
        """Return the bytes that the FPGA has written and then sent on with SIWU#."""
        taken, self._flushed = bytes(self._flushed), bytearray()
        return taken

    def step(self, cycle: int, pins: FpgaPins) -> ChipPins:
        """Take the FPGA's pins after clock edge `cycle`; return what it sees at the next edge.

        Raises DeviceError, which names the rule, if the pins break one.
        """
        self._now = now = cycle * self._period_ns
        if pins != self._pins:
            self._watch_bus(pins)
            self._watch_reads(pins)
            self._watch_writes(pins)
            self._pins = pins
        seen = now + self._period_ns - self._response_ns  # the chip has responded to edges till now
        is_stale = seen < self._rd_rose
        data = self._to_read[0] if self._to_read else 0
        return ChipPins(
            rxf_n=not is_stale and (not self._to_read or now + self._period_ns < self._rxf_falls),
            txe_n=seen >= self._wr_fell and now + self._period_ns < self._txe_falls,
            data_in=data if not pins.rd_n and seen >= self._rd_fell else data ^ 0xFF,
        )

    def _watch_bus(self, pins: FpgaPins) -> None:
        before = self._pins
        # The datasheet does not say when the chip lets go of the bus, so allow it T3 for that too.
        if pins.data_oe and not (pins.rd_n and before.rd_n):
            raise _broken("the bus is driven during a read")
        if (pins.data_oe, pins.data_out) == (before.data_oe, before.data_out):
            return
        if pins.data_oe:
            self._wait_since(self._rd_rose, SLOWEST_RESPONSE_NS, "the bus is driven after a read")
        if not pins.rd_n and before.data_oe:
            raise _broken("RD# falls while the bus is driven")
        rose = self._wr_rose if before.wr_n else self._now
        self._wait_since(rose, HOLD_NS, "T9: the data change after WR#")
        self._bus_changed = self._now

    def _watch_reads(self, pins: FpgaPins) -> None:
        if self._pins.rd_n and not pins.rd_n:
            if not self._to_read or self._now < self._rxf_falls:
                raise _broken("T5: RD# falls before RXF# has")
            self._rd_fell = self._now
        elif pins.rd_n and not self._pins.rd_n:
            self._wait_since(self._rd_fell, STROBE_NS, "T4: RD# rises again")
            self._wait_since(self._rd_fell, self._response_ns, "T3: the data are taken")
            self._to_read.popleft()
            self._rd_rose, self._rxf_falls = self._now, self._flag_falls()

    def _watch_writes(self, pins: FpgaPins) -> None:
        if self._pins.wr_n and not pins.wr_n:
            if self._now < self._txe_falls:
                raise _broken("T11: WR# falls before TXE# has")
            driven = self._bus_changed if pins.data_oe else self._now
            self._wait_since(driven, SETUP_NS, "T8: WR# follows the data")
            self._written.append(pins.data_out)
            self._wr_fell, self._txe_falls = self._now, self._flag_falls()
        elif pins.wr_n and not self._pins.wr_n:
            self._wait_since(self._wr_fell, STROBE_NS, "T10: WR# rises again")
            self._wr_rose = self._now
        if not pins.siwu_n:
            self._flushed += self._written
            self._written.clear()

    def _flag_falls(self) -> float:
        return self._now + self._response_ns + FLAG_HIGH_NS + next(self._stalls_ns)

    def _wait_since(self, edge_ns: float, least_ns: float, what: str) -> None:
        waited_ns = self._now - edge_ns
        if waited_ns < least_ns - 1e-3:  # to a picosecond, for the rounding of periods
            raise _broken(f"{what} in {waited_ns:.3g} ns, not {least_ns:g} or more")


def _broken(what: str) -> DeviceError:
    return DeviceError(
        f"the FIFO's timing is broken ({what}); check the gateware against docs/gateware.md"
    )
