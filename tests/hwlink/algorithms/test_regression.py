import numpy as np
import pytest

import hwlink
from hwlink.algorithms.regression.baselines import exact_lstsq, held_out

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(3000, 5)) * [1, 10, 0.01, 6, 100] + [0, 0, 0.99, 1013, 0]
X = np.array([1, -0.2, 50, 0.3, 0.01])
B = A @ X + 7 + RANDOM.normal(size=3000)
WITH_ONES = np.column_stack([A, np.ones(len(A))])


def excess(fit, a, b):
    best = a @ np.linalg.lstsq(a, b)[0]
    return np.linalg.norm(fit - b) / np.linalg.norm(best - b)


@pytest.mark.parametrize("device", ["sim://", "digital://"])
def test_the_residual_is_near_the_best(device):
    plain = hwlink.lstsq(A, B, device=device)
    assert plain.x.shape == (5,) and plain.intercept == 0
    assert excess(A @ plain.x, A, B) < 1.06
    assert excess(hwlink.lstsq(A, B, intercept=True, device=device).predict(A), WITH_ONES, B) < 1.06
    assert excess(WITH_ONES @ hwlink.lstsq(WITH_ONES, B, device=device).x, WITH_ONES, B) < 1.06


def test_several_targets():
    targets = np.column_stack([B, -2 * B + 1, A[:, 0] + RANDOM.normal(size=3000)])
    fit = hwlink.lstsq(A, targets, intercept=True)
    assert fit.x.shape == (5, 3) and fit.intercept.shape == (3,)
    for found, b in zip(fit.predict(A).T, targets.T, strict=True):
        assert excess(found, WITH_ONES, b) < 1.08


@pytest.mark.parametrize("intercept", [False, True])
def test_ridge_matches_the_normal_equations(intercept):
    a, b = (A - A.mean(axis=0), B - B.mean()) if intercept else (A, B)
    expected = np.linalg.solve(a.T @ a + 5000 * np.eye(5), a.T @ b)
    options = {"intercept": intercept, "ridge": 5000}
    assert np.allclose(hwlink.lstsq(A, B, refine=True, **options).x, expected, rtol=1e-9)
    assert np.allclose(exact_lstsq(A, B, intercept, 5000)[0], expected, rtol=1e-9)
    assert np.allclose(hwlink.lstsq(A, B, size=1000, **options).x, expected, atol=0.05)


@pytest.mark.parametrize("device", ["sim://", "digital://"])
@pytest.mark.parametrize("refine", [False, True])
def test_dependent_and_constant_columns(device, refine):
    a = np.column_stack([A, A[:, 1], A[:, 0] - A[:, 3], np.zeros(3000), np.full(3000, 0.1)])
    fit = hwlink.lstsq(a, B, intercept=True, device=device, refine=refine)
    assert fit.rank == 5 and np.abs(fit.x[-2:]).max() < 1e-9
    assert excess(fit.predict(a), WITH_ONES, B) < (1 + 1e-9 if refine else 1.06)
    # Twins share their coefficient.
    assert fit.x[1] == pytest.approx(fit.x[5], abs=0.005 if refine else 0.02)


def test_fewer_rows_than_columns_and_nothing_to_fit():
    wide = RANDOM.normal(size=(4, 9))
    assert np.allclose(hwlink.lstsq(wide, B[:4], refine=True).predict(wide), B[:4])
    flat = hwlink.lstsq(np.ones((20, 2)), B[:20], intercept=True, refine=True)
    assert not flat.x.any() and flat.intercept == pytest.approx(B[:20].mean())


@pytest.mark.filterwarnings("ignore:this fit is poorly determined")  # the noise is a third here
def test_the_shrinkage_from_noise_is_corrected():
    a, x = RANDOM.normal(size=(1000, 60)), RANDOM.normal(size=60)
    found = hwlink.sketch(
        np.column_stack([a, a @ x]), 1200, device="sim://?step_spread=0.3", details=True
    )
    slopes = [
        hwlink.lstsq_from_sketch(found, correct_noise=on).x @ x / (x @ x) for on in (False, True)
    ]
    assert slopes[0] < 0.93 and slopes[1] == pytest.approx(1, abs=0.025)


def test_refinement_converges_where_noise_defeats_the_preconditioner():
    left, right = (np.linalg.qr(RANDOM.normal(size=shape))[0] for shape in ((2000, 20), (20, 20)))
    a = left * np.logspace(0, -6, 20) @ right
    b = a @ RANDOM.normal(size=20) + 1e-3 * RANDOM.normal(size=2000)
    fit = hwlink.lstsq(a, b, refine=True)
    assert excess(a @ fit.x, a, b) < 1 + 1e-9 and fit.rank < 20 and fit.iterations <= 40
    assert np.allclose(fit.x, np.linalg.lstsq(a, b)[0], rtol=1e-6)


def test_the_preconditioner_saves_iterations_where_the_sketch_resolves_the_columns():
    mixing = np.linalg.qr(RANDOM.normal(size=(90, 90)))[0]
    a, b = RANDOM.normal(size=(500, 90)) * np.logspace(0, -1, 90) @ mixing, B[:500]
    fit = hwlink.lstsq(a * np.logspace(-6, 6, 90), b, refine=True)
    assert np.allclose(fit.x * np.logspace(-6, 6, 90), np.linalg.lstsq(a, b)[0], rtol=1e-10)
    assert fit.iterations < 70


@pytest.mark.parametrize("names", [["no", "yes"], [3, 1, 2, 10]])
def test_classification_and_its_file(names, tmp_path):
    index = RANDOM.integers(len(names), size=1000)
    points, labels = 5 * np.eye(5)[index] + RANDOM.normal(size=(1000, 5)), np.array(names)[index]
    model = hwlink.classify(points, labels)
    assert model.classes.tolist() == sorted(names) and model.accuracy(points, labels) > 0.99
    model.save(tmp_path / "model")
    loaded = hwlink.load_model(tmp_path / "model")
    assert np.array_equal(loaded.decision_function(points), model.decision_function(points))
    assert loaded.predict(points[0]) == labels[0] and loaded.fit.ledger == model.fit.ledger


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("offset", [0, 50])
def test_a_repeated_column_without_an_intercept(seed, offset):
    random = np.random.default_rng(seed)
    a = random.normal(size=(600, 6))
    b = a.sum(axis=1) + random.normal(size=600)
    a = np.column_stack([a, a[:, 0]]) + offset
    fit = hwlink.lstsq(a, b, seed=seed)
    assert fit.rank == 6 and excess(fit.predict(a), a, b) < 1.06
    assert offset or np.abs(fit.x).max() < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_the_rounding_in_a_column_of_totals_is_not_fitted(seed):
    random = np.random.default_rng(seed)
    parts = 1000 + random.normal(size=(60, 6))
    b = parts.sum(axis=1) + random.normal(size=60)
    a = np.column_stack([parts, parts.sum(axis=1)])
    x, intercept = exact_lstsq(a, b, True, 0)
    refined = hwlink.lstsq(a, b, intercept=True, refine=True)
    digital = hwlink.lstsq(a, b, intercept=True, device="digital://")
    assert max(np.abs(each).max() for each in (x, refined.x, digital.x)) < 100
    for fitted in (a @ x + intercept, refined.predict(a)):
        assert excess(fitted, np.column_stack([parts, np.ones(60)]), b) == pytest.approx(1, 1e-9)


def test_a_fit_that_the_noise_has_spoilt_warns():
    x = np.linspace(0, 10, 1000)
    a = np.column_stack([x, x**2, x**3, x**4])
    b = np.sin(x) + 0.3 * np.random.default_rng(0).normal(size=1000)
    with pytest.warns(hwlink.HwlinkWarning, match="this fit is poor"):
        fit = hwlink.lstsq(a, b, intercept=True, decorrelate=False)
    assert excess(fit.predict(a), np.column_stack([a, np.ones(1000)]), b) > 1.25
    unjudged = hwlink.sketch(np.column_stack([a, b]), fit.settings["size"], details=True)
    with pytest.warns(hwlink.HwlinkWarning, match="rank is lost"):
        assert np.array_equal(fit.x, hwlink.lstsq_from_sketch(unjudged, intercept=True).x)
    hwlink.lstsq(a, b, intercept=True, refine=True)
    hwlink.lstsq(A, A @ X, intercept=True)  # the array's usual noise is no cause for a warning


def test_numpy_flags_can_be_saved(tmp_path):
    hwlink.lstsq(A[:50], B[:50], intercept=np.True_, correct_noise=np.True_).save(tmp_path / "m")
    assert hwlink.load_model(tmp_path / "m").settings["intercept"] is True


def test_every_class_is_held_out_in_proportion_from_sorted_rows():
    indices = np.repeat([0, 1, 2], [400, 40, 1])
    is_held = held_out(indices, 0.25, seed=0)
    assert np.bincount(indices[is_held], minlength=3).tolist() == [100, 10, 0]
    assert not np.array_equal(is_held, held_out(indices, 0.25, seed=1))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hwlink.lstsq(A, B[:-1]), "3000 rows and b has 2999"),
        (lambda: hwlink.lstsq(A, B * np.nan), "b holds NaN"),
        (lambda: hwlink.lstsq(A, B, size=5), "cannot determine 5 coefficients"),
        (lambda: hwlink.lstsq(A, B, ridge=-1), "ridge"),
        (lambda: hwlink.lstsq_from_sketch(A), "details=True"),
        (lambda: hwlink.classify(A, np.zeros(3000)), "two or more"),
        (lambda: hwlink.classify(A, B), "use lstsq"),
        (lambda: hwlink.classify(A[:3], [0, 1, np.nan]), "NaN"),
        (lambda: hwlink.classify(A[:3], ["a", np.nan, "b"]), "mix"),
        (lambda: hwlink.classify(A[:2], ["0", "1"]).accuracy(A[:2], [0, 1]), "text for text"),
        (lambda: hwlink.lstsq(A * 1e304, B), "may overflow"),
        (lambda: held_out(np.arange(100) % 90, 0.25, 0), "use lstsq"),
        (lambda: hwlink.classify(A[:3], ["a", None, "b"]), "mix"),
        (lambda: hwlink.lstsq(A[:50], B[:50]).predict(A[:, :4]), "5 features"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(hwlink.InputError, match=cause):
        call()
