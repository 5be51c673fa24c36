"""Measure PCA: quality, the array's share of it, time and peak memory.

python scripts/benchmarks/pca.py DATA_DIR [CASE...]

DATA_DIR holds lobby.mp4 and hapmap3.bed. Each case runs in a process of its own.
"""

import argparse
import dataclasses
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import hwlink
from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.pca.exact import compare
from hwlink.algorithms.pca.one_pass import compare_one_pass
from hwlink.algorithms.pca.subspace import PcaSettings
from hwlink.files import read_genotypes, read_video
from hwlink_base.streams import Stream

K = 5
VARIANCE, ERROR = "variance_over_exact", "error_over_optimum"


def bundled(name: str) -> Callable[[Path], Any]:
    def load(_data_dir: Path) -> Any:
        from sklearn import datasets

        return getattr(datasets, f"load_{name}")().data

    return load


def lobby(data_dir: Path) -> Any:
    frames = read_video(data_dir / "lobby.mp4").frames
    return frames.reshape(len(frames), -1)


def hapmap3(data_dir: Path) -> Any:
    return read_genotypes(data_dir / "hapmap3.bed").values


def low_rank(_data_dir: Path) -> Any:
    stream = Stream(0, "low rank")
    return stream.normal((400, 8)) @ stream.normal((8, 500)) + 3 * stream.normal((400, 500))


def noise(_data_dir: Path) -> Any:
    return Stream(0, "noise").normal((300, 300))


@dataclass(frozen=True)
class Case:
    load: Callable[[Path], Any]
    figure: str
    seeds: int
    profile: str = "capacitor"


CASES = {
    "digits": Case(bundled("digits"), VARIANCE, 10),
    "wdbc": Case(bundled("breast_cancer"), ERROR, 25),
    "low-rank": Case(low_rank, VARIANCE, 5),
    "noise": Case(noise, VARIANCE, 5),
    "hapmap3": Case(hapmap3, VARIANCE, 5),
    "lobby": Case(lobby, ERROR, 1),
    "lobby-roadmap": Case(lobby, ERROR, 1, "roadmap"),
}


def measure(name: str, data_dir: Path) -> str:
    """Time the first seed, from reading the file to the exact baseline; then run the rest."""
    case, start_s = CASES[name], time.perf_counter()
    centred = Centred.of(case.load(data_dir))
    shape, figures = centred.values.shape, dict[str, list[float | None]]()
    for seed in range(case.seeds):
        url, settings = (
            f"sim://?profile={case.profile}&seed={seed}",
            PcaSettings.checked(shape, K, seed),
        )
        with hwlink.connect(url) as chip:
            comparison = compare(chip, centred, settings)
            if seed == 0:
                elapsed_s, peak_gb = time.perf_counter() - start_s, peak_memory_gb()
            printed = compare(chip, centred, dataclasses.replace(settings, qr=False))
            found = {
                "analog": comparison.figures("analog"),
                "digital": comparison.figures("digital"),
                "no QR": printed.figures("analog"),
                "no array": comparison.figures("no_array"),
            }
            if shape[0] > shape[1]:
                rows = [centred.values]
                streamed = compare_one_pass(chip, rows, shape[1], K, None, seed, chip.shape[0])
                found["one pass"] = streamed.figures("analog")
        for key, each in found.items():
            figures.setdefault(key, []).append(each[case.figure])
    means = ", ".join(f"{key} {np.mean(np.array(each)):.4f}" for key, each in figures.items())
    analog = comparison.results["analog"]
    tiles, passes = analog.tiles, analog.settings["passes"]
    return (
        f"{name} ({shape[0]} x {shape[1]}, {case.profile}, seeds: {case.seeds})\n"
        f"  {case.figure.replace('_', ' ')}: {means}\n"
        f"  one run: {elapsed_s:.1f} s, {peak_gb:.2f} GB, {tiles.tiles} tiles, "
        f"{tiles.loads} loads, {passes} passes, product error {tiles.product_error:.3f}"
    )


def peak_memory_gb() -> float:
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    arguments = parser.parse_args()
    for name in set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {name}")
    for name in arguments.cases or CASES:
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as process:
            print(process.submit(measure, name, arguments.data_dir).result(), flush=True)


if __name__ == "__main__":
    main()
