"""Print how fits fare on data that are not Gaussian, beside the digital sketch with the same S.

python scripts/benchmarks/hard_data.py [DEVICE_OPTIONS [SEEDS [DATA_FOLDER]]]

The options are those of sim://, such as profile=rough. With the folder, three public tables are
added. Each cell gives the figure for edition 2, and then for this one.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from sklearn.datasets import load_diabetes

import hwlink
from hwlink.tables import TableOptions, read_table
from hwlink_base.checks import Floats

ROWS, COLUMNS = 2500, 8
Random = np.random.Generator


def gaussian(random: Random, columns: int = COLUMNS) -> Floats:
    return random.normal(size=(ROWS, columns))


def trending(random: Random, slope: float) -> Floats:
    return gaussian(random) + slope * np.linspace(-1, 1, ROWS)[:, None]


def collinear(random: Random, gap: float) -> Floats:
    a = gaussian(random)
    a[:, 1] = a[:, 0] + gap * a[:, 1]
    return a


def with_target(random: Random, a: Floats, wild_rows: int = 0) -> tuple[Floats, Floats]:
    x, noise = random.normal(size=a.shape[1]), random.normal(size=ROWS)
    a[random.choice(ROWS, wild_rows, replace=False)] *= 1000
    return a, a @ x + 0.5 * noise


TABLES: dict[str, Callable[[Random], tuple[Floats, Floats]]] = {
    "Gaussian": lambda r: with_target(r, gaussian(r)),
    "Gaussian, 75 columns": lambda r: with_target(r, gaussian(r, 75)),
    "two rows 1000 times the rest": lambda r: with_target(r, gaussian(r), 2),
    "log-normal, sigma 1": lambda r: with_target(r, np.exp(gaussian(r))),
    "log-normal, sigma 3": lambda r: with_target(r, np.exp(3 * gaussian(r))),
    "shared trend, 3 deviations": lambda r: with_target(r, trending(r, 3)),
    "shared trend, 10 deviations": lambda r: with_target(r, trending(r, 10)),
    "shared trend, 100 deviations": lambda r: with_target(r, trending(r, 100)),
    "two columns 30% apart": lambda r: with_target(r, collinear(r, 0.3)),
    "two columns 10% apart": lambda r: with_target(r, collinear(r, 0.1)),
    "two columns 1% apart": lambda r: with_target(r, collinear(r, 0.01)),
    "five powers of one variable": lambda r: with_target(
        r, r.uniform(0, 2, (ROWS, 1)) ** np.arange(1, 6)
    ),
    "scikit-learn's diabetes": lambda _: load_diabetes(return_X_y=True),
}


def public_tables(data: Path) -> dict[str, Callable[[Random], tuple[Floats, Floats]]]:
    wine, housing = (
        read_table(data / name).values for name in ("winequality-red.csv", "housing.csv")
    )
    wdbc = read_table(data / "wdbc.data", TableOptions(ignore=("1",)), target="2", labels=True)
    return {
        "red wine": lambda _: (wine[:, :-1], wine[:, -1]),
        "housing": lambda _: (housing[:, :-1], housing[:, -1]),
        "wdbc": lambda _: (wdbc.values, np.where(wdbc.labels == "M", 1.0, -1.0)),
    }


def trial(a: Floats, b: Floats, options: str, seed: int) -> tuple[float, ...]:
    """Return whether it warned, the rank lost, and three measures of its gap from the digital."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hwlink.HwlinkWarning)
        fit = hwlink.lstsq(a, b, intercept=True, seed=seed, device=f"sim://?seed={seed}&{options}")
    band = fit.settings["band"]
    digital = hwlink.lstsq(a, b, intercept=True, seed=seed, band=band, device="digital://")
    assert fit.coefficient_errors is not None
    gap, spread = fit.x - digital.x, a.std(axis=0)
    return (
        bool(caught),
        digital.rank - fit.rank,
        float(np.linalg.norm(gap * spread) / np.linalg.norm(digital.x * spread)),
        float(np.max(np.abs(gap) / fit.coefficient_errors)),
        float(np.linalg.norm(fit.predict(a) - b) / np.linalg.norm(digital.predict(a) - b)),
    )


def figures(make: Callable[[Random], tuple[Floats, Floats]], options: str, seeds: int) -> list[str]:
    trials = [trial(*make(np.random.default_rng(seed)), options, seed) for seed in range(seeds)]
    warned, lost, off, stated, residual = map(np.array, zip(*trials, strict=True))
    return [
        f"{warned.sum()}",
        f"{lost.max()}",
        f"{np.median(off):.1%}",
        "-" if warned.all() else f"{off[~warned].max():.1%}",
        "-" if warned.all() else f"{stated[~warned].max():.1f}",
        f"{residual.max():.2f}",
    ]


def main(options: str = "", seeds: str = "10", data: str = "") -> None:
    print("| table | warned | rank lost | median gap | quiet gap | quiet, over stated | residual |")
    for name, make in (TABLES | (public_tables(Path(data)) if data else {})).items():
        earlier, now = (
            figures(make, each, int(seeds)) for each in (f"edition=2&{options}", options)
        )
        cells = [f"{old}; {new}" for old, new in zip(earlier, now, strict=True)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:4])
