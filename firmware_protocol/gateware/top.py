"""The whole design: a core that speaks in bytes, and the board that gives it a UART."""

from amaranth import Module, signed
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out, connect, flipped

from firmware_protocol.gateware.array.player import Player
from firmware_protocol.gateware.array.sequencer import Sequencer
from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.link.responder import Responder
from firmware_protocol.gateware.link.uart import UartReceiver, UartSender
from firmware_protocol.gateware.port import array_port
from firmware_protocol.gateware.shapes import Block


class Core(Block):
    """All but the UART. A byte goes out in a cycle in which `tx_valid` and `tx_ready` are high."""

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
        design, info = self._design, self._design.info
        m.submodules.memory = memory = Memory(shape=8, depth=info.memory_bytes, init=[])
        results = Memory(shape=signed(info.adc_bits), depth=max(info.result_codes, 2), init=[])
        m.submodules.results = results

        responder = Responder(design, memory.write_port(), results.read_port())
        player = Player(design, results.write_port(), self.chip)
        sequencer = Sequencer(design, memory.read_port(), player, self.chip)
        m.submodules.responder = responder
        m.submodules.player = player
        m.submodules.sequencer = sequencer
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
    """The Amaranth component: `uart_rx`, `uart_tx`, `busy`, and the array port as `chip`."""

    def __init__(self, design: Design) -> None:
        self._design = design
        super().__init__(
            {
                "uart_rx": In(1, init=1),
                "uart_tx": Out(1, init=1),
                "busy": Out(1),
                "chip": Out(array_port(design)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.core = core = Core(self._design)
        m.submodules.rx = rx = UartReceiver(self._design.cycles_per_bit)
        m.submodules.tx = tx = UartSender(self._design.cycles_per_bit)
        connect(m, flipped(self.chip), core.chip)
        m.d.comb += [
            rx.line.eq(self.uart_rx),
            core.rx_byte.eq(rx.byte),
            core.rx_valid.eq(rx.valid),
            tx.byte.eq(core.tx_byte),
            tx.valid.eq(core.tx_valid),
            core.tx_ready.eq(tx.ready),
            self.uart_tx.eq(tx.line),
            self.busy.eq(core.busy | ~tx.ready),
        ]
        return m
