"""Estimators and results as users pickle them, through the first release's public names only.

Run under a release, this file stores that release's pickles, and what they then give:

PYTHONPATH=../first-release python tests/released/pickled.py
"""

import json
import pickle
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hwlink
from hwlink.estimators import AnalogPCA, SketchClassifier, SketchRegressor

PICKLES = Path(__file__).parent / "stored" / "pickles"
DEVICE = "sim://?seed=1&arrays=[[14,10]]"
LINEAR = {"size": 14, "device": DEVICE}
EARLY, MIDDLE, LATE = slice(60), slice(60, 90), slice(90, None)


def tables():
    """Return rows and targets by name, which no version of NumPy and no BLAS changes."""
    A = np.random.RandomState(1).standard_normal((150, 3)) + np.array([0, 2, -1])
    b = A[:, 0] - 2 * A[:, 1] + 0.1 * np.random.RandomState(2).standard_normal(150)
    sizes = np.where(np.isin(np.arange(150), (17, 120)), 1000, 1)
    return {
        "numbers": (A, b),
        "two targets": (A, np.c_[b, b * b]),
        "wild": (A * sizes[:, None], -b * sizes),
        "named": (pd.DataFrame(A, columns=["p", "q", "r"]), b),
        "two classes": (A, b > -4),
        "three classes": (A, np.array(["low", "mid", "top"])[np.digitize(b, [-5, -3])]),
    }


def _fit(estimator, A, y):
    return estimator.fit(A[EARLY], y[EARLY])


def _fit_in_parts(estimator, A, y):
    more = {"classes": np.unique(y)} if isinstance(estimator, SketchClassifier) else {}
    return estimator.partial_fit(A[EARLY], y[EARLY], **more).partial_fit(A[MIDDLE], y[MIDDLE])


def _pipeline():
    return make_pipeline(StandardScaler(), AnalogPCA(2, device=DEVICE), SketchRegressor(**LINEAR))


# Each has its table, a function that makes it, and the way in which it is fitted.
ESTIMATORS = {
    "regressor": ("numbers", lambda: SketchRegressor(ridge=0.5, random_state=3, **LINEAR), _fit),
    "regressor-in-parts": ("two targets", lambda: SketchRegressor(**LINEAR), _fit_in_parts),
    "regressor-refined": ("numbers", lambda: SketchRegressor(refine=True, **LINEAR), _fit),
    "regressor-wild": ("wild", lambda: SketchRegressor(**LINEAR), _fit),
    "regressor-named": ("named", lambda: SketchRegressor(fit_intercept=False, **LINEAR), _fit),
    "regressor-default": ("numbers", lambda: SketchRegressor(), _fit),
    "classifier": ("two classes", lambda: SketchClassifier(slots=31, **LINEAR), _fit),
    "classifier-in-parts": ("three classes", lambda: SketchClassifier(**LINEAR), _fit_in_parts),
    "pca": ("named", lambda: AnalogPCA(2, device=DEVICE), _fit),
    "pca-in-parts": ("numbers", lambda: AnalogPCA(2, **LINEAR), _fit_in_parts),
    "pipeline": ("numbers", _pipeline, _fit),
}


def fitted(name):
    table, make, fit = ESTIMATORS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hwlink.HwlinkWarning)
        return fit(make(), *tables()[table])


def _answers(estimator, A):
    method = next(m for m in ("decision_function", "predict", "transform") if hasattr(estimator, m))
    return getattr(estimator, method)(A)


def _attributes(name, value):
    """Yield the numbers and the text in an attribute, through its public members."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _attributes(f"{name}.{key}", each)
    elif isinstance(value, hwlink.Sketch):
        keys = ("matrix", "column_errors", "row_spans", "settings", "device", "ledger")
        yield from _attributes(name, {key: getattr(value, key) for key in keys})
    elif type(value).__module__.startswith("hwlink."):
        yield from _attributes(name, vars(value))
    else:
        yield name, np.asarray(value)


def behaviour(name, estimator):
    """Return an estimator's attributes and answers, and its answers after more rows."""
    A, y = tables()[ESTIMATORS[name][0]]
    found = {"answers": _answers(estimator, A)}
    for key, value in vars(estimator).items():
        if not key.startswith("_") and key != "steps":
            found.update(_attributes(key, value))
    if getattr(estimator, "sketch_", None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hwlink.HwlinkWarning)
            estimator.partial_fit(A[LATE], y[LATE])
        found["later answers"] = _answers(estimator, A)
        found["later sketch"] = estimator.sketch_.matrix
    return found


def results():
    """Return the public results by name."""
    (A, b), (_, labels) = tables()["numbers"], tables()["three classes"]
    with hwlink.connect(DEVICE) as chip:
        found = {
            "sketch": hwlink.sketch(A, 14, device=chip, details=True),
            "undrained": hwlink.sketch(A[:9], 4, device=chip, drain_every=None, details=True),
            "fit": hwlink.lstsq(A, b, size=14, device=chip, intercept=True),
            "classifier": hwlink.classify(A, labels, size=14, device=chip),
            "components": hwlink.pca(A[:14], 2, device=chip),
            "separation": hwlink.subtract_background(A[:12].reshape(4, 3, 3), 1, device=chip),
            "write": chip.write_matrix(np.zeros(chip.shape)),
            "ledger": chip.ledger,
        }
        if hasattr(hwlink, "solve"):
            found["solution"] = hwlink.solve(np.eye(3) + 0.1, b[:3], device=chip)
            found["curve"] = chip.sweep_cell(0, 0, points=2)
    return found | {"tiles": found["components"].tiles}


def behaviour_of_results(found):
    """Return the results' attributes, and what their methods give."""
    A = tables()["numbers"][0]
    return {
        **dict(_attributes("results", found)),
        "predicted": found["fit"].predict(A),
        "classes": found["classifier"].predict(A),
        "scores": found["components"].transform(A),
        "foreground": found["separation"].foreground,
        "fit from the sketch": hwlink.lstsq_from_sketch(found["sketch"]).x,
    }


def store(folder):
    folder.mkdir(parents=True)  # refuses to replace what has been released
    expected = {}
    for name in ESTIMATORS:
        joblib.dump(estimator := fitted(name), folder / f"{name}.joblib")
        expected[name] = behaviour(name, estimator)
    (folder / "results.pickle").write_bytes(pickle.dumps(found := results()))
    expected["results"] = behaviour_of_results(found)
    (folder / "expected.json").write_text(json.dumps(expected, default=lambda a: a.tolist()) + "\n")


def store_this_release():
    edition = getattr(hwlink.connect("digital://"), "edition", None)
    folder = PICKLES / f"edition-{edition.number if edition else 1}"
    if not folder.exists():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hwlink.HwlinkWarning)
            store(folder)


if __name__ == "__main__":
    store_this_release()
