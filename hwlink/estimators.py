"""scikit-learn estimators that fit on an analog array. They predict and transform on the host.

`device` is a URL or a Crossbar. Give a URL if the estimator is to be pickled or fitted in parallel.
"""

import copy
import numbers
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink import estimator_state
from hwlink.algorithms.pca.api import pca, pca_from_sketch
from hwlink.algorithms.pca.result import PrincipalComponents
from hwlink.algorithms.regression.examples import in_memory
from hwlink.algorithms.regression.fitting import DEFAULT_BAND, Recipe, Training
from hwlink.algorithms.regression.labels import class_targets, classes_of, warn_of_slips
from hwlink.algorithms.regression.models import Fit, winners
from hwlink.algorithms.sketching.embedding import default_size
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.rows import checked_blocks
from hwlink.algorithms.sketching.sketcher import Sketcher, feed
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

ROWS_TO_JUDGE = 10  # for each column, before a stream's fit is no longer just its beginning
_ROWS: dict[str, Any] = {"dtype": np.float64, "accept_sparse": "csr"}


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

    def __getstate__(self) -> dict[str, Any]:
        return estimator_state.to_plain(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(estimator_state.from_plain(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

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
    band: int | Literal["auto"] | None = "auto"
    decorrelate: bool | None = None
    device: Device = None
    random_state: Any = 0

    def _solve(self, X: Any, b: Floats, earlier: Sketch | None, is_partial: bool) -> Fit:
        names = getattr(self, "feature_names_in_", None)
        examples = in_memory(X, b, None if names is None else tuple(names), ("X", "y"))
        asked = {"intercept": self.fit_intercept, "ridge": self.ridge, "refine": self.refine}
        if earlier:
            training = self._training.changed(**asked)
        else:
            keys = ["size", "slots", "tolerance", "decorrelate"]
            options = {key: getattr(self, key) for key in keys}
            options["is_classifier"] = base.is_classifier(self)
            if self.band != "auto":
                options["band"] = self.band
            training = Training(X.shape[1], Recipe.of(seed=self._seed(), **asked, **options))
        rows = training.add(self.device, examples).sketch.rows
        if is_partial:  # its rows cannot be had again
            examples = replace(examples, held=None)
        fit = training.fit(examples, not is_partial or rows > ROWS_TO_JUDGE * (X.shape[1] + 1))
        self._training: Training = training
        self.sketch_ = None if self.refine else training.sketch
        self.rank_, self.ledger_, self.wild_rows_ = fit.rank, fit.ledger, fit.wild_rows
        return fit

    def _scores(self, X: ArrayLike) -> Floats:
        check_is_fitted(self)
        rows = validate_data(self, X, reset=False, **_ROWS)
        return np.asarray(rows @ self.coef_.T + self.intercept_)


# Refinement needs all the rows again, which a stream no longer has.
_unless_refined = available_if(lambda estimator: not estimator.refine)


class SketchRegressor(base.MultiOutputMixin, base.RegressorMixin, _SketchLinearModel):
    """Least squares from an analog sketch. Rows may be sparse, and bad input raises ValueError.

    - `size`, `ridge`, `refine`, `slots`, `tolerance`, `decorrelate`, `device`: as for
      `hwlink.lstsq`.
    - `band`: as there; "auto" is its default.
    - `fit_intercept`, `random_state`: its `intercept` and its `seed`.

    Fitting sets `coef_`, `intercept_` and `sketch_`, and as in a `Fit`, `coef_errors_`, `rank_`,
    `wild_rows_` and `ledger_`.
    """

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to the rows `X` and their targets `y` alone."""
        return self._fit(X, y, None, is_partial=False)

    @_unless_refined
    def partial_fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Add the rows `X` and their targets `y` to the sketch, and fit to all the rows so far."""
        return self._fit(X, y, self._earlier_sketch(), is_partial=True)

    def predict(self, X: ArrayLike) -> Floats:
        """Return the fitted values for the rows `X`."""
        return self._scores(X)

    def _fit(self, X: ArrayLike, y: ArrayLike, earlier: Sketch | None, is_partial: bool) -> Self:
        rows, b = validate_data(
            self, X, y, multi_output=True, y_numeric=True, reset=not earlier, **_ROWS
        )
        fit = self._solve(rows, b, earlier, is_partial)
        self.coef_, self.intercept_ = fit.x.T, fit.intercept
        self.coef_errors_ = np.asarray(fit.coefficient_errors).T
        return self


class SketchClassifier(base.ClassifierMixin, _SketchLinearModel):
    """A linear classifier from an analog sketch, as `hwlink.classify` fits it.

    `size`, `ridge`, `fit_intercept`, `refine`, `slots`, `tolerance`, `band`, `decorrelate`,
    `device`, `random_state` and the errors are those of `SketchRegressor`. Fitting sets `classes_`,
    and all that it sets there, such as `coef_` and `sketch_`.
    """

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to the rows `X` and their labels `y` alone."""
        return self._fit(X, y, None, None)

    @_unless_refined
    def partial_fit(self, X: ArrayLike, y: ArrayLike, classes: ArrayLike | None = None) -> Self:
        """Add the rows `X` and their labels `y`, and fit to all the rows so far.

        The first call must list all the `classes`.
        """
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
        """Return the score of each row of `X`, or with more than two classes its score for each."""
        scores = self._scores(X)
        return scores.ravel() if len(self.classes_) == 2 else scores

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return the class of each row of `X`."""
        return winners(self.decision_function(X), self.classes_)

    def _fit(
        self, X: ArrayLike, y: ArrayLike, listed: ArrayLike | None, earlier: Sketch | None
    ) -> Self:
        rows, labels = validate_data(self, X, y, reset=not earlier, **_ROWS)
        check_classification_targets(labels)
        classes, _ = classes_of(labels if listed is None else listed)
        if (unknown := np.setdiff1d(labels, classes)).size:
            raise InputError(f"y has labels that are not in classes: {unknown}; list them at first")
        indices = np.searchsorted(classes, labels)
        if listed is None:
            warn_of_slips(classes, np.bincount(indices))
        fit = self._solve(rows, class_targets(indices, len(classes)), earlier, listed is not None)
        self.coef_errors_ = np.atleast_2d(np.asarray(fit.coefficient_errors).T)
        self.classes_: NDArray[Any] = classes
        self.coef_, self.intercept_ = np.atleast_2d(fit.x.T), np.atleast_1d(fit.intercept)
        return self


@dataclass(eq=False, repr=False)
class AnalogPCA(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, _AnalogEstimator):
    """PCA on an analog array: `fit` is `hwlink.pca`, and `partial_fit` is one pass by a sketch.

    - `n_components`, `random_state`: the `k` and the `seed` of `hwlink.pca`.
    - `size`: the iterated vectors for `fit`, and the sketch's rows for `partial_fit`.
    - `passes`, `device`: as for `hwlink.pca`.
    - `band`: of the sketch for `partial_fit`, as for `hwlink.sketch`; "auto" is 100, as for a fit.

    Fitting sets `components_`, `singular_values_`, `explained_variance_`,
    `explained_variance_ratio_`, `mean_`, `n_components_`, `ledger_` and `sketch_`. The last is None
    after `fit`, so `partial_fit` cannot build on that. Bad input raises ValueError.
    """

    n_components: int = 2
    _: KW_ONLY
    size: int | None = None
    passes: int | None = None
    band: int | Literal["auto"] | None = "auto"
    device: Device = None
    random_state: Any = 0

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the components of the rows `X` alone, by subspace iteration. `y` is ignored."""
        rows = validate_data(self, X, **_ROWS)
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
        """Add the rows `X` to a sketch, and find the components of all so far. `y` is ignored."""
        earlier = self._earlier_sketch()
        rows = validate_data(self, X, reset=not earlier, **_ROWS)
        size = default_size(4 * self.n_components) if self.size is None else self.size
        with using(self.device) as chip:
            if earlier:
                sketcher = Sketcher.continuing(chip, earlier)
            else:
                usual = chip.edition.default("band", DEFAULT_BAND)
                band = usual if self.band == "auto" else self.band
                sketcher = Sketcher(chip, size, self._seed(), band=band)
            sketch = feed(sketcher, checked_blocks(rows), rows.shape[0])
        return self._keep(pca_from_sketch(sketch, self.n_components), sketch)

    def transform(self, X: ArrayLike) -> Floats:
        """Return the scores of the rows `X`."""
        check_is_fitted(self)
        return self._found.transform(validate_data(self, X, reset=False, **_ROWS))

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """Return the rows that the scores `X` stand for."""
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
