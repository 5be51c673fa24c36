"""`hwlink classify`."""

from functools import partial
from typing import Any

import click
import numpy as np

from hwlink.algorithms.regression.baselines import held_out
from hwlink.algorithms.regression.comparison import compare_classify
from hwlink.algorithms.regression.fitting import Recipe
from hwlink.algorithms.regression.labels import classes_of
from hwlink.algorithms.regression.models import Classifier
from hwlink.algorithms.regression.one_pass import OnePass
from hwlink.algorithms.sketching.settings import SketchOptions
from hwlink.cli.common import Task, output_option, task_options
from hwlink.cli.sketch_options import sketch_options
from hwlink.cli.table_options import table_options
from hwlink.cli.tasks import fitting
from hwlink.reports.fit_tables import coefficient_grids, error_notes
from hwlink.reports.outcome import Grid, Outcome
from hwlink.tables import LAST, TableOptions, open_table
from hwlink.tables.usage import listed

MAX_SHOWN_CLASSES = 12


@click.command("classify")
@click.argument("file")
@click.option("--label", metavar="COL", help="The column of classes. [default: the last]")
@click.option(
    "--test-fraction",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.25,
    metavar="X",
    help="The share of each class to hold out, at random. [default: 0.25]",
)
@fitting.fit_options
@output_option("--out", "FILE.npz", "Save the classifier, for hwlink predict.")
@sketch_options
@task_options
@table_options
def command(
    file: str,
    label: str | None,
    test_fraction: float,
    ridge: float,
    refine: bool,
    decorrelate: bool | None,
    one_pass: bool,
    out: str | None,
    size: int | None,
    options: SketchOptions,
    task: Task,
    table_options: TableOptions,
) -> None:
    """Fit a linear classifier to the table FILE from a sketch, and score it on held-out rows."""
    fitting.refuse_both(refine, one_pass)
    recipe = Recipe.of(
        seed=task.seed,
        size=size,
        intercept=True,
        ridge=ridge,
        refine=refine,
        decorrelate=decorrelate,
        **options,
    )
    target = LAST if label is None else label
    with open_table(file, table_options, target=target, labels=True) as stream:
        names = stream.names
        if one_pass:
            with task.connect() as chip:
                run = OnePass(chip, len(names), recipe, names)
                found, wild = (
                    run.classify(fitting.parts_of(stream), test_fraction),
                    run.wild_numbers,
                )
        else:
            table = stream.read()
            assert table.labels is not None
            is_test = held_out(classes_of(table.labels)[1], test_fraction, task.seed)
            with task.connect() as chip:
                found = compare_classify(chip, table.values, table.labels, is_test, recipe, names)
            wild = table.row_numbers[~is_test][list(found.fit.wild_rows)].tolist()
    usage, fit, classes, truth = stream.usage, found.fit, found.classes, found.truth
    assert classes is not None
    fit = fitting.with_notes(fit, task, chip, usage)
    fit.notes["accuracy"] = found.scores
    methods = fitting.method_names(chip)

    def figures() -> list[Any]:
        from hwlink.reports.regression import confusion_figure

        return [
            confusion_figure(classes, truth, {methods[k]: v for k, v in found.predicted.items()})
        ]

    rows = [
        (methods[key], found.scores[key], int(np.sum(each != truth)))
        for key, each in found.predicted.items()
    ]
    grids = [Grid(f"On {len(truth):,} held-out rows", ("", "accuracy", "errors"), rows)]
    scored = [f"the score of {name}" for name in classes[1 if len(classes) == 2 else 0 :]]
    if len(scored) == 1 or task.report:
        grids += coefficient_grids(found, scored[:MAX_SHOWN_CLASSES], usage.features, methods)
    notes = [
        f"Trained on {found.train_rows:,} rows in {len(classes)} classes: "
        f"{listed([str(name) for name in classes])}.",
        *fitting.fit_notes(fit, wild),
        *error_notes(fit, is_shown=len(grids) > 1),
    ]
    if one_pass:
        notes.append("The array sketched the features, and the host added up the classes' columns.")
    data = {
        "accuracy": found.scores,
        "classes": classes,
        "train_rows": found.train_rows,
        "test_rows": len(truth),
        **fitting.fit_facts(fit, usage, wild),
    }
    title = f"Classification of {usage.source}"
    outcome = Outcome(title, data, grids, [*notes, *usage.lines()], figures)
    saves = [partial(Classifier(classes, fit).save, out)] if out else []
    task.finish(chip, outcome, ledger=fit.ledger, saves=saves)
