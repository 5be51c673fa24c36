"""`hwlink classify`."""

from functools import partial
from typing import Any

import click
import numpy as np

from hwlink.algorithms.regression.api import classes_of
from hwlink.algorithms.regression.baselines import held_out
from hwlink.algorithms.regression.comparison import compare_classify
from hwlink.algorithms.regression.models import Classifier
from hwlink.algorithms.sketching.settings import SketchOptions
from hwlink.cli.common import Task, output_option, task_options
from hwlink.cli.sketch_options import ridge_option, sketch_options
from hwlink.cli.table_options import table_options
from hwlink.cli.tasks.fitting import METHOD_NAMES, fit_facts, model_notes, sketch_note
from hwlink.reports.outcome import Grid, Outcome
from hwlink.tables import LAST, TableOptions, read_table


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
@ridge_option
@output_option("--out", "FILE.npz", "Save the classifier, for hwlink predict.")
@sketch_options
@task_options
@table_options
def command(
    file: str,
    label: str | None,
    test_fraction: float,
    ridge: float,
    out: str | None,
    size: int | None,
    options: SketchOptions,
    task: Task,
    table_options: TableOptions,
) -> None:
    """Fit a linear classifier to the table FILE from a sketch, and score it on held-out rows."""
    table = read_table(file, table_options, target=LAST if label is None else label, labels=True)
    assert table.labels is not None
    classes, indices = classes_of(table.labels)
    is_test = held_out(indices, test_fraction, task.seed)
    truth, train_rows = table.labels[is_test], int(np.sum(~is_test))
    asked = {"seed": task.seed, "size": size, "ridge": ridge, **options}
    with task.connect() as chip:
        found = compare_classify(chip, table.values, table.labels, is_test, **asked)
    analog, predicted, accuracy = Classifier(classes, found.fit), found.predicted, found.scores
    analog.fit.notes.update(model_notes(task, chip, table.usage), accuracy=accuracy)
    saves = [partial(analog.save, out)] if out else []

    def figures() -> list[Any]:
        from hwlink.reports.regression import confusion_figure

        return [
            confusion_figure(classes, truth, {METHOD_NAMES[k]: v for k, v in predicted.items()})
        ]

    rows = [
        (METHOD_NAMES[key], accuracy[key], int(np.sum(each != truth)))
        for key, each in predicted.items()
    ]
    outcome = Outcome(
        f"Classification of {table.usage.source}",
        {
            "accuracy": accuracy,
            "classes": classes,
            "train_rows": train_rows,
            "test_rows": len(truth),
            **fit_facts(analog.fit, table.usage),
        },
        [Grid(f"On {len(truth):,} held-out rows", ("", "accuracy", "errors"), rows)],
        [
            f"Trained on {train_rows:,} rows in {len(classes)} classes. {sketch_note(analog.fit)}",
            *table.usage.lines(),
        ],
        figures,
    )
    task.finish(chip, outcome, ledger=analog.fit.ledger, saves=saves)
