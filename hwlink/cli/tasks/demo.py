"""`hwlink demo`."""

from collections.abc import Sequence
from typing import Any

import click
import numpy as np

from firmware_protocol.pulses import SLOT_COUNTS
from hwlink import paper
from hwlink.cli.common import Task, output_option, task_options
from hwlink.cli.terminal import jsonable
from hwlink.reports.outcome import Grid, Outcome, device_label
from hwlink.tables import write_csv
from hwlink_base.errors import InputError
from hwlink_base.streams import MAX_SEED


@click.command("demo")
@click.option(
    "--trials",
    type=click.IntRange(1, 1000),
    default=1,
    metavar="N",
    help="Average over N seeds. [default: 1]",
)
@output_option("--out", "FILE.csv", "Save the table.")
@task_options
def command(task: Task, trials: int, out: str | None) -> None:
    """Run the paper's experiment: 8192 points, a 76x76 sketch, 19 replicas, 15, 31 and 63 slots."""
    seeds = [(task.seed + offset) % (MAX_SEED + 1) for offset in range(trials)]
    with task.connect() as chip:
        if min(chip.shape) < (side := paper.SKETCH_SIZE):
            raise InputError(
                f"the paper's experiment needs {side}x{side} cells, and this array has "
                f"{chip.shape[0]}x{chip.shape[1]}; use a larger one, or try hwlink classify"
            )
        runs = paper.run_experiment(chip, seeds)
    outcome = _outcome(runs, trials, device_label(chip.describe()).removesuffix(" device"))
    if out:
        grid = outcome.grids[0]
        write_csv(out, [" ".join(name.split()) for name in grid.header], jsonable(grid.rows))
    task.finish(chip, outcome)


def _mean(trials: Sequence[paper.Trial], key: str) -> float:
    return float(np.mean([getattr(trial, key) for trial in trials]))


def _outcome(runs: dict[tuple[int, str], list[paper.Trial]], trials: int, kind: str) -> Outcome:
    results: list[dict[str, Any]] = []
    rows: list[tuple[Any, ...]] = []
    for slots in SLOT_COUNTS:
        measured = {
            name: {
                k: _mean(runs[slots, name], k)
                for k in ("accuracy", "sketch_error", "products_per_row")
            }
            for name in paper.RECIPES
        }
        printed = paper.PRINTED_CHIP_ACCURACY[slots]
        results.append({"slots": slots, "printed_accuracy": printed, **measured})
        figures = [each[key] for each in measured.values() for key in ("accuracy", "sketch_error")]
        # The rounding errors of digital:// show as 0.
        rows.append((f"{kind}, {slots} slots", printed, *(round(each, 12) for each in figures)))
    first = runs[SLOT_COUNTS[0], "default"]
    digital, exact = _mean(first, "digital_accuracy"), _mean(first, "exact_accuracy")
    rows.append(("digital sketch", paper.PRINTED_DIGITAL_ACCURACY, digital, 0.0, digital, 0.0))
    rows.append(("exact", paper.PRINTED_EXACT_ACCURACY, exact, None, exact, None))
    header = (
        "",
        "printed in\nthe paper:\naccuracy",
        "paper's\nrecipe:\naccuracy",
        "paper's\nrecipe:\nerror",
        "hwlink's\ndefault:\naccuracy",
        "hwlink's\ndefault:\nerror",
    )

    def figures_of_runs() -> list[Any]:
        from hwlink.reports.paper import experiment_figure

        return [experiment_figure(runs)]

    data = {
        "trials": trials,
        "results": results,
        "digital_sketch": {"accuracy": digital, "printed_accuracy": paper.PRINTED_DIGITAL_ACCURACY},
        "exact": {"accuracy": exact, "printed_accuracy": paper.PRINTED_EXACT_ACCURACY},
    }
    seeds = f"mean of {trials} seeds" if trials > 1 else "one seed"
    notes = [
        "The error is |Z - SA| / |SA|, for the device's sketch Z and the true one SA. Judge by "
        "it: a sketch that is mostly error can still classify these points well.",
        "The paper's recipe sums all the rows on the array at once. hwlink's default reads and "
        "resets the array after each short block of rows. Slots are the length of a pulse train.",
        "The paper's own figures for 15, 31 and 63 slots were measured on its chip.",
    ]
    if trials == 1:
        notes.append(
            "This run's figures are one seed's, and accuracy moves by a few points from seed to "
            "seed. For a mean, add --trials 10."
        )
    return Outcome(
        "The paper's experiment",
        data,
        [Grid(f"Accuracy on 4096 held-out points, and sketch error ({seeds})", header, rows)],
        notes,
        figures_of_runs,
    )
