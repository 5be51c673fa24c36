"""Print how well calibration does against the emulator's hidden truth, in-process and over a link.

python scripts/benchmarks/calibrate.py [CHIPS]

Each figure is the worst over CHIPS chips (default 3) of a profile. Over the link, which is the
driver and a virtual board, 10 s pass between programs.
"""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

import hwlink
from firmware_protocol import Backend
from hwlink import calibration
from hwlink.algorithms.pca.exact import exact_pca, variance_captured
from hwlink.link import Driver, open_board
from hwlink.paper import run_trial
from hwlink.reports.calibration import serial_time_s
from hwlink_base.checks import Floats
from sim_backend import Emulator, Profile, load_profile, save_profile
from sim_backend.board import serve

PROFILES = ("capacitor", "constant-step", "worn")
UNSEEN_SEEDS = (101, 102, 103)  # of data and of sketches; a calibration sees neither
TWIN_SEED = 999
AT_LEAST = ("stuck cells found, %", "changes noticed, %", "checks passed, %")


@contextmanager
def reached(emulator: Emulator, over_link: bool) -> Iterator[Backend]:
    if over_link:
        with serve(emulator) as url, closing(open_board(url, timeout_s=60)) as driver:
            yield driver
    else:
        yield emulator


def against_truth(found: calibration.Calibration, chip: Emulator) -> dict[str, float]:
    stuck = ~np.isnan(chip.true_map("stuck_level"))
    good = ~stuck & ~found.stuck
    steps = [(getattr(found, k).values / chip.true_map(k))[good] for k in ("up_step", "down_step")]
    offsets = [
        getattr(found, key).values - chip.true_map(key)
        for key in ("row_offset_codes", "column_offset_codes")
    ]
    leak_s = np.median(found.leak_time_s.values[good])
    true_leak_s = np.median(chip.true_map("leak_time_s")[good])
    return {
        "steps, rms error, %": 100 * np.sqrt(np.mean((np.array(steps) - 1) ** 2)),
        "ADC offsets, worst error, codes": np.abs(offsets).max(),
        "read noise, error, %": 100 * abs(found.read_noise / chip.profile.read_noise - 1),
        "median leak constant, error, %": (
            0 if leak_s == true_leak_s else 100 * abs(leak_s / true_leak_s - 1)
        ),
        "stuck cells found, %": 100 * found.stuck[stuck].mean() if stuck.any() else np.nan,
        "good cells flagged, %": 100 * found.stuck[~stuck].mean(),
    }


def table(seed: int) -> Floats:
    """Return 300 rows of 80 columns, whose variances fall slowly, so that PCA is not easy."""
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.normal(size=(80, 80)))[0]
    return np.asarray(random.normal(size=(300, 80)) / np.arange(1, 81) ** 0.5 @ turn)


def quality(backend: Backend, found: calibration.Calibration | None) -> Floats:
    """Return the sketch error, the variance that PCA captures, and the variance that it misses."""
    chip = hwlink.connect(backend, calibration=found)
    error = np.mean([run_trial(chip, seed=seed).sketch_error for seed in UNSEEN_SEEDS])
    captured = np.mean(
        [
            variance_captured(
                hwlink.pca(table(seed), 5, device=chip, seed=seed), exact_pca(table(seed), 5)
            )
            for seed in range(100, 124)
        ]
    )
    return np.array([error, captured, 1 - captured])


def twin_of(found: calibration.Calibration) -> Emulator:
    with tempfile.TemporaryDirectory() as folder:
        save_profile(calibration.fit_twin(found), Path(folder, "twin.toml"))
        return Emulator(Path(folder, "twin.toml"), TWIN_SEED)


def changed(chip: Emulator) -> list[Profile]:
    """Return the chip with 5% larger steps, drifted offsets, more leak, or one more stuck cell."""
    profile, stuck = chip.profile, chip.true_map("stuck_level")
    stuck[tuple(np.argwhere(np.isnan(stuck))[0])] = 0.3
    return [
        profile.replace(steps_to_full_scale=profile.steps_to_full_scale / 1.05),
        profile.replace(maps={"row_offset_codes": chip.true_map("row_offset_codes") + 0.5}),
        profile.replace(leak_time_s=min(0.85 * profile.leak_time_s, 20)),
        profile.replace(maps={"stuck_level": stuck}),
    ]


def one_chip(name: str, seed: int, over_link: bool) -> dict[str, float]:
    profile = load_profile(name)
    chip = Emulator(profile.replace(program_gap_s=10) if over_link else profile, seed)
    with reached(chip, over_link) as backend:
        found = calibration.calibrate(backend)
        figures = against_truth(found, chip)
        moved = found.payload_bytes
        if isinstance(backend, Driver):
            moved = backend.stats.bytes_sent + backend.stats.bytes_received
        passes = [calibration.check(backend, found, seed=n).holds for n in range(3)]
        plain, corrected = quality(backend, None), quality(backend, found)
        products = run_trial(hwlink.connect(backend, calibration=found)).products_per_row
    noticed = []
    for each in changed(chip):
        with reached(Emulator(each, seed), over_link) as backend:
            noticed.append(not calibration.check(backend, found).holds)
            passes.append(calibration.check(backend, calibration.calibrate(backend)).holds)
    twin = twin_of(found)
    misses = 100 * np.abs([quality(twin, None) / plain - 1, quality(twin, found) / corrected - 1])
    return figures | {
        "sketch error, uncalibrated": plain[0],
        "sketch error, calibrated": corrected[0],
        "products a row": products,
        "twin's miss of the sketch error, %": misses[:, 0].max(),
        "twin's miss of PCA's captured variance, %": misses[:, 1].max(),
        "twin's miss of PCA's shortfall from exact, %": misses[:, 2].max(),
        "PCA's shortfall from exact, calibrated, %": 100 * corrected[2],
        "changes noticed, %": 100 * np.mean(noticed),
        "checks passed, %": 100 * np.mean(passes),
        "megabytes": moved / 1e6,
        "seconds at 921,600 baud, with waits": serial_time_s(moved, found.chip_time_s),
    }


def main(chips: int) -> None:
    for over_link in (False, True):
        title = "driver and virtual board" if over_link else "in-process"
        results = [[one_chip(name, seed, over_link) for seed in range(chips)] for name in PROFILES]
        print(f"{title:46}", *(f"{name:>14}" for name in PROFILES))
        for key in results[0][0]:
            worst = ((min if key in AT_LEAST else max)(r[key] for r in each) for each in results)
            print(f"  {key:44}", *(f"{each:14.4g}".replace("nan", "  -") for each in worst))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
