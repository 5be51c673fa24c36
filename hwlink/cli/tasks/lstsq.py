"""`hwlink lstsq`."""

import math
from functools import partial
from typing import Any

import click

from hwlink.algorithms.regression.comparison import compare_lstsq
from hwlink.algorithms.regression.fitting import Recipe
from hwlink.algorithms.regression.one_pass import OnePass
from hwlink.algorithms.sketching.settings import SketchOptions
from hwlink.cli.common import Task, output_option, task_options
from hwlink.cli.sketch_options import sketch_options
from hwlink.cli.table_options import table_options
from hwlink.cli.tasks import fitting
from hwlink.reports.fit_tables import coefficient_grids, error_notes
from hwlink.reports.outcome import Grid, Outcome
from hwlink.tables import TableOptions, open_table


@click.command("lstsq")
@click.argument("file")
@click.option(
    "--target",
    metavar="COL",
    multiple=True,
    help="A column to fit. Repeatable. [default: the last]",
)
@click.option("--intercept/--no-intercept", default=True, help="Fit a constant too. [default: yes]")
@fitting.fit_options
@output_option("--out", "FILE.npz", "Save the regression, for hwlink predict.")
@sketch_options
@task_options
@table_options
def command(
    file: str,
    target: tuple[str, ...],
    refine: bool,
    decorrelate: bool | None,
    intercept: bool,
    ridge: float,
    one_pass: bool,
    out: str | None,
    size: int | None,
    options: SketchOptions,
    task: Task,
    table_options: TableOptions,
) -> None:
    """Fit a least-squares regression to the table FILE, from a sketch."""
    fitting.refuse_both(refine, one_pass)
    recipe = Recipe.of(
        seed=task.seed,
        size=size,
        intercept=intercept,
        ridge=ridge,
        refine=refine,
        decorrelate=decorrelate,
        **options,
    )
    with open_table(file, table_options, target=target) as stream:
        names = stream.names
        targets = stream.target_names
        if one_pass:
            with task.connect() as chip:
                run = OnePass(chip, len(names), recipe, names)
                found, wild = run.lstsq(fitting.parts_of(stream), len(targets)), run.wild_numbers
        else:
            table = stream.read()
            assert table.targets is not None
            b = table.targets if targets[1:] else table.targets[:, 0]
            with task.connect() as chip:
                found = compare_lstsq(chip, table.values, b, recipe, names)
            wild = table.row_numbers[list(found.fit.wild_rows)].tolist()
    usage, fit, residual = stream.usage, found.fit, found.scores
    fit = fitting.with_notes(fit, task, chip, usage)
    methods = fitting.method_names(chip)

    root_count, best = math.sqrt(found.train_rows * len(targets)), residual["exact"]
    rows = [(methods[k], v / root_count, v / best if best else None) for k, v in residual.items()]
    grids = coefficient_grids(found, targets, usage.features, methods)
    grids.append(Grid("Residual", ("", "rms", "over the exact"), rows, digits=5))
    notes = [*fitting.fit_notes(fit, wild), *error_notes(fit, is_shown=True)]
    if not refine and residual["analog"] > 1.25 * best:
        notes.append("The residual is well above the exact one; --refine or --tolerance lowers it.")

    def figures() -> list[Any]:
        from hwlink.reports.regression import fit_figure

        return [
            fit_figure(
                name,
                found.truth[:, index],
                {methods[k]: v[:, index] for k, v in found.predicted.items()},
                found.train_rows,
            )
            for index, name in enumerate(targets[:8])
        ]

    data = {
        "targets": targets,
        "residual": residual,
        "baselines": {
            key: {"coefficients": x.T, "intercept": constant}
            for key, (x, constant) in found.solutions.items()
            if key != "analog"
        },
        **fitting.fit_facts(fit, usage, wild),
    }
    title = f"Least squares on {usage.source}"
    outcome = Outcome(title, data, grids, [*notes, *usage.lines()], figures)
    task.finish(chip, outcome, ledger=fit.ledger, saves=[partial(fit.save, out)] if out else [])
