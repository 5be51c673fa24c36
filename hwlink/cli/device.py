"""The flags that choose a command's device, and what every command says about that device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from firmware_protocol.frames import UART_BYTES_PER_S
from hwlink.connection import connect, default_url
from hwlink.crossbar import Crossbar, Ledger
from hwlink.crossbar.runner import CountedBackend
from hwlink.reports.cost import duration

if TYPE_CHECKING:
    from hwlink.link.traffic import TrafficMeter
    from hwlink.rigs import RigBackend


@dataclass
class _Device:
    """The running command's rig flags, and what it has opened."""

    rig: str | None = None
    max_pulses: int | None = None
    dry_run: bool = False
    backend: "RigBackend | None" = None
    meter: "TrafficMeter | None" = None


def _current() -> _Device:
    device: _Device = click.get_current_context().meta.setdefault(__name__, _Device())
    return device


def _keep(_context: click.Context, option: click.Parameter, value: object) -> None:
    setattr(_current(), option.name or "", value)


_OPTIONS = (
    click.option(
        "--device",
        metavar="URL",
        default=default_url,
        help="sim://, digital://, a serial port, socket://, visa:// or replay://. "
        "[default: HWLINK_DEVICE, or sim://]",
    ),
    click.option(
        "--rig",
        metavar="FILE.py[:NAME]",
        help="Run this Python file or module, and use its rig in place of a device.",
        callback=_keep,
        expose_value=False,
    ),
    click.option(
        "--max-pulses",
        type=click.IntRange(min=0),
        metavar="N",
        help="Stop before the rig's cells have had more pulses than this, in all.",
        callback=_keep,
        expose_value=False,
    ),
    click.option(
        "--dry-run",
        is_flag=True,
        help="Count the calls and pulses that the rig would get, on a model in its place.",
        callback=_keep,
        expose_value=False,
    ),
)


def device_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --device, and the flags of a rig, which `open_device` finds by itself."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def rig_source() -> str | None:
    """Return the value of --rig. Raise UsageError if the device's flags do not go together."""
    context, device = click.get_current_context(), _current()
    if device.rig is None and (device.dry_run or device.max_pulses is not None):
        raise click.UsageError("--max-pulses and --dry-run are for a rig; add --rig.", context)
    if device.rig is not None and (
        context.get_parameter_source("device") is ParameterSource.COMMANDLINE
    ):
        raise click.UsageError("--rig takes the place of --device; give one of them.", context)
    return device.rig


def is_dry_run() -> bool:
    """Say whether the running command was given --dry-run."""
    return _current().dry_run


def open_device(url: str, **options: Any) -> Crossbar:
    """Connect to the rig that --rig names, or else to `url`. `options` are those of `connect`."""
    device = _current()
    if (source := rig_source()) is not None:
        from hwlink.rigs.loading import load_rig

        device.backend = load_rig(source, device.max_pulses, device.dry_run)
        click.get_current_context().call_on_close(device.backend.close)
        chip = connect(device.backend, **options)
        chip.url = f"{'a dry run of ' if device.dry_run else ''}the rig {source}"
        return chip
    chip = connect(url, **options)
    if url.lower().startswith("sim://") and isinstance(chip.backend, CountedBackend):
        from hwlink.link.traffic import TrafficMeter

        device.meter = TrafficMeter(chip.info)
        chip.backend.observe(device.meter.count)
    return chip


def device_line(chip: Crossbar) -> str:
    """Name the device, and say so if it is no silicon."""
    info = chip.info
    return f"{chip.url} (chip {info.chip_id}{', simulated' if info.simulated else ''})"


def device_usage(chip: Crossbar, ledger: Ledger | None = None) -> tuple[dict[str, Any], list[str]]:
    """Return what the command asked of a rig or would ask of a link: for --json, and in words.

    `ledger` is that of work which ran elsewhere, if `chip` itself has run nothing.
    """
    device, data, lines = _current(), dict[str, Any](), list[str]()
    spent = chip.ledger if chip.ledger.programs or ledger is None else ledger
    if composed := chip.describe().get("composed"):
        lines.append(_composed_line(spent, composed))
    if device.backend:
        calls, scale = device.backend.calls, device.backend.scale
        data["rig"] = {"dry_run": device.dry_run, "calls": calls.as_dict(), "scale": vars(scale)}
        if device.dry_run:
            cells = f"modelled cells of {scale.steps:g} steps"
            lines.append(f"Dry run, on {cells}. The rig would get about {calls}.")
        else:
            lines += [f"The rig got {calls}.", f"Its scale: {scale}"]
    if device.meter and spent.programs:
        from hwlink.link.traffic import FIFO_BYTES_PER_S

        # Of work in other processes only the payload is known, with every operand sent anew.
        count = device.meter.link_bytes or spent.payload_bytes
        uart_s, fifo_s = count / UART_BYTES_PER_S, count / FIFO_BYTES_PER_S
        data["link_time"] = {"bytes": count, "uart_s": uart_s, "fifo_s": fifo_s}
        lines.append(
            f"On a board, {'about' if device.meter.link_bytes else 'up to'} {count:,} bytes: "
            f"{duration(uart_s)} on a UART, {duration(fifo_s)} on the FIFO."
        )
    return data, lines


def _composed_line(ledger: Ledger, composed: list[str]) -> str:
    counts = [
        f"{count:,} of {total:,} {name}"
        for name, count, total in (
            ("updates", ledger.composed_updates, ledger.updates),
            ("products", ledger.composed_products, ledger.products),
            ("resets", ledger.composed_resets, ledger.resets),
        )
        if count
    ]
    what = ", ".join(counts or [f"every {name}" for name in composed])
    return f"Composed by the host from single cells, and so not analog: {what}."
