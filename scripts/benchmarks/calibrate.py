"""Print what calibration costs, and how well it does against the emulator's hidden truth.

python scripts/benchmarks/calibrate.py [CHIPS] [bytes] [effects] [accuracy]

By default it prints all three tables, each over 3 chips.
"""

import math
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import hwlink
from firmware_protocol import Backend, Program
from firmware_protocol.codes import AdcCodes
from hwlink import calibration
from hwlink.algorithms.pca.exact import exact_pca, variance_captured
from hwlink.link import open_board
from hwlink.paper import run_trial
from hwlink.reports.calibration import serial_time_s
from hwlink_base.checks import Floats
from sim_backend import Emulator, Profile, load_profile, save_profile
from sim_backend.board import VirtualBoard, serve

PROFILES = ("capacitor", "constant-step", "worn")
UNSEEN_SEEDS = (101, 102, 103)  # of data and of sketches; a calibration sees neither
TWIN_SEED = 999
AT_LEAST = ("stuck cells found, %", "changes noticed, %", "checks passed, %")
EFFECT_SHAPE = (40, 40)
# Each is a profile, the changes to it, and the figure that shows the effect.
EFFECTS: dict[str, tuple[str, dict[str, Any], str]] = {
    "none": ("capacitor", {}, "up_step"),
    "steps twice the stated": ("capacitor", {"stated_steps_to_full_scale": 400}, "up_step"),
    "ADC range half the stated": ("capacitor", {"stated_adc_range": 40}, "upper_bound"),
    "ADC compression": (
        "capacitor",
        {"adc_compression": 0.3, "adc_compression_spread": 0.2},
        "row_compression",
    ),
    "wires": ("capacitor", {"wire_ohms": 1, "cell_microsiemens": 100}, "wire_loss"),
    "disturb one way": ("capacitor", {"disturb_drift": 0.01}, "disturb_drift"),
    "disturb by sign": ("capacitor", {"disturb_signed": 0.01}, "disturb_signed"),
    "reset level": ("capacitor", {"reset_level": 0.2}, "reset_level"),
    "resting level": ("capacitor", {"leak_level": -0.2}, "leak_level"),
    "drifting offsets": ("capacitor", {"adc_drift_codes": 3}, "adc_drift_codes"),
    "common asymmetry": ("capacitor", {"common_asymmetry": 0.3}, "down_step"),
    "a UART's gaps": ("capacitor", {"link_bytes_per_s": 92160}, "byte_time_s"),
    "soft bounds": ("capacitor", {"step_shrink": 1, "exact_bursts": True}, "up_shrink"),
    "rough": ("rough", {}, "up_step"),
    "ecram": ("ecram", {}, "down_shrink"),
    "reram": ("reram", {}, "write_noise"),
    # With its zero at each cell's symmetry point, the true maps would not be those at a read's 0.
    "reram-array": ("reram-array", {"symmetry_point_error": None}, "write_noise"),
}
TANH = "ADC of 200 tanh(code / 200)"


class TanhAdc:
    """A chip whose ADC has a curve that the emulator lacks."""

    def __init__(self, chip: Emulator) -> None:
        self.info, self.close, self._chip = chip.info, chip.close, chip

    def run(self, program: Program) -> AdcCodes:
        return np.asarray(np.rint(200 * np.tanh(self._chip.run(program) / 200)), np.int16)


def true_figures(chip: Emulator, found: calibration.Calibration) -> dict[str, Any]:
    """Return the hidden truth in a calibration's units: a mean gain of 1, and the stated range."""
    profile = chip.profile
    gain = np.mean([*chip.true_map("row_gain"), *chip.true_map("column_gain")])
    unit = gain * chip.info.adc_range / profile.adc_range
    weights = ("up_step", "down_step", "upper_bound", "lower_bound", "reset_level", "leak_level")
    plain = ("up_shrink", "down_shrink", "leak_time_s", "row_offset_codes", "row_compression")
    steps = unit / profile.steps_to_full_scale / found.mean_step
    return {
        **{key: chip.true_map(key) * unit for key in weights},
        **{key: chip.true_map(key) for key in plain},
        "row_gain": chip.true_map("row_gain") / gain,
        "pulse_spread": profile.pulse_spread,
        "reset_noise": profile.reset_noise * unit,
        "write_noise": profile.write_noise * unit,
        "disturb_drift": profile.disturb_drift * steps,
        "disturb_signed": profile.disturb_signed * steps,
        "wire_loss": profile.wire_ohms * profile.cell_microsiemens * 1e-6 / unit,
        "adc_drift_codes": profile.adc_drift_codes,
        "adc_drift_time_s": profile.adc_drift_time_s if profile.adc_drift_codes else math.inf,
        "program_gap_s": profile.program_gap_s,
        "byte_time_s": 1 / profile.link_bytes_per_s,
    }


def misses(chip: Emulator, found: calibration.Calibration) -> dict[str, Floats]:
    """Return how far each figure is from the truth, in its own standard errors."""
    scores = {}
    for key, true in true_figures(chip, found).items():
        seen = getattr(found, key)
        with np.errstate(all="ignore"):
            score = np.where(seen.values == true, 0, np.abs(seen.values - true) / seen.uncertainty)
        scores[key] = score[found.usable] if score.ndim == 2 else score.ravel()
    return scores


def effect_row(name: str, chips: int) -> str:
    base, changes, key = EFFECTS.get(name, EFFECTS["none"])
    profile = load_profile(base).replace(arrays=[EFFECT_SHAPE], **changes)
    rows, maps, singles = [], [], []
    for seed in range(chips):
        chip = Emulator(profile, seed)
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always", hwlink.HwlinkWarning)
            found = calibration.calibrate(TanhAdc(chip) if name == TANH else chip, seed=seed)
        true, scores = true_figures(chip, found), misses(chip, found)
        if name == TANH:  # the wrapper's curve is in no map
            del scores["row_compression"]
        maps.append([np.mean(each < 2) for each in scores.values() if each.size > 1])
        singles += [each[0] < 2 for each in scores.values() if each.size == 1]
        step, works = found.up_step, found.usable
        error = np.median(np.abs(step.values / true["up_step"] - 1)[works]) / 0.6745
        claimed = np.median(step.uncertainty[works] / step.values[works])
        medians = np.median(true[key]), np.median(getattr(found, key).values)
        rows.append([*medians, error, claimed, len(told) > 0])
    true_value, value, error, claimed, warned = np.mean(rows, axis=0)
    return (
        f"{name:28} {key:16} {true_value:9.3g} {value:9.3g} {error:7.1%} {claimed:7.1%} "
        f"{np.mean(maps, axis=0).min():8.0%} {np.mean(singles):8.0%} {round(warned * chips):7}"
    )


def print_effects(chips: int) -> None:
    print(f"{'':65} steps' error   within 2 errors")
    print(
        f"{'effect':28} {'figure':16}      true  measured    true claimed     maps  numbers  warned"
    )
    for name in (*EFFECTS, TANH):
        print(effect_row(name, chips), flush=True)


def link_cost(name: str, edition: int, protocol: int) -> tuple[int, float, int]:
    """Return a calibration's bytes through the driver, its seconds, and a check's bytes."""
    board = VirtualBoard.boot(Emulator(name), protocol=protocol)
    with serve(board) as url, hwlink.connect(f"{url}?timeout_s=60&edition={edition}") as chip:
        found = calibration.calibrate(chip.backend)
        moved = chip.ledger.link_bytes
        calibration.check(chip.backend, found)
        return moved, serial_time_s(moved, found.chip_time_s), chip.ledger.link_bytes - moved


def print_bytes() -> None:
    print("profile        edition protocol      bytes  times fewer  seconds at 921,600 baud  check")
    for name in (*PROFILES, "rough"):
        ways = [(1, 1), (2, 2), *[(2, 1)] * (name == PROFILES[0])]
        costs = [link_cost(name, *way) for way in ways]
        for (edition, protocol), (moved, seconds, check) in zip(ways, costs, strict=True):
            fewer = costs[0][0] / moved
            print(
                f"{name:14} {edition:7} {protocol:8} {moved:10,} {fewer:12.2f} "
                f"{seconds:19.0f} {check:11,}"
            )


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
        passes = [calibration.check(backend, found, seed=n).holds for n in range(3)]
        plain, corrected = quality(backend, None), quality(backend, found)
        products = run_trial(hwlink.connect(backend, calibration=found)).products_per_row
    noticed = []
    for each in changed(chip):
        with reached(Emulator(each, seed), over_link) as backend:
            noticed.append(not calibration.check(backend, found).holds)
            passes.append(calibration.check(backend, calibration.calibrate(backend)).holds)
    twin = twin_of(found)
    twin_misses = 100 * np.abs(
        [quality(twin, None) / plain - 1, quality(twin, found) / corrected - 1]
    )
    return figures | {
        "sketch error, uncalibrated": plain[0],
        "sketch error, calibrated": corrected[0],
        "products a row": products,
        "twin's miss of the sketch error, %": twin_misses[:, 0].max(),
        "twin's miss of PCA's captured variance, %": twin_misses[:, 1].max(),
        "twin's miss of PCA's shortfall from exact, %": twin_misses[:, 2].max(),
        "PCA's shortfall from exact, calibrated, %": 100 * corrected[2],
        "changes noticed, %": 100 * np.mean(noticed),
        "checks passed, %": 100 * np.mean(passes),
    }


def print_accuracy(chips: int) -> None:
    """Print the worst figures of the chips. Over the link, 10 s pass between programs."""
    for over_link in (False, True):
        title = "driver and virtual board" if over_link else "in-process"
        results = [[one_chip(name, seed, over_link) for seed in range(chips)] for name in PROFILES]
        print(f"{title:46}", *(f"{name:>14}" for name in PROFILES))
        for key in results[0][0]:
            worst = ((min if key in AT_LEAST else max)(r[key] for r in each) for each in results)
            print(f"  {key:44}", *(f"{each:14.4g}".replace("nan", "  -") for each in worst))


def main(arguments: list[str]) -> None:
    chips = next((int(each) for each in arguments if each.isdecimal()), 3)
    tables = [each for each in arguments if not each.isdecimal()] or [
        "bytes",
        "effects",
        "accuracy",
    ]
    if "bytes" in tables:
        print_bytes()
    if "effects" in tables:
        print_effects(chips)
    if "accuracy" in tables:
        print_accuracy(chips)


if __name__ == "__main__":
    main(sys.argv[1:])
