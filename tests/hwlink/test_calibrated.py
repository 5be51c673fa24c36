"""A Crossbar with a calibration."""

import functools
import subprocess
import sys

import numpy as np
import pytest

import hwlink
from calibration import calibrate
from hwlink.paper import run_trial
from sim_backend import Emulator, load_profile
from sim_backend.board import serve

SMALL = "sim://?profile=worn&threads=1&arrays=[[32,24]]&program_gap_s=0"
SOUND = f"{SMALL}&stuck_fraction=0"


@functools.cache
def calibration_of(url):
    return calibrate(hwlink.connect(url).backend)


def calibrated(url):
    return hwlink.connect(url, calibration=calibration_of(url))


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def sketch_error(chip, rows, size, **options):
    found = hwlink.sketch(rows, size, device=chip, **options)
    return error(found, hwlink.sketch(rows, size, device="digital://"))


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("capacitor", 0.17),
        pytest.param("constant-step", 0.18, marks=pytest.mark.long),
        pytest.param("worn", 0.25, marks=pytest.mark.long),
    ],
)
def test_the_papers_task_meets_its_target(name, most):
    url = f"sim://?profile={name}&threads=1&program_gap_s=10"
    trial, plain = run_trial(calibrated(url)), run_trial(url)
    assert trial.sketch_error < min(most, 0.85 * plain.sketch_error)
    assert trial.products_per_row <= 1.02 * plain.products_per_row  # one more trial block < 2.5


@pytest.mark.parametrize(
    ("faults", "size", "columns", "options"),
    [
        ("dead_rows=[0,5,6]&dead_columns=[1,2,20]", 64, 40, {}),
        ("dead_rows=[0]&dead_columns=[0]", 1, 1, {"repeats": 4}),
        ("stuck_fraction=0.2", 20, 5, {}),
        ("stuck_fraction=0.05", 32, 24, {"repeats": 4}),
        ("pwm_loss_codes=4&adc_range=4&read_noise=0.02", 32, 16, {}),
        pytest.param(
            "memory_bytes=2048&result_codes=400&dead_columns=[3]",
            30,
            20,
            {},
            marks=pytest.mark.long,
        ),
    ],
)
def test_sketches_go_around_faults(faults, size, columns, options):
    rows = normal(400, columns)
    assert sketch_error(calibrated(f"{SMALL}&{faults}"), rows, size, **options) < 0.2


def test_spare_columns_cover_stuck_cells():
    url = "sim://?profile=ideal&threads=1&arrays=[[8,40]]&stuck_fraction=0.03"
    assert calibration_of(url).stuck[:, :30].sum() >= 4
    rows = normal(2000, 30)
    flawless = sketch_error(url.replace("0.03", "0"), rows, 8)
    assert sketch_error(calibrated(url), rows, 8) < flawless < 0.5 * sketch_error(url, rows, 8)


def test_repeats_leave_no_bias():
    assert sketch_error(calibrated(SMALL), normal(192, 24), 32, repeats=100) < 0.03


def test_a_chip_unlike_its_stated_figures_is_corrected():
    maps = {"up_step": 0.012, "down_step": 0.006, "upper_bound": 0.5, "lower_bound": -0.5}
    profile = load_profile("capacitor").replace(
        arrays=[(20, 20)], maps=maps | {"leak_time_s": 0.01}
    )
    board = Emulator(profile, threads=1)
    chip = hwlink.connect(board, calibration=calibrate(board))
    assert sketch_error(chip, normal(400, 20), 20) < 0.3
    u, v = 0.5 * np.sign(normal(2, 20)), 0.4 * normal(2, 20, seed=1).clip(-1, 1)
    errors = []
    for each in (chip, hwlink.connect(board)):
        with each.batch():
            each.reset()
            each.update(u, v)
            errors.append(error(each.read_matrix(), u.T @ v))
    assert errors[0] < min(0.2, errors[1] / 3)


@pytest.mark.parametrize("more", ["", "&pwm_loss_codes=3", "&leak_time_s=0.02"])
def test_reads_and_products_show_the_weights_as_they_began(more):
    url = f"{SOUND}&read_noise=0.03{more}"
    u, v = np.sign(normal(32)), 0.6 * np.sign(normal(24, seed=1))
    x, y = normal(24, 200), normal(32, 200)
    reads = (
        (lambda chip: chip.matvec(x), lambda weights: weights @ x),
        (lambda chip: chip.rmatvec(y), lambda weights: weights.T @ y),
        (lambda chip: chip.read_matrix(repeats=8), lambda weights: weights),
        (lambda chip: chip.read_matrix("one-hot", repeats=16), lambda weights: weights),
        (lambda chip: chip.read_matrix("random", repeats=2, transposed=True), lambda w: w),
    )
    for read, exact in reads:
        errors = []
        for chip in (calibrated(url), hwlink.connect(url)):
            chip.reset()
            chip.update(u, v)
            true = exact(chip.backend.true_weights())
            errors.append(error(read(chip), true))
        assert errors[0] < min(0.045, 0.7 * errors[1])


def test_updates_even_out_lines_and_leak():
    steps = 0.005 * np.outer(np.linspace(0.6, 1.4, 20), np.linspace(1.3, 0.7, 20))
    maps = {"up_step": 1.2 * steps, "down_step": 0.8 * steps, "leak_time_s": 0.005}
    board = Emulator(load_profile("ideal").replace(arrays=[(20, 20)], maps=maps), threads=1)
    chip = hwlink.connect(board, calibration=calibrate(board))
    u, v = np.tile(np.sign(normal(20)), (100, 1)), np.tile(np.sign(normal(20)) / 200, (100, 1))
    chip.reset()
    chip.update(u, v)
    assert error(board.true_weights(), u.T @ v) < 0.1
    assert np.sum(board.true_weights() * (u.T @ v)) / np.sum((u.T @ v) ** 2) == pytest.approx(
        1, abs=0.03
    )


@pytest.mark.filterwarnings("ignore:write_matrix reached")
@pytest.mark.parametrize("gap_s", [0, 0.03])
def test_writing_is_closer_and_quicker(gap_s):
    url, target = SOUND.replace("gap_s=0", f"gap_s={gap_s}"), 0.25 * normal(32, 24).clip(-2, 2)
    errors, later, reports = [], [], []
    for chip in (calibrated(url), hwlink.connect(url)):
        reports.append(chip.write_matrix(target))
        errors.append(np.sqrt(np.mean((chip.backend.true_weights() - target) ** 2)))
        chip.wait(0)  # the next program
        later.append(np.sqrt(np.mean((chip.backend.true_weights() - target) ** 2)))
    assert reports[0].rms_error == pytest.approx(later[0], rel=0.25)
    assert errors[0] < min(0.015, 0.7 * errors[1])
    assert gap_s or (reports[0].converged and reports[0].rounds <= 2)


def test_dead_cells_count_as_zero_and_are_told_of():
    url = f"{SMALL}&stuck_fraction=0.03&dead_rows=[30]"
    chip, usable = calibrated(url), calibration_of(url).usable
    target, x = 0.25 * normal(32, 24).clip(-2, 2), normal(24, 20)
    with pytest.warns(hwlink.HwlinkWarning, match="lie on stuck cells or dead lines"):
        report = chip.write_matrix(target)
    assert report.dead_cells == np.count_nonzero(~usable) > 24 and not report.converged
    assert report.rms_error == pytest.approx(np.sqrt(np.mean((target * ~usable) ** 2)), rel=0.05)
    for read, true in (
        (chip.read_matrix, target * usable),
        (lambda: chip.matvec(x), target * usable @ x),
        (lambda: chip.rmatvec(np.ones(32)), (target * usable).sum(axis=0)),
    ):
        with pytest.warns(hwlink.HwlinkWarning, match=f"{report.dead_cells} of the 32x24 cells"):
            assert error(read(), true) < 0.22
    assert chip.write_matrix(target * usable).converged  # nothing is lost, so nothing is said
    assert usable[0, 0] and chip.region(1, 1).read_matrix().shape == (1, 1)


def test_a_region_of_dead_lines_is_refused():
    chip = calibrated(f"{SMALL}&dead_rows=[0]&dead_columns=[0]").region(1, 5)
    with pytest.raises(hwlink.CalibrationError, match="all on dead lines"):
        hwlink.sketch(normal(50, 2), 4, device=chip)


def test_connect_takes_the_calibrations_array_and_refuses_others(tmp_path):
    found = calibrate(hwlink.connect("sim://").backend, array=2, repeats=2)
    found.save(tmp_path / "chip.cal")
    chip = hwlink.connect("sim://", calibration=tmp_path / "chip.cal")
    assert chip.shape == (100, 10) and chip.describe()["calibration"] == found.fingerprint
    for url, options, cause in (
        ("sim://?seed=1", {}, "chip 'capacitor-0'"),
        ("sim://?array=1", {}, "array 2, not array 1"),
        ("sim://", {"array": 0}, "array 2, not array 0"),
        ("sim://?arrays=[[100,10]]", {}, "does not have"),
    ):
        with pytest.raises(hwlink.CalibrationError, match=cause):
            hwlink.connect(url, calibration=found, **options)
    with pytest.raises(hwlink.CalibrationError, match="there is no calibration file"):
        hwlink.connect("sim://", calibration=tmp_path / "none.cal")
    with pytest.raises(hwlink.InputError, match="path or a Calibration"):
        hwlink.connect("sim://", calibration=3)


def test_a_board_with_a_calibration_loads_nothing_heavy(tmp_path):
    script = """
import sys, numpy, hwlink, hwlink.cli
url, path = sys.argv[1:]
assert hwlink.cli.main(["calibrate", "--device", url, "--out", path, "--repeats", "2"]) == 0
with hwlink.connect(url, calibration=path) as chip:
    chip.write_matrix(numpy.zeros(chip.shape), tolerance=0.05)
    chip.matvec(numpy.ones(24))
    hwlink.sketch(numpy.eye(20), 20, device=chip)
sys.exit(", ".join({"numba", "scipy", "pandas", "matplotlib"} & set(sys.modules)) or 0)
"""
    with serve(hwlink.connect(SOUND).backend) as url:
        arguments = [sys.executable, "-c", script, f"{url}?timeout_s=60", tmp_path / "chip.cal"]
        done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
