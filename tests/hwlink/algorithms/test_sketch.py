import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hwlink
from hwlink import paper

A = np.random.default_rng(0).normal(size=(2000, 30))


def error(found, rows, seed=0, **options):
    true = hwlink.sketching_matrix(len(found), len(rows), seed=seed, **options) @ rows
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize(
    "slots",
    [pytest.param(15, marks=pytest.mark.long), pytest.param(31, marks=pytest.mark.long), 63],
)
def test_the_papers_task(slots):
    trials = [paper.run_trial(f"sim://?seed={seed}", seed=seed, slots=slots) for seed in range(10)]
    assert np.mean([trial.sketch_error for trial in trials]) <= 0.22
    assert max(trial.products_per_row for trial in trials) <= 2.5
    assert abs(np.mean([trial.accuracy - trial.digital_accuracy for trial in trials])) <= 0.005


def test_the_papers_recipe_classifies_from_a_broken_sketch():
    trial = paper.run_trial(paper_recipe=True)
    assert trial.sketch_error > 0.9 and trial.accuracy > 0.75 and len(trial.cosines) == 19
    with pytest.warns(hwlink.HwlinkWarning, match="unreliable.*drain_every"):
        hwlink.sketch(paper.cube_task().matrix, 76, drain_every=None)


def test_one_accumulation_works_where_the_cells_allow():
    found = hwlink.sketch(
        A[:100] + 5, 20, device="sim://?profile=ideal", drain_every=None, details=True
    )
    assert error(found.centred, A[:100] - A[:100].mean(axis=0)) < 0.3
    assert found.ledger.resets == 1


@pytest.mark.parametrize("distribution", ["rademacher", "gaussian"])
@pytest.mark.parametrize("drain_every", ["auto", 7, None])
def test_digital_is_the_exact_product(distribution, drain_every):
    rows = np.tile(A[:, :4], (5, 1)) * [1, 1e-6, 1e6, 0] + [1013, 0.99, 0, 3]
    options = {"seed": 3, "distribution": distribution}
    found = hwlink.sketch(rows, 70, device="digital://", drain_every=drain_every, **options)
    assert np.allclose(found, hwlink.sketching_matrix(70, len(rows), **options) @ rows, rtol=1e-9)


def test_the_sketching_matrix_has_its_distribution():
    signs = hwlink.sketching_matrix(100, 2000)
    normal = hwlink.sketching_matrix(100, 2000, distribution="gaussian")
    assert set(np.unique(signs)) == {-1, 1}
    assert np.mean(normal**4) == pytest.approx(3, abs=0.1)
    for matrix in (signs, normal):  # to five deviations
        assert np.abs(matrix @ matrix.T / 2000 - np.eye(100)).max() < 5 * np.sqrt(2 / 2000)


@settings(max_examples=15)
@given(st.lists(st.integers(0, 1700), max_size=6), st.sampled_from(["auto", 50]))
def test_the_callers_cuts_leave_no_trace(cuts, drain_every):
    rows = A[:1700, :5]
    whole = hwlink.sketch(rows, 20, drain_every=drain_every)
    pieces = iter(np.split(np.asfortranarray(rows), sorted(cuts)))
    assert np.array_equal(hwlink.sketch(pieces, 20, drain_every=drain_every), whole)


def test_rows_may_come_in_any_form():
    rows = A[:200, :5]

    def one_buffer():
        buffer = np.empty((10, 5))
        for block in np.split(rows, 20):
            buffer[...] = block
            yield buffer

    whole = hwlink.sketch(rows, 20)
    for form in (rows.tolist(), iter(rows), np.split(rows, 4), one_buffer(), [rows.tolist()]):
        assert np.array_equal(hwlink.sketch(form, 20), whole)


def test_a_seed_gives_its_bits_whatever_ran_before_and_however_slow_the_link():
    fresh = hwlink.sketch(A, 50, seed=1)
    with hwlink.connect("sim://?program_gap_s=10&threads=2") as chip:
        other = hwlink.sketch(A, 50, device=chip, seed=2)
        assert np.array_equal(hwlink.sketch(A, 50, device=chip, seed=1), fresh)
    assert not np.array_equal(other, fresh)
    assert not np.array_equal(hwlink.sketch(A, 50, device="sim://?seed=1", seed=1), fresh)


@pytest.mark.parametrize(
    ("size", "columns", "options", "most"),
    [
        (250, 230, {}, 0.17),
        (2, 100, {}, 0.2),
        (100, 4, {}, 0.04),  # 25 replicas
        (76, 76, {"distribution": "gaussian", "slots": 15}, 0.2),
        (76, 76, {"repeats": 4}, 0.08),
        (500, 76, {"device": "sim://?array=0"}, 0.2),
        (20, 20, {"device": "sim://?arrays=[[8,6]]&memory_bytes=600&result_codes=200"}, 0.25),
        (76, 76, {"device": "sim://?leak_time_s=0.005&leak_spread=0"}, 0.17),
    ],
)
def test_any_shape_is_sketched_and_knows_its_error(size, columns, options, most):
    rows = np.random.default_rng(1).normal(size=(1000, columns))
    found = hwlink.sketch(rows, size, details=True, **options)
    true_error = error(found.matrix, rows, distribution=found.settings["distribution"])
    assert true_error < most
    assert found.error_estimate == pytest.approx(true_error, rel=0.25)


def test_units_offsets_and_outliers_do_not_matter():
    rows = A[:, :5] * [6, 0.002, 1e-100, 1e100, 0] + [1013, 0.99, 0, 0, 0.1]
    rows[::97, 0] += 5000
    found = hwlink.sketch(rows, 100, details=True)
    for column in range(4):
        centred = rows[:, column] - rows[:, column].mean()
        assert error(found.centred[:, column], centred) < 0.05
    assert not found.centred[:, 4].any()


def test_clipped_reads_are_retried_and_then_reported():
    found = hwlink.sketch(
        A, 100, device="sim://?stuck_fraction=0.2&adc_range=8&step_spread=0.5", details=True
    )
    assert found.ledger.clipped_codes > 0 and error(found.matrix, A) < 0.5
    with pytest.warns(hwlink.ClippingWarning, match="still clip"):
        hwlink.sketch(A[:100], 100, device="sim://?adc_offset_codes=120")


def test_tolerance_is_met():
    rows = np.random.default_rng(2).normal(size=(1500, 76))
    found = hwlink.sketch(rows, 76, tolerance=0.05, details=True)
    assert error(found.matrix, rows) <= 0.06
    assert found.error_estimate == pytest.approx(error(found.matrix, rows), rel=0.25)
    assert hwlink.sketch(rows, 76, tolerance=0.3, details=True).settings["repeats"] == 1
    with pytest.raises(hwlink.InputError, match="cannot reach tolerance=0.001; ask for"):
        hwlink.sketch(rows, 76, tolerance=0.001)


@pytest.mark.parametrize("rows", [A, A[:10, :1], A + 1000, np.sort(A, axis=0)])
def test_an_array_of_stuck_cells_gives_no_answer(rows):
    with pytest.raises(hwlink.DeviceError, match="stuck"):
        hwlink.sketch(rows, 40, device="sim://?stuck_fraction=1")


def test_a_half_dead_array_gives_a_warning():
    with pytest.warns(hwlink.HwlinkWarning, match="unreliable"):
        hwlink.sketch(A, 40, device="sim://?stuck_fraction=0.55")


def test_shards_merge_in_any_order():
    rows = A + np.linspace(0, 9, len(A))[:, None]
    bounds = [(1200, 2000), (0, 500), (500, 1200)]
    for device, most in (("digital://", 1e-12), ("sim://", 0.06)):
        first, *rest = (
            hwlink.sketch(rows[a:b], 80, device=device, first_row=a, details=True)
            for a, b in bounds
        )
        merged = first.merge(*rest)
        assert error(merged.matrix, rows) < most and merged.row_spans == ((0, 2000),)
        assert np.allclose(merged.mean, rows.mean(axis=0))
    assert merged.error_estimate == pytest.approx(error(merged.matrix, rows), rel=0.25)
    with pytest.raises(hwlink.InputError, match="both cover row"):
        merged.merge(first)
    with pytest.raises(hwlink.InputError, match="seed 0 and 1"):
        first.merge(hwlink.sketch(rows[:9], 80, seed=1, details=True))


def test_a_saved_sketch_comes_back_whole(tmp_path):
    found = hwlink.sketch(A, 10, details=True)
    found.save(tmp_path / "z.npz")
    loaded = hwlink.Sketch.load(tmp_path / "z.npz")
    assert np.array_equal(np.load(tmp_path / "z.npz")["sketch"], found.matrix)
    assert np.array_equal(loaded.matrix, found.matrix)
    for name in ("error_estimate", "settings", "device", "ledger", "row_spans"):
        assert getattr(loaded, name) == getattr(found, name)


@pytest.mark.parametrize(("device", "most"), [("digital://", 1e-10), ("sim://", 0.1)])
def test_the_embedding_is_orthonormal_and_holds_the_sketched_columns(device, most):
    rows = A[:, :4] @ np.random.default_rng(3).normal(size=(4, 7))
    basis = hwlink.embedding(rows, device=device)
    assert basis.shape == (200, 4) and np.allclose(basis.T @ basis, np.eye(4))
    true = hwlink.sketching_matrix(200, len(rows)) @ rows
    assert np.linalg.norm(true - basis @ (basis.T @ true)) < most * np.linalg.norm(true)


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (np.vstack([A, A[:1] * np.nan]), {}, r"NaN at index \[2000, 0\]"),
        ([A[:5], A[:5] * np.inf], {}, r"infinity at index \[5, 0\]"),
        ([A[:5], A[:5, :3]], {}, "30 columns, but 3 from row 5"),
        (A[0], {}, "must be 2-D"),
        (A[:0], {}, "empty"),
        (iter([]), {}, "empty"),
        ("data.csv", {}, "real numbers"),
        (A, {"size": 0}, "sketch size"),
        (A, {"size": 10**9}, "over the limit"),
        (A, {"seed": -1}, "seed"),
        (A, {"drain_every": 0}, "drain_every"),
        (A, {"drain_evry": 5}, "did you mean 'drain_every'"),
        (A, {"replicas": 4}, "at most 3"),
        (A, {"tolerance": 0.1, "repeats": 2}, "not both"),
        (A, {"size": 101, "drain_every": None}, "does not fit"),
    ],
)
def test_bad_input_is_named_and_costs_no_chip_time(rows, options, cause):
    with hwlink.connect() as chip:
        with pytest.raises(hwlink.InputError, match=cause):
            hwlink.sketch(rows, **{"size": 10, "device": chip, **options})
        assert chip.ledger.programs == 0
