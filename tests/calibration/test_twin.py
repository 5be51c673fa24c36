import numpy as np
import pytest

import hwlink
from calibration import calibrate, check, fit_twin
from hwlink.algorithms.pca.exact import exact_pca, variance_captured
from hwlink.paper import run_trial
from sim_backend import Emulator, save_profile


def pca_shortfall(device):
    shortfalls = []
    for seed in range(30):
        rows = np.random.default_rng(seed).normal(size=(60, 40)) / np.arange(1, 41) ** 0.5
        found = hwlink.pca(rows, 6, device=device, seed=seed)
        shortfalls.append(1 - variance_captured(found, exact_pca(rows, 6)))
    return np.mean(shortfalls)


@pytest.mark.long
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
