"""The protocol's records as hardware shapes, and the base of every block."""

import re
import struct
from collections.abc import Iterable

from amaranth import Value
from amaranth.lib import crc, data, wiring

from firmware_protocol import frames, instructions, messages
from firmware_protocol.pulses import SLOT_COUNTS

PROTOCOL = 2  # the newest that the design speaks
MAX_SLOTS = max(SLOT_COUNTS)
MAGNITUDE_BITS = MAX_SLOTS.bit_length()
PORT_OPCODE = range(instructions.Opcode.WAIT + 1)  # the chip sees only those of protocol 1
CODE_BITS = 16  # of a result code on the wire


class Block(wiring.Component):  # type: ignore[misc]  # Amaranth ships no types
    """A piece of hardware, whose signals are attributes named by its signature."""


def _layout(packing: struct.Struct, names: Iterable[str]) -> data.StructLayout:
    widths = [8 * struct.calcsize(f"<{code}") for code in re.findall(r"\d*\w", packing.format)]
    return data.StructLayout(dict(zip(names, widths, strict=True)))


HEADER = _layout(frames.HEADER, ("sync", "version", "kind", "session", "sequence", "length"))
# DOWNLOAD has the same shape, with its first code as the address; UPLOAD has data for a count.
ARGUMENTS = _layout(messages.RUN_LAYOUT, ("run", "address", "count"))
INSTRUCTION = _layout(instructions.LAYOUT, instructions.Instruction._fields)

HEADER_CRC = crc.catalog.CRC16_CCITT_FALSE(data_width=8)
FRAME_CRC = crc.catalog.CRC32_ISO_HDLC(data_width=8)


def times(value: Value, factor: int) -> Value:
    """Multiply by shifts and adds, which spends no multiplier."""
    return sum(value.shift_left(bit) for bit in range(factor.bit_length()) if factor >> bit & 1)
