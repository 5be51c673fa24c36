"""The design as one Verilog file, by the Yosys that comes with the `gateware` extra."""

import re

from amaranth.back import verilog

from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.shapes import PROTOCOL
from firmware_protocol.gateware.top import Board
from hwlink_base.errors import MissingExtraError

MODULE_NAME = "hwlink_board"

# Amaranth spells out every word of a memory. No buffer is read before it is written, and
# 150,000 lines of zeros would cost each synthesis minutes.
_ZEROED_MEMORY = re.compile(r" *initial begin\n(?: *\S+ ?\[\d+\] = \d+'[hd]0+;\n)++ *end\n")


def to_verilog(design: Design) -> str:
    """Return the Verilog of the `Board` of `design`; its top module is `hwlink_board`.

    Raises MissingExtraError if Yosys cannot be run.
    """
    board = Board(design)
    ports = [("_".join(path), signal, None) for path, _, signal in board.signature.flatten(board)]
    try:
        text = verilog.convert(
            board, name=MODULE_NAME, ports=ports, emit_src=False, strip_internal_attrs=True
        )
    except verilog.YosysError as error:
        cause = " ".join(str(error).split())[-200:]
        raise MissingExtraError(
            f"Yosys could not write the Verilog ({cause}); "
            'in the hwlink checkout, run: pip install ".[gateware]"'
        ) from error
    return _banner(design) + _ZEROED_MEMORY.sub("", text)


def _banner(design: Design) -> str:
    info = design.info
    arrays = ", ".join(f"{rows}x{columns}" for rows, columns in info.arrays)
    return (
        f"// hwlink reference gateware, protocol {PROTOCOL}. See docs/gateware.md.\n"
        f"// Chip id {info.chip_id!a}; arrays {arrays}; simulated: {int(info.simulated)}.\n"
        f"// Clock {design.clock_hz} Hz; {design.wire}.\n"
        f"// {info.memory_bytes} bytes of memory, {info.result_codes} result codes, "
        f"{info.sum_count} sums, a window of {info.window_bytes} bytes.\n"
    )
