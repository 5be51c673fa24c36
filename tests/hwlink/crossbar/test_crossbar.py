from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hwlink
from firmware_protocol.pulses import CODINGS, code_product_per_coincidence
from hwlink.crossbar.coding import PulseSettings, code_pairs
from hwlink_base.hadamard import hadamard_signs
from hwlink_base.streams import Stream

RANDOM = np.random.default_rng(0)
W = RANDOM.uniform(-0.5, 0.5, (100, 100))
U, V = RANDOM.uniform(-0.2, 0.2, (2, 50, 100))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def test_digital_is_exact():
    with hwlink.connect("digital://") as chip:
        chip.write_matrix(W)
        chip.update(U, V)
        chip.update(U[0], V[0])
        expected = W + U.T @ V + np.outer(U[0], V[0])
        assert np.allclose(chip.read_matrix(), expected, atol=1e-14)
        assert np.allclose(chip.matvec(V.T), expected @ V.T, atol=1e-13)
        assert np.allclose(chip.rmatvec(U[1]), expected.T @ U[1], atol=1e-13)
        chip.reset()
        assert not chip.read_matrix().any()


@pytest.mark.parametrize("slots", [15, 31, 63])
@pytest.mark.parametrize("coding", CODINGS)
def test_updates_add_the_outer_products_without_bias(slots, coding):
    with hwlink.connect("sim://?profile=ideal") as chip:
        chip.update(U, V, slots=slots, coding=coding)
        found, expected = chip.backend.true_weights(), U.T @ V
    assert np.sum(found * expected) / np.sum(expected**2) == pytest.approx(1, abs=0.03)
    assert rms(found - expected) < (0.25 if coding == "counted" else 0.6) * rms(expected)


def test_a_large_pair_is_split_rather_than_clipped():
    with hwlink.connect("sim://?profile=ideal") as chip:
        chip.update(np.full(100, 9.0), np.full(100, -0.1), slots=15)
        assert chip.backend.true_weights().mean() == pytest.approx(-0.9, abs=0.01)
        assert chip.ledger.updates == 12


@given(
    st.sampled_from([15, 31, 63]),
    st.sampled_from(CODINGS),
    st.floats(1e-3, 1),
    st.floats(-100, 100),
)
def test_codes_stay_in_range_and_keep_the_product(slots, coding, size, exponent):
    u, v = np.tile([1, -0.4], (4000, 1)), np.tile([0.7, -1, 0], (4000, 1)) * size
    settings, skew = PulseSettings(slots, coding), 10.0**exponent
    cu, cv = code_pairs(u * skew, v / skew, 0.005, settings, Stream(1, "test"))
    assert max(np.abs(cu).max(), np.abs(cv).max()) <= slots
    mean = cu.T.astype(float) @ cv * 0.005 / code_product_per_coincidence(slots, coding)
    assert np.allclose(mean, u.T @ v, atol=0.04 * 4000 * size)  # five deviations at the worst


def test_products_have_the_stated_noise_at_any_scale():
    with hwlink.connect("sim://?leak_time_s=inf&adc_offset_codes=0&adc_gain_spread=0") as chip:
        chip.write_matrix(W)
        true = chip.backend.true_weights()
        x = RANDOM.uniform(-1, 1, (100, 1500))  # more than one program holds
        for scale in (1e-150, 1, 1e150):
            assert rms(chip.matvec(x * scale) / scale - true @ x) == pytest.approx(0.105, rel=0.05)
        assert rms(chip.rmatvec(x) - true.T @ x) == pytest.approx(0.105, rel=0.05)
        assert chip.matvec(x[:, 0]).shape == (100,)
        assert not chip.matvec(np.zeros(100)).any()


def test_a_clipped_product_is_retried_at_lower_gain():
    with hwlink.connect("sim://?profile=ideal") as chip:
        chip.write_matrix(np.full((100, 100), 0.9))
        before = chip.ledger
        assert np.allclose(chip.matvec(np.ones(100)), 90, rtol=0.01)  # the ADC ends at 20
        spent = chip.ledger - before
    assert (spent.products, spent.clipped_codes) == (4, 300)


def test_what_still_clips_is_reported():
    with hwlink.connect("sim://?profile=ideal&adc_range=4") as chip:
        chip.update(np.ones(100), np.full(100, 0.9))
        with pytest.warns(hwlink.ClippingWarning, match="100 outputs still clip"):
            chip.matvec(np.ones(100))


def test_saturating_updates_are_reported():
    with hwlink.connect() as chip:
        with pytest.warns(hwlink.ClippingWarning, match="saturate"):
            chip.update(np.ones((30, 100)), np.full((30, 100), 0.1))
        with pytest.raises(hwlink.InputError, match="scale U or V down"):
            chip.update(np.full(100, 1e200), np.full(100, 1e200))


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("method", "noise"), [("hadamard", 0.0105), ("one-hot", 0.11), ("random", 0.007)]
)
def test_readouts_have_their_expected_noise(method, noise, transposed):
    with hwlink.connect("sim://?seed=2&leak_time_s=inf") as chip:
        chip.write_matrix(W)
        error = chip.read_matrix(method, transposed=transposed) - chip.backend.true_weights()
    assert rms(error) == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize("lines", [1, 2, 3, 4, 10, 76, 100, 529])
def test_hadamard_probes_are_orthogonal_and_blind_to_offsets(lines):
    signs = hadamard_signs(lines)
    assert np.array_equal(signs.T @ signs, len(signs) * np.eye(lines))
    assert not signs.sum(axis=0).any()


@pytest.mark.parametrize("array", [0, 1, 2])
def test_writing_reports_its_true_error_on_every_array(array):
    with hwlink.connect("sim://?seed=4", array=array) as chip:
        target = np.random.default_rng(array).uniform(-0.7, 0.7, chip.shape)
        report = chip.write_matrix(target)
        error = rms(chip.backend.true_weights(array) - target)
    assert report.converged and error < 0.013
    assert report.rms_error == pytest.approx(error, abs=0.003)


@pytest.mark.parametrize("fault", ["stuck_fraction=1", "program_gap_s=5"])
def test_a_write_that_cannot_succeed_warns(fault):
    with hwlink.connect(f"sim://?{fault}") as chip, pytest.warns(hwlink.HwlinkWarning, match="rms"):
        assert not chip.write_matrix(W).converged


def test_a_batch_beats_the_leak_between_programs():
    with hwlink.connect("sim://?program_gap_s=10") as chip:
        chip.update(U, V)
        assert rms(chip.read_matrix()) < 0.2 * rms(U.T @ V)
        with chip.batch():
            chip.reset()
            chip.update(U, V)
            assert rms(chip.read_matrix() - U.T @ V) < 0.5 * rms(U.T @ V)
            chip.wait(0.5)
        assert chip.ledger.programs == 4


def test_the_ledger_counts_what_ran():
    with hwlink.connect() as chip:
        chip.reset()
        chip.update(U, V, slots=31)
        chip.matvec(V.T)
        ledger = chip.ledger
    assert (ledger.resets, ledger.updates, ledger.products, ledger.programs) == (1, 50, 50, 3)
    assert ledger.chip_time_ns == 1000 + 50 * 3150 + 50 * 4485
    assert ledger.digital_flops == 2 * 100 * 100 * 100


def test_a_region_is_a_smaller_matrix():
    with hwlink.connect() as chip:
        small = chip.region(20, 30)
        small.write_matrix(W[:20, :30])
        assert rms(small.matvec(np.ones(30)) - W[:20, :30].sum(axis=1)) < 0.2
        assert chip.shape == (100, 100) and chip.ledger == small.ledger


def test_work_is_cut_to_fit_a_small_board():
    def weights(memory_bytes):
        url = f"sim://?leak_time_s=inf&memory_bytes={memory_bytes}&result_codes={memory_bytes}"
        with hwlink.connect(url) as chip:
            chip.write_matrix(W)
            return chip.read_matrix(), chip.ledger.programs

    (small, many), (large, few) = weights(1000), weights(65536)
    assert np.array_equal(small, large) and many > 20 * few


@pytest.mark.parametrize("url", ["sim://", "digital://"])
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: c.update(U, V[:, :99]), "must have shapes"),
        (lambda c: c.update(U, V[:49]), "must have shapes"),
        (lambda c: c.update(U * np.nan, V), "U holds NaN at index"),
        (lambda c: c.update(U, V, slots=64), "slots must be one of 15, 31, 63"),
        (lambda c: c.update(U[:0], V[:0]), "empty"),
        (lambda c: c.matvec(np.full(100, np.inf)), "infinity"),
        (lambda c: c.matvec(np.ones(101)), r"shape \(100,\)"),
        (lambda c: c.matvec(np.ones(100) * 1j), "real numbers"),
        (lambda c: c.rmatvec([[1, 2], [3]]), "real numbers"),
        (lambda c: c.rmatvec([10**400] * 100), "real numbers"),
        (lambda c: c.wait(10**400), "duration_s"),
        (lambda c: c.read_matrix("onehot"), "one of hadamard, one-hot, random"),
        (lambda c: c.write_matrix(3 * W), "beyond the full scale"),
        (lambda c: c.write_matrix(W[:5]), "must have shape"),
        (lambda c: c.wait(-1), "duration_s"),
        (lambda c: c.region(101, 1), "rows must be"),
    ],
)
def test_bad_input_is_named_and_costs_no_chip_time(url, call, cause):
    with hwlink.connect(url) as chip:
        with pytest.raises(hwlink.InputError, match=cause):
            call(chip)
        assert chip.ledger == hwlink.Ledger()


def test_a_batch_that_outgrows_a_program_says_so():
    small = "sim://?memory_bytes=4096"
    chip = hwlink.connect(small)
    with chip.batch():
        chip.update(U, V)
        with pytest.warns(hwlink.HwlinkWarning, match="leak between its parts"):
            chip.matvec(V[0])
    with hwlink.connect(f"{small}&leak_time_s=inf") as chip, chip.batch():
        chip.update(U, V)  # nothing is lost here, so nothing is said


def test_a_batch_whose_read_is_retried_says_so():
    chip, ones = hwlink.connect("sim://?program_gap_s=0.5"), np.ones(100)
    with chip.batch():
        chip.update(0.6 * ones, 0.5 * ones)
        with pytest.warns(hwlink.ClippingWarning, match="after the cells have leaked"):
            assert chip.matvec(ones).mean() < 25  # of 30


@pytest.mark.parametrize(("reads", "updates"), [(False, 1), (True, 2)])
def test_an_inner_batch_that_raises_sends_no_more(reads, updates):
    chip = hwlink.connect()
    with chip.batch():
        chip.update(U[0], V[0])
        with suppress(KeyError), chip.batch():
            if reads:
                chip.update(U[1], V[1])
                chip.matvec(V[0])
            chip.update(U[2], V[2])
            raise KeyError
    assert chip.ledger.updates == updates


@pytest.mark.parametrize("scale", [1, 1e200])
def test_saturation_is_seen_off_the_diagonal(scale):
    u, v = np.zeros((2, 20, 100))
    u[:, 3], v[:, 7] = scale, 0.5 / scale
    with pytest.warns(hwlink.ClippingWarning, match="by 10,"):
        hwlink.connect().update(u, v)


def test_read_noise_is_not_taken_for_stuck_cells_in_a_small_write():
    for seed in range(40):
        chip = hwlink.connect("sim://?arrays=[[2,2]]", seed=seed)
        chip.write_matrix(W[:2, :2])  # a warning would be an error
        assert rms(chip.backend.true_weights() - W[:2, :2]) < 0.04
    with pytest.warns(hwlink.HwlinkWarning, match="stuck"):
        hwlink.connect("sim://?arrays=[[2,2]]&stuck_fraction=1").write_matrix(W[:2, :2])
