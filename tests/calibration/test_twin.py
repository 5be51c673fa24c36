import numpy as np
import pytest

import hwlink
from calibration import calibrate, check, fit_pulse_response, fit_twin
from hwlink.algorithms.pca.exact import exact_pca, variance_captured
from hwlink.paper import run_trial
from sim_backend import Emulator, load_profile, save_profile


def pca_shortfall(device):
    shortfalls = []
    for seed in range(30):
        rows = np.random.default_rng(seed).normal(size=(60, 40)) / np.arange(1, 41) ** 0.5
        found = hwlink.pca(rows, 6, device=device, seed=seed)
        shortfalls.append(1 - variance_captured(found, exact_pca(rows, 6)))
    return np.mean(shortfalls)


def test_a_twin_predicts_its_chip_on_unseen_data(emulate, tmp_path):
    # Its steps are not what its board states, so a twin that ignored the maps would miss.
    steps = {key: 0.8 * emulate(shape=None).true_map(key) for key in ("up_step", "down_step")}
    chip = emulate(shape=None, maps=steps)
    found = calibrate(chip)
    found.save(tmp_path / "chip.cal")
    save_profile(fit_twin(tmp_path / "chip.cal"), tmp_path / "twin.toml")
    twin = Emulator(tmp_path / "twin.toml", seed=77, threads=1)
    assert twin.info.chip_id == chip.info.chip_id and check(twin, found).holds
    for calibration in (None, found):
        real, model = (hwlink.connect(each, calibration=calibration) for each in (chip, twin))
        error = run_trial(real, seed=5).sketch_error
        assert run_trial(model, seed=5).sketch_error == pytest.approx(error, rel=0.1)
    real, model = hwlink.connect(chip), hwlink.connect(twin)
    assert pca_shortfall(model) == pytest.approx(pca_shortfall(real), rel=0.1)


@pytest.mark.parametrize("name", ["worn", "constant-step", "ideal"])
def test_a_twin_has_its_chips_statistics(name, emulate):
    chip = emulate(name, shape=(40, 40), dead_rows=[1], pwm_loss_codes=1)
    twin = fit_twin(calibrate(chip))
    for key in (
        "step_spread", "asymmetry", "pulse_spread", "bound_spread", "reset_noise", "leak_spread",
        "read_noise", "pwm_loss_codes", "stuck_fraction", "adc_gain_spread", "adc_offset_codes",
    ):  # fmt: skip
        margin = 0.05 if key.endswith("codes") else 0.005
        assert getattr(twin, key) == pytest.approx(getattr(chip.profile, key), 0.25, margin), key
    stuck = [np.isnan(each.true_map("stuck_level")) for each in (chip, Emulator(twin, 5))]
    np.testing.assert_array_equal(*stuck)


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
