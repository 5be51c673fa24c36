"""`hwlink classify`."""

from functools import partial
from typing import Any

import click
import numpy as np

from hwlink.algorithms.regression.api import class_targets, classes_of, classify
from hwlink.algorithms.regression.baselines import baseline_url, exact_lstsq, held_out
from hwlink.algorithms.regression.models import winners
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
    train, test, truth = table.values[~is_test], table.values[is_test], table.labels[is_test]

    with task.connect() as chip:
        analog, digital = (
            classify(
                train,
                table.labels[~is_test],
                device=device,
                seed=task.seed,
                size=size,
                ridge=ridge,
                **options,
            )
            for device in (chip, baseline_url(chip))
        )
    x, intercept = exact_lstsq(train, class_targets(indices[~is_test], len(classes)), True, ridge)
    predicted = {
        "analog": analog.predict(test),
        "digital_sketch": digital.predict(test),
        "exact": winners(test @ x + intercept, classes),
    }
    accuracy = {key: float(np.mean(each == truth)) for key, each in predicted.items()}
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
            "train_rows": len(train),
            "test_rows": len(test),
            **fit_facts(analog.fit, table.usage),
        },
        [Grid(f"On {len(test):,} held-out rows", ("", "accuracy", "errors"), rows)],
        [
            f"Trained on {len(train):,} rows in {len(classes)} classes. {sketch_note(analog.fit)}",
            *table.usage.lines(),
        ],
        figures,
    )
    task.finish(chip, outcome, ledger=analog.fit.ledger, saves=saves)
