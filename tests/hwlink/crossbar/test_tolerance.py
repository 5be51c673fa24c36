"""Tiled products to a stated precision."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import hwlink
from hwlink.crossbar.tiles.mapping import PulseCounts

SMALL = "sim://?arrays=[[24,24]]&threads=1"
RANDOM = np.random.default_rng(0)
LINE = np.linspace(0, 1, 24)
MATRICES = {
    "Gaussian, larger than the array": RANDOM.normal(size=(48, 24)),
    "heavy-tailed": RANDOM.standard_t(2, (24, 24)),
    "sparse": sparse.random_array((24, 24), density=0.15, rng=RANDOM),
    "smooth": np.exp(-((LINE[:, None] - LINE) ** 2) / 0.02),
    "identity": np.eye(24),
}


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def check_both_ways(tiled, A, tolerance):
    for operator, matrix in ((tiled, A), (tiled.T, A.T)):
        x = normal(matrix.shape[1], 8, seed=3)
        true_error = error(operator @ x, matrix @ x)
        assert tolerance / 4 < true_error < tolerance
        assert tiled.tiles.product_error == pytest.approx(true_error, rel=0.3)


@pytest.mark.parametrize("name", MATRICES)
def test_a_tolerance_is_met(name):
    A = MATRICES[name]
    check_both_ways(hwlink.TiledMatrix(A, device=SMALL, tolerance=0.02), A, 0.02)


@pytest.mark.parametrize(
    "seed", [n if n == 2 else pytest.param(n, marks=pytest.mark.long) for n in range(20)]
)
def test_a_lucky_first_write_does_not_get_a_tolerance_refused(seed):
    A, x = MATRICES["heavy-tailed"], normal(24, 8, seed=3)
    tiled = hwlink.TiledMatrix(A, device=SMALL, seed=seed, tolerance=0.02)
    assert error(tiled @ x, A @ x) < 0.02 and error(tiled.T @ x, A.T @ x) < 0.02


@pytest.mark.parametrize(
    "chip", ["profile=rough", "step_shrink=1&exact_bursts=true&stated_step_shrink=0"]
)
def test_it_is_met_on_other_chips_and_after_an_update(chip):
    A, c, d = normal(24, 24), normal(24, seed=1), normal(24, seed=2)
    tiled = hwlink.TiledMatrix(A, device=f"{SMALL}&{chip}", tolerance=0.03)
    tiled.update(c, d)
    check_both_ways(tiled, A + np.outer(c, d), 0.03)


def test_a_slice_holds_what_coarse_steps_miss():
    A, url = normal(24, 24), f"{SMALL}&profile=ideal&steps_to_full_scale=12"
    assert error(hwlink.TiledMatrix(A, device=url) @ A, A @ A) > 0.08
    tiled = hwlink.TiledMatrix(A, device=url, tolerance=0.02)
    check_both_ways(tiled, A, 0.02)
    assert tiled.tiles.slices > 1


def test_an_adc_without_noise_does_not_stop_the_averaging():
    tiled = hwlink.TiledMatrix(np.eye(24), device=f"{SMALL}&profile=ideal", tolerance=0.02)
    check_both_ways(tiled, np.eye(24), 0.02)


def test_read_noise_is_met_by_reads_and_the_cells_errors_by_copies():
    A, x, reports = normal(24, 24), normal(24), []
    for fault in ("read_noise=0.1", "step_spread=0.2"):
        tiled = hwlink.TiledMatrix(A, device=f"{SMALL}&profile=ideal&{fault}", tolerance=0.05)
        assert error(tiled @ x, A @ x) < 0.05
        reports.append(tiled.tiles)
    assert reports[0].reads > 2 * reports[1].reads and reports[1].copies > 2 * reports[0].copies


@pytest.mark.long
def test_a_product_that_cancels_gets_more_effort_or_a_warning():
    left, right = np.linalg.qr(normal(2, 24, 24))[0]
    A = (left - left.mean(axis=0)) * np.r_[np.ones(22), 0.4, 0] @ right.T
    tiled = hwlink.TiledMatrix(A, device=SMALL, tolerance=0.1)
    tiled @ right[:, 0]
    usual = tiled.tiles.copies
    assert error(tiled @ right[:, 22], A @ right[:, 22]) < 0.1 and tiled.tiles.copies > 2 * usual
    with pytest.warns(hwlink.HwlinkWarning, match="terms cancel"):
        tiled @ right[:, 23]


def test_a_tolerance_out_of_reach_is_refused_with_one_that_is_met():
    A, url = normal(24, 24), f"{SMALL}&pwm_loss_codes=4"  # no averaging mends narrow pulses
    with pytest.raises(hwlink.InputError, match=r"cannot reach tolerance=0\.02") as caught:
        hwlink.TiledMatrix(A, device=url, tolerance=0.02)
    offered = float(re.search(r"ask for (\S+)", str(caught.value))[1])
    assert offered < 0.2
    check_both_ways(hwlink.TiledMatrix(A, device=url, tolerance=offered), A, offered)


@pytest.mark.parametrize("tolerance", [0, -1, 2, np.nan, "fine"])
def test_a_bad_tolerance_costs_no_chip_time(tolerance):
    chip = hwlink.connect(SMALL)
    with pytest.raises(hwlink.InputError, match="tolerance"):
        hwlink.TiledMatrix(np.eye(3), device=chip, tolerance=tolerance)
    assert chip.ledger.programs == 0


@pytest.mark.parametrize("url", [SMALL, f"{SMALL}&edition=1", "digital://"])
def test_pca_takes_a_tolerance(url):
    found = hwlink.pca(normal(24, 24), 2, device=url, tolerance=0.04, passes=1)
    assert found.tiles.product_error < 0.04 == found.settings["tolerance"]


@given(st.floats(0.3, 600), st.floats(0, 0.5), st.integers(0, 99))
def test_operands_keep_the_pulses_to_their_rounding(peak, cell_error, seed):
    counts = peak * np.random.default_rng(seed).uniform(-1, 1, (5, 7))
    pulses = PulseCounts(counts, np.inf, cell_error, with_coarse=True)
    assert np.abs(pulses.counts() - counts).max() <= pulses.rounds / 2 + 1e-3
    for operand in (*pulses.fine, *pulses.coarse):
        codes = operand if isinstance(operand, np.ndarray) else operand.codes()
        assert np.abs(codes).max() <= 63
        assert np.abs(codes * float(pulses.rounds) - counts).max() <= 4.6 * pulses.rounds
