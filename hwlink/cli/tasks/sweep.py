"""`hwlink sweep`, and the flags that choose workers."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import click

from hwlink.cli import terminal
from hwlink.cli.common import json_option, output_option
from hwlink.reports.outcome import Grid
from hwlink_base.version import __version__

if TYPE_CHECKING:
    from hwlink.sweep import SweepResult

MAX_SHOWN_ROWS = 40

workers_option = click.option(
    "--workers", type=click.IntRange(1), metavar="N", help="Run on this many local processes."
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on a Dask cluster, such as tcp://HOST:8786."
)


@click.command("sweep")
@click.argument("spec", metavar="SPEC.toml")
@output_option("--out", "FILE.csv", "The results, a row a point. [default: SPEC-results.csv]")
@output_option("--plot", "FILE.png", "The plot. [default: the CSV's name, with .png]")
@workers_option
@scheduler_option
@click.option("--restart", is_flag=True, help="Discard the journal, and run every point.")
@json_option
def command(
    spec: str,
    out: str | None,
    plot: str | None,
    workers: int | None,
    scheduler: str | None,
    restart: bool,
    as_json: bool,
) -> int:
    """Run a task over a grid of emulated chips, by default on a process for each core.

    The same command resumes it after a kill. A small SPEC.toml:

    \b
      task = "sketch"    # or paper, classify, lstsq, pca
      seeds = 5
      [grid]             # any profile keys, and the task's options
      asymmetry = [0.0, 0.1, 0.2]
      slots = [15, 63]
    """
    from hwlink.sweep import run_sweep

    result = run_sweep(spec, out, plot=plot, restart=restart, workers=workers, scheduler=scheduler)
    if as_json:
        fields = {each.name: getattr(result, each.name) for each in dataclasses.fields(result)}
        fields |= {key: str(fields[key]) for key in ("csv", "plot", "journal")}
        about = {"command": "sweep", "spec": spec, "hwlink_version": __version__}
        terminal.say_json({**about, **fields, "warnings": terminal.warnings_so_far()})
    else:
        terminal.say(
            f"Sweep of {result.task} on emulated chips: {result.points:,} points, "
            f"{result.resumed:,} from the journal, {result.failed:,} failed"
        )
        terminal.say()
        terminal.say_grid(_summary_grid(result))
        for note in (*result.notes, f"Wrote {result.csv} and {result.plot}."):
            terminal.say(note)
    return int(result.failed == result.points)


def _summary_grid(result: SweepResult) -> Grid:
    title, metric = f"{result.metric}, over the seeds", result.metric
    if len(result.summary) > MAX_SHOWN_ROWS:
        title += f" (the first {MAX_SHOWN_ROWS} of {len(result.summary):,} rows)"
    rows = [
        (*map(str, e["values"].values()), e["mean"][metric], e["std"][metric], e["failed"])
        for e in result.summary[:MAX_SHOWN_ROWS]
    ]
    return Grid(title, (*result.summary[0]["values"], "mean", "std", "failed"), rows)
