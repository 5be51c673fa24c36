import numpy as np
import pytest

import hwlink
from calibration import fit_pulse_response
from hwlink.calibration.pulse_response.fit import fit_cells
from hwlink.calibration.pulse_response.profile import response_of
from hwlink.reports.pulse_response import response_figure
from sim_backend import Emulator, load_profile


def curves(pulses, cells, *, steps=100, shrink=0.2, lean=0.0, noise=0.002, spread=0.2):
    """Return conductances in siemens, made pulse by pulse."""
    random = np.random.default_rng(1)
    size = (1 + spread * random.normal(size=cells)) / steps
    weight, rows = np.full(cells, -1.0), []
    for count in pulses:
        sign = np.sign(count)
        for _ in range(abs(count)):
            move = 1 - shrink * sign * weight + 0.3 * random.normal(size=cells)
            weight = np.clip(weight + sign * size * (1 + sign * lean) * move, -1, 1)
        rows.append(5e-5 + 2e-5 * (weight + noise * random.normal(size=cells)))
    return np.array(rows)


def test_a_profile_is_fitted_to_many_cells():
    pulses = np.repeat([2, -2], 250)
    profile = fit_pulse_response(pulses, curves(pulses, 30), base="worn")
    assert profile.steps_to_full_scale == pytest.approx(100, rel=0.07)
    assert profile.step_shrink == pytest.approx(0.2, abs=0.04)
    assert profile.pulse_spread == pytest.approx(0.3, abs=0.05)
    assert profile.step_spread == pytest.approx(0.2, abs=0.06)
    assert profile.asymmetry < 0.03 and not profile.maps
    assert profile.leak_time_s == load_profile("worn").leak_time_s


@pytest.mark.parametrize(("shrink", "lean"), [(0.0, 0.0), (1.0, 0.0), (0.3, 0.3)])
def test_a_profile_is_fitted_to_one_cell(shrink, lean):
    pulses = np.tile(np.repeat([1, -1], 200), 3)
    readings = curves(pulses, 1, steps=40, shrink=shrink, lean=lean, spread=0)
    profile = fit_pulse_response(pulses, readings[:, 0])
    assert profile.steps_to_full_scale == pytest.approx(40, rel=0.12)
    assert profile.step_shrink == pytest.approx(shrink, abs=0.12)
    assert profile.step_spread == load_profile("capacitor").step_spread
    up, down = (Emulator(profile).true_map(key).mean() for key in ("up_step", "down_step"))
    assert (up - down) / (up + down) == pytest.approx(lean, abs=0.05)


def test_pulse_noise_is_not_guessed_from_noisy_readings():
    pulses = np.repeat([10, -10], 30)
    base = load_profile("capacitor").replace(pulse_spread=0.123)
    profile = fit_pulse_response(pulses, curves(pulses, 1, noise=0.03), base=base)
    assert profile.pulse_spread == 0.123


def test_doubtful_curves_are_told_of_and_useless_ones_refused():
    pulses = np.repeat([1, -1], 300)
    readings = curves(pulses, 1, spread=0)[:, 0]
    with pytest.warns(hwlink.HwlinkWarning, match="turned round"):
        fit_pulse_response(pulses, -readings)
    with pytest.warns(hwlink.HwlinkWarning) as told:
        fit_pulse_response(pulses[:80], readings[:80])
    assert ["one way only" in str(w.message) for w in told] == [True, False]
    assert "do not level off" in str(told[1].message)
    noise = np.random.default_rng(0).uniform(size=600)
    for bad, cause in ((noise, "does not follow"), (0 * noise, "never changes")):
        with pytest.raises(hwlink.InputError, match=cause):
            fit_pulse_response(pulses, bad)
    with pytest.raises(hwlink.InputError, match="one entry for each"):
        fit_pulse_response(pulses[1:], readings)
    with pytest.raises(hwlink.InputError, match="cell b has 4 readings"):
        fit_pulse_response(pulses, readings, cells=["a"] * 596 + ["b"] * 4)


UP_AND_DOWN = np.repeat([1, -1], 200)


def scatter(size, count=400):
    return size * np.random.default_rng(3).normal(size=count)


def test_noise_that_adds_up_is_told_from_noise_that_does_not():
    pulses = np.repeat([1, -1], 300)
    profile = fit_pulse_response(pulses, curves(pulses, 12, noise=0.004, spread=0))
    assert (profile.pulse_spread, profile.write_noise) == pytest.approx((0.3, 0.004), rel=0.15)


def test_rows_without_a_pulse_take_the_instruments_noise_out():
    pulses = np.tile([1, 0], 400) * np.repeat([1, -1], 400)
    weights = (curves(pulses, 1, steps=70, noise=0, spread=0)[:, 0] - 5e-5) / 2e-5
    written = np.repeat(np.random.default_rng(4).normal(0, 0.03, 400), 2)
    profile = fit_pulse_response(pulses, weights + written + scatter(0.03, 800))
    assert profile.write_noise == pytest.approx(0.03, rel=0.2)


@pytest.mark.parametrize("size", [0.003, 0.03])
def test_an_s_shaped_curve_is_misfit_and_no_noise(size):
    readings = np.tanh(np.cumsum(UP_AND_DOWN) / 50 - 2) + scatter(size)
    with pytest.warns(hwlink.HwlinkWarning, match="misfit: the best curve misses"):
        profile = fit_pulse_response(UP_AND_DOWN, readings)
    assert profile.write_noise == pytest.approx(size, rel=0.15) and profile.pulse_spread <= 0.3


def test_a_stray_reading_is_left_out_and_named():
    readings = curves(UP_AND_DOWN, 1, steps=60, spread=0)[:, 0]
    clean = fit_pulse_response(UP_AND_DOWN, readings)
    readings[49] *= 1000
    with pytest.warns(hwlink.HwlinkWarning, match="stray reading.*: 50"):
        profile = fit_pulse_response(UP_AND_DOWN, readings)
    assert profile.steps_to_full_scale == pytest.approx(clean.steps_to_full_scale, rel=0.01)


def test_two_unlike_cells_are_not_passed_off_as_their_mean():
    cells = [curves(UP_AND_DOWN, 1, steps=steps, spread=0) for steps in (20, 80)]
    with pytest.warns(hwlink.HwlinkWarning, match="one mean cell misses"):
        fit_pulse_response(UP_AND_DOWN, np.hstack(cells))


def test_log_normal_steps_are_recognised():
    logs = 0.7 * np.random.default_rng(5).normal(size=40)
    up = np.minimum(np.arange(1, 121)[:, None] * np.exp(logs) / 10 - 1, 1)
    profile = fit_pulse_response(np.repeat([1, -1], 120), np.vstack([up, -up]))
    assert profile.log_normal_steps and profile.step_spread == pytest.approx(logs.std(), rel=0.05)
    assert profile.steps_to_full_scale == pytest.approx(10 / np.exp(logs.mean()), rel=0.05)


@pytest.mark.parametrize("base", ["rough", "ecram"])
def test_the_base_does_not_bend_the_measured_curve(base):
    profile = fit_pulse_response(UP_AND_DOWN, curves(UP_AND_DOWN, 1, steps=60, spread=0), base=base)
    assert profile.shrinks() == pytest.approx((0.2, 0.2), abs=0.1)
    assert (profile.upper_bound, profile.lower_bound) == (1, -1)
    assert profile.board_info(0).steps_to_full_scale == pytest.approx(60, rel=0.07)


@pytest.mark.filterwarnings("ignore::hwlink.HwlinkWarning")
def test_the_picture_shows_the_profile_and_not_the_fit():
    readings = np.r_[np.linspace(-1, 1, 200), np.linspace(0.4, -1, 200)]
    response = response_of(fit_cells({"G": (UP_AND_DOWN, readings)}, ""), "capacitor")
    _, line = response_figure(response).axes[0].lines
    profile = response.profile
    down_step = (1 - profile.common_asymmetry) / profile.steps_to_full_scale
    np.testing.assert_allclose(np.diff(line.get_ydata())[199:], -down_step, rtol=0.02)
