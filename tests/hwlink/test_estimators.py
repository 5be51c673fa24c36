import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_digits, load_iris, make_regression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import hwlink
from hwlink.estimators import AnalogPCA, SketchClassifier, SketchRegressor


@pytest.mark.filterwarnings("ignore:fit kept no sketch")
@pytest.mark.filterwarnings("ignore:this fit is poorly determined")  # as iris's petals are
@parametrize_with_checks([SketchRegressor(), SketchClassifier(), AnalogPCA()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_pipeline_in_a_grid_search_on_one_open_connection():
    X, y = load_iris(return_X_y=True)
    with hwlink.connect() as chip:
        pipeline = make_pipeline(
            StandardScaler(), AnalogPCA(device=chip), SketchClassifier(device=chip)
        )
        search = GridSearchCV(pipeline, {"analogpca__n_components": [1, 3]}, cv=3).fit(X, y)
        assert chip.ledger.updates > 0
    assert search.best_params_ == {"analogpca__n_components": 3} and search.best_score_ > 0.78


def test_the_regressor_is_lstsq_and_refines_to_scikit_learns_answer():
    X, y = make_regression(500, 6, n_targets=2, noise=20, bias=5, random_state=0)
    fit = hwlink.lstsq(X, y, intercept=True, seed=3)
    assert np.array_equal(SketchRegressor(random_state=3).fit(X, y).coef_, fit.x.T)
    refined, exact = SketchRegressor(refine=True).fit(X, y), LinearRegression().fit(X, y)
    assert np.allclose(refined.coef_, exact.coef_) and np.allclose(
        refined.intercept_, exact.intercept_
    )
    assert not hasattr(refined, "partial_fit")
    assert cross_val_score(SketchRegressor(), X, y, cv=3).min() > 0.95


def test_partial_fits_add_up_to_the_whole():
    X, y = load_iris(return_X_y=True)  # sorted by class, so each batch lacks some
    streamed = SketchClassifier(device="digital://", random_state=None)
    for rows in np.split(np.arange(150), 5):
        streamed.partial_fit(X[rows], y[rows], classes=[0, 1, 2])
    whole = SketchClassifier(device="digital://", random_state=streamed.sketch_.settings["seed"])
    assert np.allclose(streamed.coef_, whole.fit(X, y).coef_)
    with pytest.raises(ValueError, match="not in classes"):
        streamed.partial_fit(X[:1], [7])
    assert streamed.sketch_.rows == 150


def test_rows_given_one_at_a_time_still_go_through_the_array():
    X, y = make_regression(60, 3, noise=1, random_state=0)
    regressor = SketchRegressor()
    for row in range(60):
        regressor.partial_fit(X[row : row + 1], y[row : row + 1])
    assert regressor.ledger_.updates >= 59 * 2 and regressor.score(X, y) > 0.99


def test_pca_in_several_passes_and_in_one():
    X = load_digits().data
    best = PCA(5).fit(X).explained_variance_.sum()
    streamed = AnalogPCA(5)
    for rows in np.array_split(X, 4):
        streamed.partial_fit(rows)
    assert AnalogPCA(5).fit_transform(X).var(axis=0, ddof=1).sum() > 0.98 * best
    assert streamed.transform(X).var(axis=0, ddof=1).sum() > 0.95 * best
    with pytest.warns(hwlink.HwlinkWarning, match="starts anew"):
        assert AnalogPCA(5).fit(X[:50]).partial_fit(X[:20]).sketch_.rows == 20


def test_pca_takes_sparse_rows():
    X = load_digits().data[:200]
    for method in ("fit", "partial_fit"):
        dense, sparse = (
            getattr(AnalogPCA(device="digital://"), method)(rows).transform(rows)
            for rows in (X, scipy.sparse.csc_array(X))
        )
        assert np.allclose(dense, sparse)


def test_a_poor_fit_warns():
    x = np.linspace(0, 10, 500)
    with pytest.warns(hwlink.HwlinkWarning, match="this fit is poor"):
        SketchRegressor(decorrelate=False).fit(np.vander(x, 5), np.sin(x))
