"""Fits of related columns, and fits so close that the target's noise would swamp them."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_diabetes

import hwlink
from hwlink.algorithms.regression.noise import ColumnNoise
from hwlink.algorithms.regression.parents import MAX_PARENTS, Parents
from hwlink.estimators import SketchRegressor
from sim_backend import Emulator
from tests.hwlink.algorithms.test_fit_errors import fits, gap, residual, table


def close_fit(seed, rows=600, noise=0.01, targets=()):
    random = np.random.default_rng(seed)
    a = random.normal(size=(rows, 5)) + 20 * random.normal(size=(rows, 1)) + 5
    return a, a @ random.normal(size=(5, *targets)) + noise * random.normal(size=(rows, *targets))


def assert_near_digital(a, b, seed=0, url="sim://?seed=1", **options):
    fit, warned, digital = fits(a, b, seed, url, **options)
    assert not warned and fit.rank == digital.rank
    assert np.all(np.abs(fit.x - digital.x) < 2 * fit.coefficient_errors)
    assert residual(fit, a, b) < 1.05 * residual(digital, a, b)
    return fit


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(2, 200))
def test_parents_are_earlier_features_and_are_undone_exactly(seed, columns, rows):
    random = np.random.default_rng(seed)
    a = random.normal(size=(rows, columns)).cumsum(axis=1) * 10.0 ** random.integers(
        -99, 99, columns
    )
    a -= a.mean(axis=0)
    found, _ = Parents.learnt(a)
    assert found.parents.shape[1] == MAX_PARENTS
    assert np.all((found.parents < found.children[:, None]) | (found.shares == 0))
    decorrelated = a.copy()
    decorrelated[:, found.children] = found.left_of(a)
    assert np.allclose(found.restored(decorrelated) / found.units, a / found.units, atol=1e-9)


def test_parents_leave_what_least_squares_leaves_and_pass_over_the_rest():
    a = np.random.default_rng(0).normal(size=(2000, 6))
    a[:, 3] = a[:, 0] - 2 * a[:, 2] + 0.01 * a[:, 3]
    a[:, 5] = a[:, 1] + a[:, 4]  # exactly dependent
    a -= a.mean(axis=0)
    found, _ = Parents.learnt(a)
    left = a[:, 3] - a[:, [0, 2]] @ np.linalg.lstsq(a[:, [0, 2]], a[:, 3])[0]
    assert found.children.tolist() == [3] and np.allclose(found.left_of(a)[:, 0], left, atol=1e-5)


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(0, 3))
def test_noise_adds_as_its_covariance_does(seed, features, targets):
    def covariance(noise):
        return noise.shared.T @ noise.shared + np.diag(np.pad(noise.own**2, (features, 0)))

    random, columns = np.random.default_rng(seed), features + targets
    first, second = (
        ColumnNoise(random.normal(size=(features, columns)), random.random(targets)) for _ in "ab"
    )
    gaps = covariance(first + second) - covariance(first) - covariance(second)
    # What two targets have in common beside the features matters to no fit.
    assert np.allclose(gaps[:features], 0) and np.allclose(np.diag(gaps), 0)


@pytest.mark.parametrize("url", ["sim://?seed=1", "sim://?profile=rough"])
@pytest.mark.parametrize("kind", ["trend 100", "log-normal", "gap 0.2"])
def test_related_columns_are_resolved(kind, url):
    assert_near_digital(*table(kind, 1, rows=1500), url=url)


@pytest.mark.parametrize(
    "options", [{}, {"intercept": False}, {"ridge": 5}, {"band": 8}, {"tolerance": 0.03}]
)
def test_a_close_fit_sketches_its_residual_and_the_ledger_counts_that(options):
    a, b = close_fit(0)
    fit = assert_near_digital(a, b, **options)
    plain, warned, digital = fits(a, b, decorrelate=False, **options)
    assert warned or residual(plain, a, b) > 2 * residual(digital, a, b)
    passes = fit.settings["residual_passes"]
    assert passes and fit.ledger.updates >= plain.ledger.updates + passes * 2 * len(a) * 0.9
    assert fit.ledger.host_flops > plain.ledger.host_flops


def test_a_loose_fit_and_a_digital_one_take_one_pass():
    a, b = close_fit(0)
    assert not hwlink.lstsq(a, b, device="digital://").settings["residual_passes"]
    assert not fits(*close_fit(0, noise=30))[0].settings["residual_passes"]


def test_a_classifier_of_distant_classes_spends_no_pass_on_its_residual():
    labels = np.arange(400) % 2
    a = np.random.default_rng(0).normal(size=(400, 3)) + [200, 0, 0] * labels[:, None]
    assert hwlink.lstsq(a, labels, intercept=True).settings["residual_passes"]
    model = hwlink.classify(a, labels)
    assert not model.fit.settings["residual_passes"] and model.accuracy(a, labels) == 1


def test_several_targets_wild_rows_sparse_rows_and_any_units():
    a, b = close_fit(1, targets=(3,))
    b[:, 1] += 30 * np.random.default_rng(5).normal(size=len(b))
    a[[7, 300]] *= 1000
    b[[7, 300]] *= 1000
    fit, _, digital = fits(a, b)
    assert fit.wild_rows == (7, 300)
    assert np.all(np.abs(fit.x - digital.x) < 2 * fit.coefficient_errors)
    assert np.array_equal(fits(sparse.csr_array(a), b)[0].x, fit.x)
    a, b = close_fit(2)
    units = 2.0 ** np.array([-500, 400, 0, 30, -3])
    assert np.allclose(fits(a * units, b)[0].x * units, fits(a, b)[0].x, rtol=1e-9)


def test_a_stream_uses_the_fit_so_far_however_it_is_cut():
    a, b = close_fit(3, rows=11_000)
    fit = assert_near_digital(a, b, replicas=2, size=100)
    assert fit.ledger.updates < 1.7 * 2 * len(a)  # only the first rows went twice
    streamed = hwlink.lstsq(
        np.array_split(a, 7), b, intercept=True, replicas=2, size=100, device="sim://?seed=1"
    )
    assert np.array_equal(streamed.x, fit.x)


@pytest.mark.parametrize("change", ["the relation ends", "the fit changes"])
def test_first_rows_that_mislead_do_no_harm(change):
    random = np.random.default_rng(4)
    a, noise = random.normal(size=(7000, 4)), 0.01 * random.normal(size=7000)
    a[:2000, 1] = a[:2000, 0] + 0.01 * a[:2000, 1]
    a[:2000, 2] += 100 * (a[:2000, 1] - a[:2000, 0])
    b = a @ [1, 2, 3, 4] + noise
    if change == "the fit changes":
        b[2000:] = a[2000:] @ [-3, 0, 1, 1]
    assert_near_digital(a, b, replicas=4)


@pytest.mark.parametrize("columns", [[1], [0, 1, 2, 3, 4]])
@pytest.mark.parametrize("factor", [0, 1e-6])
def test_columns_that_start_late_get_new_parents_and_a_new_guess(columns, factor):
    a, _ = close_fit(6, rows=4000)
    a[:2000, columns] *= factor
    b = a.sum(axis=1) + 0.01 * np.random.default_rng(0).normal(size=len(a))
    assert_near_digital(a, b, replicas=1, size=100)


def test_rows_that_come_one_by_one_go_through_the_array():
    a = np.random.default_rng(0).normal(size=(40, 2))
    b, model = a @ [1, 2] + np.sin(np.arange(40)), SketchRegressor()
    for row in range(len(a)):
        model.partial_fit(a[row : row + 1], b[row : row + 1])
    true = hwlink.sketch(np.c_[a, b], 100, device="digital://", details=True)
    errors = np.linalg.norm(model.sketch_.centred - true.centred, axis=0)
    assert np.allclose(errors / model.sketch_.column_errors, 1, atol=0.4)  # checksums are few
    assert 0.005 < model.sketch_.centred_error_estimate < 0.1


def test_a_constant_column_beside_related_ones_gets_no_coefficient():
    a, b = close_fit(0)
    assert fits(np.c_[np.full(len(a), 0.1), a], b, replicas=1)[0].x[0] == 0


def test_partial_fit_goes_on_from_its_fit_after_a_pickle_too():
    a, b = close_fit(5, rows=1200)
    model = SketchRegressor().partial_fit(a[:600], b[:600])
    first_updates = model.ledger_.updates
    loaded = pickle.loads(pickle.dumps(model)).partial_fit(a[600:], b[600:])
    model.partial_fit(a[600:], b[600:])
    assert np.array_equal(loaded.coef_, model.coef_)
    assert model.ledger_.updates - first_updates < first_updates / 2
    digital = hwlink.lstsq(a, b, intercept=True, device="digital://")
    assert np.all(np.abs(model.coef_ - digital.x) < 2 * model.coef_errors_)
    # Its sketch is that of the user's own columns, and states their errors.
    true = hwlink.sketch(np.c_[a, b], 200, band=100, device="digital://", details=True)
    errors = np.linalg.norm(model.sketch_.centred - true.centred, axis=0)
    assert np.allclose(errors / model.sketch_.column_errors, 1, atol=0.4)


@pytest.mark.parametrize("noise_codes", [40, 400])
@pytest.mark.parametrize("good_programs", [0, 2])
def test_an_array_that_returns_noise_gives_a_bad_answer_and_says_so(noise_codes, good_programs):
    class Noisy:
        def __init__(self):
            self.chip, self.runs = Emulator(), 0
            self.info, self.close = self.chip.info, self.chip.close

        def run(self, program):
            codes, self.runs = self.chip.run(program), self.runs + 1
            noise = np.random.default_rng(self.runs).normal(0, noise_codes, codes.shape)
            return codes if self.runs <= good_programs else noise.clip(-250, 250).astype(np.int16)

    a, b = close_fit(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = hwlink.lstsq(a, b, device=Noisy())
        except hwlink.DeviceError:
            return
    assert caught and residual(fit, a, b) > 0.3 * np.linalg.norm(b)


def test_a_bad_flag_is_refused():
    with pytest.raises(hwlink.InputError, match="decorrelate"):
        hwlink.lstsq(*close_fit(0), decorrelate="no")


@pytest.mark.long
def test_diabetes_seldom_warns_and_wdbc_keeps_its_rank():
    a, b = load_diabetes(return_X_y=True)
    found = [fits(a, b, seed, f"sim://?seed={seed}") for seed in range(20)]
    assert sum(bool(warned) for _, warned, _ in found) <= 2
    assert np.median([gap(fit, digital, a) for fit, _, digital in found]) < 0.1
    a, b = load_breast_cancer(return_X_y=True)
    found = [fits(a, 2.0 * b - 1, seed, f"sim://?seed={seed}") for seed in range(10)]
    assert {fit.rank for fit, _, _ in found} == {30}
    assert np.median([gap(fit, digital, a) for fit, _, digital in found]) < 0.2
