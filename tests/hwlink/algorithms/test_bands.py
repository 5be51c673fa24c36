"""A banded S, in sketches and in fits."""

import tracemalloc
import warnings
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hwlink
from hwlink.estimators import AnalogPCA, SketchRegressor
from hwlink.random_matrix import RandomMatrix
from hwlink.sweep import sketch_in_shards

A = 3 + np.random.default_rng(0).normal(size=(7000, 4)) * [1, 10, 0.1, 1]
B = A @ [1, 0.1, 5, -1] + np.random.default_rng(1).normal(size=len(A))


@given(st.integers(1, 90), st.integers(1, 100), st.integers(0, 500), st.integers(1, 200))
def test_each_column_fills_one_band_and_depends_on_its_number_alone(size, band, first, count):
    s = hwlink.sketching_matrix(size, first + count, band=band, seed=3)
    part = hwlink.sketching_matrix(size, count, band=band, seed=3, first_row=first)
    assert np.array_equal(s[:, first:], part)
    assert np.allclose((s**2).sum(axis=0), size)
    in_band = np.arange(size)[:, None] // band == np.abs(s).argmax(axis=0) // band
    assert np.array_equal(s != 0, in_band)
    matrix, rows = RandomMatrix(size, 3, band=band), A[:count]
    assert np.allclose(matrix.times(rows, first), part @ rows)
    assert np.allclose(matrix.transposed_times(A[:size], count), s[:, :count].T @ A[:size])


def test_a_seeds_banded_s_never_changes_and_a_wide_band_is_the_dense_s():
    signs = np.sign(hwlink.sketching_matrix(50, 300, band=8, seed=1)).astype(np.int8)
    assert zlib.crc32(signs.tobytes()) == 2391419143
    dense = hwlink.sketching_matrix(50, 300, seed=1)
    assert np.array_equal(hwlink.sketching_matrix(50, 300, band=50, seed=1), dense)


@pytest.mark.parametrize("distribution", ["rademacher", "gaussian"])
@pytest.mark.parametrize(("size", "band"), [(250, 100), (30, 8)])
def test_a_chip_and_the_baseline_use_that_s_and_the_error_is_stated(size, band, distribution):
    options = {"band": band, "distribution": distribution, "seed": 2, "first_row": 17}
    rows = A[:3000]
    s = hwlink.sketching_matrix(size, len(rows), **options)
    assert np.allclose(hwlink.sketch(rows, size, device="digital://", **options), s @ rows)
    found = hwlink.sketch(rows, size, device="sim://", details=True, **options)
    centred = s @ (rows - rows.mean(axis=0))
    errors = np.linalg.norm(found.centred - centred, axis=0) / np.linalg.norm(centred, axis=0)
    # The checksums know the error to about 15%.
    assert errors.max() < 0.08
    assert found.centred_error_estimate == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.4)


def test_each_row_goes_to_the_array_once_and_a_sketch_is_dense_unless_asked():
    dense, banded = (hwlink.sketch(A[:900], 400, details=True, band=b) for b in (None, 100))
    assert np.array_equal(hwlink.sketch(A[:900], 400), dense.matrix)
    assert dense.ledger.updates - banded.ledger.updates == 3 * 2 * 900


def test_cuts_checkpoints_and_shards_change_nothing(tmp_path):
    options = {"device": "sim://", "band": 20, "replicas": 1, "details": True}
    whole = hwlink.sketch(A, 40, **options)
    assert np.array_equal(hwlink.sketch(np.array_split(A, 13), 40, **options).matrix, whole.matrix)

    def broken():
        yield A[:2500]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hwlink.sketch(broken(), 40, checkpoint=tmp_path / "c", **options)
    with pytest.raises(hwlink.InputError, match="band 20, not 10"):
        hwlink.sketch(A, 40, checkpoint=tmp_path / "c", **options | {"band": 10})
    resumed = hwlink.sketch(A, 40, checkpoint=tmp_path / "c", **options)
    assert resumed.resumed_rows > 0 and np.array_equal(resumed.matrix, whole.matrix)

    merged = sketch_in_shards(A, 40, device="digital://", band=20, shard_rows=1111, workers=1)
    assert np.allclose(merged.matrix, hwlink.sketching_matrix(40, len(A), band=20) @ A)
    merged.save(tmp_path / "s.npz")
    assert hwlink.Sketch.load(tmp_path / "s.npz").settings["band"] == 20
    with pytest.raises(hwlink.InputError, match="same band"):
        merged.merge(hwlink.sketch(A, 40, device="digital://", first_row=7000, details=True))


def test_memory_does_not_grow_with_the_rows():
    def peak(blocks):
        tracemalloc.start()
        pairs = ((A[:5000], B[:5000]) for _ in range(blocks))
        hwlink.lstsq(pairs, size=400, band=8, device="digital://")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(40) < 1.2 * peak(8)


@pytest.mark.parametrize("band", [0, -1, 2.5, "wide", True])
def test_a_bad_band_is_refused(band):
    for call in (hwlink.sketch, hwlink.sketching_matrix):
        with pytest.raises(hwlink.InputError, match="band"):
            call(A if call is hwlink.sketch else 10, 10, band=band)
    with pytest.raises(hwlink.InputError, match="band"):
        hwlink.lstsq(A, B, band=band)


@pytest.mark.parametrize(
    ("url", "options", "band"),
    [
        ("digital://", {}, 100),
        ("digital://?rows=8&columns=8", {}, 100),
        ("digital://", {"band": None}, None),
        ("digital://?edition=2", {}, None),
        ("digital://?edition=1", {"band": 8}, 8),
    ],
)
def test_a_fit_is_that_of_its_bands_s(url, options, band):
    s = hwlink.sketching_matrix(300, len(A), band=band)
    expected = np.linalg.lstsq(s @ (A - A.mean(axis=0)), s @ (B - B.mean()))[0]
    fit = hwlink.lstsq(A, B, intercept=True, size=300, device=url, **options)
    assert fit.settings["band"] == band and np.allclose(fit.x, expected)
    model = SketchRegressor(size=300, device=url, **options)
    for rows in np.array_split(np.arange(len(A)), 3):
        model.partial_fit(A[rows], B[rows])
    assert np.allclose(model.coef_, expected)
    pcs = AnalogPCA(size=300, device=url, **options).partial_fit(A)
    assert pcs.sketch_.settings["band"] == band


def test_a_streams_classes_take_the_same_s():
    labels, options = np.digitize(B, [13, 15]), {"band": 8, "device": "digital://"}
    whole = hwlink.classify(A, labels, **options)
    assert np.allclose(hwlink.classify(np.array_split(A, 3), labels, **options).fit.x, whole.fit.x)


def few_rows_decide(seed, kind):
    random = np.random.default_rng(seed)
    a = 1e-3 * random.normal(size=(600, 24)) if kind == "faint" else np.zeros((600, 24))
    a[random.choice(600, 24, replace=False), np.arange(24)] = 1
    return a, a @ random.normal(size=24) + 0.02 * random.normal(size=600)


def excess_and_warnings(a, b, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = hwlink.lstsq(a, b, **options)
    least = np.linalg.norm(a @ np.linalg.lstsq(a, b)[0] - b)
    return np.linalg.norm(fit.predict(a) - b) / least, [str(each.message) for each in caught]


@pytest.mark.parametrize("kind", ["faint", "single"])
@pytest.mark.parametrize(
    ("url", "seeds"),
    [("digital://", 15), pytest.param("sim://", 12, marks=pytest.mark.long)],
)
def test_bands_that_are_too_narrow_give_a_right_answer_or_a_warning(kind, url, seeds):
    failures = 0
    for seed in range(seeds):
        a, b = few_rows_decide(seed, kind)
        excess, warned = excess_and_warnings(a, b, band=3, seed=seed, device=url)
        if excess > 1.2:
            failures += 1
            assert warned and (url == "sim://" or "--band none" in warned[0])
            assert excess_and_warnings(a, b, band=None, seed=seed, device="digital://")[0] < 1.1
    assert failures


@pytest.mark.parametrize("size", [None, 30])
def test_narrow_bands_raise_no_false_alarm_on_an_ordinary_table(size):
    for seed in range(15):
        hwlink.lstsq(A[:400], B[:400], band=5, size=size, seed=seed, device="digital://")


def test_refinement_warns_only_where_the_bands_have_lost_a_direction():
    options = {"band": 2, "size": 48, "refine": True, "device": "digital://"}
    outcomes = set()
    for seed in range(6):
        for kind in ("single", "faint"):
            excess, warned = excess_and_warnings(*few_rows_decide(seed, kind), seed=seed, **options)
            assert bool(warned) == (excess > 1 + 1e-6)
            outcomes.add(bool(warned))
    assert outcomes == {True, False}


def test_a_fit_from_a_sketch_alone_says_that_narrow_bands_are_unchecked():
    def solved(size, band):
        found = hwlink.sketch(np.c_[A, B], size, band=band, device="digital://", details=True)
        return hwlink.lstsq_from_sketch(found)

    with pytest.warns(hwlink.HwlinkWarning, match="unchecked: bands of 8"):
        solved(100, 8)
    assert solved(100, 16).rank == solved(8, 8).rank == 4


@pytest.mark.parametrize(("in_a", "in_b"), [(1e9, 0), (0, 1e9)])
def test_the_rounding_of_large_means_is_not_blamed_on_bands(in_a, in_b):
    for seed in range(8):
        a = np.random.default_rng(seed).normal(size=(300, 5))
        b = a.sum(axis=1) + in_b
        fit = hwlink.lstsq(a + in_a, b, intercept=True, seed=seed, device="digital://")
        assert np.allclose(fit.x, 1)


def test_the_papers_recipe_is_dense_and_does_not_decorrelate():
    options = {"drain_every": None, "size": 120, "device": "digital://?rows=128&columns=128"}
    assert hwlink.lstsq(A[:300], B[:300], **options).settings["band"] is None
    with pytest.raises(hwlink.InputError, match="cannot decorrelate"):
        hwlink.lstsq(A, B, decorrelate=True, **options)
