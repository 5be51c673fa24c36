"""Measure what sketches on the `roadmap` cell, and digital ones, do to a least-squares residual.

python scripts/paper/residuals.py OUT_FOLDER

It takes a few minutes, and writes residuals.csv, which claim.py turns into time and energy.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.linalg import clarkson_woodruff_transform

import hwlink
from hwlink.crossbar.accumulate import plan
from hwlink.tables import write_csv
from hwlink_base.checks import Floats

BOUND = 1.06  # smaller sketches are not tried once a residual is over it
SEEDS = 4
LONG_BLOCK_ROWS = 16384  # longer blocks get half the seeds
BLOCK_ROWS = (96, 1024, 4096, 16384, 32768, 65536)
MULTIPLES = (16, 14, 12, 10, 8, 4)  # of the columns, which give the sketch's size
R_SQUARED = (0.5, 0.9)  # a loose fit and a close one
UNDRAINED_ROWS = 32768  # the stream that the paper's recipe is scaled for
LONG_SUM_ROWS = 65536
SMALL_ARRAY = "&arrays=[[64,64]]"


class Shape(NamedTuple):
    """A table with many targets, over which the residual is averaged."""

    features: int
    targets: int  # for each R squared
    rows: int  # at least


WIDE = Shape(32, 16, 4096)  # fills the small array, as a wide table fills its tiles
FULL_TILE = Shape(128, 960, 4096)
NARROW = Shape(16, 8, 4096)
HASHED = Shape(64, 16, 16384)  # CountSketch needs many more rows than it has buckets
Solver = Callable[[Floats, int, int, int], tuple[Floats, float]]  # gives x, and the sketch error


def table(shape: Shape, rows: int, seed: int) -> Floats:
    """Return independent normal features, and then the targets of each R squared."""
    random = np.random.default_rng(seed)
    a = random.normal(size=(rows, shape.features))
    explained = np.repeat(R_SQUARED, shape.targets)
    x = random.normal(size=(shape.features, len(explained)))
    x *= np.sqrt(explained) / np.linalg.norm(x, axis=0)
    return np.hstack([a, a @ x + np.sqrt(1 - explained) * random.normal(size=(rows, len(x.T)))])


def measured(
    solver: Solver, shape: Shape, multiple: int, rows: int = 0, seeds: int = SEEDS
) -> list[float]:
    """Return the mean sketch error, and the mean residual over the exact one for each R squared."""
    figures = []
    for seed in range(seeds):
        data = table(shape, max(rows, shape.rows), seed)
        a, b = np.hsplit(data, [shape.features])
        x, error = solver(data, shape.features, multiple * shape.features, seed)
        found, best = (
            np.linalg.norm(a @ each - b, axis=0) for each in (x, np.linalg.lstsq(a, b)[0])
        )
        figures.append([error, *(found / best).reshape(len(R_SQUARED), -1).mean(axis=1)])
    return [round(float(each), 4) for each in np.mean(figures, axis=0)]


def on_device(connect: Callable[[int], hwlink.Crossbar], **options: Any) -> Solver:
    """Return a solver that sketches on the chip of each seed."""

    def solver(data: Floats, features: int, size: int, seed: int) -> tuple[Floats, float]:
        with connect(seed) as chip, warnings.catch_warnings():
            # Poor sketches are part of the study, and their errors are in its results.
            warnings.simplefilter("ignore", hwlink.HwlinkWarning)
            found = hwlink.sketch(data, size, device=chip, seed=seed, details=True, **options)
            x = hwlink.lstsq_from_sketch(found, targets=data.shape[1] - features).x
        true = hwlink.sketch(data, size, device="digital://", seed=seed)
        return x, float(np.linalg.norm(found.matrix - true) / np.linalg.norm(true))

    return solver


def count_sketch(data: Floats, features: int, size: int, seed: int) -> tuple[Floats, float]:
    """Add each row, with a random sign, to one random row of the sketch, and solve that."""
    sketch = clarkson_woodruff_transform(data, size, np.random.default_rng([seed, 1]))
    return np.linalg.lstsq(sketch[:, :features], sketch[:, features:])[0], 0.0


def roadmap(seed: int, array: str = "", calibrations: list[Any] | None = None) -> hwlink.Crossbar:
    """Connect to the chip of this seed."""
    url = f"sim://?profile=roadmap&seed={seed}{array}"
    return hwlink.connect(url, calibration=calibrations[seed] if calibrations else None)


def results() -> Iterator[tuple[Any, ...]]:
    """Yield each table, method, block length and multiple, with what was measured."""
    dense = on_device(lambda _: hwlink.connect("digital://"))
    for multiple in MULTIPLES:
        yield "wide", "dense", 0, multiple, *measured(dense, WIDE, multiple)
        for name, shape in (("wide", HASHED), ("narrow", NARROW._replace(rows=HASHED.rows))):
            yield name, "CountSketch", 0, multiple, *measured(count_sketch, shape, multiple)

    calibrations = []
    for seed in range(SEEDS):
        with roadmap(seed, SMALL_ARRAY) as chip:
            calibrations.append(hwlink.calibration.calibrate(chip.backend))
    for method, known in (("uncalibrated", None), ("calibrated", calibrations)):
        for block_rows in BLOCK_ROWS:
            connect = partial(roadmap, array=SMALL_ARRAY, calibrations=known)
            solver = on_device(connect, drain_every=block_rows)
            seeds = SEEDS // 2 if block_rows > LONG_BLOCK_ROWS else SEEDS
            for multiple in MULTIPLES:
                figures = measured(solver, WIDE, multiple, block_rows, seeds)
                yield "wide", method, block_rows, multiple, *figures
                if min(figures[1:]) > BOUND:
                    break

    yield from _long_sums(calibrations)
    once = on_device(partial(roadmap, array="&arrays=[[512,64]]"), drain_every=None)
    yield "wide", "undrained", UNDRAINED_ROWS, 16, *measured(once, WIDE, 16, UNDRAINED_ROWS, 1)
    solver = on_device(roadmap, drain_every=4096)
    for multiple in (12, 10):
        yield "narrow", "uncalibrated", 4096, multiple, *measured(solver, NARROW, multiple, seeds=2)
    yield "full tile", "uncalibrated", 4096, 16, *measured(solver, FULL_TILE, 16, seeds=1)


def _long_sums(calibrations: list[Any]) -> list[tuple[Any, ...]]:
    """Repeat two cases with the limits on a sum lifted, so that it spans many blocks."""
    rows = []
    with mock.patch.multiple(plan, CHUNK_ROWS=LONG_SUM_ROWS, CHUNK_ENTRIES=1 << 30):
        for method, known, length in (
            ("uncalibrated", None, 4096),
            ("calibrated", calibrations, 16384),
        ):
            solver = on_device(
                partial(roadmap, array=SMALL_ARRAY, calibrations=known), drain_every=length
            )
            # The first block of a stream is always a sum by itself.
            figures = measured(solver, WIDE, 16, length + LONG_SUM_ROWS, SEEDS // 2)
            rows.append(("long sum", method, length, 16, *figures))
    return rows


def run(out_dir: Path) -> None:
    """Write residuals.csv, and print its rows as they come."""
    header = ["table", "method", "block_rows", "multiple", "error", "loose", "close"]
    rows = []
    print(*header, sep=", ")
    for row in results():
        rows.append(row)
        print(*row, sep=", ", flush=True)
    write_csv(out_dir / "residuals.csv", header, rows)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    run(Path(sys.argv[1]))
