"""Tiled products and updates, through TiledMatrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, svds

import calibration
import hwlink
from firmware_protocol.program import Product, Reset
from hwlink.crossbar.tiles import tile
from hwlink_base.cutting import cuts
from sim_backend import Emulator, load_profile

FOUR_ARRAYS = "sim://?arrays=[[40,40]]&default_array=0&copies=4"
TOLERANCE = 0.2  # cells differ by 0.12 of their step; read noise adds a little


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def product_error(tiled, A):
    x = normal(A.shape[1], 16, seed=9)
    return error(tiled @ x, A @ x)


class Watched(Emulator):
    """An emulator that keeps its programs."""

    def __init__(self, **changes):
        super().__init__(load_profile("capacitor").replace(**changes))
        self.programs = []

    def run(self, program):
        self.programs.append(program)
        return super().run(program)


@pytest.mark.parametrize("shape", [(2, 1), (3, 250), (250, 3), (100, 100), (101, 205)])
def test_both_products_at_any_shape(shape):
    A, x, y = normal(*shape), normal(shape[1], 8, seed=1), normal(shape[0], 8, seed=2)
    with hwlink.TiledMatrix(A) as tiled:
        assert error(tiled @ x, A @ x) < TOLERANCE
        assert error(tiled.T @ y, A.T @ y) < TOLERANCE
        assert tiled.matvec(x[:, 0]).shape == (shape[0],)
        assert tiled.rmatvec(y[:, 0]).shape == (shape[1],)


def test_it_is_a_linear_operator_that_scipy_can_use():
    A = normal(120, 2) * [9, 4] @ normal(2, 60, seed=1)
    tiled = hwlink.TiledMatrix(A)
    assert isinstance(tiled, LinearOperator)
    found = svds(tiled, 2, tol=0.3, v0=np.ones(60), return_singular_vectors=False)
    assert sorted(found) == pytest.approx(np.linalg.svd(A)[1][1::-1], rel=0.1)


def test_digital_products_and_updates_are_exact():
    A, C, D, x = normal(30, 20) + 5, normal(30, 2, seed=1), normal(20, 2, seed=2), normal(20)
    tiled = hwlink.TiledMatrix(A, device="digital://")
    tiled.update(C, D)
    tiled.update(C[:, 0], D[:, 0])
    A = A + C @ D.T + np.outer(C[:, 0], D[:, 0])
    np.testing.assert_allclose(tiled @ x, A @ x)
    np.testing.assert_allclose(tiled.rmatvec(C[:, 0]), A.T @ C[:, 0])


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_units_and_offsets_do_not_matter(size):
    units = np.logspace(-6, 6, 50)
    A, x = (normal(80, 50) + 1000) * units * size, normal(50, 4, seed=1) / units[:, None]
    found, true = hwlink.TiledMatrix(A) @ x / size, A @ x / size
    assert np.linalg.norm(found - true) < TOLERANCE * np.linalg.norm(true - true.mean(axis=0))


def test_zeros_give_zeros_and_need_no_tile():
    A = np.hstack([normal(50, 100), np.zeros((50, 100))])
    tiled = hwlink.TiledMatrix(A)
    assert not (tiled.T @ normal(50))[100:].any()
    assert not (tiled @ np.zeros(200)).any()
    assert (tiled.tiles.tiles, tiled.tiles.loads) == (2, 1)


def test_checksums_estimate_the_error():
    A = normal(200, 200)
    A -= A.mean(axis=0)
    tiled = hwlink.TiledMatrix(A)
    true_error = product_error(tiled, A)
    assert tiled.tiles.product_error == pytest.approx(true_error, rel=0.25)


def test_tiles_that_take_turns_never_wait_for_the_link():
    board, A = Watched(program_gap_s=10, leak_time_s=0.02), normal(150, 150)
    assert product_error(hwlink.TiledMatrix(A, device=board), A) < TOLERANCE
    assert len(board.programs) > 1
    for program in board.programs:
        assert isinstance(program.operations[0], Reset)
        assert isinstance(program.operations[-1], Product)


def test_more_vectors_than_a_program_holds_survive_a_slow_link():
    A, x = normal(100, 100), normal(100, 500, seed=1)
    tiled = hwlink.TiledMatrix(A, device="sim://?program_gap_s=10")
    assert error(tiled @ x, A @ x) < TOLERANCE
    assert tiled.tiles.reloads_after_decay > 0


@pytest.mark.parametrize(
    "url",
    [
        "sim://?array=0",
        "sim://?array=2",
        "sim://?arrays=[[8,8]]&default_array=0&memory_bytes=2048&result_codes=256",
        "sim://?memory_bytes=4000&result_codes=200",
        "sim://?leak_time_s=0.005",
    ],
)
def test_tiles_suit_the_board(url):
    A = normal(130, 40)
    assert product_error(hwlink.TiledMatrix(A, device=f"{url}&program_gap_s=10"), A) < 0.25


def test_a_region_is_kept_to():
    board, A = Watched(arrays=[[40, 40]], default_array=0, copies=4), normal(30, 30)
    product_error(hwlink.TiledMatrix(A, device=hwlink.connect(board).region(10, 10)), A)
    products = [op for each in board.programs for op in each if isinstance(op, Product)]
    assert {(op.array, max(op.outputs, op.x.shape[1])) for op in products} == {(0, 10)}


def test_tiles_stay_on_their_arrays():
    A = normal(80, 80)
    tiled = hwlink.TiledMatrix(A, device=FOUR_ARRAYS)
    assert max(product_error(tiled, A) for _ in range(5)) < TOLERANCE
    assert (tiled.tiles.arrays, tiled.tiles.loads) == (4, 4)


def test_with_too_few_arrays_only_the_last_is_shared():
    A = normal(80, 120)
    tiled = hwlink.TiledMatrix(A, device=FOUR_ARRAYS)
    assert max(product_error(tiled, A) for _ in range(2)) < TOLERANCE
    assert tiled.tiles.loads == 6 + 3


@pytest.mark.parametrize("gap_s", [0.15, 10])
def test_a_check_product_finds_a_tile_that_decayed_between_programs(gap_s):
    A = normal(80, 80)
    tiled = hwlink.TiledMatrix(A, device=f"{FOUR_ARRAYS}&program_gap_s={gap_s}")
    assert max(product_error(tiled, A) for _ in range(2)) < TOLERANCE
    assert (tiled.tiles.loads, tiled.tiles.reloads_after_decay) == (8, 4)


def test_an_old_tile_is_written_again_without_being_tried():
    chip, A = hwlink.connect(), normal(60, 60)
    tiled = hwlink.TiledMatrix(A, device=chip)
    product_error(tiled, A)
    chip.wait(0.5)
    before = chip.ledger
    assert product_error(tiled, A) < TOLERANCE
    assert tiled.tiles.reloads_after_decay == (chip.ledger - before).programs == 1


def test_two_matrices_can_share_a_chip():
    chip, matrices = hwlink.connect(), [normal(60, 60), normal(60, 60, seed=1)]
    pairs = [(hwlink.TiledMatrix(A, device=chip), A) for A in matrices]
    assert max(product_error(*pair) for pair in pairs * 2) < TOLERANCE


def test_a_tile_that_another_connection_overwrote_is_found_out():
    board, A = Emulator(), normal(60, 60)
    tiled = hwlink.TiledMatrix(A, device=board)
    product_error(tiled, A)
    hwlink.connect(board).update(np.full(100, 0.5), np.full(100, 0.5))
    assert product_error(tiled, A) < TOLERANCE
    assert tiled.tiles.loads == 2


def test_an_update_is_made_in_place():
    chip, A = hwlink.connect(FOUR_ARRAYS), normal(80, 80)
    C, D = np.sign(normal(80, 1, seed=1)), 0.6 * np.sign(normal(80, 1, seed=2))
    tiled = hwlink.TiledMatrix(A, device=chip)
    product_error(tiled, A)
    before = chip.ledger
    tiled.update(C, D)
    assert product_error(tiled, A + C @ D.T) < TOLERANCE < product_error(tiled, A) / 2
    spent = chip.ledger - before
    assert (tiled.tiles.updates_in_place, spent.resets) == (4, 0)
    assert spent.updates <= 8


@pytest.mark.parametrize("change", ["far larger", "cancelling", "on a column of zeros"])
def test_an_update_that_does_not_suit_the_cells_causes_a_reload(change):
    c, d = normal(60), normal(60, seed=1)
    A = np.outer(c, d) + 0.01 * normal(60, 60, seed=2)
    A[:, 0] = d[0] = 0
    D = {"far larger": 50 * d[::-1], "cancelling": -d, "on a column of zeros": np.eye(60)[0]}[
        change
    ]
    tiled = hwlink.TiledMatrix(A)
    product_error(tiled, A)
    tiled.update(c, D)
    assert product_error(tiled, A + np.outer(c, D)) < 1.25 * TOLERANCE  # one column may dominate
    assert (tiled.tiles.updates_in_place, tiled.tiles.reloads_after_update) == (0, 1)


@pytest.mark.long
@pytest.mark.parametrize("url", ["sim://", "sim://?leak_time_s=inf", "sim://?program_gap_s=10"])
def test_errors_do_not_build_up_over_many_updates(url):
    A = normal(60, 60)
    tiled = hwlink.TiledMatrix(A, device=url)
    for step in range(120):
        c, d = normal(2, 60, seed=step // 2) * [[0.2 * (-1) ** step], [1]]
        tiled.update(c, d)
        A += np.outer(c, d)
        assert product_error(tiled, A) < 1.5 * TOLERANCE


def test_tiles_that_take_turns_follow_an_update():
    A, C, D = normal(150, 150), normal(150, 2, seed=1), 0.2 * normal(150, 2, seed=2)
    tiled = hwlink.TiledMatrix(A)
    product_error(tiled, A)
    tiled.update(C, D)
    assert product_error(tiled, A + C @ D.T) < TOLERANCE


def test_a_bad_update_changes_nothing():
    A = normal(6, 4)
    tiled = hwlink.TiledMatrix(A, device="digital://")
    for C, D in [(normal(4), normal(6)), (normal(6, 2), normal(4)), (normal(6), [np.nan] * 4)]:
        with pytest.raises(hwlink.InputError):
            tiled.update(C, D)
    with pytest.raises(hwlink.InputError, match="vastly"):
        tiled.update(1e200 * normal(6), 1e200 * normal(4))
    np.testing.assert_allclose(tiled @ np.eye(4), A)


def coherent():
    column, row = np.sign(normal(100)), np.sign(normal(100, seed=1))
    return np.outer(column - column.mean(), row), row


def test_the_gain_is_planned_so_that_aligned_inputs_do_not_clip():
    chip, (A, x) = hwlink.connect(), coherent()
    assert error(hwlink.TiledMatrix(A, device=chip) @ x, A @ x) < 0.05
    assert chip.ledger.clipped_codes == 0


def test_inputs_below_one_code_are_not_lost():
    A, x = coherent()
    assert (
        error(hwlink.TiledMatrix(A, device="sim://?adc_range=2&read_noise=0.01") @ x, A @ x) < 0.2
    )


def test_clipped_products_are_retried(monkeypatch):
    monkeypatch.setattr(tile, "ADC_HEADROOM", 0)
    chip, (A, x) = hwlink.connect(), coherent()
    tiled = hwlink.TiledMatrix(A, device=chip)
    assert error(tiled @ x, A @ x) < 0.05
    assert chip.ledger.clipped_codes > 0 == tiled.tiles.clipped_outputs


def test_what_still_clips_is_reported(monkeypatch):
    monkeypatch.setattr(tile, "ADC_HEADROOM", 0)
    A, x = coherent()
    tiled = hwlink.TiledMatrix(A, device="sim://?adc_range=4")
    with pytest.warns(hwlink.ClippingWarning):
        tiled @ x
    assert tiled.tiles.clipped_outputs == 100


def test_one_dead_array_among_several_is_named():
    class OneDead(Emulator):
        def run(self, program):
            codes = super().run(program)
            products = [op for op in program if isinstance(op, Product)]
            for op, read in zip(products, program.split(codes), strict=True):
                read *= op.array != 2
            return codes

    board = OneDead(load_profile("capacitor").replace(arrays=[[40, 40]], default_array=0, copies=4))
    with pytest.raises(hwlink.DeviceError, match="array 2"):
        hwlink.TiledMatrix(normal(80, 80), device=board) @ normal(80)


def test_a_calibration_helps():
    url = "sim://?profile=worn&arrays=[[24,24]]&default_array=0&dead_rows=[3]&pwm_loss_codes=2"
    found, A = calibration.calibrate(hwlink.connect(url).backend), normal(90, 90)
    plain = product_error(hwlink.TiledMatrix(A, device=url), A)
    corrected = product_error(
        hwlink.TiledMatrix(A, device=hwlink.connect(url, calibration=found)), A
    )
    assert corrected < 0.55 * plain


def test_cells_that_are_known_to_be_stuck_do_not_condemn_an_array():
    url, A = "sim://?arrays=[[40,40]]&default_array=0&stuck_fraction=0.12", normal(80, 80)
    chip = hwlink.connect(url, calibration=calibration.calibrate(hwlink.connect(url).backend))
    # Entries on stuck cells count as 0, which leaves an error of about sqrt(0.12).
    assert product_error(hwlink.TiledMatrix(A, device=chip), A) < 0.42


def test_closing_lets_go_only_of_a_device_that_it_opened():
    chip = hwlink.connect()
    hwlink.TiledMatrix(normal(4, 4), device=chip).close()
    chip.reset()
    with hwlink.TiledMatrix(normal(4, 4)) as tiled:
        pass
    with pytest.raises(hwlink.InputError, match="closed"):
        tiled @ normal(4)


@given(st.integers(1, 5000), st.integers(1, 300))
def test_cuts_cover_every_line_once(count, most):
    pieces = [range(count)[each] for each in cuts(count, most)]
    assert [line for piece in pieces for line in piece] == list(range(count))
    assert 0 < min(map(len, pieces)) <= max(map(len, pieces)) <= most
    assert len(pieces) == -(-count // most)
