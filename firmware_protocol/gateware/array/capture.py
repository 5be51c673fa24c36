"""Asks for two conversions of a product's outputs, and gives out their means."""

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import data
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out, PureInterface

from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.shapes import Block
from firmware_protocol.instructions import Opcode


def captured_code(design: Design) -> data.StructLayout:
    """Return the record of one output's code."""
    code = signed(design.info.adc_bits)
    return data.StructLayout(
        {"valid": 1, "line": range(design.max_lines), "is_last": 1, "code": code}
    )


class Capture(Block):
    """Drives the port's `convert`, and takes its ADC words whenever they come."""

    def __init__(self, design: Design, port: PureInterface) -> None:
        self._design, self._port = design, port
        super().__init__({"start": In(1), "busy": Out(1), "captured": Out(captured_code(design))})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        port, captured = self._port, self.captured
        shape, lowest = port.adc_word.shape(), -self._design.info.max_adc_code
        firsts = Memory(shape=shape, depth=max(self._design.max_lines, 2), init=[])
        m.submodules.firsts = firsts
        keep, kept = firsts.write_port(), firsts.read_port()

        line = Signal(range(self._design.max_lines))
        is_second, second = Signal(), Signal.like(captured)
        # Two's complement reaches one code further down than up; the protocol does not.
        word = Mux(port.adc_word < lowest, lowest, port.adc_word)
        m.d.comb += [keep.addr.eq(line), keep.data.eq(word), kept.addr.eq(line)]

        m.d.sync += [port.convert.eq(0), second.valid.eq(0)]
        with m.If(self.start):
            m.d.sync += [self.busy.eq(1), port.convert.eq(1), line.eq(0), is_second.eq(0)]
        with m.Elif(self.busy & port.adc_valid):
            m.d.comb += keep.en.eq(~is_second)
            is_last = line + 1 == Mux(port.opcode == Opcode.PRODUCT, port.rows, port.columns)
            m.d.sync += [line.eq(line + 1), second.valid.eq(is_second), second.code.eq(word)]
            m.d.sync += [second.line.eq(line), second.is_last.eq(is_last)]
            with m.If(is_last):
                m.d.sync += [line.eq(0), is_second.eq(1)]
                m.d.sync += [port.convert.eq(~is_second), self.busy.eq(~is_second)]

        total = kept.data + second.code
        m.d.sync += captured.eq(second)
        m.d.sync += captured.code.eq((total + total[1]) >> 1)  # ties go to even
        return m
