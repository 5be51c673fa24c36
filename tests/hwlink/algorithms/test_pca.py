import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import datasets

import hwlink
from hwlink.algorithms.pca import exact
from hwlink.algorithms.pca.exact import exact_pca, variance_captured
from hwlink.calibration import calibrate
from hwlink.files import read_genotypes, read_video
from sim_backend import Emulator
from sim_backend.board import serve

ARRAYS = ("components", "scores", "singular_values", "mean", "scale", "explained_variance_ratio")
DIGITS = datasets.load_digits().data
WDBC = datasets.load_breast_cancer().data


def low_rank(rows=150, columns=120, rank=6, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(rows, rank)) * np.linspace(3, 1, rank)
    return signal @ rng.normal(size=(rank, columns)) + noise * rng.normal(size=(rows, columns)) + 7


def same(first, second):
    return all(np.array_equal(getattr(first, key), getattr(second, key)) for key in ARRAYS)


def test_digits():
    best = exact_pca(DIGITS, 5)
    runs = [hwlink.pca(DIGITS, 5, device=f"sim://?seed={n}", seed=n) for n in range(10)]
    assert np.mean([variance_captured(each, best) for each in runs]) >= 0.98


@pytest.mark.parametrize(
    "A",
    [WDBC, WDBC.T, datasets.load_wine().data, DIGITS.astype(np.uint8), DIGITS.T.astype("f4")],
    ids=["wdbc", "wdbc transposed", "wine", "uint8", "float32 transposed"],
)
def test_every_component_is_good_whatever_the_units(A):
    found = hwlink.pca(A, 5)
    _, lengths, directions = np.linalg.svd(A - A.mean(axis=0, dtype=float), full_matrices=False)
    assert np.abs(np.sum(found.components * directions[:5], axis=1)).min() > 0.98
    assert found.singular_values == pytest.approx(lengths[:5], rel=0.01)


def test_the_result_is_consistent():
    A = low_rank()
    untouched, found = A.copy(), hwlink.pca(A, 4)
    np.testing.assert_array_equal(A, untouched)
    np.testing.assert_allclose(found.mean, A.mean(axis=0))
    np.testing.assert_allclose(found.components @ found.components.T, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(found.scores, (A - found.mean) @ found.components.T, atol=1e-10)
    np.testing.assert_allclose(found.scores, found.transform(A), atol=1e-10)
    gram = found.scores.T @ found.scores
    np.testing.assert_allclose(gram, np.diag(found.singular_values**2), atol=1e-7)
    np.testing.assert_allclose(found.explained_variance, found.scores.var(axis=0, ddof=1))
    share = found.scores.var(axis=0) / A.var(axis=0).sum()
    np.testing.assert_allclose(found.explained_variance_ratio, share)
    assert np.all(np.diff(found.singular_values) < 0)
    assert np.all(found.components.max(axis=1) > -found.components.min(axis=1))


def test_scaling():
    A = np.column_stack([WDBC[:, :8], np.full(len(WDBC), 0.1)])
    found = hwlink.pca(A, 8, scale=True)
    np.testing.assert_allclose(found.scale, [*A.std(axis=0)[:8], 1])
    assert found.explained_variance_ratio.sum() == pytest.approx(1)
    np.testing.assert_allclose(found.inverse_transform(found.scores), A, atol=1e-8)
    given = hwlink.pca(A, 8, scale=found.scale)
    assert given.singular_values == pytest.approx(found.singular_values)


@pytest.mark.parametrize("size", [2.0**-700, 2.0**700])
def test_no_magnitude_overflows(size):
    A = low_rank(40, 30)
    np.testing.assert_array_equal(hwlink.pca(A * size, 3).components, hwlink.pca(A, 3).components)


def test_the_array_does_the_work():
    A, chip = low_rank(noise=6), hwlink.connect()
    found, best = hwlink.pca(A, 3, device=chip), exact_pca(A, 3)
    assert (
        variance_captured(found, best) > 0.99 > variance_captured(hwlink.pca(A, 3, passes=0), best)
    )
    assert found.ledger == chip.ledger
    assert found.ledger.resets >= found.tiles.loads >= 5 * found.tiles.tiles == 20
    assert found.ledger.digital_flops > 2 * 5 * 13 * A.size
    assert found.ledger.host_flops > 2 * 13 * A.size


def over_the_driver(A, options):
    with serve(Emulator(threads=1), "127.0.0.1:0") as url, hwlink.connect(url + options) as chip:
        return hwlink.pca(A, 5, device=chip)


def test_digits_cost_less_than_in_edition_2():
    before, now = (over_the_driver(DIGITS, options) for options in ("?edition=2", ""))
    assert before.ledger.link_bytes > 1.5 * now.ledger.link_bytes
    assert variance_captured(now, exact_pca(DIGITS, 5)) > 0.998
    assert (before.tiles.loads, now.tiles.loads) == (7 * 18, 4 * 18)
    shares = [each.ledger.host_flops / each.ledger.digital_flops for each in (before, now)]
    assert shares[1] < shares[0] - 0.05


def test_only_a_steep_spectrum_gets_fewer_passes():
    steep, flat = low_rank(300, 40), np.random.default_rng(0).normal(size=(300, 40))
    for url in ("sim://", "digital://"):
        assert [hwlink.pca(A, 5, device=url).settings["passes"] for A in (steep, flat)] == [2, 3]
    assert hwlink.pca(steep, 5, passes=3).settings["passes"] == 3


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("is_wide", [False, True], ids=["tall", "wide"])
def test_one_load_serves_both_products_of_the_digital_runs_pass(form, is_wide):
    rng = np.random.default_rng(0)
    A = rng.uniform(1, 2, (300, 40)) * (rng.random((300, 40)) < 0.4)  # means that matter
    A, options = form(A.T if is_wide else A), {"size": 1, "passes": 2}
    found = hwlink.pca(A, 1, device="sim://?profile=ideal", **options)
    assert found.tiles.loads == 3 * found.tiles.tiles == 9
    # One vector is far from converged, so only the same iteration gives the same one.
    digital, longer = (hwlink.pca(A, 1, device="digital://", size=1, passes=n) for n in (2, 4))
    cosines = [abs(each.components[0] @ found.components[0]) for each in (digital, longer)]
    assert cosines[0] > 0.99 > cosines[1]


@pytest.mark.parametrize("shape", [(500, 40), (40, 500)])
@pytest.mark.parametrize("link", ["program_gap_s=0.3", "link_bytes_per_s=1000", "profile=rough"])
def test_a_tile_that_may_not_last_a_pass_is_written_again(shape, link):
    A = low_rank(*shape)
    found = hwlink.pca(A, 5, device=f"sim://?{link}", passes=2)
    assert found.tiles.loads >= 5 * found.tiles.tiles
    assert found.tiles.reloads_after_decay == (0 if "rough" in link else 2)  # it soon stops trying
    assert variance_captured(found, exact_pca(A, 5)) > 0.999 and found.tiles.product_error < 0.2


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("options", "tolerance"), [("", None), ("&program_gap_s=0.05", None), ("", 0.06)]
)
def test_a_pair_of_products_states_its_errors(transposed, options, tolerance):
    A, x = np.split(np.random.default_rng(0).normal(size=(248, 20)), [240])
    chip = hwlink.connect(f"sim://?arrays=[[24,24]]{options}")
    tiles = chip.tile(A.T.copy() if transposed else A, tolerance=tolerance)
    tiles.share_checksums()
    assert tiles.multiply_pair(np.ones((1, 240)), not transposed) is None
    there, back = tiles.multiply_pair(x, transposed)
    for found, true in ((there, x @ A.T), (back, there.values @ A)):
        error = np.linalg.norm(found.values - true)
        assert error < (tolerance or 0.2) * np.linalg.norm(true)
        assert np.linalg.norm(found.errors) == pytest.approx(error, rel=0.3)


def test_pairs_suit_a_calibration_and_a_board_of_protocol_1():
    class OldBoard:
        def __init__(self, board):
            self.info, self.run, self.close = board.info, board.run, board.close

    A, url = low_rank(72, 20), "sim://?arrays=[[24,24]]"
    found = hwlink.pca(A, 3, device=url)
    assert same(found, hwlink.pca(A, 3, device=OldBoard(hwlink.connect(url).backend)))
    measured = calibrate(hwlink.connect(url).backend)
    with hwlink.connect(url, calibration=measured) as chip:
        calibrated = hwlink.pca(A, 3, device=chip)
    for each in (found, calibrated):
        assert each.tiles.loads <= 4 * each.tiles.tiles
        assert variance_captured(each, exact_pca(A, 3)) > 0.999


def test_the_repr_leads_with_the_arrays_error(tmp_path):
    found = hwlink.pca(WDBC[:50], 2)
    assert f": products off by {found.tiles.product_error:.1%}; 2 of 50" in repr(found)
    assert "off by" not in repr(hwlink.pca(WDBC[:50], 2, device="digital://"))
    sketch = hwlink.sketch(WDBC[:50], 20, details=True)
    hwlink.pca_from_sketch(sketch, 2).save(tmp_path / "r.npz")
    loaded = hwlink.PrincipalComponents.load(tmp_path / "r.npz")
    assert f": sketch off by {sketch.centred_error_estimate:.1%}; " in repr(loaded)


def test_without_qr_the_lesser_components_sink_into_the_noise():
    rng = np.random.default_rng(0)
    A = low_rank(200, 200) + 40 * np.outer(rng.normal(size=200), rng.normal(size=200))
    best = exact_pca(A, 5).singular_values[4]
    assert hwlink.pca(A, 5).singular_values[4] > 0.99 * best
    assert hwlink.pca(A, 5, qr=False).singular_values[4] < 0.95 * best


def test_digital_has_the_same_random_start():
    A, options = low_rank(noise=10), {"size": 2, "passes": 0}
    analog = hwlink.pca(A, 2, device="sim://?profile=ideal", seed=3, **options)
    cosines = [
        abs(hwlink.pca(A, 2, device="digital://", seed=n, **options).components[0] @ first)
        for n, first in ((3, analog.components[0]), (4, analog.components[0]))
    ]
    assert cosines[0] > 0.99 > 0.9 > cosines[1]


@pytest.mark.parametrize("shape", [(60, 50), (130, 110)], ids=["resident", "in turns"])
def test_a_seed_fixes_every_bit(shape):
    A = low_rank(*shape)
    first, used = hwlink.pca(A, 3, device="sim://?threads=1"), hwlink.connect("sim://?threads=2")
    used.write_matrix(np.eye(100) / 2)
    used.wait(0.3)
    assert same(first, hwlink.pca(A, 3, device=used))
    assert not same(first, hwlink.pca(A, 3, seed=1))
    assert not same(first, hwlink.pca(A, 3, device="sim://?seed=1"))


def test_every_link_gives_the_same_bits(serve_on_link):
    A = low_rank(110, 12)
    with serve_on_link(Emulator()) as url:
        assert same(hwlink.pca(A, 2, device=url, passes=1), hwlink.pca(A, 2, passes=1))


@pytest.mark.parametrize("shape", [(60, 50), (150, 120)], ids=["resident", "in turns"])
def test_a_slow_link_and_a_short_leak_time_do_no_harm(shape):
    A = low_rank(*shape, noise=3)
    found = hwlink.pca(A, 5, device="sim://?program_gap_s=10&leak_time_s=0.02")
    assert variance_captured(found, exact_pca(A, 5)) > 0.99
    assert found.tiles.product_error < 0.2


@pytest.mark.parametrize("fault", ["stuck_fraction=1", "leak_time_s=1e-5"])
@pytest.mark.parametrize("shape", [(2, 2), (10, 4), (150, 120)])
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.long) for n in (1, 2))])
def test_a_dead_array_gives_an_error(fault, shape, seed):
    with pytest.raises(hwlink.DeviceError, match="does not follow"):
        hwlink.pca(low_rank(*shape), 1, device=f"sim://?{fault}&seed={seed}", seed=seed)


def test_a_poor_array_gives_a_warning():
    with pytest.warns(hwlink.HwlinkWarning, match="calibrate"):
        hwlink.pca(low_rank(), 2, device="sim://?stuck_fraction=0.4")


def test_evolving_data_need_no_reload():
    rng, A = np.random.default_rng(1), low_rank(90, 80, rank=2, noise=3)
    C, D = np.sign(rng.normal(size=(90, 1))) + 0.5, 2 * np.sign(rng.normal(size=(80, 1)))
    tiled = hwlink.TiledMatrix(A)
    before = hwlink.pca(tiled, 3)
    tiled.update(C, D)
    after, best = hwlink.pca(tiled, 3), exact_pca(A + C @ D.T, 3)
    assert (after.tiles.loads, after.tiles.updates_in_place, after.ledger.resets) == (1, 1, 0)
    assert variance_captured(after, best) > 0.995
    np.testing.assert_allclose(after.mean, best.mean)
    np.testing.assert_allclose(before.mean, A.mean(axis=0))
    with pytest.raises(hwlink.InputError, match="omit"):
        hwlink.pca(tiled, 3, device="digital://")


def test_one_pass_over_a_stream():
    sketch = hwlink.sketch(iter(np.array_split(DIGITS, 7)), 400, details=True)
    found, best = hwlink.pca_from_sketch(sketch, 5), exact_pca(DIGITS, 5)
    assert np.sum(found.transform(DIGITS) ** 2) > 0.95 * np.sum(best.singular_values**2)
    # A sketch of 400 rows estimates a length to about 1 / sqrt(800).
    assert found.singular_values == pytest.approx(best.singular_values, rel=0.12)
    assert found.explained_variance_ratio == pytest.approx(best.explained_variance_ratio, rel=0.25)
    assert (found.scores.shape, found.rows) == ((0, 5), len(DIGITS))
    np.testing.assert_allclose(found.mean, best.mean, atol=1e-12)


def test_one_pass_takes_the_arrays_noise_out_of_the_variances():
    rows = np.random.default_rng(0).normal(size=(300, 40))
    noisy, digital = (
        hwlink.sketch(rows, 100, device=url, replicas=1, details=True)
        for url in ("sim://?profile=constant-step", "digital://")
    )
    true = np.sum(digital.centred**2)
    # Apart from the gain, so that only the noise is judged.
    signal = np.sum(noisy.centred * digital.centred) ** 2 / true
    noise = np.sum(noisy.centred**2) - signal
    found = 100 * np.sum(hwlink.pca_from_sketch(noisy, 40).singular_values ** 2)
    assert noise > 0.04 * signal and abs(found - signal) < 0.4 * noise


def test_one_pass_refuses_what_it_cannot_do():
    sketch = hwlink.sketch(DIGITS[:50], 4, device="digital://", details=True)
    with pytest.raises(hwlink.InputError, match="larger sketch"):
        hwlink.pca_from_sketch(sketch, 5)
    with pytest.raises(hwlink.InputError, match="details=True"):
        hwlink.pca_from_sketch(sketch.matrix, 2)


def test_rank_deficient_data_give_a_warning_and_orthonormal_components():
    with pytest.warns(hwlink.HwlinkWarning, match="rank 2"):
        found = hwlink.pca(low_rank(rank=2, noise=0), 4)
    np.testing.assert_allclose(found.components @ found.components.T, np.eye(4), atol=1e-12)
    assert found.explained_variance_ratio[:2].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("A", "options", "cause"),
    [
        (np.eye(4), {"k": 5}, "k=5 is too large"),
        (np.eye(4), {"k": 0}, "k must be"),
        (np.eye(4), {"k": 1.5}, "k must be"),
        (np.eye(4), {"k": 3, "size": 2}, "sketch size"),
        (np.eye(4), {"passes": -1}, "passes"),
        (np.eye(4), {"scale": [1, 2]}, "scale"),
        (np.eye(2), {"scale": [1, 0]}, "scale"),
        (np.eye(4), {"scale": "yes"}, "scale"),
        ([[1, np.nan], [2, 3]], {}, "NaN"),
        ([[1, np.inf], [2, 3]], {}, "infinity"),
        (np.full((9, 3), 0.1), {}, "constant"),
        ([[1, 2, 3]], {}, "1 sample"),
        (np.empty((0, 3)), {}, "empty"),
        (np.ones(5), {}, "2-D"),
        (sparse.csr_array([[1, 0], [0, np.nan]]), {}, r"NaN at index \[1, 1\]"),
        (sparse.csr_array((9, 3)), {}, "constant"),
        (iter([np.eye(3)]), {}, "pca_from_sketch"),
        (np.broadcast_to(0.0, (2**16, 2**15)), {}, "limit"),
    ],
)
def test_bad_input_costs_no_chip_time(A, options, cause):
    chip = hwlink.connect()
    with pytest.raises(hwlink.InputError, match=cause):
        hwlink.pca(A, **{"k": 1, **options}, device=chip)
    assert chip.ledger.programs == 0


@pytest.mark.parametrize("shape", [(90, 60), (60, 90)])
@pytest.mark.parametrize("gram_side", [10, 4096], ids=["ARPACK", "Gram"])
def test_the_exact_baselines_agree(monkeypatch, shape, gram_side):
    A = low_rank(*shape)
    by_svd = exact_pca(A, 3)
    monkeypatch.setattr(exact, "MAX_SVD_ENTRIES", 0)
    monkeypatch.setattr(exact, "MAX_GRAM_SIDE", gram_side)
    np.testing.assert_allclose(exact_pca(A, 3).components, by_svd.components, atol=1e-9)


def test_saving_and_loading(tmp_path):
    found = hwlink.pca(low_rank(30, 8), 2, scale=True, seed=5)
    found.save(tmp_path / "r.npz")
    loaded = hwlink.PrincipalComponents.load(tmp_path / "r.npz")
    assert same(found, loaded)
    assert (loaded.settings, loaded.device) == (found.settings, found.device)
    assert (loaded.ledger, loaded.tiles) == (found.ledger, found.tiles)
    with pytest.raises(hwlink.InputError, match="8 columns"):
        loaded.transform(np.ones(7))


def mostly_zeros(rows=90, columns=60):
    """Return sparse data with a full column far from 0, an empty one and a constant one."""
    A = low_rank(rows, columns) * (np.random.default_rng(1).random((rows, columns)) < 0.2)
    A[:, 3], A[:, 4], A[:, 5] = 1e9 + 9 * np.sin(np.arange(rows)), 0, 2.5
    return A


@pytest.mark.parametrize("scale", [False, True, np.arange(1.0, 61)], ids=["as is", "True", "given"])
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array, sparse.lil_array])
def test_sparse_data_give_what_dense_data_do(form, scale):
    A = mostly_zeros()
    given = form(A)
    found, dense = (hwlink.pca(each, 4, device="digital://", scale=scale) for each in (given, A))
    for key in ARRAYS:
        np.testing.assert_allclose(getattr(found, key), getattr(dense, key), atol=1e-8)
    np.testing.assert_allclose(found.transform(given), dense.scores, atol=1e-5)
    np.testing.assert_array_equal(given.toarray(), A)


def test_sparse_data_on_the_array_and_after_an_update():
    A, c, d = mostly_zeros(), np.linspace(0, 30, 90), np.cos(np.arange(60))
    tiled = hwlink.TiledMatrix(sparse.csr_array(A), device="sim://?arrays=[[32,32]]")
    assert variance_captured(hwlink.pca(tiled, 3), exact_pca(A, 3)) > 0.97
    tiled.update(c, d)
    found, best = hwlink.pca(tiled, 3), exact_pca(A + np.outer(c, d), 3)
    assert variance_captured(found, best) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(found.mean, best.mean, atol=1e-6)


def test_sparse_data_are_never_dense_and_their_empty_tiles_cost_nothing():
    rows = np.arange(300)
    A = sparse.csr_array((1.0 + rows, (rows, rows % 100)), shape=(20_000, 20_000))
    hwlink.pca(A[:300, :100], 1)  # loads what the emulator needs
    tracemalloc.start()
    found = hwlink.pca(A, 1)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.tiles.tiles == 3 and peak_bytes < 20_000**2 * 8 / 100


def test_transform_matches_a_dataframes_columns_by_name(tmp_path):
    frame = pd.DataFrame(low_rank(30, 4), columns=list("abcd"))
    hwlink.pca(frame, 2, device="digital://").save(tmp_path / "r.npz")
    found = hwlink.PrincipalComponents.load(tmp_path / "r.npz")
    np.testing.assert_allclose(found.transform(frame[list("dbca")]), found.scores)
    with pytest.raises(hwlink.InputError, match="no column named 'c'"):
        found.transform(frame.rename(columns={"c": "e"}))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_scaling_does_not_take_rounding_for_signal(form):
    A = low_rank(30, 3)
    A[:, 2] = (A[:, 0] + 0.3) - A[:, 0]
    found = hwlink.pca(form(A), 2, scale=True)
    assert np.ptp(A[:, 2]) > 0 and found.scale[2] == 1 and not found.components[:, 2].any()
    assert found.explained_variance_ratio.sum() == pytest.approx(1)
    with pytest.warns(hwlink.HwlinkWarning, match="rounding in column 2"):
        hwlink.pca(form(A), 2, scale=True, device="sim://?edition=1")


def test_three_shifted_passes_do_as_well_as_four_plain_ones():
    A = np.random.default_rng(0).normal(size=(200, 200))
    shifted, plain = (hwlink.pca(A, 5, device=f"digital://?edition={n}") for n in (2, 1))
    assert (shifted.settings["passes"], plain.settings["passes"]) == (3, 4)
    assert variance_captured(shifted, plain) > 1


@pytest.mark.parametrize("A", [DIGITS[:400], WDBC], ids=["digits", "wdbc"])
def test_on_the_rough_chip(A):
    found = hwlink.pca(A, 5, device="sim://?profile=rough")
    assert variance_captured(found, exact_pca(A, 5)) > 0.998
    assert len(repr(found)) < 100


def test_a_version_1_file_opens():
    loaded = hwlink.PrincipalComponents.load(Path(__file__).with_name("data") / "pca-v1.npz")
    np.testing.assert_allclose(loaded.components, [[0.6, 0.8]])
    np.testing.assert_allclose(loaded.transform([[1, 2], [7, 10]]), loaded.scores[[0, 2]])
    assert loaded.singular_values == pytest.approx([50**0.5])


@pytest.mark.long
def test_hapmap3(data_dir):
    A = read_genotypes(data_dir / "hapmap3.bed").values[:, ::4]
    assert variance_captured(hwlink.pca(A, 5), exact_pca(A, 5)) >= 0.98


@pytest.mark.long
@pytest.mark.parametrize(("profile", "bound"), [("capacitor", 1.01), ("roadmap", 1.05)])
def test_part_of_lobby(data_dir, profile, bound):
    frames = read_video(data_dir / "lobby.mp4", frames=600, shrink=4).frames[::2]
    found = hwlink.subtract_background(frames, device=f"sim://?profile={profile}")
    pixels = frames.reshape(len(frames), -1)
    optimum = np.linalg.norm(np.linalg.svd(pixels - pixels.mean(axis=0), compute_uv=False)[5:])
    assert np.linalg.norm(found.foreground) <= bound * optimum


@pytest.mark.parametrize(
    "units", [[3, 0, 1, 0, 1, 1], 30.0 ** -np.arange(6)], ids=["too low a rank", "unlike units"]
)
@pytest.mark.parametrize("is_wide", [False, True], ids=["tall", "wide"])
def test_a_recording_replays_with_another_blas(tmp_path, monkeypatch, units, is_wide):
    rng, qr, svd = np.random.default_rng(0), np.linalg.qr, np.linalg.svd
    A = rng.normal(size=(30, 6)) * units
    A = A.T if is_wide else A
    with hwlink.connect("sim://?arrays=[[14,10]]", record=tmp_path / "run.jsonl") as chip:
        recorded = hwlink.pca(A, 2, device=chip)

    def rounded(M):
        return M * rng.normal(1, 1e-15, M.shape)

    monkeypatch.setattr(np.linalg, "qr", lambda M: qr(rounded(M)))
    monkeypatch.setattr(np.linalg, "svd", lambda M, **options: svd(rounded(M), **options))
    replayed = hwlink.pca(A, 2, device=f"replay://{tmp_path / 'run.jsonl'}")
    np.testing.assert_allclose(replayed.components, recorded.components, atol=1e-9)
