"""Whole jobs on a cell-by-cell rig."""

import re
from pathlib import Path

import numpy as np
import pytest

import hwlink
from hwlink.calibration import calibrate
from hwlink.selftest import run_selftest
from scripts.benchmarks.rig import Cells

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(200, 5))
ROWS -= ROWS.mean(axis=0)
LOW_RANK = RANDOM.normal(size=(30, 2)) * [9, 5] @ RANDOM.normal(size=(2, 10))
LOW_RANK += RANDOM.normal(size=LOW_RANK.shape)
RIGS = {
    "soft, noisy, stuck": lambda: hwlink.adapt(Cells(soft=True, read_noise=3e-7, stuck=[(2, 3)])),
    "pairs": lambda: hwlink.adapt(Cells((6, 12)), differential=True),
}


def sketch_error(chip):
    exact = hwlink.sketch(ROWS, 10, device="digital://")
    return np.linalg.norm(hwlink.sketch(ROWS, 10, device=chip) - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("name", RIGS)
@pytest.mark.long
def test_selftest_sketch_and_pca(name):
    with hwlink.connect(RIGS[name]()) as chip:
        assert run_selftest(chip).failures == ()
        assert sketch_error(chip) < 0.25
        components = hwlink.pca(LOW_RANK, 2, device=chip).components
    exact = hwlink.pca(LOW_RANK, 2, device="digital://").components
    assert np.linalg.svd(components @ exact.T)[1].min() > 0.995


@pytest.mark.long
def test_a_calibration_finds_the_cells_and_serves_a_later_session():
    rig = Cells(read_noise=3e-7, stuck=[(2, 3)])
    found = calibrate(hwlink.adapt(rig), repeats=4, max_wait_s=0.001)
    assert np.argwhere(~found.usable).tolist() == [[2, 3]]
    assert np.corrcoef(found.up_step.values[found.usable], rig.step[found.usable])[0, 1] > 0.9
    assert sketch_error(hwlink.connect(hwlink.adapt(rig), calibration=found)) < 0.2


def test_the_manuals_examples_run(capsys):
    page = (Path(__file__).parents[3] / "docs" / "rigs.md").read_text("utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert capsys.readouterr().out.count("on one cell") == 2


def test_a_classifier_is_fitted_recorded_and_replayed(tmp_path):
    labels, path = ROWS[:, 0] + ROWS[:, 1] > 0, tmp_path / "rig.jsonl"
    fits = []
    for device, record in ((hwlink.adapt(Cells()), path), (f"replay://{path}", None)):
        with hwlink.connect(device, record=record) as chip:
            fits.append(hwlink.classify(ROWS[:, :2], labels, device=chip, size=40))
    assert np.mean(fits[0].predict(ROWS[:, :2]) == labels) > 0.9
    np.testing.assert_array_equal(fits[0].fit.x, fits[1].fit.x)
