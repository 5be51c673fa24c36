"""Fitted linear models, and their file."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink.algorithms.columns import in_order, some_of, stored_names
from hwlink.algorithms.sketching.rows import checked_blocks, is_stream
from hwlink.algorithms.sparse import is_sparse
from hwlink.crossbar import Ledger
from hwlink_base.archive import load_archive, reading, save_archive
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError

FORMAT_VERSION = 2
_HEADER_FIELDS = ("rank", "iterations", "centred_error_estimate", "settings", "device", "notes")
_SHOWN = 6  # numbers in a repr


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit:
    """A least-squares solution: `b` is about `A @ x + intercept`.

    - `x`: the coefficients, one for each feature; features x targets if `b` was a matrix.
    - `intercept`: a float, or one for each target; 0 unless it was asked for.
    - `coefficient_errors`, `intercept_error`: how far the array's noise may have moved each of
      these from the digital sketch's answer, as three standard deviations in its own unit. They are
      0 after refinement, infinite for what the sketch does not determine, and None in a model that
      an earlier release saved. The sketch's own sampling error is not included.
    - `rank`: the directions of the features that the sketch could tell from its noise.
    - `wild_rows`: the rows, counted from 0, that the host added exactly in place of the array.
    - `feature_names`: the columns' names, if the table had any.
    - `iterations`: of refinement, over all targets.
    - `centred_error_estimate`: the sketch's; see `Sketch`.
    - `settings`, `device`, `ledger`: how the fit was made, where, and at what cost.
    - `notes`: your own, saved with the model; they must suit JSON.
    """

    x: Floats
    intercept: Any
    rank: int
    iterations: int
    centred_error_estimate: float
    settings: dict[str, Any]
    device: dict[str, Any]
    ledger: Ledger
    notes: dict[str, Any] = field(default_factory=dict)
    coefficient_errors: Floats | None = None
    intercept_error: Any = None
    wild_rows: tuple[int, ...] = ()
    feature_names: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        parts = [f"x={_brief(self.x, 4)}"]
        if self.x.ndim == 1 and self.coefficient_errors is not None:
            parts.append(f"coefficient_errors={_brief(self.coefficient_errors, 2)}")
        if np.any(self.intercept):
            parts.append(f"intercept={_brief(self.intercept, 4)}")
        return f"Fit({', '.join(parts)}, {_facts(self)})"

    def predict(self, A: ArrayLike) -> Floats:
        """Return `A @ x + intercept`, computed on the host.

        `A` is one row, a matrix (dense or sparse) or an iterable of row blocks. A DataFrame's
        columns are matched by name if the fit has `feature_names`. Other columns than the fit's,
        or values that are not finite, raise InputError.
        """
        if is_sparse(A) or is_stream(A):
            return np.concatenate(
                [self.predict(block) for block in checked_blocks(A, "A", self.feature_names)]
            )
        rows = real_array(in_order(A, self.feature_names), "A", (1, 2))
        if rows.shape[-1] != len(self.x):
            raise InputError(
                f"the model has {len(self.x)} features, but A has {rows.shape[-1]} columns; "
                "give it the columns that it was fitted on"
            )
        return np.asarray(rows @ self.x + self.intercept)

    def save(self, path: PathLike) -> None:
        """Write an .npz to `path`, for `load_model` and `hwlink predict`, or raise FileError."""
        _save(path, self, {})


@dataclass(frozen=True, eq=False, repr=False)
class Classifier:
    """A linear classifier: least squares onto +-1, for one class against the rest.

    - `classes`: the labels, sorted.
    - `fit`: the regression. For two classes it has one target, which is positive for the second;
      otherwise it has one for each class.

    The methods take rows as `Fit.predict` does.
    """

    classes: NDArray[Any]
    fit: Fit

    def __repr__(self) -> str:
        return f"Classifier(classes=[{some_of(self.classes.tolist())}], {_facts(self.fit)})"

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return the score of each row of `X`, or with more than two classes its score for each."""
        return self.fit.predict(X)

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return the class of each row of `X`."""
        return winners(self.decision_function(X), self.classes)

    def accuracy(self, X: ArrayLike, labels: ArrayLike) -> float:
        """Return the share of rows of `X` that get their `labels`; bad ones raise InputError."""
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
        """Write an .npz to `path`, for `load_model` and `hwlink predict`, or raise FileError."""
        _save(path, self.fit, {"classes": np.array(self.classes.tolist())})


def winners(scores: Floats, classes: NDArray[Any]) -> NDArray[Any]:
    """Return the class that each row's scores point to."""
    best = (scores > 0).astype(int) if len(classes) == 2 else scores.argmax(axis=-1)
    return np.asarray(classes[best])


def load_model(path: PathLike) -> Fit | Classifier:
    """Read the Fit or Classifier at `path`. A missing, damaged or newer file raises FileError."""
    header, arrays = load_archive(path, "model", FORMAT_VERSION)
    with reading(path, "model"):
        x, errors = arrays["coefficients"], arrays.get("coefficient_errors")
        table = header["notes"].get("table")  # where the commands of version 1 kept the names
        is_named = isinstance(table, dict) and table.get("has_header")
        names = header.get("feature_names", table.get("features") if is_named else None)
        fit = Fit(
            x=x,
            intercept=arrays["intercept"].reshape(x.shape[1:])[()],
            ledger=Ledger(**header["ledger"]),
            wild_rows=tuple(header.get("wild_rows", ())),
            feature_names=stored_names(names, len(x)),
            **{key: header[key] for key in _HEADER_FIELDS},
        )
        if errors is not None:
            offset = arrays["intercept_error"].reshape(x.shape[1:])[()]
            fit = replace(fit, coefficient_errors=errors.reshape(x.shape), intercept_error=offset)
    return Classifier(arrays["classes"], fit) if "classes" in arrays else fit


def _save(path: PathLike, fit: Fit, arrays: dict[str, NDArray[Any]]) -> None:
    header = {key: getattr(fit, key) for key in (*_HEADER_FIELDS, "wild_rows", "feature_names")}
    arrays = {"coefficients": fit.x, "intercept": np.asarray(fit.intercept), **arrays}
    if fit.coefficient_errors is not None:
        arrays["coefficient_errors"] = fit.coefficient_errors
        arrays["intercept_error"] = np.asarray(fit.intercept_error)
    save_archive(path, "model", FORMAT_VERSION, header | {"ledger": fit.ledger.as_dict()}, arrays)


def _brief(values: Any, digits: int) -> str:
    if np.ndim(values) != 1:
        return "<{}x{}>".format(*values.shape) if np.ndim(values) else f"{values:.{digits}g}"
    shown = [f"{each:.{digits}g}" for each in values[:_SHOWN]]
    if len(values) > _SHOWN:
        shown.append("...")
    return f"[{', '.join(shown)}]"


def _facts(fit: Fit) -> str:
    facts = [f"rank {fit.rank} of {len(fit.x)}"]
    if fit.settings.get("refine"):
        facts.append("refined")
    if fit.wild_rows:
        facts.append(f"{len(fit.wild_rows)} wild rows added by the host")
    return ", ".join(facts)
