"""`hwlink sketch`."""

import dataclasses
import hashlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from hwlink.algorithms.regression.baselines import sketch_errors
from hwlink.algorithms.sketching.embedding import default_size
from hwlink.algorithms.sketching.settings import SketchOptions
from hwlink.algorithms.sketching.sketcher import Sketcher, feed
from hwlink.cli.common import Task, output_option, task_options
from hwlink.cli.sketch_options import sketch_options
from hwlink.cli.table_options import table_options
from hwlink.cli.tasks.sweep import scheduler_option, workers_option
from hwlink.connection import connect
from hwlink.reports.outcome import Grid, Outcome
from hwlink.tables import TableOptions, open_table
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError

_LABELS = {
    "rows": "rows of\nthe table",
    "size": "rows of\nthe sketch",
    "columns": "columns",
    "error_estimate": "estimated\nrelative error",
    "centred_error_estimate": "the same, in a\ncentred column",
    "error_against_digital": "error against digital",
}


@click.command("sketch")
@click.argument("file")
@output_option("--out", "FILE.npz", "Save the sketch; its array 'sketch' is about S @ A.")
@output_option("--checkpoint", "FILE", "Save progress here. Run the same command again to resume.")
@workers_option
@scheduler_option
@sketch_options
@task_options
@table_options
def command(
    file: str,
    out: str | None,
    checkpoint: str | None,
    workers: int | None,
    scheduler: str | None,
    size: int | None,
    options: SketchOptions,
    task: Task,
    table_options: TableOptions,
) -> None:
    """Sketch the table FILE in one pass, in memory that does not grow with its rows.

    With --workers or --scheduler, shards of it are sketched on emulators in parallel, and merged.
    With --report, the digital sketch is formed too, for the true error.
    """
    is_sharded = workers is not None or scheduler is not None
    if is_sharded and (checkpoint or task.record):
        raise InputError("shards run on several emulators at once; omit --checkpoint and --record")
    with open_table(file, table_options) as table:
        size = default_size(len(table.names)) if size is None else size
        blocks: Iterable[Floats] = table
        digital = None
        if task.report:
            band, distribution = options.get("band"), options["distribution"]
            digital = Sketcher(
                connect("digital://"), size, task.seed, band=band, distribution=distribution
            )
            blocks = digital.alongside(table)
        if is_sharded:
            from hwlink.sweep import sketch_in_shards

            sketch = sketch_in_shards(
                blocks,
                size,
                device=task.device,
                seed=task.seed,
                calibration=task.calibration,
                workers=workers,
                scheduler=scheduler,
                **options,
            )
        with task.connect() as chip:
            if not is_sharded:
                sketcher = Sketcher(chip, size, task.seed, **options)
                if checkpoint:
                    sketcher.keep_checkpoint(checkpoint, _digest(file))
                sketch = feed(sketcher, blocks, None)
    usage = table.usage
    if usage.has_header:
        sketch = dataclasses.replace(sketch, column_names=table.names)
    facts = {
        "rows": sketch.rows,
        "size": size,
        "columns": len(table.names),
        "error_estimate": sketch.error_estimate,
        "centred_error_estimate": sketch.centred_error_estimate,
    }
    if digital:
        facts["error_against_digital"] = np.nan_to_num(sketch_errors(sketch, digital.finish())[0])
    data = {**facts, "settings": sketch.settings, "table": usage.as_dict()}
    data["resumed_rows"], notes = sketch.resumed_rows, usage.lines()
    if sketch.resumed_rows:
        notes.insert(0, f"Resumed from {checkpoint}, which held {sketch.resumed_rows:,} rows.")
    saves = []
    if out:
        kept = {"run": task.provenance(chip), "table": usage.as_dict()}
        saves.append(partial(sketch.save, out, notes=kept))
    else:
        data["sketch"] = sketch.matrix
        notes.append("The sketch was not saved; --out saves it, and --json prints it.")

    def figures() -> list[Any]:
        from hwlink.reports.regression import sketch_figure

        return [sketch_figure(sketch, table.names)]

    grid = Grid("Sketch", [_LABELS[key] for key in facts], [list(facts.values())])
    outcome = Outcome(f"Sketch of {usage.source}", data, [grid], notes, figures)
    task.finish(chip, outcome, ledger=sketch.ledger, saves=saves)


def _digest(file: str) -> str | None:
    """Name a file's content. A pipe can be read only once, so it has no name."""
    if file == "-" or not Path(file).is_file():
        return None
    with Path(file).open("rb") as content:
        return f"file:{hashlib.file_digest(content, 'sha256').hexdigest()}"
