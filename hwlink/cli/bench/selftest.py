"""`hwlink selftest`: whether a board conforms."""

import dataclasses

import click

from hwlink.cli import terminal
from hwlink.cli.common import json_option, record_option, refuse_overwrites, seed_option
from hwlink.cli.device import device_line, device_option, device_usage, open_device
from hwlink.crossbar.digital import DigitalCrossbar
from hwlink.link import Driver
from hwlink.reports.outcome import Grid
from hwlink.selftest import run_selftest
from hwlink_base.errors import DeviceError


@click.command("selftest")
@device_option
@seed_option
@click.option(
    "--effects/--no-effects",
    default=True,
    help="Also measure how the chip differs from its board's statement (the default).",
)
@record_option
@json_option
def command(device: str, seed: int, effects: bool, record: str | None, as_json: bool) -> None:
    """Check that a board conforms, and say what fails. The array's contents are lost.

    To check another array than the board's default, add ?array=N to its URL.
    """
    refuse_overwrites()
    with open_device(device, record=record) as chip:
        report = run_selftest(chip, seed=seed, effects=effects)
        backend = None if isinstance(chip, DigitalCrossbar) else chip.backend
    stats = backend.stats if isinstance(backend, Driver) else None
    usage, usage_lines = device_usage(chip)
    if as_json:
        terminal.say_json(
            {
                "device": chip.describe(),
                "passed": report.passed,
                "checks": [dataclasses.asdict(check) for check in report.checks],
                "figures": report.figures,
                "link": dataclasses.asdict(stats) if stats else None,
                **usage,
            }
        )
    else:
        rows = [(check.name, check.verdict, check.detail) for check in report.checks]
        terminal.say_grid(Grid(f"Self-test of {device_line(chip)}", ("check", "", "found"), rows))
        if stats:
            terminal.say(
                f"Link: {stats.frames} frames, {stats.retries} retries, "
                f"{stats.reconnects} reconnects."
            )
        for line in usage_lines:
            terminal.say(line)
        terminal.say(f"{report.counts}.")
        if report.differences:
            names = ", ".join(check.name for check in report.differences)
            terminal.say(
                f"The chip differs from what its board states, or from an ideal cell ({names}); "
                "`hwlink calibrate` measures that cell by cell."
            )
    if failures := report.failures:
        names = ", ".join(check.name for check in failures)
        raise DeviceError(f"the self-test failed ({names}): {failures[0].detail}")
