"""`hwlink info`: what a board says it is, or which serial ports there are."""

import dataclasses
import itertools
import math

import click

from firmware_protocol.backend import BoardInfo
from firmware_protocol.lowering import board_protocol
from hwlink.cli import terminal
from hwlink.cli.common import json_option
from hwlink.cli.device import device_line, device_option, device_usage, open_device
from hwlink.crossbar.digital import DigitalCrossbar
from hwlink.reports.outcome import Grid

_PROTOCOLS = {
    None: "none",
    1: "1 (the host unpacks and sums, which takes more link time)",
    2: "2 (the board unpacks and sums)",
}
_PORT_FIELDS = ("device", "description", "manufacturer", "serial_number")


@click.command("info")
@device_option
@click.option("--ports", is_flag=True, help="List this computer's serial ports, opening none.")
@json_option
def command(device: str, ports: bool, as_json: bool) -> None:
    """Show what a board says it is, or list the serial ports.

    Nothing runs on the board, so its arrays keep their charge. A rig is pulsed only if its scale
    must be measured.
    """
    if ports:
        _list_ports(as_json)
        return
    chip = open_device(device)
    try:
        protocol = None if isinstance(chip, DigitalCrossbar) else board_protocol(chip.backend)
    finally:
        chip.abort()  # a recording's runs are not meant to be played here
    usage, usage_lines = device_usage(chip)
    if as_json:
        stated = {"url": chip.url, **dataclasses.asdict(chip.info), "protocol": protocol}
        terminal.say_json(stated | usage)
    else:
        terminal.say_grid(Grid(device_line(chip), ("", "as stated"), _rows(chip.info, protocol)))
        for line in usage_lines:
            terminal.say(line)


def _rows(info: BoardInfo, protocol: int | None) -> list[tuple[str, str]]:
    shapes = [(shape, len(list(alike))) for shape, alike in itertools.groupby(info.arrays)]
    arrays = ", ".join(f"{r}x{c}" + (f" ({n} of them)" if n > 1 else "") for (r, c), n in shapes)
    return [
        ("chip id", info.chip_id),
        ("silicon", "no, simulated" if info.simulated else "yes"),
        ("protocol", _PROTOCOLS[protocol]),
        ("boot id", f"{info.boot_id:08x}"),
        ("arrays", arrays),
        ("default array", f"{info.default_array} (from 0)"),
        ("inputs", f"{info.input_bits} bits and a sign"),
        ("ADC", f"{info.adc_bits} bits, to +-{info.adc_range:g} weights"),
        ("read noise", f"{info.read_noise:g} weights"),
        ("steps to full scale", f"{info.steps_to_full_scale:g}"),
        ("step shrink", f"{info.step_shrink:g}"),
        ("leak time", "no leak" if math.isinf(info.leak_time_s) else f"{info.leak_time_s:g} s"),
        ("update, 63 slots", f"{info.update_ns:,} ns"),
        ("product", f"{info.product_ns:,} ns"),
        ("reset", f"{info.reset_ns:,} ns"),
        ("memory", f"{info.memory_bytes:,} bytes"),
        ("results", f"{info.result_codes:,} codes"),
        ("window", f"{info.window_bytes:,} bytes"),
        ("largest frame", f"{info.max_frame_bytes:,} bytes"),
    ]


def _list_ports(as_json: bool) -> None:
    from serial.tools import list_ports

    rows = [[getattr(port, key) for key in _PORT_FIELDS] for port in sorted(list_ports.comports())]
    if as_json:
        terminal.say_json({"ports": [dict(zip(_PORT_FIELDS, row, strict=True)) for row in rows]})
    elif rows:
        header = ("port", "description", "maker", "serial number")
        terminal.say_grid(Grid("Serial ports", header, rows))
    else:
        terminal.say("No serial ports found; check the cable, and the adapter's driver.")
