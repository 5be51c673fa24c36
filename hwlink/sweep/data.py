"""A sweep's data: a table, or seeded synthetic rows."""

import dataclasses
import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.regression.baselines import held_out
from hwlink.algorithms.regression.labels import MAX_CLASSES, classes_of
from hwlink.tables import LAST, TableOptions, read_table
from hwlink_base.checks import Floats, real_number, suggestion, whole_number
from hwlink_base.errors import InputError
from hwlink_base.limits import MAX_COLUMNS, MAX_MATRIX_ENTRIES
from hwlink_base.streams import MAX_SEED, Stream

_TABLE_OPTIONS = [each.name for each in dataclasses.fields(TableOptions)]
_TABLE_KEYS = {"classify": ["label", "test_fraction", "seed"], "lstsq": ["target"]}
_SYNTHETIC_KEYS = {
    "classify": ["noise", "classes", "test_fraction"],
    "lstsq": ["noise"],
    "pca": ["noise", "rank"],
}
# What each key of a table may hold; TableOptions checks the values.
_KINDS: dict[str, Any] = {
    **dict.fromkeys(["file", "missing", "delimiter", "decimal", "encoding"], str),
    **dict.fromkeys(["label", "sheet"], str | int),
    **dict.fromkeys(["target", "ignore", "keep"], str | int | list),
    "variable": str | list,
    "header": bool,
}


@dataclass(frozen=True, eq=False)
class Data:
    """Rows x features, with numeric targets, or with class numbers and the rows held out."""

    values: Floats
    targets: NDArray[Any] | None = None
    is_test: NDArray[np.bool_] | None = None
    notes: tuple[str, ...] = ()
    file: Path | None = None

    def digest(self) -> str:
        """Return a fingerprint of what was read from a file, however it was saved."""
        digest = hashlib.sha256()
        for array in (self.values, self.targets):
            if self.file and array is not None:
                digest.update(repr(array.shape).encode())
                digest.update(np.ascontiguousarray(array, "<f8").data)
        return digest.hexdigest()


def check_keys(table: Mapping[str, Any], known: Collection[str], where: str) -> None:
    """Refuse a key that has no meaning here."""
    for key in table:
        if key not in known:
            raise InputError(f"{key!r} is not a key {where}; {suggestion(key, known)}")


def load_data(task: str, keys: Mapping[str, Any], folder: Path) -> Data:
    """Return the data that a spec's [data] describes. `folder` is the spec's."""
    if "file" in keys:
        known = ["file", *_TABLE_KEYS.get(task, ()), *_TABLE_OPTIONS]
        check_keys(keys, known, f"of [data] for {task} on a file")
        data = _table(task, keys, folder)
    else:
        known = ["file", "rows", "columns", "seed", *_SYNTHETIC_KEYS.get(task, ())]
        check_keys(keys, known, f"of [data] for {task} without a file")
        data = _synthetic(task, keys)
    if task != "classify":
        return data
    assert data.targets is not None
    _, indices = classes_of(data.targets)
    fraction = real_number(keys.get("test_fraction", 0.25), "test_fraction", 0.001, 0.999)
    is_test = held_out(indices, fraction, keys.get("seed", 0))
    return dataclasses.replace(data, targets=indices, is_test=is_test)


def _table(task: str, keys: Mapping[str, Any], folder: Path) -> Data:
    for key, value in keys.items():
        parts = value if isinstance(value, list) else []
        is_sound = isinstance(value, _KINDS.get(key, object)) and all(
            isinstance(part, str if key == "variable" else str | int) for part in parts
        )
        if not is_sound or (isinstance(value, bool) and key != "header"):
            raise InputError(f"{key} in [data] cannot be {value!r}; see docs/sweeps.md")
    path = beside(folder, keys["file"])
    options = TableOptions(**{key: keys[key] for key in _TABLE_OPTIONS if key in keys})
    target = keys.get("label", keys.get("target", LAST)) if task in _TABLE_KEYS else None
    table = read_table(path, options, target=target, labels=task == "classify")
    targets = table.labels if task == "classify" else table.targets
    return Data(table.values, targets, notes=tuple(table.usage.lines()), file=path)


def beside(folder: Path, name: str) -> Path:
    """Return the file that a spec in `folder` names."""
    return (folder / Path(name).expanduser()).absolute()


def _synthetic(task: str, keys: Mapping[str, Any]) -> Data:
    # With few columns or little noise, PCA is exact on any chip.
    keys = ({"columns": 100, "noise": 3} if task == "pca" else {"columns": 20, "noise": 0.1}) | {
        **keys
    }
    columns = whole_number(keys["columns"], "columns", 1, MAX_COLUMNS)
    rows = whole_number(keys.get("rows", 2000), "rows", 2, MAX_MATRIX_ENTRIES // columns)
    noise = real_number(keys["noise"], "noise", 0, 1e6)
    seed = whole_number(keys.get("seed", 0), "seed in [data]", 0, MAX_SEED)

    def normal(part: int, *shape: int) -> Floats:
        return Stream(seed, "sweep data", part).normal(shape)

    def mixed(factors: Floats, outputs: int) -> Floats:
        """Return random mixtures of unit variance, with noise; by einsum, which uses no BLAS."""
        weights = normal(1, factors.shape[1], outputs)
        clean = np.einsum("ij,jk->ik", factors, weights / np.linalg.norm(weights, axis=0))
        return np.asarray(clean + noise * normal(2, rows, outputs))

    notes = (f"Synthetic data: {rows:,} rows and {columns:,} columns, from seed {seed}.",)
    if task == "pca":
        most = min(rows, columns)
        rank = whole_number(keys.get("rank", min(5, most)), "rank", 1, most)
        return Data(mixed(normal(0, rows, rank), columns), notes=notes)
    values = normal(0, rows, columns)
    targets: NDArray[Any] | None = None
    if task == "lstsq":
        targets = mixed(values, 1)
    elif task == "classify":
        most = min(MAX_CLASSES, MAX_MATRIX_ENTRIES // rows)
        targets = mixed(values, whole_number(keys.get("classes", 2), "classes", 2, most)).argmax(1)
    return Data(values, targets, notes=notes)
