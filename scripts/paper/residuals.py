"""Measure what sketches on the `roadmap` cell, and digital ones, do to a least-squares residual.

python scripts/paper/residuals.py OUT_FOLDER

It takes about six minutes, and writes residuals.csv, which claim.py turns into time and energy.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.linalg import clarkson_woodruff_transform

import hwlink
from hwlink.algorithms.sketching import sketcher
from hwlink.cost.model import PAPER_SIZE
from hwlink.tables import write_csv
from hwlink_base.checks import Floats

BOUND = 1.06  # smaller sketches are not tried once a residual is over it
SEEDS = 8
BLOCK_ROWS = (96, 512, 1024, 2048, 4096)
CHECKED_BLOCK_ROWS = 1024  # on larger arrays
MULTIPLES = (16, 14, 12, 10, 8, 4)  # of the columns, which give the sketch's size
R_SQUARED = (0.5, 0.9)  # a loose fit and a close one
UNDRAINED_ROWS = 32768  # the stream that the paper's recipe is scaled for
SUM_ROWS = sketcher.LEAST_HELD_RUNS * PAPER_SIZE  # that a band gets at a time, at full size
SMALL_LINES, MIDDLE_LINES = 64, 256


class Shape(NamedTuple):
    """A table with many targets, over which the residual is averaged."""

    features: int
    targets: int  # for each R squared
    rows: int  # at least


WIDE = Shape(32, 16, 4096)  # fills the small array, as a wide table fills its tiles
MIDDLE = Shape(128, 64, 4096)
FULL_TILE = Shape(256, 896, 4096)
NARROW = Shape(16, 8, 4096)
HASHED = Shape(64, 16, 16384)  # CountSketch needs many more rows than it has buckets
# From a table, its features, a size and a seed to the sketch error, and the x of each solve.
Solver = Callable[[Floats, int, int, int], tuple[float, list[Floats]]]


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
    """Return the mean sketch error, and residual over the exact one by solve and R squared."""
    figures = []
    for seed in range(seeds):
        data = table(shape, max(rows, shape.rows), seed)
        a, b = np.hsplit(data, [shape.features])
        error, solutions = solver(data, shape.features, multiple * shape.features, seed)
        best, *found = (
            np.linalg.norm(a @ x - b, axis=0) for x in (solved(data, shape.features), *solutions)
        )
        figures.append([error, *(np.array(found) / best).reshape(-1, shape.targets).mean(axis=1)])
    return [round(float(each), 4) for each in np.mean(figures, axis=0)]


def solved(rows: Floats, features: int) -> Floats:
    """Return the plain least-squares solution, which one QR gives."""
    return np.asarray(np.linalg.lstsq(rows[:, :features], rows[:, features:])[0], np.float64)


def on_device(
    connect: Callable[[int], hwlink.Crossbar], band: int | None = None, **options: Any
) -> Solver:
    """Return a solver that sketches on the chip of each seed, and solves plainly and as `lstsq`."""

    def solver(data: Floats, features: int, size: int, seed: int) -> tuple[float, list[Floats]]:
        # A small array's bands would get fewer rows at a time, and so shorter blocks and sums.
        runs = SUM_ROWS // (band or 1)
        held = mock.patch.multiple(sketcher, LEAST_HELD_RUNS=runs, FIRST_HELD_RUNS=runs)
        with connect(seed) as chip, held, warnings.catch_warnings():
            # Poor sketches are part of the study, and their errors are in its results.
            warnings.simplefilter("ignore", hwlink.HwlinkWarning)
            found = hwlink.sketch(
                data, size, device=chip, seed=seed, band=band, details=True, **options
            )
            corrected = hwlink.lstsq_from_sketch(found, targets=data.shape[1] - features).x
        true = hwlink.sketch(data, size, device="digital://", seed=seed, band=band)
        error = float(np.linalg.norm(found.matrix - true) / np.linalg.norm(true))
        return error, [solved(found.matrix, features), corrected]

    return solver


def count_sketch(data: Floats, features: int, size: int, seed: int) -> tuple[float, list[Floats]]:
    """Add each row, with a random sign, to one random row of the sketch, and solve that."""
    sketch = clarkson_woodruff_transform(data, size, np.random.default_rng([seed, 1]))
    return 0.0, [solved(sketch, features)] * 2  # there is no noise to correct


def roadmap(seed: int, shape: tuple[int, int], is_calibrated: bool = False) -> hwlink.Crossbar:
    """Connect to the chip of this seed."""
    url = f"sim://?profile=roadmap&seed={seed}&arrays=[[{shape[0]},{shape[1]}]]"
    return hwlink.connect(url, calibration=_calibration(url) if is_calibrated else None)


@cache
def _calibration(url: str) -> hwlink.calibration.Calibration:
    with hwlink.connect(url) as chip:
        return hwlink.calibration.calibrate(chip.backend)


def with_bands(
    lines: int, method: str, block_rows: int, shape: Shape, multiple: int, seeds: int = SEEDS
) -> list[float]:
    """Measure a square array whose bands are as high as it is, and get one whole sum each."""
    connect = partial(roadmap, shape=(lines, lines), is_calibrated=method == "calibrated")
    solver = on_device(connect, lines, drain_every=block_rows)
    return measured(solver, shape, multiple, multiple * shape.features // lines * SUM_ROWS, seeds)


def results() -> Iterator[tuple[Any, ...]]:
    """Yield each table, method, block length and multiple, with what was measured."""
    for multiple in MULTIPLES:
        for method, band in (("dense", None), ("banded", SMALL_LINES)):
            solver = on_device(lambda _: hwlink.connect("digital://"), band)
            yield "wide", method, 0, multiple, *measured(solver, WIDE, multiple)
        for name, shape in (("wide", HASHED), ("narrow", NARROW._replace(rows=HASHED.rows))):
            yield name, "CountSketch", 0, multiple, *measured(count_sketch, shape, multiple)

    for method in ("uncalibrated", "calibrated"):
        for block_rows in BLOCK_ROWS:
            for multiple in MULTIPLES:
                figures = with_bands(SMALL_LINES, method, block_rows, WIDE, multiple)
                yield "wide", method, block_rows, multiple, *figures
                if min(figures[1:]) > BOUND:
                    break

    once = on_device(partial(roadmap, shape=(512, SMALL_LINES)), drain_every=None)
    yield "wide", "undrained", UNDRAINED_ROWS, 16, *measured(once, WIDE, 16, UNDRAINED_ROWS, 1)
    solver = on_device(partial(roadmap, shape=(PAPER_SIZE, PAPER_SIZE)), drain_every=4096)
    for multiple in (12, 10):
        yield "narrow", "uncalibrated", 4096, multiple, *measured(solver, NARROW, multiple, seeds=2)
    # Calibrating a full tile would take longer than all the rest.
    for lines, method, shape in (
        (MIDDLE_LINES, "calibrated", MIDDLE),
        (PAPER_SIZE, "uncalibrated", FULL_TILE),
    ):
        figures = with_bands(lines, method, CHECKED_BLOCK_ROWS, shape, 16, seeds=1)
        yield f"{lines} lines", method, CHECKED_BLOCK_ROWS, 16, *figures


def run(out_dir: Path) -> None:
    """Write residuals.csv, and print its rows as they come."""
    header = ["table", "method", "block_rows", "multiple", "error", "loose", "close"]
    header += ["loose_lstsq", "close_lstsq"]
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
