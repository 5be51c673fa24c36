"""What a fit says of itself, on data that are not Gaussian."""

import re
import warnings

import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import hwlink
from hwlink.algorithms.regression.baselines import exact_lstsq

ROWS = 600


def table(kind, seed, rows=ROWS, columns=5):
    if kind == "diabetes":
        return load_diabetes(return_X_y=True)
    random = np.random.default_rng(seed)
    a = random.normal(size=(rows, columns))
    if kind == "log-normal":
        a = np.exp(2 * a)
    elif kind.startswith("trend"):
        a += float(kind[6:]) * np.linspace(-1, 1, rows)[:, None]
    elif kind.startswith("gap"):
        a[:, 1] = a[:, 0] + float(kind[4:]) * a[:, 1]
    return a, a @ random.normal(size=columns) + 3 + 0.5 * random.normal(size=rows)


def fits(a, b, seed=0, url="sim://?seed=1", **options):
    """Return the analog fit, its warnings and the digital sketch's fit."""
    options = {"intercept": True, "seed": seed, **options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = hwlink.lstsq(a, b, device=url, **options)
    return fit, [str(w.message) for w in caught], hwlink.lstsq(a, b, device="digital://", **options)


def gap(fit, digital, a):
    return np.linalg.norm((fit.x - digital.x) * a.std(0)) / np.linalg.norm(digital.x * a.std(0))


def residual(fit, a, b):
    return np.linalg.norm(fit.predict(a) - b)


@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"ridge": 300}])
def test_the_stated_error_is_three_deviations(options):
    scores = []
    for seed in range(8):
        a, b = table("gap 0.5", seed)
        fit, warned, digital = fits(a * [1, 1e3, 1e-3, 1, 1] + 1, b, seed, **options)
        assert not warned and not digital.coefficient_errors.any()
        scores += [*(3 * (fit.x - digital.x) / fit.coefficient_errors)]
        assert abs(fit.intercept - digital.intercept) <= 2 * fit.intercept_error
    # 40 scores know their rms to about 11%, and the noise itself is known to a quarter.
    assert 0.45 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize("url", ["sim://?seed=1", "sim://?profile=rough"])
@pytest.mark.parametrize(
    "kind", ["log-normal", "trend 5", "trend 15", "trend 100", "gap 0.15", "gap 0.001", "diabetes"]
)
@pytest.mark.parametrize("decorrelate", [True, False])
def test_a_fit_is_near_the_digital_sketchs_or_warns(kind, url, decorrelate):
    for seed in (1, 2):
        a, b = table(kind, seed)
        fit, warned, digital = fits(a, b, seed, url, decorrelate=decorrelate)
        assert warned or decorrelate or kind not in ("trend 100", "gap 0.001")
        if not warned:
            assert gap(fit, digital, a) < 0.15
            assert np.all(np.abs(fit.x - digital.x) < 2 * fit.coefficient_errors)


@pytest.mark.parametrize("rows", [3, 7, 20])
def test_the_rounding_of_a_short_table_is_allowed_for(rows):
    for seed in range(4):
        a, b = table("log-normal", seed, rows, 2)
        fit, warned, digital = fits(a, b, seed, "sim://?profile=ideal", ridge=30)
        assert warned or np.all(np.abs(fit.x - digital.x) < 2 * fit.coefficient_errors)


def test_lost_rank_names_its_columns_and_a_remedy_that_works():
    a, b = table("gap 0.001", 0)
    fit, (warning,), _ = fits(a, b, decorrelate=False)
    assert "rank is lost" in warning and "columns 0, 1 " in warning and "refine=True" in warning
    assert np.isinf(fit.coefficient_errors).tolist() == [True, True, False, False, False]
    refined = hwlink.lstsq(a, b, intercept=True, refine=True)
    assert np.allclose(refined.x, exact_lstsq(a, b, True, 0)[0], rtol=1e-8)
    assert not refined.coefficient_errors.any()
    with pytest.warns(hwlink.HwlinkWarning, match="leave out one of these"):
        hwlink.lstsq(iter([a]), b, intercept=True, decorrelate=False)
    hwlink.lstsq(iter([a[:, 1:]]), b, intercept=True)


def test_the_tolerance_that_a_stream_is_told_to_set_works():
    a, b = table("trend 15", 0)
    options = {"intercept": True, "decorrelate": False, "band": None}
    with pytest.warns(hwlink.HwlinkWarning, match="set a tolerance") as caught:
        hwlink.lstsq(iter([a]), b, **options)
    tolerance = float(re.search(r"tolerance of ([\d.]+)", str(caught[0].message))[1])
    fit = hwlink.lstsq(iter([a]), b, tolerance=tolerance, **options)
    assert gap(fit, hwlink.lstsq(a, b, device="digital://", **options), a) < 0.15


def test_a_forecast_in_doubt_is_settled_by_measuring(mocker):
    from hwlink.algorithms.regression import judging

    spy = mocker.spy(judging, "measured_share")
    mocker.patch.object(judging, "DOUBTFUL_SHARES", (0, 1))
    a, b = table("gap 0.5", 0)
    for options in ({}, {"intercept": False, "ridge": 50}):
        fit, _, digital = fits(a + 1, b, **options)
        assert spy.spy_return == pytest.approx(gap(fit, digital, a), rel=0.25)


def test_what_the_data_or_a_ridge_decide_is_not_blamed_on_the_noise():
    a, b = table("gap 0", 0)
    assert not fits(a, b)[1]
    one_hot = np.column_stack([a[:, 1:], np.eye(3)[np.arange(ROWS) % 3]])
    for rows, options in (
        (one_hot, {"intercept": False}),
        (table("gap 0.01", 0)[0], {"ridge": 60}),
    ):
        fit, warned, digital = fits(rows, b, **options)
        assert not warned and np.isfinite(fit.coefficient_errors).all()
        assert np.all(np.abs(fit.x - digital.x) < 2 * fit.coefficient_errors)


def test_a_target_of_pure_noise_is_no_cause_for_a_warning():
    assert not fits(table("plain", 0)[0], np.random.default_rng(5).normal(size=ROWS))[1]


def test_a_fault_that_the_sketchs_checksums_miss_shows_in_the_residual(mocker):
    from hwlink.algorithms.regression import fitting

    def crossed(*arguments, feed=fitting.feed):
        found = feed(*arguments)
        found.centred[:, :2] = found.centred[:, 1::-1].copy()
        return found

    mocker.patch.object(fitting, "feed", crossed)
    a, _ = table("plain", 0)
    with pytest.warns(hwlink.HwlinkWarning, match="this fit is poor: its residual"):
        hwlink.lstsq(iter([a]), a[:, 0] + a[:, 2], intercept=True)


def wild_table(seed, rows, wild):
    a, _ = table("plain", seed, rows)
    a[wild] *= 1000
    return a, a.sum(axis=1) + 0.5 * np.random.default_rng(99).normal(size=rows)


@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"distribution": "gaussian"}])
def test_wild_rows_are_taken_exactly_and_named(options):
    a, b = wild_table(0, 2500, [0, 1700])
    fit, warned, _ = fits(a, b, **options)
    assert fit.wild_rows == (0, 1700) and not warned and "2 wild rows" in repr(fit)
    # The first edition's digital sketch takes no row apart, so it is S @ A as ever.
    digital = hwlink.lstsq(
        a, b, device="digital://?edition=1", **{"intercept": True, "band": 100, **options}
    )
    assert not digital.wild_rows and residual(fit, a, b) < 1.15 * residual(digital, a, b)
    assert np.allclose(fits(a, b, **options)[2].x, digital.x, rtol=1e-9)


def test_a_stream_keeps_places_for_wild_rows_that_come_late():
    a, b = wild_table(0, 9000, [5000, 8999])
    a[:80:10] *= 60
    fit = hwlink.lstsq(np.array_split(a, 7), b, device="digital://")
    assert {5000, 8999} <= set(fit.wild_rows) and len(fit.wild_rows) <= 5


def test_too_many_wild_rows_are_not_all_taken_and_tame_tables_give_none():
    a, b = wild_table(0, ROWS, slice(None, None, 40))
    assert len(fits(a, b)[0].wild_rows) <= 5
    a, b = table("plain", 0)
    a[:, 0] = np.arange(ROWS) == 7  # a rare category is not wild
    assert not fits(a, b)[0].wild_rows and not fits(a[:12], b[:12])[0].wild_rows


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"device": "digital://"}])
def test_a_column_that_is_constant_but_for_rounding_is_constant(options):
    random = np.random.default_rng(0)
    a, left = random.normal(size=(300, 2)), random.uniform(0, 100, 300)
    b = a @ [1, 2] + 0.1 * random.normal(size=300)
    a = np.column_stack([a, (left + 0.3) - left])
    assert np.ptp(a[:, 2])
    for x in (hwlink.lstsq(a, b, intercept=True, **options).x, exact_lstsq(a, b, True, 0)[0]):
        assert x == pytest.approx([1, 2, 0], abs=0.1) and abs(x[2]) < 1e-9


@pytest.mark.parametrize("unit", [1e-310, 1e-200, 1e200])
def test_any_unit_will_do(unit):
    a, b = table("plain", 0, 200)
    plain, exact = hwlink.lstsq(a, b, intercept=True), exact_lstsq(a, b, True, 0)[0]
    fit = hwlink.lstsq(a * unit, b * unit, intercept=True)
    assert np.all(np.abs(fit.x - plain.x) < 2 * plain.coefficient_errors)
    assert fit.coefficient_errors == pytest.approx(plain.coefficient_errors, rel=0.5)
    assert np.allclose(hwlink.lstsq(a * unit, b * unit, intercept=True, refine=True).x, exact)


def test_the_ledger_counts_the_solves():
    a, b = table("plain", 0, 60, 30)
    found = hwlink.sketch(np.column_stack([a, b]), 700, details=True)
    with warnings.catch_warnings(action="ignore"):
        spent = hwlink.lstsq_from_sketch(found, intercept=True).ledger - found.ledger
    assert 6 * 700 * 30**2 < spent.host_flops < 30 * 700 * 30**2  # an SVD with vectors, at least


def test_errors_and_wild_rows_are_saved_and_shown_briefly(tmp_path):
    fit = hwlink.lstsq(*wild_table(0, ROWS, [3]), intercept=True)
    fit.save(tmp_path / "m")
    loaded = hwlink.load_model(tmp_path / "m")
    assert np.array_equal(loaded.coefficient_errors, fit.coefficient_errors)
    assert (loaded.intercept_error, loaded.wild_rows) == (fit.intercept_error, (3,))
    assert repr(loaded) == repr(fit) and len(repr(fit)) < 200
    a, b = table("plain", 0, 300, 40)
    model = hwlink.classify(a, np.digitize(b, [0, 5]), device="digital://")
    assert repr(model) == "Classifier(classes=[0, 1, 2], rank 40 of 40)"
    assert repr(model.fit).startswith("Fit(x=<40x3>")


@pytest.mark.parametrize("code", [9.9e37, -9.9e37, np.float32(9.91e37)])
def test_an_overload_code_in_an_array_is_refused_as_nan_is(code):
    from scipy import sparse

    A = np.random.default_rng(0).normal(size=(50, 3))
    A[7, 2] = code
    for rows in (A, np.asfortranarray(A), sparse.csr_array(A), iter([A[:5], A[5:]])):
        with pytest.raises(hwlink.InputError, match=r"code for overload, .* at index \[7, 2\]"):
            hwlink.lstsq(rows, np.arange(50), device="digital://")
    A[7, 2] = 5e38  # merely large
    assert np.isfinite(hwlink.sketch(A, 5, device="digital://")).all()


def test_a_sketch_prints_in_one_short_line():
    found = hwlink.sketch(np.eye(1200, 3), 20, device="digital://", details=True)
    assert repr(found) == "<Sketch of 1,200 x 3 data in 20 rows, with an error of about 0>"
