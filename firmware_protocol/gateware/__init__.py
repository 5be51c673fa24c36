"""The reference FPGA design, in Amaranth. docs/gateware.md describes it."""

from hwlink_base.extras import import_extra

import_extra("amaranth", "gateware")

from firmware_protocol.gateware.design import Design  # noqa: E402
from firmware_protocol.gateware.top import Board  # noqa: E402
from firmware_protocol.gateware.verilog import to_verilog  # noqa: E402

__all__ = ["Board", "Design", "to_verilog"]
