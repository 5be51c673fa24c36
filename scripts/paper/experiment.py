"""Plot the paper's chip experiment, and what further products buy, on the emulator.

python scripts/paper/experiment.py OUT_FOLDER
"""

import sys
from pathlib import Path

import numpy as np

import hwlink
from hwlink import paper
from hwlink.reports.paper import experiment_figure
from hwlink.reports.plotting import new_figure, save_figure

SEEDS = range(10)


def run(out_dir: Path) -> None:
    """Write experiment.png and error-against-products.png."""
    runs = {
        (slots, recipe): [
            paper.run_trial(f"sim://?seed={seed}", seed=seed, slots=slots, paper_recipe=is_papers)
            for seed in SEEDS
        ]
        for slots in (15, 31, 63)
        for recipe, is_papers in (("paper_recipe", True), ("default", False))
    }
    save_figure(experiment_figure(runs), out_dir / "experiment.png")
    _plot_repeats(out_dir / "error-against-products.png")


def _plot_repeats(path: Path) -> None:
    rows = paper.cube_task().matrix
    true = hwlink.sketch(rows, paper.SKETCH_SIZE, device="digital://")
    figure = new_figure("Sketch error against products spent: the paper's task, emulated")
    axes = figure.subplots()

    def point(found: hwlink.Sketch) -> tuple[float, float]:
        error = float(np.linalg.norm(found.matrix - true) / np.linalg.norm(true))
        return found.ledger.products / len(rows), error

    for block_rows in (24, 96, 384):
        points = [
            point(
                hwlink.sketch(
                    rows, 76, device="sim://", drain_every=block_rows, repeats=repeats, details=True
                )
            )
            for repeats in (1, 2, 4, 8, 16)
        ]
        axes.loglog(
            *zip(*points, strict=True), "o-", label=f"drain_every={block_rows}, 1 to 16 repeats"
        )
    for tolerance, marker in ((0.1, "k*"), (0.05, "kP"), (0.03, "kX")):
        place = point(hwlink.sketch(rows, 76, device="sim://", tolerance=tolerance, details=True))
        axes.plot(*place, marker, markersize=9, label=f"tolerance={tolerance}")
    axes.set(xlabel="products for each streamed row", ylabel="sketch error, |Z - SA| / |SA|")
    axes.set(ylim=(0.02, 0.22))
    axes.set_yticks([0.02, 0.03, 0.05, 0.1, 0.2], ["0.02", "0.03", "0.05", "0.1", "0.2"])
    axes.set_yticks([], minor=True)
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    save_figure(figure, path)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    run(Path(sys.argv[1]))
