"""Set the paper's "20 times faster, 10 times less energy" against measured residuals.

python scripts/paper/claim.py OUT_FOLDER

It reads the residuals.csv that residuals.py left there, and writes claim.csv and claim.png.
"""

import csv
import itertools
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hwlink.algorithms.sketching.sketcher import LEAST_HELD_RUNS
from hwlink.cli.terminal import say, say_grid
from hwlink.cost import Cost, Range, model, streaming
from hwlink.cost.streaming import BandedRun, Workload
from hwlink.crossbar.accumulate.plan import CHUNK_ROWS
from hwlink.reports.cost import amounts
from hwlink.reports.outcome import Grid
from hwlink.reports.plotting import ANALOG, DIGITAL, EXACT, new_figure, save_figure
from hwlink.tables import write_csv

BOUND = 1.06  # of the residual over the exact one
ROWS = 10**7
COLUMNS = {"wide": 4096, "narrow": 16}
ALL_TILES = 16  # the multiple at which the wide table's sketch fills the 64 tiles
STATED_BLOCK_ROWS = 1024  # residuals.py checks these on larger arrays too
FITS = {"loose": "R squared 0.5", "close": "R squared 0.9"}
ARRAY_COLOURS = {"uncalibrated": "#999999", "calibrated": ANALOG}
ON_THE_GPU = {
    "CountSketch": streaming.count_sketched,
    "banded": streaming.banded_at_peak,
    "dense": streaming.sketched_at_peak,
}


class Route(NamedTuple):
    """A way to use the array; see `BandedRun.parts`."""

    name: str
    side_by_side: bool
    is_lstsq: bool
    colour: str


CLAIMED = Route("sketch and QR, tiles side by side", True, False, "#009e73")
ROUTES = (
    CLAIMED,
    Route("lstsq, tiles side by side", True, True, "#e69f00"),
    Route("sketch and QR, one tile", False, False, "#7a2e00"),
)


@dataclass(frozen=True)
class Result:
    """A row of residuals.csv."""

    table: str
    method: str
    block_rows: int
    multiple: int
    error: float
    residuals: dict[str, float]

    @property
    def problem(self) -> Workload:
        """The problem at full size."""
        return Workload(ROWS, COLUMNS[self.table], self.multiple * COLUMNS[self.table])

    @property
    def on_array(self) -> BandedRun:
        """Its sketch at full size."""
        problem = self.problem
        sum_rows = LEAST_HELD_RUNS * problem.band if problem.band < problem.size else CHUNK_ROWS
        return BandedRun(problem, self.block_rows, sum_rows, self.method == "calibrated")

    def residual(self, fit: str, route: Route = CLAIMED) -> float:
        """Return what was measured for that route's solve."""
        return self.residuals[f"{fit}_lstsq" if route.is_lstsq else fit]

    def cost(self, route: Route = CLAIMED) -> Cost:
        """Return its projected cost."""
        if self.method in ON_THE_GPU:
            return ON_THE_GPU[self.method](self.problem)
        parts = self.on_array.parts(side_by_side=route.side_by_side, is_lstsq=route.is_lstsq)
        return streaming.total(parts)

    def gains(self, route: Route = CLAIMED) -> tuple[Range, Range]:
        """Return the time and energy of an exact solve over its own."""
        return streaming.gains(streaming.unsketched(self.problem), self.cost(route))


def read(path: Path) -> list[Result]:
    """Return what residuals.py measured."""
    if not path.is_file():
        sys.exit(f"{path} is missing; run residuals.py with the same folder first")
    with path.open(newline="") as file:
        return [
            Result(
                row["table"],
                row["method"],
                int(row["block_rows"]),
                int(row["multiple"]),
                float(row["error"]),
                {key: float(row[key]) for fit in FITS for key in (fit, f"{fit}_lstsq")},
            )
            for row in csv.DictReader(file)
        ]


def best(results: list[Result], table: str, method: str, fit: str, route: Route) -> Result | None:
    """Return the fastest result whose residual is within the bound, if there is one."""
    own = [r for r in results if (r.table, r.method) == (table, method)]
    good = [r for r in own if r.residual(fit, route) <= BOUND]
    return min(good, key=lambda result: result.cost(route).time_us.high, default=None)


def run(out_dir: Path) -> None:
    """Print the tables, and write claim.csv and claim.png."""
    results = read(out_dir / "residuals.csv")
    curves = {
        method: [
            r for r in results if (r.table, r.method, r.multiple) == ("wide", method, ALL_TILES)
        ]
        for method in ARRAY_COLOURS
    }
    header = ("block", "error", *FITS, "time", "energy", "time\ngain", "energy\ngain")
    for method, curve in curves.items():
        rows = [(r.block_rows, r.error, *map(r.residual, FITS), *_costs(r, CLAIMED)) for r in curve]
        say_grid(Grid(f"Wide, {method}: {CLAIMED.name}", header, rows))

    saved = [row for table in COLUMNS for row in _compare(results, table)]
    _break_down(next(r for r in curves["calibrated"] if r.block_rows == STATED_BLOCK_ROWS))
    say("Errors and residuals are from the emulator. Times and energies are a model's.")
    gains = [f"{what}_gain_{end}" for what in ("time", "energy") for end in ("low", "high")]
    names = ["table", "method", "route", "fit", "size", "block", "residual", *gains]
    write_csv(out_dir / "claim.csv", names, saved)
    _plot(curves, best(results, "wide", "CountSketch", "close", CLAIMED), out_dir / "claim.png")


def _compare(results: list[Result], table: str) -> list[tuple[object, ...]]:
    """Print the best of each method on one table, and return the rows for claim.csv."""
    exact = streaming.unsketched(Workload(ROWS, COLUMNS[table], 0))
    shown: list[tuple[object, ...]] = [
        ("exact", "", "", None, None, 1.0, *amounts(exact), "1", "1")
    ]
    saved: list[tuple[object, ...]] = []
    measured = {r.method for r in results if r.table == table}
    cases = [(method, "GPU", CLAIMED) for method in ON_THE_GPU]
    cases += [(method, route.name, route) for method in ARRAY_COLOURS for route in ROUTES]
    for (method, name, route), fit in itertools.product(cases, FITS):
        if found := best(results, table, method, fit, route):
            size, residual = found.problem.size, found.residual(fit, route)
            row = method, name, fit, size, found.block_rows or None, residual
            time, energy = found.gains(route)
            shown.append((*row, *_costs(found, route)))
            saved.append((table, *row, time.low, time.high, energy.low, energy.high))
        elif method in measured:
            shown.append((method, name, fit, None, None, None, "not met", "", "", ""))
    header = ("method", "route", "fit", "size", "block", "residual", "time", "energy")
    title = f"{ROWS:,} x {COLUMNS[table]}: the fastest with a residual within {BOUND}"
    say_grid(Grid(title, (*header, "time\ngain", "energy\ngain"), shown))
    return saved


def _break_down(claimed: Result) -> None:
    """Print one sketch's gain by each route, where its cost lies, and what a slow host leaves."""
    title = f"Calibrated, in blocks of {claimed.block_rows}"
    routes = [
        (route.name, *(claimed.residual(fit, route) for fit in FITS), *_costs(claimed, route))
        for route in ROUTES
    ]
    say_grid(Grid(title, ("route", *FITS, "time", "energy", "time\ngain", "energy\ngain"), routes))
    parts = claimed.on_array.parts()
    rows = [(name, *amounts(cost)) for name, cost in parts.items()]
    say_grid(Grid(f"{title}: {CLAIMED.name}", ("step", "time", "energy"), rows))
    parts["host"] = model.gpu_moving(claimed.on_array.work().host_flops / 2)
    time, energy = streaming.gains(streaming.unsketched(claimed.problem), streaming.total(parts))
    say(f"If the host step waits for memory: {_text(time)} in time, {_text(energy)} in energy.")


def _costs(result: Result, route: Route) -> tuple[str, ...]:
    return *amounts(result.cost(route)), *map(_text, result.gains(route))


def _text(gain: Range) -> str:
    return " to ".join(dict.fromkeys(f"{float(f'{end:.2g}'):g}" for end in (gain.low, gain.high)))


def _plot(curves: dict[str, list[Result]], hashed: Result | None, path: Path) -> None:
    figure = new_figure("Least squares on 10,000,000 x 4096, in 32 bands on the roadmap cell", 9, 7)
    (error, residual), projected = figure.subplots(2, 2, sharex=True)
    for method, curve in curves.items():
        lengths, colour = [r.block_rows for r in curve], ARRAY_COLOURS[method]
        error.semilogx(lengths, [r.error for r in curve], "o-", color=colour, label=method)
        for (fit, name), style in zip(FITS.items(), ("o-", "s--"), strict=True):
            figures = [r.residual(fit) for r in curve]
            residual.plot(lengths, figures, style, color=colour, label=f"{method}, {name}")
    error.set(title="sketch error (emulated)", ylim=(0, None))
    residual.set(title="residual over the exact one (emulated)", ylim=(1, 1.25))
    residual.axhline(BOUND, color=EXACT, linestyle=":", label=f"the bound, {BOUND}")

    for index, (axes, what, claim) in enumerate(
        zip(projected, ("time", "energy"), (20, 10), strict=True)
    ):
        # One tile takes the same energy as all of them side by side.
        for route in ROUTES if what == "time" else ROUTES[:2]:
            gains, colour = [r.gains(route)[index] for r in curves["calibrated"]], route.colour
            low, high = np.array([(gain.low, gain.high) for gain in gains]).T
            axes.loglog(lengths, np.sqrt(low * high), "o-", color=colour, label=route.name)
            axes.fill_between(lengths, low, high, color=colour, alpha=0.2, linewidth=0)
        if hashed:
            axes.axhline(hashed.gains()[index].low, color=DIGITAL, label="CountSketch, on the GPU")
        axes.axhline(claim, color=EXACT, linestyle="--", label="the paper's claim")
        axes.axhline(1, color=EXACT, linewidth=0.8)
        title = f"{what} gain over an exact solve (projected, calibrated)"
        axes.set(title=title, xlabel="rows in a block", ylim=(0.02, 300))
        axes.set_xticks(lengths, map(str, lengths))
        axes.set_xticks([], minor=True)
    for axes in (error, residual, *projected):
        axes.legend(fontsize=8, frameon=False, loc="lower right" if axes in projected else "best")
        axes.title.set_fontsize(10)
        axes.spines[["top", "right"]].set_visible(False)
    save_figure(figure, path)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    run(Path(sys.argv[1]))
