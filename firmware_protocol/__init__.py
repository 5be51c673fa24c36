"""The contract between a host and a board, with no I/O. docs/protocol.md specifies it.

- `Operation`: the type of anything that a `Program` holds.
- `Coding`: how a pulse train is made, "stochastic" or "counted".
- `SLOT_COUNTS`: the lengths that a pulse train may have.
- `PROTOCOL_VERSION`: of the frames, which is 1 on boards of either protocol.
"""

from firmware_protocol.backend import Backend, BoardInfo
from firmware_protocol.codes import average_reads, pwm_codes
from firmware_protocol.frames import PROTOCOL_VERSION
from firmware_protocol.golden import golden_vectors
from firmware_protocol.lowering import lower, with_protocol_2
from firmware_protocol.operands import LineMap, OneHot, Packed
from firmware_protocol.operations import (
    ClearSums,
    MappedUpdate,
    Operation,
    Pattern,
    Product,
    ReadSums,
    Reset,
    SumProduct,
    Update,
    Wait,
)
from firmware_protocol.program import Program
from firmware_protocol.pulses import SLOT_COUNTS, Coding, coincidences, pulse_trains
from hwlink_base.errors import ProtocolError

__all__ = [
    "PROTOCOL_VERSION",
    "SLOT_COUNTS",
    "Backend",
    "BoardInfo",
    "ClearSums",
    "Coding",
    "LineMap",
    "MappedUpdate",
    "OneHot",
    "Operation",
    "Packed",
    "Pattern",
    "Product",
    "Program",
    "ProtocolError",
    "ReadSums",
    "Reset",
    "SumProduct",
    "Update",
    "Wait",
    "average_reads",
    "coincidences",
    "golden_vectors",
    "lower",
    "pulse_trains",
    "pwm_codes",
    "with_protocol_2",
]
