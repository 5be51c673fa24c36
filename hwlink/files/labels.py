"""A table of labels, matched to samples by their ids and never by their order."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass

from hwlink.files.genotypes import Genotypes
from hwlink.tables import TableOptions
from hwlink.tables.reading import text_columns_and_notes
from hwlink.tables.usage import listed
from hwlink_base.atomic import PathLike
from hwlink_base.checks import suggestion
from hwlink_base.errors import FileError, warn

UNLABELLED = "(no label)"
_ID_NAMES = ("iid", "id", "sample", "sampleid", "individual", "individualid")
Columns = dict[str, list[str]]


@dataclass(frozen=True)
class Labels:
    """One label for each sample, and a line that says where they came from."""

    values: list[str]
    note: str


def read_labels(
    path: PathLike, genotypes: Genotypes, label: str | None, options: TableOptions
) -> Labels:
    """Return the column `label`, or else the last that is not the ids, in the samples' order."""
    samples = genotypes.samples
    columns, notes = text_columns_and_notes(path, options)
    # In a table of text alone, only the ids can tell that the first row is no header.
    if options.header is None and set(columns) & set(samples):
        columns, notes = text_columns_and_notes(path, dataclasses.replace(options, header=False))
    ids = _id_column(path, columns, set(samples))
    name = _label_column(path, columns, ids, label)
    theirs: Sequence[object] = columns[ids]
    ours: Sequence[object] = samples
    if len(set(samples)) < len(samples):
        ours = list(zip(genotypes.families, samples, strict=True))
        theirs = _with_families(path, columns, ids, set(ours))
    found: dict[object, str] = {}
    for key, value in zip(theirs, columns[name], strict=True):
        if value and found.setdefault(key, value) != value and key in ours:
            raise FileError(f"{path} labels {key!r} both {found[key]!r} and {value!r}; keep one")
    if absent := [sample for sample, key in zip(samples, ours, strict=True) if key not in found]:
        warn(f"{path} has no label for {len(absent):,} of the samples: {listed(absent)}")
    note = f"labels: {name} of {path}, matched by {ids} to {len(samples) - len(absent):,} samples"
    return Labels([found.get(key, UNLABELLED) for key in ours], "; ".join([note, *notes]))


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _id_column(path: PathLike, columns: Columns, samples: set[str]) -> str:
    matches = {name: len(samples.intersection(cells)) for name, cells in columns.items()}
    named = [name for name in columns if matches[name] and _plain(name) in _ID_NAMES]
    most = max(matches[name] for name in named or columns)
    best = [name for name in named or columns if matches[name] == most]
    # A column of small codes, such as 1 and 2 for sex, may match numbered samples by chance.
    is_varied = 2 * len(set(columns[best[0]])) > len(columns[best[0]])
    if not most or not (named or is_varied or most == len(samples)):
        raise FileError(
            f"no column of {path} holds the samples' ids, such as {min(samples)!r}; "
            "give it the second column of the .fam file"
        )
    if any(columns[name] != columns[best[0]] for name in best):
        raise FileError(
            f"the columns {listed(best)} of {path} all match the samples' ids; "
            "head the right one IID"
        )
    return best[0]


def _label_column(path: PathLike, columns: Columns, ids: str, label: str | None) -> str:
    names = list(columns)
    if label is None:
        if others := [
            name for name in names if columns[name] != columns[ids] and any(columns[name])
        ]:
            return others[-1]
        raise FileError(f"{path} has only ids; add a column of labels")
    numbered = [name for number, name in enumerate(names, 1) if label.lstrip("#") == str(number)]
    alike = [name for name in names if _plain(name) == _plain(label)]
    if chosen := ([label] if label in names else []) + alike + numbered:
        return chosen[0]
    raise FileError(f"{path} has no column {label!r}; {suggestion(label, names)}")


def _with_families(
    path: PathLike, columns: Columns, ids: str, known: set[object]
) -> Sequence[object]:
    """Return (family, id) for each row, for samples whose ids repeat from family to family."""
    pairs = [
        list(zip(cells, columns[ids], strict=True)) for n, cells in columns.items() if n != ids
    ]
    best = max(pairs, key=lambda each: len(known.intersection(each)), default=[])
    if not known.intersection(best):
        raise FileError(
            f"the .fam file repeats individual ids; give {path} a column of family ids too"
        )
    return best
