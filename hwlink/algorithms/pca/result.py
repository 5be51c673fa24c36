"""Principal components, and their file."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hwlink.algorithms.columns import Names, in_order, stored_names
from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.sparse import checked_sparse, is_sparse
from hwlink.crossbar import Ledger, TileReport
from hwlink_base.archive import load_archive, reading, save_archive
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError

FORMAT_VERSION = 2
_KIND = "pca"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PrincipalComponents:
    """The top k components of `(A - mean) / scale`, with what is needed to repeat them.

    - `components`: k x columns, orthonormal. Each one's largest entry is positive.
    - `scores`: `transform(A)`. It has no rows after one pass over a stream.
    - `singular_values`: the lengths of the scores' columns, falling.
    - `explained_variance_ratio`: each component's share of the whole variance.
    - `mean`, `scale`: of each column, in the data's units. `scale` is ones unless it was asked for.
    - `rows`, `column_names`: of `A`. Only a DataFrame or a table has names.
    - `settings`, `device`, `ledger`, `tiles`: how and where they were found, and at what cost.
      `tiles.product_error` is the error of the array's last products. Judge the array by that:
      the host's exact last step makes the components far better than the products.
    - `sketch_error`: after one pass, the sketch's `centred_error_estimate`; else None.
    """

    components: Floats
    scores: Floats
    singular_values: Floats
    explained_variance_ratio: Floats
    mean: Floats
    scale: Floats
    rows: int
    settings: dict[str, Any]
    device: dict[str, Any] = field(default_factory=dict)
    ledger: Ledger = field(default_factory=Ledger)
    tiles: TileReport = field(default_factory=TileReport)
    column_names: Names | None = None
    sketch_error: float | None = None

    def __repr__(self) -> str:
        k, columns = self.components.shape
        return (
            f"<PrincipalComponents: {error_first(self)}{k} of {self.rows:,} x {columns:,} data, "
            f"with {self.explained_variance_ratio.sum():.1%} of the variance>"
        )

    @property
    def explained_variance(self) -> Floats:
        """The variance of each column of scores, with `rows - 1` degrees of freedom."""
        return self.singular_values**2 / (self.rows - 1)

    def transform(self, A: ArrayLike) -> Floats:
        """Return the scores of new rows `A`, dense or sparse, or of one. The host computes them.

        A DataFrame's columns are matched by name. Missing columns raise InputError.
        """
        if not is_sparse(A):
            rows = _checked(in_order(A, self.column_names), "A", len(self.mean))
            return ((rows - self.mean) / self.scale) @ self.components.T
        given, weights = checked_sparse(A, "A"), (self.components / self.scale).T
        _require_columns(given.shape, "A", len(self.mean))
        return np.asarray(given @ weights - self.mean @ weights)

    def inverse_transform(self, scores: ArrayLike) -> Floats:
        """Return the rows that these `scores` stand for, in the data's units."""
        rows = _checked(scores, "scores", len(self.components)) @ self.components
        return rows * self.scale + self.mean

    def save(self, path: PathLike, *, notes: dict[str, Any] | None = None) -> None:
        """Write an .npz to `path`, with each array under its own name, or raise FileError.

        `notes` are stored with it, and must suit JSON.
        """
        header = {
            "rows": self.rows,
            "column_names": self.column_names,
            "settings": self.settings,
            "device": self.device,
            "ledger": self.ledger.as_dict(),
            "tiles": dataclasses.asdict(self.tiles),
            "sketch_error": self.sketch_error,
            "notes": notes or {},
        }
        arrays = {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}
        save_archive(path, _KIND, FORMAT_VERSION, header, arrays)

    @staticmethod
    def load(path: PathLike) -> "PrincipalComponents":
        """Read what `save` or `hwlink pca --out` wrote to `path`, or raise FileError."""
        header, arrays = load_archive(path, _KIND, FORMAT_VERSION)
        with reading(path, _KIND):
            k, columns = arrays["components"].shape
            sketch_error = header.get("sketch_error")
            return PrincipalComponents(
                components=arrays["components"],
                scores=arrays["scores"].reshape(len(arrays["scores"]), k),
                singular_values=arrays["singular_values"].reshape(k),
                explained_variance_ratio=arrays["explained_variance_ratio"].reshape(k),
                mean=arrays["mean"].reshape(columns),
                scale=arrays["scale"].reshape(columns),
                rows=int(header["rows"]),
                column_names=stored_names(header.get("column_names"), columns),
                settings=header["settings"],
                device=header["device"],
                ledger=Ledger(**header["ledger"]),
                tiles=TileReport(**header["tiles"]),
                sketch_error=None if sketch_error is None else float(sketch_error),
            )


def array_error(found: PrincipalComponents) -> tuple[str, float]:
    """Return what the array formed, "products" or "sketch", and its relative error."""
    if found.sketch_error is None:
        return "products", found.tiles.product_error
    return "sketch", found.sketch_error


def error_first(found: PrincipalComponents) -> str:
    """Return the words with which a repr begins: the array's error, if there is one."""
    what, error = array_error(found)
    return f"{what} off by {round(error, 6):.1%}; " if error else ""


def spanned_by(directions: Floats, centred: Centred) -> PrincipalComponents:
    """Return components with the span of these orthonormal rows, and uncorrelated scores."""
    scores = centred.times(directions.T)
    _, lengths, turn = np.linalg.svd(scores, full_matrices=False)
    turn *= peak_signs(turn @ directions)[:, None]
    return PrincipalComponents(
        components=turn @ directions,
        scores=scores @ turn.T * centred.unit,
        singular_values=lengths * centred.unit,
        explained_variance_ratio=lengths**2 / centred.squared_length(),
        mean=centred.mean.copy(),
        scale=centred.scale.copy(),
        rows=len(scores),
        column_names=centred.names,
        settings={"method": "exact", "k": len(directions)},
    )


def peak_signs(components: Floats) -> Floats:
    """Return the sign of each component's largest entry."""
    peak = components[np.arange(len(components)), np.abs(components).argmax(axis=1)]
    return np.where(peak < 0, -1.0, 1.0)


def _checked(given: ArrayLike, name: str, columns: int) -> Floats:
    array = real_array(given, name, (1, 2))
    _require_columns(array.shape, name, columns)
    return array


def _require_columns(shape: tuple[int, ...], name: str, columns: int) -> None:
    if shape[-1] != columns:
        raise InputError(f"{name} must have {columns} columns, but has shape {shape}")
