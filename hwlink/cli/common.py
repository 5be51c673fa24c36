"""The flags that commands share, and the one way in which a task ends."""

import dataclasses
import functools
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import click

from hwlink.cli import terminal
from hwlink.cli.device import (
    checked_destination,
    device_line,
    device_option,
    device_usage,
    is_dry_run,
    open_device,
    rig_source,
)
from hwlink.cost import project
from hwlink.crossbar import Crossbar, Ledger
from hwlink.reports.cost import ledger_lines, projection_grids, projection_line, projection_lines
from hwlink.reports.outcome import Outcome
from hwlink.tables.options import as_tuple
from hwlink_base.errors import FileError, InputError
from hwlink_base.streams import MAX_SEED
from hwlink_base.version import __version__

Command = Callable[..., Any]


def output_option(flag: str, metavar: str, help: str, **more: Any) -> Callable[[Command], Command]:
    """Return a flag for a file to write, which is refused before any work if it cannot be."""
    return click.option(flag, metavar=metavar, help=help, callback=checked_destination, **more)


def _file_named(parameter: click.Parameter, value: str) -> str | None:
    """Return the file that a value names, be it a recording or a profile inside a URL."""
    if found := re.match(r"replay://([^?]+)|sim://.*[?&]profile=([^&]+)", value):
        return found[1] or unquote(found[2])
    takes_file = (parameter.metavar or "").startswith(("FILE", "PROFILE", "NAME_OR_FILE"))
    return value if takes_file or isinstance(parameter, click.Argument) else None


def refuse_overwrites() -> None:
    """Stop the running command if a file that it is to write also has another role in it."""
    context = click.get_current_context()
    files = [
        (Path(name).resolve(), each.callback is checked_destination)
        for each in context.command.params
        for value in as_tuple(context.params.get(each.name or "", ()))
        if isinstance(value, str) and (name := _file_named(each, value))
    ]
    if is_dry_run() and any(is_written for _, is_written in files):
        raise InputError("a dry run only counts, and its results are not the rig's; write no file")
    if source := rig_source():
        from hwlink.rigs.loading import split_source

        files.append((Path(split_source(source)[0]).resolve(), False))
    paths = [path for path, _ in files]
    for path, is_written in files:
        if is_written and paths.count(path) > 1:
            raise InputError(f"{path} is named twice and would be overwritten; use another name")


seed_option = click.option(
    "--seed",
    type=click.IntRange(0, MAX_SEED),
    metavar="N",
    default=0,
    help="The algorithm's seed; an emulated chip's is in its URL. [default: 0]",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
slots_option = click.option(
    "--slots",
    type=click.Choice([15, 31, 63]),
    default=63,
    help="Slots in a pulse train. [default: 63]",
)
record_option = output_option("--record", "FILE", "Record the run, for replay://FILE.")
report_option = output_option("--report", "FILE.html", "Write a self-contained report.")


@dataclass(frozen=True)
class Task:
    """The shared flags of a command that computes something on a device."""

    device: str
    seed: int
    calibration: str | None
    record: str | None
    report: str | None
    as_json: bool
    cost: bool

    def connect(self) -> Crossbar:
        """Open the device."""
        return open_device(
            self.device, calibration=self.calibration, seed=self.seed, record=self.record
        )

    def provenance(self, chip: Crossbar) -> dict[str, Any]:
        """Return what it takes to repeat this run, for JSON output and for saved results."""
        context = click.get_current_context()
        given = {key: getattr(value, "__dict__", value) for key, value in context.params.items()}
        if source := rig_source():
            given |= {"device": None, "rig": source}
        record: dict[str, Any] = terminal.jsonable(
            {
                "command": context.info_name,
                "options": given,
                "seed": self.seed,
                "device": chip.describe(),
                "hwlink_version": __version__,
                "python_version": sys.version.split()[0],
            }
        )
        return record

    def finish(
        self,
        chip: Crossbar,
        outcome: Outcome,
        *,
        ledger: Ledger | None = None,
        saves: Sequence[Callable[[], None]] = (),
    ) -> None:
        """Run `saves`, print the outcome with its device and ledger, and write any report.

        A full disk or a closed pipe fails one of these alone, and is raised after the others.
        Give a result's own `ledger` if it counts more than the chip saw, such as a solve.
        """
        ledger = ledger or chip.ledger
        usage, usage_lines = device_usage(chip, ledger)
        if is_dry_run():  # the outcome is not the rig's, so it is not shown
            data = {**self.provenance(chip), **usage}
            terminal.say_json(data) if self.as_json else terminal.say("".join(usage_lines[-1:]))
            return
        projection = project(ledger, chip.shape)
        data = {**self.provenance(chip), **outcome.data, "ledger": ledger.as_dict()}
        data["projection"] = projection.as_dict()
        data |= usage
        data["warnings"] = terminal.warnings_so_far()

        def show() -> None:
            if self.as_json:
                terminal.say_json(data)
                return
            terminal.say(f"{outcome.title}, on {device_line(chip)}, seed {self.seed}")
            terminal.say()
            for grid in outcome.grids:
                terminal.say_grid(grid)
            for note in outcome.notes:
                terminal.say(note)
            if outcome.notes:
                terminal.say()
            cost = projection_lines(projection) if self.cost else [projection_line(projection)]
            for line in (*ledger_lines(ledger), *usage_lines, *cost):
                terminal.say(line)

        def report() -> None:
            if self.report:
                from hwlink.reports.page import write_report

                noted = dataclasses.replace(outcome, notes=[*outcome.notes, *usage_lines])
                write_report(self.report, noted, data, projection_grids(ledger, projection))

        failures: list[Exception] = []
        for step in (*saves, show, report):
            try:
                step()
            except (FileError, OSError) as error:
                failures.append(error)
        if failures:
            raise next((each for each in failures if isinstance(each, FileError)), failures[0])


def task_options(command: Command) -> Command:
    """Add the flags that every task has. The command gets them as `task`."""

    @device_option
    @seed_option
    @click.option("--calibration", metavar="FILE", help="Correct for the chip by this calibration.")
    @record_option
    @report_option
    @click.option("--cost", is_flag=True, help="Print the projected time and energy in full.")
    @json_option
    @functools.wraps(command)
    def with_task(**flags: Any) -> Any:
        refuse_overwrites()
        if source := rig_source():
            flags["device"] = f"the rig {source}"  # so that nothing can fall back on the emulator
        task = Task(**{key: flags.pop(key) for key in Task.__annotations__})
        return command(task=task, **flags)

    return with_task
