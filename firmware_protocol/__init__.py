"""The contract between a host and a board, with no I/O. docs/protocol.md specifies it."""

from firmware_protocol.backend import Backend, BoardInfo
from firmware_protocol.codes import average_reads, pwm_codes
from firmware_protocol.frames import PROTOCOL_VERSION
from firmware_protocol.golden import golden_vectors
from firmware_protocol.program import Operation, Product, Program, Reset, Update, Wait
from firmware_protocol.pulses import SLOT_COUNTS, Coding, coincidences, pulse_trains
from hwlink_base.errors import ProtocolError

__all__ = [
    "PROTOCOL_VERSION",
    "SLOT_COUNTS",
    "Backend",
    "BoardInfo",
    "Coding",
    "Operation",
    "Product",
    "Program",
    "ProtocolError",
    "Reset",
    "Update",
    "Wait",
    "average_reads",
    "coincidences",
    "golden_vectors",
    "pulse_trains",
    "pwm_codes",
]
