"""Principal components, and their file."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hwlink.algorithms.pca.centring import Centred
from hwlink.crossbar.ledger import Ledger
from hwlink.crossbar.tiles.interface import TileReport
from hwlink_base.archive import load_archive, reading, save_archive
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError

FORMAT_VERSION = 1
_KIND = "pca"


@dataclass(frozen=True, eq=False, kw_only=True)
class PrincipalComponents:
    """The top k components of `(A - mean) / scale`, with what is needed to repeat them."""

    components: Floats = field(repr=False)  # k x columns, orthonormal; each one's peak is positive
    scores: Floats = field(repr=False)  # transform(A); it has no rows after one pass over a stream
    singular_values: Floats  # the lengths of the scores' columns, falling
    explained_variance_ratio: Floats  # each component's share of the whole variance
    mean: Floats = field(repr=False)
    scale: Floats = field(repr=False)  # ones, unless scaling was asked for
    rows: int
    settings: dict[str, Any]
    device: dict[str, Any] = field(default_factory=dict)
    ledger: Ledger = field(default_factory=Ledger, repr=False)
    tiles: TileReport = field(default_factory=TileReport, repr=False)

    @property
    def explained_variance(self) -> Floats:
        """The variance of each column of scores, with `rows - 1` degrees of freedom."""
        return self.singular_values**2 / (self.rows - 1)

    def transform(self, A: ArrayLike) -> Floats:
        """Return the scores of new rows, or of one. The host computes them."""
        return ((_checked(A, "A", len(self.mean)) - self.mean) / self.scale) @ self.components.T

    def inverse_transform(self, scores: ArrayLike) -> Floats:
        """Return the rows that these scores stand for, in the data's units."""
        rows = _checked(scores, "scores", len(self.components)) @ self.components
        return rows * self.scale + self.mean

    def save(self, path: PathLike, *, notes: dict[str, Any] | None = None) -> None:
        """Write an .npz with each array under its own name. `notes` must suit JSON."""
        header = {
            "rows": self.rows,
            "settings": self.settings,
            "device": self.device,
            "ledger": self.ledger.as_dict(),
            "tiles": dataclasses.asdict(self.tiles),
            "notes": notes or {},
        }
        arrays = {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}
        save_archive(path, _KIND, FORMAT_VERSION, header, arrays)

    @staticmethod
    def load(path: PathLike) -> "PrincipalComponents":
        """Read what `save` or `hwlink pca --out` wrote."""
        header, arrays = load_archive(path, _KIND, FORMAT_VERSION)
        with reading(path, _KIND):
            k, columns = arrays["components"].shape
            return PrincipalComponents(
                components=arrays["components"],
                scores=arrays["scores"].reshape(len(arrays["scores"]), k),
                singular_values=arrays["singular_values"].reshape(k),
                explained_variance_ratio=arrays["explained_variance_ratio"].reshape(k),
                mean=arrays["mean"].reshape(columns),
                scale=arrays["scale"].reshape(columns),
                rows=int(header["rows"]),
                settings=header["settings"],
                device=header["device"],
                ledger=Ledger(**header["ledger"]),
                tiles=TileReport(**header["tiles"]),
            )


def spanned_by(directions: Floats, centred: Centred) -> PrincipalComponents:
    """Return components with the span of these orthonormal rows, and uncorrelated scores."""
    values = centred.values
    scores = values @ directions.T
    _, lengths, turn = np.linalg.svd(scores, full_matrices=False)
    turn *= peak_signs(turn @ directions)[:, None]
    return PrincipalComponents(
        components=turn @ directions,
        scores=scores @ turn.T * centred.unit,
        singular_values=lengths * centred.unit,
        explained_variance_ratio=lengths**2 / np.einsum("ij,ij->", values, values),
        mean=centred.mean.copy(),
        scale=centred.scale.copy(),
        rows=len(values),
        settings={"method": "exact", "k": len(directions)},
    )


def peak_signs(components: Floats) -> Floats:
    """Return the sign of each component's largest entry."""
    peak = components[np.arange(len(components)), np.abs(components).argmax(axis=1)]
    return np.where(peak < 0, -1.0, 1.0)


def _checked(given: ArrayLike, name: str, columns: int) -> Floats:
    array = real_array(given, name, (1, 2))
    if array.shape[-1] != columns:
        raise InputError(f"{name} must have {columns} columns, but has shape {array.shape}")
    return array
