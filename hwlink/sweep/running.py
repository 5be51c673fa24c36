"""From a spec to its CSV and its plot."""

import json
import statistics
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from hwlink.reports.outcome import Outcome, check_picture
from hwlink.sweep.jobs import run_jobs
from hwlink.sweep.journal import Journal, Record
from hwlink.sweep.pools import check_choice, open_pool
from hwlink.sweep.spec import Spec, load_spec
from hwlink.sweep.tasks import COUNTS, TASKS, run_point
from hwlink.tables import write_csv
from hwlink_base.atomic import PathLike, check_writable
from hwlink_base.errors import FileError, warn
from hwlink_base.progress import track

MAX_REPORTED_ROWS = 500


@dataclass(frozen=True, eq=False, kw_only=True)
class SweepResult:
    """Where a sweep's results are, and their summary.

    - `task`, `metric`: what was run, and the figure that is plotted.
    - `points`, `resumed`, `failed`: the runs in all, those that came from the journal, and those
      that gave no result.
    - `csv`, `plot`, `journal`: the files.
    - `notes`: which data was used.
    - `summary`: an entry for each combination of the grid, with its `values`, how many `seeds` gave
      a result and how many `failed`, and the `mean` and `std` of each metric over those seeds.
    """

    task: str
    metric: str
    points: int
    resumed: int
    failed: int
    csv: Path
    plot: Path
    journal: Path
    notes: tuple[str, ...] = field(repr=False)
    summary: tuple[dict[str, Any], ...] = field(repr=False)


def run_sweep(
    spec: PathLike,
    out: PathLike | None = None,
    *,
    plot: PathLike | None = None,
    report: PathLike | None = None,
    restart: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
) -> SweepResult:
    """Run the sweep in the TOML file `spec`, or resume it, and write its CSV and its plot.

    - `out`: the CSV; by default NAME-results.csv, in the current folder. Its journal is beside it.
    - `plot`: a .png, .svg or .pdf; by default the CSV's name with .png.
    - `report`: also write a self-contained HTML page, with the plot and a table of every metric.
    - `restart`: discard the journal, and run every point.
    - `workers`, `scheduler`, `executor`: as for `sketch_in_shards`. They do not change the CSV.

    A bad spec, journal or destination raises InputError before any point runs, and workers that
    cannot be reached raise WorkerError. Points that fail give a warning.
    """
    check_choice(workers, scheduler, executor)
    sweep = load_spec(spec)
    csv_path, plot_path, journal_path, *_ = _destinations(sweep, out, plot, report)
    journal = Journal(journal_path, sweep.identity, len(sweep), restart)
    records = journal.records
    # A failure may have been the machine's, so it gets another try.
    left = [n for n in range(len(sweep)) if n not in records or records[n].error]
    if left:
        jobs = ((n, partial(run_point, sweep.point(n, journal.edition))) for n in left)
        with (
            open_pool(workers, scheduler, executor, len(left)) as pool,
            closing(run_jobs(pool, jobs)) as endings,
            track("Sweeping", len(sweep)) as advance,
        ):
            advance(len(sweep) - len(left))
            for number, ending in endings:
                warnings = tuple(text for text, _ in ending.warnings)
                journal.add(number, Record(ending.value or {}, str(ending.error or ""), warnings))
                advance(1)

    _write_table(csv_path, sweep, records)
    summary = tuple(_summary(sweep, records))
    failures = [records[n].error for n in range(len(sweep)) if records[n].error]
    faults = []
    if failures:
        faults.append(
            f"{len(failures):,} of {len(sweep):,} points failed; the first: {failures[0]}"
        )
    if warned := sum(bool(each.warnings) for each in records.values()):
        faults.append(
            f"{warned:,} of {len(sweep):,} points gave warnings; see that column of {csv_path}"
        )
    for fault in faults:
        warn(fault)

    from hwlink.reports.plotting import save_figure
    from hwlink.reports.sweep import summary_grid, sweep_figure

    figure = sweep_figure(sweep.task, summary, sweep.metric, sweep.x)
    save_figure(figure, plot_path)
    result = SweepResult(
        task=sweep.task,
        metric=sweep.metric,
        points=len(sweep),
        resumed=len(sweep) - len(left),
        failed=len(failures),
        csv=csv_path,
        plot=plot_path,
        journal=journal_path,
        notes=sweep.data.notes if sweep.data else (),
        summary=summary,
    )
    if report is not None:
        from hwlink.reports.page import write_report

        metrics = dict.fromkeys([sweep.metric, *TASKS[sweep.task].metrics])
        grids = [summary_grid(summary, metric, MAX_REPORTED_ROWS) for metric in metrics]
        notes = [headline(result) + ".", *result.notes, f"Every point is in {csv_path}."]
        settings = {**sweep.settings, "seeds": len(sweep.seeds), "edition": journal.edition.number}
        facts = {"device": {"simulated": True}, "settings": settings, "warnings": faults}
        write_report(report, Outcome(f"Sweep {spec}", {}, grids, notes, lambda: [figure]), facts)
    return result


def headline(result: SweepResult) -> str:
    """Return a sweep's counts as a sentence."""
    return (
        f"Sweep of {result.task} on emulated chips: {result.points:,} points, "
        f"{result.resumed:,} from the journal, {result.failed:,} failed"
    )


def _destinations(
    sweep: Spec, out: PathLike | None, plot: PathLike | None, report: PathLike | None
) -> list[Path]:
    """Return the paths of the CSV, the plot, the journal and any report."""
    if out is not None and Path(out) == Path("-"):
        raise FileError("a sweep keeps a journal beside its CSV; give --out a file name, not -")
    table = check_writable(f"{sweep.inputs[0].stem}-results.csv" if out is None else out)
    picture = check_picture(table.with_suffix(".png") if plot is None else plot)
    paths = [table, picture, check_writable(f"{table}.journal")]
    paths += [] if report is None else [check_writable(report)]
    taken = [each.resolve() for each in sweep.inputs]
    for path in paths:
        if path.resolve() in taken:
            raise FileError(f"{path} is another of this sweep's files; choose another name")
        taken.append(path.resolve())
    return paths


def _write_table(path: Path, sweep: Spec, records: Mapping[int, Record]) -> None:
    measures = [*TASKS[sweep.task].metrics, *COUNTS]

    def row(number: int) -> list[Any]:
        record = records[number]
        given = sweep.values_at(number).values()
        return [
            *(json.dumps(each) if isinstance(each, list | bool) else each for each in given),
            "failed" if record.error else "ok",
            *map(record.values.get, measures),
            record.error,
            " | ".join(record.warnings),
        ]

    header = [*sweep.values_at(0), "status", *measures, "failure", "warnings"]
    write_csv(path, header, map(row, range(len(sweep))))


def _summary(sweep: Spec, records: Mapping[int, Record]) -> Iterator[dict[str, Any]]:
    seeds = len(sweep.seeds)
    for start in range(0, len(sweep), seeds):
        good = [records[n].values for n in range(start, start + seeds) if not records[n].error]
        found = {
            name: [value for each in good if (value := each.get(name)) is not None]
            for name in TASKS[sweep.task].metrics
        }
        values = sweep.values_at(start)
        yield {
            "values": {key: values[key] for key in sweep.grid},
            "seeds": len(good),
            "failed": seeds - len(good),
            "mean": {name: statistics.fmean(v) if v else None for name, v in found.items()},
            "std": {name: statistics.stdev(v) if v[1:] else None for name, v in found.items()},
        }
