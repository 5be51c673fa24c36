"""Tiles, products and writes on chips that differ from what their boards state."""

import functools
import warnings

import numpy as np
import pytest

import hwlink
from firmware_protocol import Program, Wait
from hwlink.calibration import calibrate
from hwlink.link import Driver
from scripts.benchmarks.rig import Cells
from scripts.benchmarks.stated_errors import JOBS, tiled_product, write
from sim_backend import Emulator, load_profile
from sim_backend.board import serve

SMALL = "sim://?arrays=[[32,32]]&threads=1"
CANCELLED = [
    "reset_level=0.2",
    "reset_level_scatter=0.1",
    "disturb_drift=0.03",
    "disturb_signed=0.03",
    "adc_drift_codes=10",
    "common_asymmetry=0.3",
    "steps_to_full_scale=100&stated_steps_to_full_scale=200",
    "steps_to_full_scale=400&stated_steps_to_full_scale=200",
    "adc_range=10&stated_adc_range=20",
    "adc_range=40&stated_adc_range=20",
    "step_shrink=1&exact_bursts=true&stated_step_shrink=0",
    "profile=rough",
    "profile=ecram",
]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@functools.cache
def calibration_of(url):
    with warnings.catch_warnings(action="ignore"):
        return calibrate(hwlink.connect(url).backend)


class Faulty:
    """A Backend of protocol 1, whose subclasses change its programs or its codes."""

    def __init__(self):
        self.chip = Emulator(load_profile("capacitor").replace(arrays=[[32, 32]]), threads=1)
        self.info, self.runs = self.chip.info, 0

    def run(self, program):
        self.runs += 1
        codes = self.chip.run(program)
        for read in program.split(codes):
            read[...] = np.clip(self.changed(read.astype(float)), -255, 255)
        return codes

    def changed(self, codes):
        return codes

    def close(self):
        pass


class LongGap(Faulty):
    def run(self, program):
        self.chip.run(Program([Wait(400_000_000)]))
        return super().run(program)


class Crosstalk(Faulty):
    def changed(self, codes):
        return codes + 0.3 * np.roll(codes, 1, axis=1)


class DeadZone(Faulty):
    def changed(self, codes):
        return np.where(np.abs(codes) < 8, 0, codes)


class Fading(Faulty):
    def changed(self, codes):
        return codes * max(1 - 0.06 * self.runs, 0.6)


class LineAtItsLimit(Faulty):
    def changed(self, codes):
        codes[:, 3:4] = 255
        return codes


class Dying(Faulty):
    is_dead = False

    def changed(self, codes):
        return codes * (not self.is_dead)


@pytest.mark.parametrize("effect", CANCELLED)
def test_what_can_be_measured_or_cancelled_drops_out_of_tiles(effect):
    found = tiled_product(f"{SMALL}&{effect}")
    assert found.true < 0.21 and not found.warned  # a healthy chip of this size gives 0.17
    assert found.stated == pytest.approx(found.true, rel=0.3)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(
    "effect",
    [
        *(f"profile={name}" for name in ("rough", "ecram", "reram", "reram-array")),
        "adc_compression=1",
        "wire_ohms=100",
        "leak_level=0.5&leak_time_s=0.05&stated_leak_time_s=1",
        "link_bytes_per_s=20000",
        "read_noise=0.02&stated_read_noise=0.3",
    ],
)
def test_results_are_within_twice_their_stated_error_or_warn(effect, job):
    assert JOBS[job](f"{SMALL}&{effect}").is_honest


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("fault", [LongGap, Crosstalk, DeadZone, Fading, LineAtItsLimit])
def test_so_are_they_under_faults_that_the_emulator_lacks(fault, job):
    assert JOBS[job](fault()).is_honest


@pytest.mark.parametrize("effect", ["profile=rough", "reset_level=0.2&disturb_drift=0.02"])
def test_calibrating_makes_nothing_worse(effect):
    url = f"{SMALL}&{effect}"
    for job, noise in ((tiled_product, 0.01), (write, 0.003)):
        plain, calibrated = job(url), job(url, calibration_of(url))
        assert calibrated.true < plain.true + noise
        assert calibrated.is_honest and not calibrated.warned


def test_a_stale_calibration_is_passed_over():
    stale = calibration_of(SMALL)
    changed = Emulator(load_profile("capacitor").replace(arrays=[[32, 32]], step_spread=0))
    assert tiled_product(changed, stale).true < 1.1 * tiled_product(changed).true


def test_a_line_at_its_limit_is_left_out():
    found = tiled_product(LineAtItsLimit())
    assert found.true < 0.21 and not found.warned


def test_an_array_that_dies_after_its_probe_is_found_out():
    board, A = Dying(), normal(64, 64)
    tiled = hwlink.TiledMatrix(A, device=board)
    assert error(tiled @ A, A @ A) < 0.21
    board.is_dead = True
    with pytest.raises(hwlink.DeviceError, match="does not follow"):
        tiled @ A


def test_the_host_does_not_mend_a_product_with_too_few_outputs():
    A = normal(32, 1)
    A -= A.mean()
    tiled, y = hwlink.TiledMatrix(A, device=SMALL), normal(32, seed=1)
    assert error(tiled.T @ y, A.T @ y) == pytest.approx(tiled.tiles.product_error, rel=0.2)
    assert tiled.tiles.product_error > 1e-4


def test_a_rig_with_no_stated_times_meets_a_tolerance():
    A, x = normal(10, 10), normal(10, 4, seed=1)
    tiled = hwlink.TiledMatrix(A, device=hwlink.adapt(Cells()), tolerance=0.08)
    assert error(tiled @ x, A @ x) < 0.08


@pytest.mark.parametrize("device", [LongGap, lambda: "sim://?link_bytes_per_s=92160"])
def test_a_write_that_leaks_before_the_next_program_names_the_link(device):
    chip = hwlink.connect(device())
    W = np.random.default_rng(0).uniform(-0.5, 0.5, chip.shape)
    with pytest.warns(hwlink.HwlinkWarning, match="wait for the link"):
        report = chip.write_matrix(W)
    assert not report.converged
    assert report.rms_error == pytest.approx(write(device()).true, rel=0.4)


@pytest.mark.parametrize("effect", ["reset_level=0.2", "disturb_drift=0.02", "profile=rough"])
def test_a_write_takes_out_what_all_cells_share(effect):
    found = write(f"{SMALL}&{effect}")
    assert found.true < 0.02 and not found.warned


def test_reset_levels_and_drifting_offsets_drop_out_of_calibrated_products():
    url = f"{SMALL}&reset_level=0.2&reset_level_scatter=0.05&adc_drift_codes=15"
    u, v, x = np.sign(normal(32)), 0.5 * np.sign(normal(32, seed=1)), 1 + normal(32, 40, seed=2)
    errors = []
    for found in (calibration_of(url), None):
        chip = hwlink.connect(url, calibration=found)
        chip.reset()
        chip.update(u, v)
        errors.append(error(chip.matvec(x), np.outer(u, v) @ x))
        errors.append(error(chip.read_matrix("one-hot", repeats=4), np.outer(u, v)))
    assert max(errors[:2]) < 0.2 and min(errors[2:]) > 0.5


def test_a_calibration_straightens_the_adc():
    url, W = f"{SMALL}&adc_compression=1", 0.5 * np.sign(normal(32, 32))
    chip = hwlink.connect(url, calibration=calibration_of(url))
    chip.write_matrix(W)
    assert error(chip.matvec(W[0]), W @ W[0]) < 0.08


def everything(device):
    A, x = normal(70, 40), normal(40, 300, seed=1)
    with hwlink.connect(device) as chip:
        kept = hwlink.TiledMatrix(A[:30, :30], device=chip)
        found = [kept @ x[:30], kept @ x[:30, 0], hwlink.pca(A, 2, device=chip).components]
        found.append(hwlink.TiledMatrix(A, device=chip, tolerance=0.08) @ x[:, :2])
        chip.write_matrix(0.2 * A[:32, :32].clip(-3, 3), tolerance=0.02)
        return [*found, chip.read_matrix(repeats=20), chip.read_matrix("one-hot")]


def test_old_and_new_boards_give_the_same_bits():
    def board(kind):
        profile = load_profile("capacitor")
        return kind(profile.replace(arrays=[[32, 32]], memory_bytes=6000, result_codes=8000))

    class Old(Emulator):
        def run(self, program):
            assert program.protocol == 1
            return super().run(program)

    for old, new in zip(everything(board(Old)), everything(board(Emulator)), strict=True):
        np.testing.assert_array_equal(old, new)


def test_pca_and_writes_move_a_third_of_the_first_editions_bytes():
    A, counts = normal(200, 400), []
    for edition in (1, 2):
        with serve(Emulator(threads=1)) as url, hwlink.connect(f"{url}?edition={edition}") as chip:
            assert isinstance(chip.backend, Driver)
            spent = hwlink.pca(A, 5, device=chip).ledger.link_bytes
            chip.write_matrix(0.2 * A[:100, :100].clip(-3, 3))
            counts.append([spent, chip.ledger.link_bytes - spent])
    assert np.divide(*counts).min() > 3
