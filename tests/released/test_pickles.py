"""What users pickled with any release must load, and today's pickles must survive any move."""

import copy
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest

import hwlink
from hwlink import estimator_state, moved
from hwlink.estimators import SketchRegressor
from tests.released import pickled

RELEASES = sorted(pickled.PICKLES.iterdir())
ESTIMATOR_CLASSES = {f"hwlink.estimators.{name}" for name in hwlink.estimators.__all__}
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
each_estimator = pytest.mark.parametrize("name", pickled.ESTIMATORS)
# The pipeline's scaler comes from whichever scikit-learn stored it.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def expected_of(release, name):
    return json.loads((release / "expected.json").read_text())[name]


def assert_same(found, expected):
    for key, value in expected.items():
        if np.asarray(value).dtype.kind == "f":
            size = np.abs(np.nan_to_num(value, posinf=0)).max(initial=0)
            np.testing.assert_allclose(found[key], value, 1e-7, 1e-9 * size, err_msg=key)
        else:
            np.testing.assert_array_equal(found[key], value, err_msg=key)


def run_python(code, *arguments):
    root = Path(hwlink.__file__).parents[1]
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, cwd=root, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.fixture
def named(monkeypatch):
    """The classes that joblib.load has looked up."""
    paths, find_class = set(), pickle._Unpickler.find_class

    def noting(self, module, name):
        paths.add(f"{module}.{name}")
        return find_class(self, module, name)

    monkeypatch.setattr(pickle._Unpickler, "find_class", noting)
    return paths


def ours(paths):
    return {path for path in paths if path.startswith(("hwlink", "firmware_", "sim_backend"))}


@each_release
@each_estimator
def test_a_released_estimator_keeps_its_attributes_and_goes_on_as_it_would_have(release, name):
    estimator = joblib.load(release / f"{name}.joblib")
    saved_again = pickle.loads(pickle.dumps(estimator))
    assert_same(pickled.behaviour(name, estimator), expected_of(release, name))
    assert_same(pickled.behaviour(name, saved_again), expected_of(release, name))


@each_release
def test_released_results_load(release):
    found = pickle.loads((release / "results.pickle").read_bytes())
    assert_same(pickled.behaviour_of_results(found), expected_of(release, "results"))
    assert all(type(each) is getattr(hwlink, type(each).__name__) for each in found.values())
    assert all(repr(each) for each in found.values())


@pytest.mark.long
@each_release
def test_a_fresh_process_needs_nothing_but_the_load(release):
    code = (
        "import sys, json, pickle, warnings, joblib; warnings.simplefilter('ignore');"
        "print(type(pickle.load(open(sys.argv[1], 'rb'))['tiles']).__name__);"
        "print(joblib.load(sys.argv[2]).predict(json.loads(sys.argv[3])).tolist())"
    )
    rows = pickled.tables()["numbers"][0].tolist()
    printed = run_python(code, release / "results.pickle", release / "pipeline.joblib", rows)
    kind, answers = printed.splitlines()
    assert kind == "TileReport"
    np.testing.assert_allclose(json.loads(answers), expected_of(release, "pipeline")["answers"])


def test_the_table_has_just_the_names_in_the_unversioned_pickles(named):
    for path in pickled.PICKLES.glob("edition-[12]/*"):
        if path.suffix != ".json":
            joblib.load(path)
    classes = {path for path in moved.MOVED if not path.rpartition(".")[2].islower()}
    assert ours(named) - ESTIMATOR_CLASSES == classes
    assert set(moved.MOVED.values()) - {None} <= set(hwlink.__all__)


def test_old_pickles_need_none_of_todays_private_classes(monkeypatch):
    find_class = pickle._Unpickler.find_class

    def after_every_move(self, module, name):
        if f"{module}.{name}" in moved.MOVED:
            return moved._old_attribute(module, name)
        return find_class(self, module, name)

    monkeypatch.setattr(pickle._Unpickler, "find_class", after_every_move)
    for release in RELEASES:
        estimator = joblib.load(release / "regressor-wild.joblib")
        assert b"Attributes" not in pickle.dumps(estimator)
        found = pickled.behaviour("regressor-wild", estimator)
        assert_same(found, expected_of(release, "regressor-wild"))


def test_an_old_name_is_found_whether_or_not_its_module_is_left():
    code = """
import inspect, pickle, hwlink
hwlink.moved.MOVED |= {"hwlink.paper.Old": "Ledger", "hwlink.gone.too.Old": None}
hwlink.moved.MOVED |= {"hwlink.connection.inner.Old": "Fit"}
assert pickle.loads(b"chwlink.connection.inner\\nOld\\n.") is hwlink.Fit
assert pickle.loads(b"chwlink.paper\\nOld\\n.") is hwlink.Ledger
assert pickle.loads(b"chwlink.gone.too\\nOld\\n.") is hwlink.moved.Attributes
assert "def run_trial" in inspect.getsource(hwlink.paper)
assert not hasattr(hwlink.paper, "Other") and not hasattr(hwlink.gone.too, "Other")
try:
    import hwlink.gone.other
except ModuleNotFoundError as error:
    print(error.name)
"""
    assert run_python(code) == "hwlink.gone.other\n"


@each_estimator
def test_a_new_pickle_is_plain_and_loses_nothing(name, named):
    estimator = pickled.fitted(name)
    loaded = joblib.load(io.BytesIO(pickle.dumps(estimator)))
    assert ours(named) and ours(named) <= ESTIMATOR_CLASSES
    assert all(path.startswith(("numpy", "sklearn.")) for path in named - ours(named))
    assert vars(loaded).keys() == vars(estimator).keys()
    assert_same(pickled.behaviour(name, loaded), pickled.behaviour(name, estimator))
    # After the further rows, so that the checksums and the wild rows have had their say.
    assert_same(pickled.behaviour(name, loaded), pickled.behaviour(name, estimator))


def test_a_state_of_a_later_release_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(estimator_state, "FORMAT_VERSION", estimator_state.FORMAT_VERSION + 1)
        saved = pickle.dumps(SketchRegressor())
    with pytest.raises(hwlink.FileError, match="estimator of format version 2.*upgrade hwlink"):
        pickle.loads(saved)


def test_an_estimator_that_was_never_fitted_stays_so():
    old = SketchRegressor.__new__(SketchRegressor)
    old.__setstate__(vars(SketchRegressor(size=9)))  # as the first two releases stored it
    for estimator in (old, copy.deepcopy(old)):
        assert vars(estimator) == vars(SketchRegressor(size=9))


def test_checksums_that_missed_the_first_releases_rows_do_not_judge_a_fit():
    estimator = joblib.load(pickled.PICKLES / "edition-1" / "regressor-default.joblib")
    assert estimator.coef_errors_ is None
    A, b = pickled.tables()["numbers"]
    estimator.partial_fit(A[-2:], b[-2:])  # by themselves, these have a rank of 1
    alone = hwlink.lstsq_from_sketch(estimator.sketch_, intercept=True)
    np.testing.assert_allclose(estimator.coef_errors_, alone.coefficient_errors)
