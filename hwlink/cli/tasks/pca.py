"""`hwlink pca`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import click

from hwlink.algorithms.pca.centring import Centred, Scale
from hwlink.algorithms.pca.exact import PcaComparison, compare
from hwlink.algorithms.pca.one_pass import compare_one_pass
from hwlink.algorithms.pca.result import PrincipalComponents
from hwlink.algorithms.pca.subspace import PLAIN_PASSES, SHIFTED_PASSES, STEEP_PASSES, PcaSettings
from hwlink.cli.common import Task, output_option, task_options
from hwlink.cli.sketch_options import band_option
from hwlink.cli.table_options import table_options
from hwlink.crossbar import Crossbar
from hwlink.files.genotypes import read_genotypes
from hwlink.files.labels import read_labels
from hwlink.reports import pca as shown
from hwlink.reports.outcome import Outcome, check_picture
from hwlink.tables import TableOptions, open_table, read_table
from hwlink_base.errors import InputError

DEFAULT_K = 5

k_option = click.option(
    "-k",
    type=int,
    metavar="K",
    help=f"How many components. [default: {DEFAULT_K}, or all there are]",
)
size_option = click.option(
    "--size", type=int, metavar="N", help="Vectors that are iterated. [default: K + max(K, 10)]"
)
passes_option = click.option(
    "--passes",
    type=int,
    metavar="N",
    help="Products with A A^T; more help if the spectrum is flat. "
    f"[default: {SHIFTED_PASSES}, or {STEEP_PASSES} if it is steep]",
)


@dataclass(frozen=True)
class _Source:
    """What is known of the data, apart from their values."""

    name: str
    columns: Sequence[str]
    lines: list[str]
    facts: dict[str, Any]  # for --json and for the saved result
    saved: dict[str, Any]  # for the saved result alone: which row is which
    labels: Sequence[str] | None = None


@click.command("pca")
@click.argument("file")
@k_option
@output_option("--out", "FILE.npz", "Save components, scores, singular_values and mean.")
@output_option("--plot", "FILE.png", "Plot the scores, coloured by any labels.")
@click.option("--scale", is_flag=True, help="Divide each column by its standard deviation.")
@click.option("--scale-alleles", is_flag=True, help="Divide each SNP by sqrt(2 p (1 - p)).")
@click.option("--labels", "label_file", metavar="FILE", help="For a .bed: sample ids and labels.")
@click.option("--label", metavar="COL", help="The column of labels, in the table or in --labels.")
@size_option
@passes_option
@click.option("--qr/--no-qr", default=True, help="--no-qr is the algorithm as the paper prints it.")
@click.option(
    "--tolerance",
    type=float,
    metavar="X",
    help="The relative error of the array's products, such as 0.02; it costs chip time.",
)
@click.option(
    "--one-pass",
    is_flag=True,
    help="Stream a table of any length through a sketch of --size rows. There are no scores.",
)
@band_option
@task_options
@table_options
def command(
    file: str,
    k: int | None,
    out: str | None,
    plot: str | None,
    scale: bool,
    scale_alleles: bool,
    label_file: str | None,
    label: str | None,
    size: int | None,
    passes: int | None,
    qr: bool,
    tolerance: float | None,
    one_pass: bool,
    band: int | Literal["auto"] | None,
    task: Task,
    table_options: TableOptions,
) -> None:
    """Find the principal components of FILE: a table, or genotypes in a PLINK .bed."""
    is_bed = Path(file).suffix.lower() == ".bed"
    if scale and scale_alleles:
        raise InputError("--scale and --scale-alleles are two scalings; choose one")
    if not is_bed and (scale_alleles or label_file):
        raise InputError(
            "--scale-alleles and --labels are for a .bed file; for a table use --scale and --label"
        )
    iterates = passes not in (None, PLAIN_PASSES) or not qr or tolerance is not None
    if one_pass and (is_bed or scale or plot or label or iterates):
        raise InputError(
            "--one-pass streams a table once and has no scores; "
            "it takes no .bed, --scale, --plot, --label, --passes, --no-qr or --tolerance"
        )
    if band != "auto" and not one_pass:
        raise InputError("--band is for the sketch of --one-pass; give that too, or omit --band")
    if plot:
        check_picture(plot)
    if one_pass:
        with open_table(file, table_options) as stream, task.connect() as chip:
            k = chosen_k(k, len(stream.names))
            if band == "auto":
                band = chip.edition.default("band", chip.live_rows())
            comparison = compare_one_pass(chip, stream, len(stream.names), k, size, task.seed, band)
        usage = stream.usage
        if usage.has_header:
            results = comparison.results
            results["analog"] = replace(results["analog"], column_names=stream.names)
        source = _Source(usage.source, stream.names, usage.lines(), {"table": usage.as_dict()}, {})
    else:
        if is_bed:
            centred, source = _genotypes(
                file, scale, scale_alleles, label_file, label, table_options
            )
        else:
            centred, source = _table(file, scale, label, table_options)
        k = chosen_k(k, centred.shape[0] - 1, centred.shape[1])
        settings = PcaSettings.checked(centred.shape, k, task.seed, size, passes, qr, tolerance)
        with task.connect() as chip:
            comparison = compare(chip, centred, settings)
    _finish(task, chip, comparison, source, out, plot)


def chosen_k(given: int | None, *most: int) -> int:
    """Return the -k that was given, or else the default within these bounds."""
    return max(min(DEFAULT_K, *most), 1) if given is None else given


def _table(
    file: str, scale: bool, label: str | None, options: TableOptions
) -> tuple[Centred, _Source]:
    table = read_table(file, options, target=label, labels=label is not None)
    usage = table.usage
    saved = {"row_numbers": table.row_numbers.tolist()} if usage.rows_left_out else {}
    labels = None if table.labels is None else table.labels.tolist()
    facts = {"table": usage.as_dict()}
    source = _Source(usage.source, table.names, usage.lines(), facts, saved, labels)
    centred = Centred.of(table.values, scale)
    centred.names = table.names if usage.has_header else None
    return centred, source


def _genotypes(
    file: str,
    scale: Scale,
    scale_alleles: bool,
    label_file: str | None,
    label: str | None,
    options: TableOptions,
) -> tuple[Centred, _Source]:
    if options.ignore or options.keep or options.missing:
        raise InputError("--ignore, --keep and --missing are for tables; filter a .bed with PLINK")
    if label and not label_file:
        raise InputError("for a .bed, --label names a column of --labels FILE; give that too")
    genotypes = read_genotypes(file)
    samples, snps = genotypes.values.shape
    missing = genotypes.missing_calls
    lines = [
        f"{file}: used all {samples:,} samples and {snps:,} SNPs; {missing:,} missing calls "
        f"({missing / (samples * snps):.2%}) were given their SNP's mean"
    ]
    labels = read_labels(label_file, genotypes, label, options) if label_file else None
    source = _Source(
        file,
        genotypes.snps,
        [*lines, labels.note] if labels else lines,
        {"genotypes": {"source": file, "samples": samples, "snps": snps, "missing_calls": missing}},
        {"samples": genotypes.samples, "families": genotypes.families},
        labels.values if labels else None,
    )
    return Centred.of(genotypes.values, genotypes.allele_scale if scale_alleles else scale), source


def note_passes(found: PrincipalComponents) -> None:
    """Put the passes that ran among the command's options, where they may have been left open."""
    click.get_current_context().params["passes"] = found.settings.get("passes", PLAIN_PASSES)


def _finish(
    task: Task,
    chip: Crossbar,
    comparison: PcaComparison,
    source: _Source,
    out: str | None,
    plot: str | None,
) -> None:
    analog = comparison.results["analog"]
    note_passes(analog)
    data = {**shown.comparison_data(comparison), **source.facts}
    notes = [*shown.method_notes(analog), *source.lines]
    saves = []
    if out:
        kept = {"run": task.provenance(chip), **source.facts, **source.saved}
        saves.append(partial(analog.save, out, notes=kept))
    else:
        data |= {"components": analog.components, "mean": analog.mean, "scale": analog.scale}
        notes.append("The components were not saved; --out saves them, and --json prints them.")
    if plot:
        from hwlink.reports.plotting import save_figure

        saves.append(partial(save_figure, shown.scores_figure(comparison, source.labels), plot))

    def figures() -> list[Any]:
        scores = [shown.scores_figure(comparison, source.labels)] if len(analog.scores) else []
        loadings = shown.loadings_figure(analog, source.columns)
        return [*scores, shown.spectrum_figure(comparison), loadings]

    title = f"Principal components of {source.name}"
    outcome = Outcome(title, data, shown.comparison_grids(comparison), notes, figures)
    task.finish(chip, outcome, saves=saves)
