import numpy as np
import pytest

import hwlink
from calibration import fit_pulse_response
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
