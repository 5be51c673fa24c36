"""The paper's genetics table, on hapmap3, and a plot of its populations.

python scripts/paper/genetics.py DATA_DIR OUT_DIR
"""

import math
import sys
from pathlib import Path

import numpy as np

import hwlink
from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.pca.exact import compare, exact_pca
from hwlink.algorithms.pca.loaded import Loaded
from hwlink.algorithms.pca.subspace import PcaSettings, find_range, leading_vectors
from hwlink.cli.terminal import say_grid
from hwlink.files import read_genotypes
from hwlink.files.labels import read_labels
from hwlink.reports.outcome import Grid
from hwlink.reports.pca import scores_figure
from hwlink.reports.plotting import save_figure
from hwlink.tables import TableOptions, write_csv

K = 5
SIZES = (K, 2 * K, 3 * K)
TRIALS = 10
PASSES = 1  # the paper states none for its table; with more, every column is near the exact one
CHROMOSOMES = ("10", "12", "17")  # where the paper's four regions lie


def run(data_dir: Path | str, out_dir: Path | str, trials: int = TRIALS) -> None:
    """Write hapmap3.png and genetics.csv to `out_dir`, and print the table."""
    data, folder = Path(data_dir), Path(out_dir)
    folder.mkdir(parents=True, exist_ok=True)
    genotypes = read_genotypes(data / "hapmap3.bed")
    labels = read_labels(data / "hapmap3_populations.tsv", genotypes, None, TableOptions())
    whole = Centred.of(genotypes.values)
    with hwlink.connect("sim://") as chip:
        comparison = compare(chip, whole, PcaSettings.checked(whole.values.shape, K))
    figure = scores_figure(comparison, labels.values)
    figure.suptitle("HapMap 3 populations, on the emulated 100x100 array and exactly")
    save_figure(figure, folder / "hapmap3.png")

    parts = {
        f"chromosome {name}": Centred.of(
            genotypes.values[:, np.array(genotypes.chromosomes) == name]
        )
        for name in CHROMOSOMES
    }
    rows = [_row(name, centred, trials) for name, centred in {**parts, "all": whole}.items()]
    methods = [f"{method} {size}" for method in ("digital", "analog") for size in SIZES]
    header = ["SNPs", "matrix", "exact", *methods]
    write_csv(folder / "genetics.csv", header, rows)
    say_grid(Grid(f"|A - U U^T A| / |A| by sketch size, mean of {trials} trials", header, rows))


def _row(name: str, centred: Centred, trials: int) -> list[str | float]:
    exact = math.sqrt(1 - exact_pca(centred, K).explained_variance_ratio.sum())
    errors = [
        float(np.mean([_error(url.format(seed), centred, size, seed) for seed in range(trials)]))
        for url in ("digital://", "sim://?seed={}")
        for size in SIZES
    ]
    return [name, " x ".join(map(str, centred.values.shape)), exact, *errors]


def _error(url: str, centred: Centred, size: int, seed: int) -> float:
    """Return the paper's measure, which is of the left singular vectors."""
    settings = PcaSettings.checked(centred.values.shape, K, seed, size, PASSES)
    with hwlink.connect(url) as chip:
        basis, _ = find_range(Loaded(chip, centred, seed), settings)
    left, _ = leading_vectors(centred, basis, K)
    kept = np.linalg.norm(left.T @ centred.values) / np.linalg.norm(centred.values)
    return math.sqrt(1 - kept**2)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    run(sys.argv[1], sys.argv[2])
