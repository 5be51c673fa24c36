"""A UART: eight data bits, no parity, one stop bit."""

from amaranth import Cat, Module, Signal
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from firmware_protocol.frames import BITS_PER_BYTE
from firmware_protocol.gateware.shapes import Block


class UartReceiver(Block):
    """Samples each bit in its middle. `valid` is high for one cycle for each whole byte."""

    def __init__(self, cycles_per_bit: int) -> None:
        self._cycles_per_bit = cycles_per_bit
        super().__init__({"line": In(1, init=1), "byte": Out(8), "valid": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        level, previous = Signal(init=1), Signal(init=1)
        m.submodules.synchronizer = FFSynchronizer(self.line, level, init=1)
        timer = Signal(range(self._cycles_per_bit))
        bits_left = Signal(range(BITS_PER_BYTE + 1))

        m.d.sync += [self.valid.eq(0), previous.eq(level)]
        with m.If(bits_left == 0):
            m.d.sync += timer.eq(self._cycles_per_bit // 2 - 1)
            with m.If(previous & ~level):  # an edge, so that a line stuck low gives no bytes
                m.d.sync += bits_left.eq(BITS_PER_BYTE)
        with m.Elif(timer != 0):
            m.d.sync += timer.eq(timer - 1)
        with m.Else():
            m.d.sync += [timer.eq(self._cycles_per_bit - 1), bits_left.eq(bits_left - 1)]
            with m.If((bits_left == BITS_PER_BYTE) & level):
                m.d.sync += bits_left.eq(0)  # a glitch, not a start bit
            with m.Elif(bits_left == 1):
                m.d.sync += self.valid.eq(level)
            with m.Else():
                m.d.sync += self.byte.eq(Cat(self.byte[1:], level))
        return m


class UartSender(Block):
    """Takes a byte in a cycle in which `valid` and `ready` are both high."""

    def __init__(self, cycles_per_bit: int) -> None:
        self._cycles_per_bit = cycles_per_bit
        super().__init__({"byte": In(8), "valid": In(1), "ready": Out(1), "line": Out(1, init=1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        timer = Signal(range(self._cycles_per_bit))
        rest = Signal(BITS_PER_BYTE - 1)  # ends in the stop bit, so it is 0 only when all is out

        m.d.comb += self.ready.eq((timer == 0) & (rest == 0))
        with m.If(timer != 0):
            m.d.sync += timer.eq(timer - 1)
        with m.Elif(rest != 0):
            m.d.sync += [Cat(self.line, rest).eq(rest), timer.eq(self._cycles_per_bit - 1)]
        with m.Elif(self.valid):
            m.d.sync += [
                self.line.eq(0),
                rest.eq(Cat(self.byte, 1)),
                timer.eq(self._cycles_per_bit - 1),
            ]
        return m
