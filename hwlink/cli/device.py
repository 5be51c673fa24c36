"""The flags that choose a command's device, and what every command says about that device."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from firmware_protocol.backend import Backend
from firmware_protocol.frames import UART_BYTES_PER_S
from hwlink.cli import terminal
from hwlink.connection import connect, default_url
from hwlink.crossbar import Crossbar, Ledger
from hwlink.crossbar.runner import CountedBackend
from hwlink.reports.cost import duration
from hwlink_base import progress
from hwlink_base.atomic import check_writable

if TYPE_CHECKING:
    from hwlink.link.traffic import TrafficMeter
    from hwlink.rigs import RigBackend


@dataclass
class _Device:
    """The running command's rig flags, and what it has opened."""

    rig: str | None = None
    max_pulses: int | None = None
    max_pulses_per_cell: int | None = None
    dry_run: bool = False
    forecast: bool = True
    resume: bool = False
    model: Backend | None = None  # in the device's place, while the command is rehearsed
    bar: ExitStack = field(default_factory=ExitStack)
    backend: "RigBackend | None" = None
    meter: "TrafficMeter | None" = None


def _current() -> _Device:
    device: _Device = click.get_current_context().meta.setdefault(__name__, _Device())
    return device


def checked_destination(
    _context: click.Context, _option: click.Parameter, path: str | None
) -> str | None:
    """Refuse a file to write, before any work, if it cannot be written."""
    if path is not None:
        check_writable(path)
    return path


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
        "--max-pulses-per-cell",
        type=click.IntRange(min=0),
        metavar="N",
        help="Stop before any cell of the board or the rig has had more pulses than this.",
        callback=_keep,
        expose_value=False,
    ),
    click.option(
        "--resume",
        is_flag=True,
        help="Replay what an interrupted run left in --record, and go on from there.",
        callback=_keep,
        expose_value=False,
    ),
    click.option(
        "--forecast/--no-forecast",
        default=True,
        help="On real hardware, first say what a long command will take. [default: yes]",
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
    """Say whether the running command was given --dry-run, or is being rehearsed."""
    return _current().dry_run or _current().model is not None


def open_device(url: str, **options: Any) -> Crossbar:
    """Connect to the rig that --rig names, or else to `url`. `options` are those of `connect`."""
    device = _current()
    if device.model is not None:
        return connect(device.model, **options)
    chip = _connected(url, options)
    if device.forecast and not chip.info.simulated and _is_to_be_rehearsed():
        try:
            _forecast(chip)
        except BaseException:
            chip.abort()
            raise
    return chip


def _is_to_be_rehearsed() -> bool:
    """Say whether the command gives the device any work."""
    context = click.get_current_context()
    is_stored = context.info_name == "calibrate" and context.params["calibration"]
    return context.info_name != "info" and not is_stored


def _forecast(chip: Crossbar) -> None:
    """Say what the command will take, if that is long, and then show the time that is left."""
    from hwlink.cli.forecast import forecast
    from hwlink.cli.hardware import BoardHardware, RigHardware

    context, device = click.get_current_context(), _current()
    hardware = RigHardware(device.backend) if device.backend else BoardHardware.of(chip)
    if hardware is None:
        return
    pulses_left = device.max_pulses_per_cell
    if device.backend and device.backend.max_pulses_per_cell is not None:
        spent = device.backend.calls.most_pulses_on_a_cell
        pulses_left = device.backend.max_pulses_per_cell - spent
    outputs = [each.name for each in context.command.params if each.callback is checked_destination]
    given = dict(context.params)

    def rehearse(model: Backend, changes: dict[str, Any]) -> None:
        context.meta[__name__] = _Device(rig=device.rig, model=model)
        context.params = given | dict.fromkeys(map(str, outputs)) | changes
        try:
            assert context.command.callback
            context.command.callback(**context.params)
        finally:
            context.meta[__name__], context.params = device, dict(given)

    if cost := forecast(hardware, rehearse, pulses_left):
        context.call_on_close(device.bar.close)
        hardware.watch(device.bar.enter_context(progress.track("Running", cost.units)))


def _connected(url: str, options: dict[str, Any]) -> Crossbar:
    device, record = _current(), options.get("record")
    if device.resume and not record:
        raise click.UsageError("--resume needs the recording to go on with; add --record.")
    options = {**options, "resume": device.resume}
    if record:
        terminal.offer_resuming(record)
    if (source := rig_source()) is not None:
        from hwlink.rigs.loading import load_rig

        limit = device.max_pulses_per_cell
        device.backend = load_rig(
            source, device.max_pulses, device.dry_run, limit, record if device.resume else None
        )
        click.get_current_context().call_on_close(device.backend.close)
        chip = connect(device.backend, **options)
        chip.url = f"{'a dry run of ' if device.dry_run else ''}the rig {source}"
        return chip
    chip = connect(url, max_pulses_per_cell=device.max_pulses_per_cell, **options)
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
    device.bar.close()
    spent = chip.ledger if chip.ledger.programs or ledger is None else ledger
    if composed := chip.describe().get("composed"):
        lines.append(_composed_line(spent, composed))
    if device.backend:
        calls, scale = device.backend.calls, device.backend.scale
        if not device.dry_run:
            scale = replace(scale, call_times_s=device.backend.call_times_s())
        data["rig"] = {"dry_run": device.dry_run, "calls": calls.as_dict(), "scale": vars(scale)}
        data["rig"]["duration_s"] = duration_s = device.backend.duration_s
        if device.dry_run:
            cells = f"modelled cells of {scale.steps:g} steps"
            if duration_s is None:
                each_ms = sum(device.backend.clock.calls.values()) * 1e-3
                time = f"{duration(each_ms)} for each ms that a call takes"
            else:
                time = duration(duration_s)
            lines.append(
                f"Dry run, on {cells}. It would take {time}. The rig would get about {calls}."
            )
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
