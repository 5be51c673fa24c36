"""Redraw the paper's plots of sketch time and energy, and try its "20 times, 10 times" claim.

python scripts/paper/cost.py OUT_DIR
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from hwlink.cli.terminal import say_grid
from hwlink.cost import Cost, Range, streaming
from hwlink.cost.model import PAPER_TILES
from hwlink.cost.streaming import Workload
from hwlink.reports.outcome import Grid
from hwlink.reports.plotting import DIGITAL, new_figure, save_figure
from hwlink.tables import write_csv

Route = Callable[[Workload], Cost]
COLUMNS = (2048, 4096)
SIZE_COLOURS = {8192: "#e69f00", 16384: "#d55e00", 32768: "#7a2e00"}
ROWS = [round(count) for count in np.geomspace(10**5, 10**8, 31)]
CLAIM_ROWS, CLAIM_SIZE = 10**7, 16384
CASES: dict[str, tuple[Route, Route]] = {
    "no sketch; all 64 tiles powered": (
        streaming.unsketched,
        partial(streaming.hybrid, tiles=PAPER_TILES),
    ),
    "no sketch; only the tiles in use": (streaming.unsketched, streaming.hybrid),
    "the same sketch, at peak": (streaming.sketched_at_peak, streaming.hybrid),
    "the same sketch, row by row from memory": (streaming.sketched_by_rows, streaming.hybrid),
}


def run(out_dir: Path | str) -> None:
    """Write sketch-cost.png and sketch-cost.csv to `out_dir`, and print the gains."""
    folder = Path(out_dir)
    folder.mkdir(parents=True, exist_ok=True)
    _plot(folder / "sketch-cost.png")
    shown, exact = [], []
    for name, (digital, analog) in CASES.items():
        for columns in COLUMNS:
            problem = Workload(CLAIM_ROWS, columns, CLAIM_SIZE)
            time, energy = streaming.gains(digital(problem), analog(problem))
            shown.append((name, str(columns), _text(time), _text(energy)))
            exact.append((name, columns, time.low, time.high, energy.low, energy.high))
    gains = [f"{what}_gain_{end}" for what in ("time", "energy") for end in ("low", "high")]
    write_csv(folder / "sketch-cost.csv", ["case", "columns", *gains], exact)
    title = f"Digital over hybrid at m = {CLAIM_ROWS:,}, l = {CLAIM_SIZE} (the paper: 20 and 10)"
    say_grid(Grid(title, ("digital baseline; assumption", "n", "time", "energy"), shown))


def _text(gain: Range) -> str:
    return f"{gain.low:.3g} to {gain.high:.3g}"


def _plot(path: Path) -> None:
    figure = new_figure("Least squares on a stream, by the paper's model (not measured)", 8.0, 5.6)
    panels = figure.subplots(2, 2, sharex=True, sharey="row")
    for (time, energy), columns in zip(panels.T, COLUMNS, strict=True):
        lines = [("digital, no sketch", DIGITAL, streaming.unsketched, CLAIM_SIZE)]
        for size, colour in SIZE_COLOURS.items():
            lines.append((f"hybrid, $\\ell$ = {size}", colour, streaming.hybrid, size))
        for name, colour, route, size in lines:
            costs = [route(Workload(rows, columns, size)) for rows in ROWS]
            _band(time, [cost.time_us for cost in costs], name, colour)
            _band(energy, [cost.energy_uj for cost in costs], name, colour)
        time.set_title(f"n = {columns}")
        energy.set_xlabel("rows m")
    panels[0, 0].set_ylabel("time (s)")
    panels[1, 0].set_ylabel("energy (J), tiles in use")
    panels[0, 0].legend(title="bands: low to high", fontsize=8, title_fontsize=8)
    save_figure(figure, path)


def _band(axes: Axes, micros: list[Range], name: str, colour: str) -> None:
    low, high = np.array([(each.low, each.high) for each in micros]).T / 1e6
    axes.loglog(ROWS, (low + high) / 2, color=colour, label=name, linewidth=1.3)
    axes.fill_between(ROWS, low, high, color=colour, alpha=0.2, linewidth=0)
    axes.grid(True, color="#e4e4e4")
    axes.set_axisbelow(True)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    run(sys.argv[1])
