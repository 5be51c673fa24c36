"""Set the true error of a tiled product, a PCA and a write beside the error that each states.

python scripts/benchmarks/stated_errors.py [--calibrate] [--seeds N] URL...
"""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import hwlink
from hwlink.calibration import Calibration, calibrate
from hwlink_base.streams import Stream

VECTORS = 8


class Errors(NamedTuple):
    """Both errors are NaN if the job ended in a DeviceError, which counts as a warning."""

    true: float
    stated: float
    warned: bool

    @property
    def is_honest(self) -> bool:
        return self.warned or self.true <= 2 * self.stated


Job = Callable[[hwlink.Crossbar, int], tuple[float, float]]


def tried(job: Job) -> Callable[..., Errors]:
    def run(device: Any, calibration: Calibration | None = None, seed: int = 0) -> Errors:
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            hwlink.connect(device, calibration=calibration, seed=seed) as chip,
        ):
            try:
                true, stated = job(chip, seed)
            except hwlink.DeviceError:
                return Errors(math.nan, math.nan, True)
        return Errors(true, stated, any(w.category.__module__.startswith("hwlink") for w in caught))

    return run


@tried
def tiled_product(chip: hwlink.Crossbar, seed: int) -> tuple[float, float]:
    """The relative error of products with a Gaussian matrix of four tiles."""
    stream = Stream(seed, "tiled product")
    A = stream.normal((2 * chip.shape[0], 2 * chip.shape[1]))
    x, tiled = stream.normal((A.shape[1], VECTORS)), hwlink.TiledMatrix(A, device=chip, seed=seed)
    error = np.linalg.norm(tiled @ x - A @ x) / np.linalg.norm(A @ x)
    return float(error), tiled.tiles.product_error


@tried
def pca(chip: hwlink.Crossbar, seed: int) -> tuple[float, float]:
    """The length that three components miss of what the digital run's hold, over that length."""
    stream, (rows, columns) = Stream(seed, "pca"), (2 * chip.shape[0], 2 * chip.shape[1])
    A = stream.normal((rows, 5)) @ stream.normal((5, columns)) + 3 * stream.normal((rows, columns))
    found, digital = (hwlink.pca(A, 3, device=each, seed=seed) for each in (chip, "digital://"))
    share = found.explained_variance_ratio.sum() / digital.explained_variance_ratio.sum()
    return math.sqrt(max(1 - share, 0)), found.tiles.product_error


@tried
def write(chip: hwlink.Crossbar, seed: int) -> tuple[float, float]:
    """The rms error of uniform weights within +-0.5, as the next program's products show it."""
    stream = Stream(seed, "write")
    W = stream.uniform(chip.shape) - 0.5
    stated = chip.write_matrix(W).rms_error
    x = 2 * stream.uniform((chip.shape[1], max(VECTORS, 800 // len(W)))) - 1
    x = np.rint(63 * x / np.abs(x).max(axis=0)) / 63
    # The negatives cancel the ADC's offsets. The two errors' product is free of its noise.
    a, b, c, d = np.hsplit(chip.matvec(np.hstack([x, -x, x, -x])), 4)
    squares = ((a - b) / 2 - W @ x) * ((c - d) / 2 - W @ x) / np.sum(x * x, axis=0)
    return math.sqrt(max(squares.mean(), 0)), stated


JOBS = {"tiled product": tiled_product, "PCA": pca, "write": write}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("urls", nargs="+")
    parser.add_argument("--calibrate", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    for url in arguments.urls:
        found = None
        if arguments.calibrate:
            with hwlink.connect(url) as chip, warnings.catch_warnings(action="ignore"):
                found = calibrate(chip.backend)
        cells = []
        for name, job in JOBS.items():
            runs = [job(url, found, seed) for seed in range(arguments.seeds)]
            true, stated, warned = np.mean(runs, axis=0)
            verdict = "" if all(each.is_honest for each in runs) else ", UNDERSTATED"
            cells.append(
                f"{name} {true:.3f} (states {stated:.3f}{', warns' * bool(warned)}{verdict})"
            )
        print(f"{url}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
