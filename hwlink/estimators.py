"""scikit-learn estimators that fit on an analog array. They predict and transform on the host.

`device` is a URL or a Crossbar. Give a URL if the estimator is to be pickled or fitted in parallel.
"""

import copy
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink.algorithms.pca.api import pca, pca_from_sketch
from hwlink.algorithms.pca.result import PrincipalComponents
from hwlink.algorithms.pca.subspace import DEFAULT_PASSES
from hwlink.algorithms.regression.api import (
    class_targets,
    classes_of,
    judged,
    lstsq,
    lstsq_from_sketch,
)
from hwlink.algorithms.regression.models import Fit, winners
from hwlink.algorithms.sketching.api import default_size, feed
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.sketcher import Sketcher
from hwlink.connection import Device, using
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError, warn
from hwlink_base.extras import import_extra

import_extra("sklearn", "sklearn")

from sklearn import base  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.metaestimators import available_if  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["AnalogPCA", "SketchClassifier", "SketchRegressor"]


class _AnalogEstimator(base.BaseEstimator):
    device: Device
    random_state: Any
    sketch_: Sketch | None

    def __sklearn_clone__(self) -> Self:
        """Clone as usual, but share the device: a connection cannot be copied."""
        parameters = self.get_params(deep=False)
        device = parameters.pop("device")
        clone = type(self)(device=device, **copy.deepcopy(parameters))
        for name in ("_metadata_request", "_sklearn_output_config"):
            if hasattr(self, name):
                setattr(clone, name, copy.deepcopy(getattr(self, name)))
        return clone

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _extended(self, earlier: Sketch | None, rows: Floats, size: int, **options: Any) -> Sketch:
        """Return the sketch of the earlier rows, if there were any, and these."""
        if earlier and len(earlier.mean) != rows.shape[1]:
            raise InputError("y has another number of targets than before; call fit to start anew")
        with using(self.device) as chip:
            if earlier:
                sketcher = Sketcher.continuing(chip, earlier)
            else:
                sketcher = Sketcher(chip, size, self._seed(), **options)
            return feed(sketcher, [rows], len(rows))

    def _earlier_sketch(self) -> Sketch | None:
        """Return what `partial_fit` is to build on."""
        if getattr(self, "sketch_", True) is None:
            warn("fit kept no sketch, so partial_fit starts anew; use partial_fit for all rows")
        earlier: Sketch | None = getattr(self, "sketch_", None)
        return earlier


@dataclass(eq=False, repr=False, kw_only=True)
class _SketchLinearModel(_AnalogEstimator):
    size: int | None = None
    ridge: float = 0.0
    fit_intercept: bool = True
    refine: bool = False
    slots: int = 63
    tolerance: float | None = None
    device: Device = None
    random_state: Any = 0

    def _solve(self, X: Floats, b: Floats, earlier: Sketch | None) -> Fit:
        size = default_size(X.shape[1] + 1) if self.size is None else self.size
        options: dict[str, Any] = {"slots": self.slots, "tolerance": self.tolerance}
        problem: dict[str, Any] = {"intercept": self.fit_intercept, "ridge": self.ridge}
        sketch = None
        if self.refine:
            where: dict[str, Any] = {"device": self.device, "seed": self._seed(), "size": size}
            fit = lstsq(X, b, refine=True, **where, **problem, **options)
        else:
            rows = np.column_stack([X, b])
            sketch = self._extended(earlier, rows, size, **options)
            fit = lstsq_from_sketch(sketch, targets=rows.shape[1] - X.shape[1], **problem)
            if earlier is None:  # all the rows are at hand
                fit = judged(fit, sketch, X, rows[:, X.shape[1] :])
        self.sketch_, self.rank_, self.ledger_ = sketch, fit.rank, fit.ledger
        return fit

    def _scores(self, X: ArrayLike) -> Floats:
        check_is_fitted(self)
        rows = validate_data(self, X, dtype=np.float64, reset=False)
        return np.asarray(rows @ self.coef_.T + self.intercept_)


# Refinement needs all the rows again, which a stream no longer has.
_unless_refined = available_if(lambda estimator: not estimator.refine)


class SketchRegressor(base.MultiOutputMixin, base.RegressorMixin, _SketchLinearModel):
    """Least squares from an analog sketch; the parameters are those of `hwlink.lstsq`.

    Fitted: `coef_`, `intercept_`, `rank_`, `sketch_` and `ledger_`.
    """

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to these rows alone."""
        return self._fit(X, y, None)

    @_unless_refined
    def partial_fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Add these rows to the sketch, and fit to all the rows so far."""
        return self._fit(X, y, self._earlier_sketch())

    def predict(self, X: ArrayLike) -> Floats:
        """Return the fitted values."""
        return self._scores(X)

    def _fit(self, X: ArrayLike, y: ArrayLike, earlier: Sketch | None) -> Self:
        rows, b = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, reset=not earlier
        )
        fit = self._solve(rows, b, earlier)
        self.coef_ = fit.x.T.reshape(*b.shape[1:], -1)
        self.intercept_ = np.reshape(fit.intercept, b.shape[1:])[()]
        return self


class SketchClassifier(base.ClassifierMixin, _SketchLinearModel):
    """A linear classifier from an analog sketch, as `hwlink.classify` fits it.

    Fitted: `classes_`, `coef_`, `intercept_`, `rank_`, `sketch_` and `ledger_`.
    """

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to these rows alone."""
        return self._fit(X, y, None, None)

    @_unless_refined
    def partial_fit(self, X: ArrayLike, y: ArrayLike, classes: ArrayLike | None = None) -> Self:
        """Add these rows, and fit to all so far. The first call must list all the `classes`."""
        earlier = self._earlier_sketch()
        if earlier is None and classes is None:
            raise InputError("classes must be passed on the first call to partial_fit")
        if (
            earlier
            and classes is not None
            and not np.array_equal(np.unique(classes), self.classes_)
        ):
            raise InputError(
                f"classes differ from the first call's, {self.classes_}; keep to those"
            )
        return self._fit(X, y, self.classes_ if earlier else classes, earlier)

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return each row's score, or with more than two classes its score for each."""
        scores = self._scores(X)
        return scores.ravel() if len(self.classes_) == 2 else scores

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return each row's class."""
        return winners(self.decision_function(X), self.classes_)

    def _fit(
        self, X: ArrayLike, y: ArrayLike, listed: ArrayLike | None, earlier: Sketch | None
    ) -> Self:
        rows, labels = validate_data(self, X, y, dtype=np.float64, reset=not earlier)
        check_classification_targets(labels)
        classes, _ = classes_of(labels if listed is None else listed)
        if (unknown := np.setdiff1d(labels, classes)).size:
            raise InputError(f"y has labels that are not in classes: {unknown}; list them at first")
        fit = self._solve(
            rows, class_targets(np.searchsorted(classes, labels), len(classes)), earlier
        )
        self.classes_: NDArray[Any] = classes
        self.coef_, self.intercept_ = np.atleast_2d(fit.x.T), np.atleast_1d(fit.intercept)
        return self


@dataclass(eq=False, repr=False)
class AnalogPCA(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, _AnalogEstimator):
    """PCA on an analog array: `fit` is `hwlink.pca`, and `partial_fit` is one pass by a sketch.

    `size` is the iterated vectors for `fit`, and the sketch's rows for `partial_fit`, which
    cannot build on `fit`. Fitted: `components_`, `singular_values_`, `explained_variance_`,
    `explained_variance_ratio_`, `mean_`, `n_components_` and `ledger_`.
    """

    n_components: int = 2
    _: KW_ONLY
    size: int | None = None
    passes: int = DEFAULT_PASSES
    device: Device = None
    random_state: Any = 0

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the components of these rows alone, by subspace iteration."""
        rows = validate_data(self, X, dtype=np.float64)
        found = pca(
            rows,
            self.n_components,
            device=self.device,
            seed=self._seed(),
            size=self.size,
            passes=self.passes,
        )
        return self._keep(found, None)

    def partial_fit(self, X: ArrayLike, y: object = None) -> Self:
        """Add these rows to a sketch, and find the components of all the rows so far."""
        earlier = self._earlier_sketch()
        rows = validate_data(self, X, dtype=np.float64, reset=not earlier)
        size = default_size(4 * self.n_components) if self.size is None else self.size
        sketch = self._extended(earlier, rows, size)
        return self._keep(pca_from_sketch(sketch, self.n_components), sketch)

    def transform(self, X: ArrayLike) -> Floats:
        """Return the rows' scores."""
        check_is_fitted(self)
        return self._found.transform(validate_data(self, X, dtype=np.float64, reset=False))

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """Return the rows that these scores stand for."""
        check_is_fitted(self)
        return self._found.inverse_transform(X)

    def _keep(self, found: PrincipalComponents, sketch: Sketch | None) -> Self:
        self._found, self.sketch_, self.ledger_ = found, sketch, found.ledger
        self.components_, self.mean_ = found.components, found.mean
        self.singular_values_ = found.singular_values
        self.explained_variance_ = found.explained_variance
        self.explained_variance_ratio_ = found.explained_variance_ratio
        self.n_components_ = self._n_features_out = len(found.components)
        return self
