"""`hwlink lstsq`."""

import math
from functools import partial
from typing import Any

import click
import numpy as np

from hwlink.algorithms.regression.comparison import compare_lstsq
from hwlink.algorithms.sketching.settings import SketchOptions
from hwlink.cli.common import Task, output_option, task_options
from hwlink.cli.sketch_options import ridge_option, sketch_options
from hwlink.cli.table_options import table_options
from hwlink.cli.tasks.fitting import METHOD_NAMES, fit_facts, model_notes, sketch_note
from hwlink.reports.outcome import Grid, Outcome
from hwlink.tables import TableOptions, read_table
from hwlink_base.checks import Floats

MAX_SHOWN_COEFFICIENTS = 60


@click.command("lstsq")
@click.argument("file")
@click.option(
    "--target",
    metavar="COL",
    multiple=True,
    help="A column to fit. Repeatable. [default: the last]",
)
@click.option("--refine", is_flag=True, help="Go on to full double precision, on the host.")
@click.option("--intercept/--no-intercept", default=True, help="Fit a constant too. [default: yes]")
@ridge_option
@output_option("--out", "FILE.npz", "Save the regression, for hwlink predict.")
@sketch_options
@task_options
@table_options
def command(
    file: str,
    target: tuple[str, ...],
    refine: bool,
    intercept: bool,
    ridge: float,
    out: str | None,
    size: int | None,
    options: SketchOptions,
    task: Task,
    table_options: TableOptions,
) -> None:
    """Fit a least-squares regression to the table FILE, from a sketch."""
    table = read_table(file, table_options, target=target)
    assert table.targets is not None
    a, b = table.values, table.targets if len(table.target_names) > 1 else table.targets[:, 0]
    asked = {"size": size, "intercept": intercept, "ridge": ridge, "refine": refine, **options}
    with task.connect() as chip:
        found = compare_lstsq(chip, a, b, seed=task.seed, **asked)
    analog, solutions, fitted, residual = found.fit, found.solutions, found.predicted, found.scores
    analog.notes.update(model_notes(task, chip, table.usage))
    saves = [partial(analog.save, out)] if out else []

    rows = [
        (
            METHOD_NAMES[key],
            norm / math.sqrt(b.size),
            norm / residual["exact"] if residual["exact"] else None,
        )
        for key, norm in residual.items()
    ]
    grids = [
        _coefficients(name, index, table.names, solutions, digits=10 if refine else 5)
        for index, name in enumerate(table.target_names)
    ]
    grids.append(Grid("Residual", ("", "rms", "over the exact"), rows, digits=5))
    notes = [sketch_note(analog)]
    if refine:
        notes.append(f"Refined on the host, in {analog.iterations:,} iterations of LSQR.")
    elif residual["analog"] > 1.25 * residual["exact"]:
        notes.append("The residual is well above the exact one; --refine or --tolerance lowers it.")

    def figures() -> list[Any]:
        from hwlink.reports.regression import fit_figure

        assert table.targets is not None
        return [
            fit_figure(
                name,
                table.targets[:, index],
                {METHOD_NAMES[k]: v[:, index] for k, v in fitted.items()},
            )
            for index, name in enumerate(table.target_names[:8])
        ]

    data = {
        "coefficients": analog.x.T,
        "intercept": analog.intercept,
        "targets": table.target_names,
        "residual": residual,
        "baselines": {
            key: {"coefficients": x.T, "intercept": constant}
            for key, (x, constant) in solutions.items()
            if key != "analog"
        },
        "iterations": analog.iterations,
        **fit_facts(analog, table.usage),
    }
    title = f"Least squares on {table.usage.source}"
    outcome = Outcome(title, data, grids, [*notes, *table.usage.lines()], figures)
    task.finish(chip, outcome, ledger=analog.ledger, saves=saves)


def _coefficients(
    target: str,
    index: int,
    names: tuple[str, ...],
    solutions: dict[str, tuple[Floats, Any]],
    digits: int,
) -> Grid:
    columns = [
        [np.ravel(constant)[index], *x.reshape(len(x), -1)[:, index]]
        for x, constant in solutions.values()
    ]
    rows = list(zip(["(intercept)", *names], *columns, strict=True))
    title = f"Coefficients for {target}"
    if len(names) > MAX_SHOWN_COEFFICIENTS:
        title += f" (the first {MAX_SHOWN_COEFFICIENTS} of {len(names):,}; --json has all)"
    return Grid(title, ("", *METHOD_NAMES.values()), rows[: MAX_SHOWN_COEFFICIENTS + 1], digits)
