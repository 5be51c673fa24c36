"""`hwlink sweep`, and the flags that choose workers."""

import dataclasses

import click

from hwlink.cli import terminal
from hwlink.cli.common import json_option, output_option, report_option
from hwlink_base.version import __version__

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
@report_option
@json_option
def command(
    spec: str,
    out: str | None,
    plot: str | None,
    workers: int | None,
    scheduler: str | None,
    restart: bool,
    report: str | None,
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
    from hwlink.sweep.running import headline

    result = run_sweep(
        spec, out, plot=plot, report=report, restart=restart, workers=workers, scheduler=scheduler
    )
    if as_json:
        fields = {each.name: getattr(result, each.name) for each in dataclasses.fields(result)}
        fields |= {key: str(fields[key]) for key in ("csv", "plot", "journal")}
        about = {"command": "sweep", "spec": spec, "hwlink_version": __version__}
        terminal.say_json({**about, **fields, "warnings": terminal.warnings_so_far()})
    else:
        from hwlink.reports.sweep import summary_grid

        terminal.say(headline(result))
        terminal.say()
        terminal.say_grid(summary_grid(result.summary, result.metric, MAX_SHOWN_ROWS))
        written = ", ".join(str(path) for path in (result.csv, result.plot, report) if path)
        for note in (*result.notes, f"Wrote {written}."):
            terminal.say(note)
    return int(result.failed == result.points)
