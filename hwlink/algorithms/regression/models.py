"""Fitted linear models, and their file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink.crossbar.ledger import Ledger
from hwlink_base.archive import load_archive, reading, save_archive
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError

FORMAT_VERSION = 1
_HEADER_FIELDS = ("rank", "iterations", "centred_error_estimate", "settings", "device", "notes")


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A least-squares solution: `b` is about `A @ x + intercept`."""

    x: Floats  # features, or features x targets if b was a matrix
    intercept: Any  # a float, or one for each target; 0 unless it was asked for
    rank: int  # the directions that the sketch could tell from its noise
    iterations: int  # of refinement, over all targets
    centred_error_estimate: float  # of the sketch
    settings: dict[str, Any] = field(repr=False)
    device: dict[str, Any] = field(repr=False)
    ledger: Ledger = field(repr=False)
    notes: dict[str, Any] = field(default_factory=dict, repr=False)  # saved with it; must suit JSON

    def predict(self, A: ArrayLike) -> Floats:
        """Return `A @ x + intercept`, computed on the host."""
        rows = real_array(A, "A", (1, 2))
        if rows.shape[-1] != len(self.x):
            raise InputError(
                f"the model has {len(self.x)} features, but A has {rows.shape[-1]} columns; "
                "give it the columns that it was fitted on"
            )
        return np.asarray(rows @ self.x + self.intercept)

    def save(self, path: PathLike) -> None:
        """Write an .npz that `load_model` and `hwlink predict` read."""
        _save(path, self, {})


@dataclass(frozen=True, eq=False)
class Classifier:
    """A linear classifier: least squares onto +-1, for one class against the rest."""

    classes: NDArray[Any]  # sorted
    fit: Fit  # one target for two classes, positive for the second; else one for each class

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return each row's score, or with more than two classes its score for each."""
        return self.fit.predict(X)

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return each row's class."""
        return winners(self.decision_function(X), self.classes)

    def accuracy(self, X: ArrayLike, labels: ArrayLike) -> float:
        """Return the share of rows whose class is predicted right."""
        predicted, given = self.predict(X), np.asarray(labels)
        if given.shape != predicted.shape:
            raise InputError(f"labels must have shape {predicted.shape}, not {given.shape}")
        if isinstance(given.flat[0], str) != isinstance(self.classes[0], str):
            raise InputError(
                f"the classes are like {self.classes.tolist()[0]!r}, but the labels like "
                f"{given.ravel().tolist()[0]!r}; give text for text, and numbers for numbers"
            )
        return float(np.mean(predicted == given))

    def save(self, path: PathLike) -> None:
        """Write an .npz that `load_model` and `hwlink predict` read."""
        _save(path, self.fit, {"classes": np.array(self.classes.tolist())})


def winners(scores: Floats, classes: NDArray[Any]) -> NDArray[Any]:
    """Return the class that each row's scores point to."""
    best = (scores > 0).astype(int) if len(classes) == 2 else scores.argmax(axis=-1)
    return np.asarray(classes[best])


def load_model(path: PathLike) -> Fit | Classifier:
    """Read a saved Fit or Classifier."""
    header, arrays = load_archive(path, "model", FORMAT_VERSION)
    with reading(path, "model"):
        x = arrays["coefficients"]
        fit = Fit(
            x=x,
            intercept=arrays["intercept"].reshape(x.shape[1:])[()],
            ledger=Ledger(**header["ledger"]),
            **{key: header[key] for key in _HEADER_FIELDS},
        )
    return Classifier(arrays["classes"], fit) if "classes" in arrays else fit


def _save(path: PathLike, fit: Fit, arrays: dict[str, NDArray[Any]]) -> None:
    header = {key: getattr(fit, key) for key in _HEADER_FIELDS} | {"ledger": fit.ledger.as_dict()}
    arrays = {"coefficients": fit.x, "intercept": np.asarray(fit.intercept), **arrays}
    save_archive(path, "model", FORMAT_VERSION, header, arrays)
