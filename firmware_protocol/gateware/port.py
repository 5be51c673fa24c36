"""The array port: where the design ends, and a lab's adapter to its own chip begins."""

from amaranth import signed
from amaranth.lib.wiring import In, Out, Signature

from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.shapes import INSTRUCTION, MAGNITUDE_BITS, MAX_SLOTS, PORT_OPCODE


def array_port(design: Design) -> Signature:
    """Return the port as the design sees it. docs/gateware.md gives each signal's timing."""
    line_count = range(design.max_lines + 1)
    return Signature(
        {
            "running": Out(1),
            # The words of the next operation, one line in each cycle.
            "load": Out(1),
            "load_side": Out(1),
            "load_line": Out(line_count),
            "load_word": Out(MAX_SLOTS),
            "load_width": Out(MAGNITUDE_BITS),
            "load_negative": Out(1),
            "load_hold": In(1),
            # The operation under way.
            "start": Out(1),
            "active": Out(1),
            "opcode": Out(PORT_OPCODE),
            "array": Out(INSTRUCTION["array"].width),
            "rows": Out(line_count),
            "columns": Out(line_count),
            "slots": Out(MAGNITUDE_BITS),
            "number": Out(INSTRUCTION["number"].width),
            # Its timing.
            "pulse": Out(1),
            "phase": Out(1),
            "slot": Out(MAGNITUDE_BITS),
            "hold": In(1),
            # A product's outputs.
            "convert": Out(1),
            "adc_valid": In(1),
            "adc_word": In(signed(design.info.adc_bits)),
        }
    )
