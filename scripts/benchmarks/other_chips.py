"""Print, as a Markdown table, each job's true error beside its stated one on chips that differ.

python scripts/benchmarks/other_chips.py [--seeds N] [--calibrated] [CHIP...]

A cell is "true (stated)", averaged over the seeds, each of which has its own chip. A "w" counts the
runs that warned, and a "!" those that were over twice their stated error without a warning.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from calibrate import EFFECTS, TANH, TanhAdc
from stated_errors import JOBS, Errors, tried

import hwlink
from hwlink.calibration import calibrate
from hwlink_base.streams import Stream
from sim_backend import Emulator, load_profile

ROWS, COLUMNS, SIZE = 1000, 8, 200
CHIPS: dict[str, tuple[str, dict[str, Any]]] = {
    **{name: each[:2] for name, each in EFFECTS.items()},
    "steps half the stated": ("capacitor", {"stated_steps_to_full_scale": 100}),
    "ADC range twice the stated": ("capacitor", {"stated_adc_range": 10}),
    "soft bounds": ("capacitor", {"step_shrink": 1, "exact_bursts": True, "stated_step_shrink": 0}),
    "a fifth of the cells stuck": ("capacitor", {"stuck_fraction": 0.2}),
    TANH: ("capacitor", {}),
}


def table(seed: int) -> Any:
    rows = Stream(seed, "other chips").normal((ROWS, COLUMNS))
    rows[:, -1] += rows[:, :-1] @ np.linspace(1, 2, COLUMNS - 1)
    return rows


def sketch_and_fit(
    device: Callable[[], Any], calibration: Any, seed: int
) -> tuple[Errors, Errors, float]:
    """Return the errors of a sketch and of the fit from it, and that fit's relative bias."""
    true = hwlink.sketch(table(seed), SIZE, device="digital://", seed=seed, details=True)
    x, sketches, bias = hwlink.lstsq_from_sketch(true).x, [], [math.nan]

    @tried
    def sketch(chip: hwlink.Crossbar, seed: int) -> tuple[float, float]:
        sketches.append(hwlink.sketch(table(seed), SIZE, device=chip, seed=seed, details=True))
        found = sketches[0]
        errors = np.linalg.norm(found.centred - true.centred, axis=0)
        shares = errors / np.linalg.norm(true.centred, axis=0)
        return math.sqrt(np.mean(shares**2)), found.centred_error_estimate

    @tried
    def fit(_chip: hwlink.Crossbar, _seed: int) -> tuple[float, float]:
        found = hwlink.lstsq_from_sketch(sketches[0])
        assert found.coefficient_errors is not None
        bias[0] = float(found.x @ x / (x @ x) - 1)
        miss, stated, size = map(np.linalg.norm, (found.x - x, found.coefficient_errors, x))
        return float(miss / size), float(stated / size)

    return sketch(device(), calibration, seed), fit("digital://", None, seed), bias[0]


def cell(runs: list[Errors]) -> str:
    with warnings.catch_warnings(action="ignore"):  # every run may have been refused
        true, stated = np.nanmean([each[:2] for each in runs], axis=0)
    marks = "w" * sum(each.warned for each in runs) + "!" * sum(not each.is_honest for each in runs)
    return ("refused" if math.isnan(true) else f"{true:.3f} ({stated:.3f}) {marks}").strip()


def row(name: str, seeds: int, is_calibrated: bool) -> str:
    base, changes = CHIPS[name]
    profile = load_profile(base).replace(**changes)
    results, biases = [], []
    for seed in range(seeds):

        def device(seed: int = seed) -> Any:
            chip = Emulator(profile, seed, threads=1)
            return TanhAdc(chip) if name == TANH else chip

        with warnings.catch_warnings(action="ignore"):
            found = calibrate(device(), seed=seed) if is_calibrated else None
        sketch, fit, bias = sketch_and_fit(device, found, seed)
        results.append([sketch, fit, *(job(device(), found, seed) for job in JOBS.values())])
        biases.append(bias)
    sketches, fits, *others = (cell(list(runs)) for runs in zip(*results, strict=True))
    return "| " + " | ".join([name, sketches, fits, f"{np.mean(biases):+.1%}", *others]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chips", nargs="*", help=f"of {', '.join(CHIPS)}; by default all")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--calibrated", action="store_true")
    given = parser.parse_args()
    for name in set(given.chips) - set(CHIPS):
        parser.error(f"there is no chip {name}")
    header = ["chip", "sketch", "fit", "its bias", *JOBS]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for name in given.chips or CHIPS:
        print(row(name, given.seeds, given.calibrated), flush=True)


if __name__ == "__main__":
    main()
