"""Print the accuracy of sketches, classification and least squares on the emulator.

python scripts/benchmarks/accuracy.py DATA_FOLDER [PROFILE]
"""

import contextlib
import io
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

import hwlink
from hwlink import paper
from hwlink.cli import main as run_command


def chip(seed: int) -> str:
    profile = sys.argv[2] if sys.argv[2:] else "capacitor"
    return f"sim://?profile={profile}&seed={seed}"


def over_seeds(count: int, *arguments: object) -> list[dict[str, Any]]:
    """Run a command with each seed, on the chip of that seed."""
    results = []
    for seed in range(count):
        flags = ["--seed", seed, "--device", chip(seed), "--json"]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if run_command([str(each) for each in (*arguments, *flags)]):
                sys.exit(1)
        results.append(json.loads(printed.getvalue()))
    return results


def papers_task() -> None:
    for recipe in ("default", "paper's recipe"):
        for slots in (15, 31, 63):
            trials = [
                paper.run_trial(chip(s), seed=s, slots=slots, paper_recipe=recipe != "default")
                for s in range(10)
            ]
            keys = (
                "sketch_error",
                "products_per_row",
                "accuracy",
                "digital_accuracy",
                "exact_accuracy",
            )
            means = (f"{key} {np.mean([getattr(t, key) for t in trials]):.4f}" for key in keys)
            print(f"{recipe}, {slots} slots, 10 seeds:", ", ".join(means))


def tolerance() -> None:
    errors, estimates, products = [], [], []
    for seed in range(5):
        rows = paper.cube_task(seed).matrix
        found = hwlink.sketch(rows, 76, device=chip(seed), seed=seed, tolerance=0.05, details=True)
        true = hwlink.sketch(rows, 76, device="digital://", seed=seed)
        errors.append(np.linalg.norm(found.matrix - true) / np.linalg.norm(true))
        estimates.append(found.error_estimate)
        products.append(found.ledger.products / len(rows))
    print(
        f"tolerance=0.05, 5 seeds: error {np.mean(errors):.4f}, estimate {np.mean(estimates):.4f} "
        f"(at worst {np.abs(np.divide(estimates, errors) - 1).max():.0%} off), "
        f"{np.mean(products):.1f} products a row"
    )


def tables(data: Path) -> None:
    for seeds, name, flags in (
        (10, "data_banknote_authentication.txt", ""),
        (5, "wdbc.data", "--label 2 --ignore 1"),
    ):
        scores = [r["accuracy"] for r in over_seeds(seeds, "classify", data / name, *flags.split())]
        print(
            f"{name}, {seeds} seeds:",
            {k: round(float(np.mean([s[k] for s in scores])), 4) for k in scores[0]},
        )
    for name in ("winequality-red.csv", "Folds5x2_pp.xlsx", "housing.csv"):
        residuals = [r["residual"] for r in over_seeds(5, "lstsq", data / name)]
        analog, digital = (
            np.mean([r[k] / r["exact"] for r in residuals]) for k in ("analog", "digital_sketch")
        )
        print(f"{name}, 5 seeds: residual over exact {analog:.4f}, digital sketch {digital:.4f}")
    lines = (data / "Longley.dat").read_text().splitlines()
    certified = np.array([float(line.split()[1]) for line in lines[30:37]])
    fits = over_seeds(5, "lstsq", data / "Longley.dat", "--target", "y", "--refine")
    worst = max(np.abs([f["intercept"], *f["coefficients"]] / certified - 1).max() for f in fits)
    print(f"Longley, refined, 5 seeds: at least {-np.log10(worst):.1f} digits of NIST's values")


def conditioning(condition: float) -> None:
    """Refine a 20,000 x 50 problem whose columns are mixed, so that scaling them does not help."""
    figures = []
    for seed in range(5):
        random = np.random.default_rng(seed)
        left, right = (np.linalg.qr(random.normal(size=s))[0] for s in ((20_000, 50), (50, 50)))
        a = left * np.geomspace(1, 1 / condition, 50) @ right
        b = a @ random.normal(size=50) + 1e-3 * random.normal(size=len(a))
        best = np.linalg.norm(a @ np.linalg.lstsq(a, b)[0] - b)
        analog, digital = (
            hwlink.lstsq(a, b, device=device, seed=seed, refine=True)
            for device in (chip(seed), "digital://")
        )
        plain = lsqr(a, b, atol=1e-15, btol=1e-15, conlim=0, iter_lim=100_000)[2]
        gap = abs(np.linalg.norm(a @ analog.x - b) / best - 1)
        figures.append((gap, analog.rank, analog.iterations, digital.iterations, plain))
    _, rank, ours, noiseless, scipys = np.mean(figures, axis=0)
    print(
        f"condition {condition:g}, 5 seeds: residual within {max(f[0] for f in figures):.1e} of "
        f"LAPACK's; the sketch resolves {rank:.0f} of 50 directions; iterations {ours:.0f}, "
        f"with a digital sketch {noiseless:.0f}, SciPy's plain LSQR {scipys:.0f}"
    )


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    papers_task()
    tolerance()
    tables(Path(sys.argv[1]))
    conditioning(10)
    conditioning(1e6)
