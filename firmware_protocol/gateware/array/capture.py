"""Asks for two conversions of a product's outputs, and appends their means to the results."""

from amaranth import Module, Mux, Signal
from amaranth.lib.memory import Memory, WritePort
from amaranth.lib.wiring import In, Out, PureInterface

from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.shapes import Block
from firmware_protocol.instructions import Opcode


class Capture(Block):
    """Drives the port's `convert`, and takes its ADC words whenever they come."""

    def __init__(self, design: Design, results: WritePort, port: PureInterface) -> None:
        self._design, self._results, self._port = design, results, port
        super().__init__({"start": In(1), "busy": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        port, results = self._port, self._results
        shape, lowest = port.adc_word.shape(), -self._design.info.max_adc_code
        firsts = Memory(shape=shape, depth=max(self._design.max_lines, 2), init=[])
        m.submodules.firsts = firsts
        keep, kept = firsts.write_port(), firsts.read_port()

        line = Signal(range(self._design.max_lines))
        is_second, has_pair, second = Signal(), Signal(), Signal(shape)
        # Two's complement reaches one code further down than up; the protocol does not.
        word = Mux(port.adc_word < lowest, lowest, port.adc_word)
        m.d.comb += [keep.addr.eq(line), keep.data.eq(word), kept.addr.eq(line)]

        m.d.sync += [port.convert.eq(0), has_pair.eq(0)]
        with m.If(self.start):
            m.d.sync += [self.busy.eq(1), port.convert.eq(1), line.eq(0), is_second.eq(0)]
        with m.Elif(self.busy & port.adc_valid):
            m.d.comb += keep.en.eq(~is_second)
            m.d.sync += [line.eq(line + 1), second.eq(word), has_pair.eq(is_second)]
            with m.If(line + 1 == Mux(port.opcode == Opcode.PRODUCT, port.rows, port.columns)):
                m.d.sync += [line.eq(0), is_second.eq(1)]
                m.d.sync += [port.convert.eq(~is_second), self.busy.eq(~is_second)]

        m.d.sync += results.en.eq(has_pair)
        with m.If(has_pair):
            total = kept.data + second
            m.d.sync += results.data.eq((total + total[1]) >> 1)  # ties go to even
        with m.If(~port.running):
            m.d.sync += results.addr.eq(0)
        with m.Elif(results.en):
            m.d.sync += results.addr.eq(results.addr + 1)
        return m
