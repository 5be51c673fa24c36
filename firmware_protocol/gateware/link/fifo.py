"""The FPGA's end of an FT245-style asynchronous FIFO, timed for FTDI's FT232H."""

from typing import NamedTuple

from amaranth import Module, Signal
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out, Signature

from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.shapes import Block

SYNCHRONIZER_STAGES = 2


class Timing(NamedTuple):
    """The times that the front end keeps. T1 to T10 are in the FT232H's datasheet, table 4.2."""

    data_ns: int = 14  # T3: the longest from RD# to the data
    flag_ns: int = 14  # T1 and T6: the longest from a strobe until its flag goes high
    read_ns: int = 30  # T4: the shortest RD#
    write_ns: int = 30  # T10: the shortest WR#
    setup_ns: int = 5  # T8
    hold_ns: int = 5  # T9
    # The datasheet gives neither of these, so they are our own choices.
    wiring_ns: int = 15  # out through the FPGA's pads and the traces, and back
    flush_ns: int = 250  # SIWU#


TIMING = Timing()

PINS = Signature(
    {
        "rxf_n": In(1, init=1),
        "txe_n": In(1, init=1),
        "data_in": In(8),
        "rd_n": Out(1, init=1),
        "wr_n": Out(1, init=1),
        "siwu_n": Out(1, init=1),
        "data_oe": Out(1),
        "data_out": Out(8),
    }
)


class FifoFrontEnd(Block):
    """Moves bytes between the pins and the core. Every output pin comes from a register.

    `rx_valid` is high for one cycle for each byte read. A byte to write is taken in a cycle in
    which `tx_valid` and `tx_ready` are both high.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        super().__init__(
            {
                "pins": Out(PINS),
                "rx_byte": Out(8),
                "rx_valid": Out(1),
                "tx_byte": In(8),
                "tx_valid": In(1),
                "tx_ready": Out(1),
                "busy": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        pins, lengths = self.pins, self._state_cycles()
        rxf_n, txe_n = Signal(init=1), Signal(init=1)
        m.submodules.rxf = FFSynchronizer(pins.rxf_n, rxf_n, init=1, stages=SYNCHRONIZER_STAGES)
        m.submodules.txe = FFSynchronizer(pins.txe_n, txe_n, init=1, stages=SYNCHRONIZER_STAGES)
        timer = Signal(range(max(lengths.values()) + 1))
        wrote_last, needs_flush = Signal(), Signal()

        def enter(state: str) -> None:
            m.d.sync += timer.eq(lengths[state] - 1)
            m.next = state

        m.d.sync += self.rx_valid.eq(0)
        with m.If(timer != 0):
            m.d.sync += timer.eq(timer - 1)
        with m.FSM() as fsm:
            with m.State("IDLE"):
                # Reads and writes take turns, or a long reply would pass for the host's silence.
                with m.If(self.tx_valid & ~txe_n & (rxf_n | ~wrote_last)):
                    m.d.comb += self.tx_ready.eq(1)
                    m.d.sync += [pins.data_out.eq(self.tx_byte), pins.data_oe.eq(1)]
                    m.d.sync += [wrote_last.eq(1), needs_flush.eq(1)]
                    enter("SETUP")
                with m.Elif(needs_flush & ~self.tx_valid):
                    # The reply has ended. Unasked, the chip would keep it for its latency timer.
                    m.d.sync += [pins.siwu_n.eq(0), needs_flush.eq(0)]
                    enter("FLUSH")
                with m.Elif(~rxf_n):
                    m.d.sync += [pins.rd_n.eq(0), wrote_last.eq(0)]
                    enter("READ")

            with m.State("READ"), m.If(timer == 0):
                m.d.sync += [pins.rd_n.eq(1), self.rx_byte.eq(pins.data_in), self.rx_valid.eq(1)]
                enter("AFTER_READ")

            with m.State("SETUP"), m.If(timer == 0):
                m.d.sync += pins.wr_n.eq(0)
                enter("WRITE")

            with m.State("WRITE"), m.If(timer == 0):
                m.d.sync += pins.wr_n.eq(1)
                enter("HOLD")

            with m.State("HOLD"), m.If(timer == 0):
                m.d.sync += pins.data_oe.eq(0)
                enter("AFTER_WRITE")

            for state in ("AFTER_READ", "AFTER_WRITE", "FLUSH"):
                with m.State(state), m.If(timer == 0):
                    m.d.sync += pins.siwu_n.eq(1)
                    m.next = "IDLE"

        m.d.comb += self.busy.eq(~fsm.ongoing("IDLE") | needs_flush)
        return m

    def _state_cycles(self) -> dict[str, int]:
        def cycles(duration_ns: int) -> int:
            return max(self._design.cycles(duration_ns), 1)

        write, hold = cycles(TIMING.write_ns), cycles(TIMING.hold_ns)
        # For this long after a strobe, a synchronised flag may still be that of the last byte.
        stale = cycles(TIMING.flag_ns + TIMING.wiring_ns) + SYNCHRONIZER_STAGES - 1
        return {
            "READ": cycles(max(TIMING.read_ns, TIMING.data_ns + TIMING.wiring_ns)),
            "AFTER_READ": stale,
            "SETUP": cycles(TIMING.setup_ns),
            "WRITE": write,
            "HOLD": hold,
            "AFTER_WRITE": max(stale - write - hold, 1),
            "FLUSH": cycles(TIMING.flush_ns),
        }
