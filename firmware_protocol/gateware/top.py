"""The whole design: a core that speaks in bytes, and the board that gives it a front end."""

from amaranth import Module, Value
from amaranth.lib.wiring import In, Out, connect, flipped

from firmware_protocol.gateware.array.sequencer import Sequencer
from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.link.fifo import PINS, FifoFrontEnd
from firmware_protocol.gateware.link.responder import Responder
from firmware_protocol.gateware.link.uart import UartReceiver, UartSender
from firmware_protocol.gateware.memories import OperandMemory, ResultMemory
from firmware_protocol.gateware.port import array_port
from firmware_protocol.gateware.shapes import Block


class Core(Block):
    """All but the front end. A byte goes out when `tx_valid` and `tx_ready` are both high."""

    def __init__(self, design: Design) -> None:
        self._design = design
        super().__init__(
            {
                "rx_byte": In(8),
                "rx_valid": In(1),
                "tx_byte": Out(8),
                "tx_valid": Out(1),
                "tx_ready": In(1),
                "busy": Out(1),
                "chip": Out(array_port(design)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        design = self._design
        m.submodules.memory = memory = OperandMemory(design.info)
        m.submodules.results = results = ResultMemory(design.info)
        m.submodules.responder = responder = Responder(design, memory, results)
        m.submodules.sequencer = sequencer = Sequencer(design, memory, results, self.chip)
        connect(m, responder.run, sequencer.run)
        m.d.comb += [
            responder.receiver.byte.eq(self.rx_byte),
            responder.receiver.valid.eq(self.rx_valid),
            self.tx_byte.eq(responder.sender.byte),
            self.tx_valid.eq(responder.sender.valid),
            responder.sender.ready.eq(self.tx_ready),
            self.busy.eq(responder.busy),
        ]
        return m


class Board(Block):
    """The Amaranth component that `design` describes.

    It has `busy`, the array port as `chip`, and either `uart_rx` and `uart_tx` or the FIFO's pins
    as `fifo`. docs/gateware.md describes each signal.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        uart = {"uart_rx": In(1, init=1), "uart_tx": Out(1, init=1)}
        wire = uart if design.front_end == "uart" else {"fifo": Out(PINS)}
        super().__init__({**wire, "busy": Out(1), "chip": Out(array_port(design))})

    def elaborate(self, platform: object) -> Module:
        """Build the hardware. Amaranth calls this, and the design is the same on any `platform`."""
        m = Module()
        m.submodules.core = core = Core(self._design)
        connect(m, flipped(self.chip), core.chip)
        attach = self._attach_uart if self._design.front_end == "uart" else self._attach_fifo
        m.d.comb += self.busy.eq(core.busy | attach(m, core))
        return m

    def _attach_uart(self, m: Module, core: Core) -> Value:
        """Return whether the UART is busy."""
        m.submodules.rx = rx = UartReceiver(self._design.cycles_per_bit)
        m.submodules.tx = tx = UartSender(self._design.cycles_per_bit)
        m.d.comb += [
            rx.line.eq(self.uart_rx),
            core.rx_byte.eq(rx.byte),
            core.rx_valid.eq(rx.valid),
            tx.byte.eq(core.tx_byte),
            tx.valid.eq(core.tx_valid),
            core.tx_ready.eq(tx.ready),
            self.uart_tx.eq(tx.line),
        ]
        return ~tx.ready

    def _attach_fifo(self, m: Module, core: Core) -> Value:
        """Return whether the FIFO is busy."""
        m.submodules.fifo = fifo = FifoFrontEnd(self._design)
        connect(m, flipped(self.fifo), fifo.pins)
        m.d.comb += [
            core.rx_byte.eq(fifo.rx_byte),
            core.rx_valid.eq(fifo.rx_valid),
            fifo.tx_byte.eq(core.tx_byte),
            fifo.tx_valid.eq(core.tx_valid),
            core.tx_ready.eq(fifo.tx_ready),
        ]
        return fifo.busy
