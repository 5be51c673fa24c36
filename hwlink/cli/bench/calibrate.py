"""`hwlink calibrate`: measure a chip, check a calibration, or fit a twin."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from hwlink.calibration import Calibration, calibrate, check, fit_twin
from hwlink.calibration.bench import DEFAULT_MAX_WAIT_S, DEFAULT_REPEATS, MAX_REPEATS, MIN_REPEATS
from hwlink.calibration.pulse_response.roles import PulseColumns
from hwlink.cli import terminal
from hwlink.cli.bench.pulse_response import COLUMN_FLAGS, fit_response, pulse_columns
from hwlink.cli.common import (
    json_option,
    output_option,
    record_option,
    refuse_overwrites,
    seed_option,
)
from hwlink.cli.device import device_line, device_option, device_usage, open_device, rig_source
from hwlink.cli.table_options import table_options
from hwlink.crossbar import Crossbar
from hwlink.reports.calibration import calibration_outcome, check_outcome
from hwlink.reports.outcome import PICTURE_SUFFIXES, Outcome
from hwlink.tables import TableOptions
from hwlink_base.errors import CalibrationError, InputError
from hwlink_base.version import __version__

_PAGES = (".html", ".htm")
_TABLE_FLAGS = tuple(each.name for each in dataclasses.fields(TableOptions))
# What each way of running takes, besides --report and --json.
_FLAGS = {
    "check": ("device", "array", "seed", "record"),
    "calibration": ("twin", "device", "array"),
    "pulse_response": ("twin", "base", *COLUMN_FLAGS, *_TABLE_FLAGS),
    "": ("out", "twin", "device", "array", "seed", "record", "repeats", "max_wait_s"),
}


@dataclass(frozen=True)
class _Flags:
    out: str | None
    check: str | None
    twin: str | None
    calibration: str | None
    pulse_response: tuple[str, ...]
    pulse_columns: PulseColumns
    base: str
    array: int | None
    repeats: int
    max_wait_s: float
    device: str
    seed: int
    record: str | None
    report: str | None
    as_json: bool
    table_options: TableOptions


@click.command("calibrate")
@output_option("--out", "FILE", "Save the calibration, for --calibration.")
@click.option("--check", metavar="FILE", help="Say whether this calibration still holds.")
@output_option("--twin", "FILE.toml", "Save an emulator profile, for sim://?profile=FILE.toml.")
@click.option("--calibration", metavar="FILE", help="Use this saved calibration; measure nothing.")
@click.option(
    "--pulse-response",
    metavar="FILE.csv",
    multiple=True,
    help="Fit the twin to this measured curve. Repeatable.",
)
@click.option(
    "--base",
    metavar="PROFILE",
    default="capacitor",
    help="Supplies what a pulse response cannot tell. [default: capacitor]",
)
@click.option(
    "--array",
    type=click.IntRange(min=0),
    metavar="N",
    help="The array, from 0. [default: the board's choice]",
)
@click.option(
    "--repeats",
    type=click.IntRange(MIN_REPEATS, MAX_REPEATS),
    metavar="N",
    default=DEFAULT_REPEATS,
    help=f"Errors fall as its square root; time grows with it. [default: {DEFAULT_REPEATS}]",
)
@click.option(
    "--max-wait-s",
    type=float,
    metavar="S",
    default=DEFAULT_MAX_WAIT_S,
    help=f"The longest that cells are left to leak. [default: {DEFAULT_MAX_WAIT_S:g}]",
)
@device_option
@seed_option
@record_option
@output_option("--report", "FILE", "Draw maps and curves: .html, .png, .pdf or .svg.")
@json_option
@pulse_columns
@table_options
def command(**given: Any) -> None:
    """Measure one array of a chip, and print its health. The array's contents are lost.

    \b
    hwlink calibrate --out chip.cal --report chip.html
    hwlink calibrate --check chip.cal      (exit status 0 only if it holds)
    hwlink calibrate --twin chip.toml [--calibration chip.cal]
    hwlink calibrate --twin cell.toml --pulse-response curve.csv

    The options from --up on are for the table of --pulse-response.
    """  # fmt: skip
    flags = _Flags(**given)
    _refuse_misuse(flags)
    if flags.check is not None:
        _check(flags, Calibration.load(flags.check))
    elif flags.pulse_response:
        outcome = fit_response(
            flags.pulse_response, flags.base, flags.twin, flags.table_options, flags.pulse_columns
        )
        _finish(flags, outcome, {}, "")
    elif flags.calibration is not None:
        found = Calibration.load(flags.calibration)
        if _is_given("device") or rig_source():
            open_device(flags.device, calibration=found, array=flags.array).close()
        found.require_match(found.board, flags.array)
        _show(flags, found, None)
    else:
        with open_device(flags.device, array=flags.array, record=flags.record) as chip:
            found = calibrate(
                chip.backend,
                array=chip.describe().get("array"),
                seed=flags.seed,
                repeats=flags.repeats,
                max_wait_s=flags.max_wait_s,
            )
            if flags.out:
                found.save(flags.out)
        _show(flags, found, chip)


def _is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def _refuse_misuse(flags: _Flags) -> None:
    """Stop before any chip time is spent, or any file is overwritten."""
    way = next((name for name in _FLAGS if name and _is_given(name)), "")
    context = click.get_current_context()
    for name in context.params.keys() - {way, *_FLAGS[way], "report", "as_json"}:
        if _is_given(name):
            flag, other = (f"--{each.replace('_', '-')}" for each in (name, way))
            clash = f"does not go with {other}" if way else "is only for --pulse-response"
            raise click.UsageError(f"{flag} {clash}; leave it out.", context)
    if flags.report and Path(flags.report).suffix.lower() not in (*_PAGES, *PICTURE_SUFFIXES):
        raise InputError(f"cannot tell a format from {flags.report}; use .html, .png, .pdf or .svg")
    refuse_overwrites()


def _show(flags: _Flags, found: Calibration, chip: Crossbar | None) -> None:
    if flags.twin:
        from sim_backend import save_profile

        comment = (
            f"A twin of array {found.array} of chip {found.chip_id}, measured on {found.date}."
        )
        save_profile(fit_twin(found), flags.twin, comment=comment)
    outcome = calibration_outcome(found)
    if chip and not flags.out:
        notes = [*outcome.notes, "The calibration was not saved; --out FILE keeps it."]
        outcome = dataclasses.replace(outcome, notes=notes)
    stored = {"chip_id": found.chip_id, "simulated": found.board.simulated, "array": found.array}
    where = f"chip {found.chip_id}{', simulated' if found.board.simulated else ''}"
    if chip:
        _finish_on(chip, flags, outcome)
    else:
        _finish(flags, outcome, stored, where)


def _check(flags: _Flags, found: Calibration) -> None:
    with open_device(
        flags.device, calibration=found, array=flags.array, record=flags.record
    ) as chip:
        report = check(chip.backend, found, seed=flags.seed)
    _finish_on(chip, flags, check_outcome(found, report))
    if not report.holds:
        changed = dict.fromkeys(each.name.partition(",")[0] for each in report.failures)
        raise CalibrationError(
            f"{flags.check} no longer holds ({', '.join(changed)}); run hwlink calibrate again"
        )


def _finish_on(chip: Crossbar, flags: _Flags, outcome: Outcome) -> None:
    usage, lines = device_usage(chip)
    outcome = dataclasses.replace(
        outcome, data=outcome.data | usage, notes=[*outcome.notes, *lines]
    )
    _finish(flags, outcome, chip.describe(), device_line(chip))


def _finish(flags: _Flags, outcome: Outcome, device: dict[str, Any], where: str) -> None:
    saved = {name: path for name in ("out", "twin", "report") if (path := getattr(flags, name))}
    data = {"command": "calibrate", "seed": flags.seed, "device": device, **outcome.data}
    data |= {"files": saved, "hwlink_version": __version__, "warnings": terminal.warnings_so_far()}
    if flags.report and Path(flags.report).suffix.lower() in _PAGES:
        from hwlink.reports.page import write_report

        write_report(flags.report, outcome, data)
    elif flags.report:
        from hwlink.reports.plotting import save_figure

        save_figure(outcome.figures()[0], flags.report)
    if flags.as_json:
        terminal.say_json(data)
        return
    terminal.say(f"{outcome.title}, on {where}" if where else outcome.title)
    terminal.say()
    for grid in outcome.grids:
        terminal.say_grid(grid)
    for line in (*outcome.notes, *(f"Saved {path}." for path in saved.values())):
        terminal.say(line)
