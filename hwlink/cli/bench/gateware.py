"""`hwlink gateware`: the reference FPGA design, as Verilog."""

import dataclasses
import re
from typing import Literal

import click

from firmware_protocol.board_info import CHIP_ID_BYTES
from firmware_protocol.frames import DEFAULT_BAUD
from hwlink.cli.common import output_option, refuse_overwrites
from hwlink.cli.terminal import say
from hwlink_base.atomic import write_text
from hwlink_base.checks import real_number
from hwlink_base.errors import InputError

DEFAULT_ARRAY = (100, 100)
DEFAULT_CHIP_ID = "unnamed"


@click.command("gateware")
@output_option("--out", "FILE.v", "The Verilog file to write.", required=True)
@click.option(
    "--chip-id",
    metavar="TEXT",
    help=f"The chip's name, to which calibrations are tied.  [default: {DEFAULT_CHIP_ID}]",
)
@click.option(
    "--array",
    "arrays",
    multiple=True,
    metavar="ROWSxCOLUMNS",
    help="An array's size; repeat it for each array.  [default: 100x100]",
)
@click.option("--default-array", type=int, help="The array that hosts use unless told, from 0.")
@click.option("--clock-mhz", default=50.0, show_default=True, help="The clock that you supply.")
@click.option(
    "--front-end",
    type=click.Choice(["uart", "fifo"]),
    default="uart",
    show_default=True,
    help="The wire to the host: a UART, or the FT245-style asynchronous FIFO of an FT232H.",
)
@click.option("--baud", type=int, help=f"The UART's rate.  [default: {DEFAULT_BAUD}]")
@click.option("--memory-bytes", type=int, help="The memory for operands and instructions.")
@click.option("--result-codes", type=int, help="The memory for a run's ADC codes.")
@click.option("--window-bytes", type=int, help="The receive buffer.")
@click.option(
    "--profile",
    metavar="NAME_OR_FILE",
    help="An emulator profile that gives whatever no flag does: arrays, buffers, bit widths, "
    "times and nominal analog figures.",
)
@click.option("--simulated", is_flag=True, help="State that the array is a model, not silicon.")
def command(
    out: str,
    chip_id: str | None,
    arrays: tuple[str, ...],
    clock_mhz: float,
    front_end: Literal["uart", "fifo"],
    baud: int | None,
    profile: str | None,
    simulated: bool,
    **sizes: int | None,
) -> None:
    """Write the reference FPGA design as Verilog.

    It speaks hwlink's protocol on a UART or a USB FIFO, and ends at an array port for your own
    chip's adapter. It has been simulated and synthesised, but has not run on a board.
    See docs/gateware.md.
    """
    from firmware_protocol.gateware import Design, to_verilog
    from firmware_protocol.gateware.design import MAX_CLOCK_HZ
    from firmware_protocol.gateware.verilog import MODULE_NAME
    from sim_backend import load_profile

    refuse_overwrites()
    if front_end == "fifo" and baud is not None:
        raise InputError("a FIFO has no baud rate; leave out --baud, or use --front-end uart")
    base = load_profile(profile or "capacitor")
    changes: dict[str, object] = {key: size for key, size in sizes.items() if size is not None}
    if arrays or profile is None:
        changes["arrays"] = [_shape(text) for text in arrays] or [DEFAULT_ARRAY]
    if (window_bytes := sizes["window_bytes"]) is not None:
        changes["max_frame_bytes"] = min(base.max_frame_bytes, window_bytes)
    # A board states nothing about single cells, and these might not fit other arrays.
    stated = base.replace(maps={}, dead_rows=(), dead_columns=(), **changes).board_info(0)

    name = (base.chip_id or DEFAULT_CHIP_ID) if chip_id is None else chip_id
    if not name.isprintable() or not 0 < len(name.encode()) <= CHIP_ID_BYTES:
        raise InputError(f"--chip-id must be 1 to {CHIP_ID_BYTES} bytes of printable text")
    clock_hz = round(1e6 * real_number(clock_mhz, "--clock-mhz", 0.01, MAX_CLOCK_HZ / 1e6))
    info = dataclasses.replace(stated, chip_id=name, simulated=simulated)

    baud = DEFAULT_BAUD if baud is None else baud
    design = Design(info, clock_hz=clock_hz, baud=baud, front_end=front_end)
    write_text(out, to_verilog(design))
    say(f"Wrote {out}: module {MODULE_NAME}, for {clock_mhz:g} MHz and {design.wire}.")


def _shape(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*(\d{1,9})\s*[x,\u00d7]\s*(\d{1,9})\s*", text.lower())
    if not found:
        raise InputError(f"--array must be rows and columns, not {text!r}; write e.g. 100x100")
    return int(found[1]), int(found[2])
