"""What `classify` and `lstsq` both take, say and save of a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import click

from hwlink.algorithms.regression.models import Fit
from hwlink.algorithms.regression.one_pass import Part
from hwlink.algorithms.regression.solve import NO_NOISE
from hwlink.cli.common import Command, Task
from hwlink.crossbar import Crossbar
from hwlink.reports.outcome import device_label
from hwlink.tables import TableStream, Usage
from hwlink.tables.usage import counted, listed


def fit_options(command: Command) -> Command:
    """Add --ridge, --no-decorrelate, --refine and --one-pass."""
    for flag in (
        click.option("--one-pass", is_flag=True, help="Stream a table of any length, or a pipe."),
        click.option("--refine", is_flag=True, help="Go on to full double precision, on the host."),
        click.option(
            "--decorrelate/--no-decorrelate",
            default=None,
            help="Sketch what related columns leave, and a close fit's residual. [default: yes]",
        ),
        click.option(
            "--ridge",
            type=float,
            default=0.0,
            metavar="X",
            help="Add X |coefficients|^2 to the loss.",
        ),
    ):
        command = flag(command)
    return command


def refuse_both(refine: bool, one_pass: bool) -> None:
    """Stop before a stream is touched."""
    if refine and one_pass:
        raise click.UsageError("--refine passes over the rows many times; omit it or --one-pass.")


def parts_of(stream: TableStream) -> Iterator[Part]:
    """Yield the blocks of a table that has targets or labels."""
    for table in stream.tables():
        targets = table.labels if table.targets is None else table.targets
        assert targets is not None
        yield table.values, targets, table.row_numbers


def method_names(chip: Crossbar) -> dict[str, str]:
    """Return what people read in place of a comparison's keys."""
    first = device_label(chip.describe())
    return {"analog": first, "digital_sketch": "digital sketch", "exact": "exact"}


def fit_facts(fit: Fit, usage: Usage, wild_numbers: Sequence[int]) -> dict[str, Any]:
    """Return the entries that both commands' JSON has."""
    assert fit.coefficient_errors is not None
    return {
        "features": usage.features,
        "coefficients": fit.x.T,
        "intercept": fit.intercept,
        "coefficient_errors": fit.coefficient_errors.T,
        "intercept_error": fit.intercept_error,
        "rank": fit.rank,
        "wild_rows": sorted(wild_numbers),
        "iterations": fit.iterations,
        "centred_error_estimate": fit.centred_error_estimate,
        "settings": fit.settings,
        "table": usage.as_dict(),
    }


def fit_notes(fit: Fit, wild_numbers: Sequence[int]) -> list[str]:
    """Return a few sentences on how a fit was made."""
    size, error = fit.settings["size"], fit.centred_error_estimate
    note = f"The sketch has {size:,} rows"
    if (band := fit.settings["band"]) and band < size:
        note += f" in bands of {band:,}"
    if error > NO_NOISE:
        note += f" and an error of about {error:.2g} in each centred column"
    if fit.rank < len(fit.x):
        note += f"; it resolves {fit.rank} of the {len(fit.x)} features' directions"
    notes = [note + "."]
    if passes := fit.settings["residual_passes"]:
        notes.append(
            f"The fit is close, so the array also sketched its residual, {counted(passes, 'time')}."
        )
    if wild_numbers:
        notes.append(
            f"The host added {counted(len(wild_numbers), 'wild row')} to it exactly, in place of "
            f"the array: {listed([str(each) for each in sorted(wild_numbers)])}."
        )
    if fit.settings["refine"]:
        notes.append(f"Refined on the host, in {fit.iterations:,} iterations of LSQR.")
    return notes


def with_notes(fit: Fit, task: Task, chip: Crossbar, usage: Usage) -> Fit:
    """Add what a saved model needs to be repeated, and to find its columns in a new table."""
    notes = {"run": task.provenance(chip), "table": usage.as_dict()}
    return replace(fit, notes=notes, feature_names=usage.features if usage.has_header else None)
