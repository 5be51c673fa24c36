"""Set the paper's "20 times faster, 10 times less energy" against measured residuals.

python scripts/paper/claim.py OUT_FOLDER

It reads the residuals.csv that residuals.py left there, and writes claim.csv and claim.png.
"""

import csv
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import hwlink
from hwlink.cli.terminal import say, say_grid
from hwlink.cost import Cost, Range, streaming
from hwlink.cost.streaming import Workload
from hwlink.reports.cost import amounts
from hwlink.reports.outcome import Grid
from hwlink.reports.plotting import ANALOG, DIGITAL, EXACT, new_figure, save_figure
from hwlink.tables import write_csv

BOUND = 1.06  # of the residual over the exact one
ROWS = 10**7
COLUMNS = {"wide": 4096, "narrow": 16}
ALL_TILES = 16  # the multiple at which the wide table's sketch fills the 64 tiles
FITS = {"loose": "R squared 0.5", "close": "R squared 0.9"}
ARRAY_COLOURS = {"uncalibrated": "#999999", "calibrated": ANALOG}
SUMS = {False: "today's sums", True: "one sum"}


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

    def cost(self, one_sum: bool = False) -> Cost:
        """Return its projected cost; with `one_sum`, as if the board summed the whole stream."""
        problem = self.problem
        if self.method == "CountSketch":
            return streaming.count_sketched(problem)
        if self.method == "dense":
            return streaming.sketched_at_peak(problem)
        with hwlink.connect("digital://") as chip:
            plan = chip.plan_accumulation(
                problem.size,
                problem.columns,
                distribution="rademacher",
                drain_every=self.block_rows,
            )
        sum_rows = ROWS if one_sum else plan.chunk_rows(problem.size, problem.columns)
        return streaming.hybrid_drained(problem, self.block_rows, sum_rows)

    def gains(self, one_sum: bool = False) -> tuple[Range, Range]:
        """Return the time and energy of an exact solve over its own."""
        return streaming.gains(streaming.unsketched(self.problem), self.cost(one_sum))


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
                {fit: float(row[fit]) for fit in FITS},
            )
            for row in csv.DictReader(file)
        ]


def best(results: list[Result], table: str, method: str, fit: str, one_sum: bool) -> Result | None:
    """Return the fastest result whose residual is within the bound, if there is one."""
    good = [
        r for r in results if (r.table, r.method) == (table, method) and r.residuals[fit] <= BOUND
    ]
    return min(good, key=lambda result: result.cost(one_sum).time_us.high, default=None)


def run(out_dir: Path) -> None:
    """Print the tables, and write claim.csv and claim.png."""
    results = read(out_dir / "residuals.csv")
    curves = {
        method: [
            r for r in results if (r.table, r.method, r.multiple) == ("wide", method, ALL_TILES)
        ]
        for method in ARRAY_COLOURS
    }
    for method, curve in curves.items():
        rows = [
            (
                r.block_rows,
                r.error,
                *r.residuals.values(),
                *amounts(r.cost()),
                *amounts(r.cost(True)),
            )
            for r in curve
        ]
        costs = [f"{sums}:\n{what}" for sums in SUMS.values() for what in ("time", "energy")]
        say_grid(Grid(f"Wide, on 64 tiles, {method}", ("block", "error", *FITS, *costs), rows))

    saved = []
    for table, columns in COLUMNS.items():
        exact = streaming.unsketched(Workload(ROWS, columns, 0))
        shown: list[tuple[object, ...]] = [
            ("exact", "", None, None, 1.0, *amounts(exact), "1", "1")
        ]
        for method in dict.fromkeys(r.method for r in results if r.table == table):
            if method == "undrained":
                continue
            for fit in FITS:
                for one_sum in SUMS if method in ARRAY_COLOURS else [False]:
                    name = f"{method}, {SUMS[one_sum]}" if method in ARRAY_COLOURS else method
                    if not (found := best(results, table, method, fit, one_sum)):
                        shown.append((name, fit, None, None, None, "not met", "", "", ""))
                        continue
                    time, energy = found.gains(one_sum)
                    row = (
                        name,
                        fit,
                        found.problem.size,
                        found.block_rows or None,
                        found.residuals[fit],
                    )
                    shown.append((*row, *amounts(found.cost(one_sum)), _text(time), _text(energy)))
                    saved.append((table, *row, time.low, time.high, energy.low, energy.high))
        header = ("method", "fit", "size", "block", "residual", "time", "energy")
        title = f"{ROWS:,} x {columns}: the fastest with a residual within {BOUND}"
        say_grid(Grid(title, (*header, "time\ngain", "energy\ngain"), shown))
    say("Errors and residuals are from the emulator. Times and energies are a model's.")
    gains = [f"{what}_gain_{end}" for what in ("time", "energy") for end in ("low", "high")]
    write_csv(out_dir / "claim.csv", ["table", *header[:5], *gains], saved)
    _plot(curves, best(results, "wide", "CountSketch", "close", False), out_dir / "claim.png")


def _text(gain: Range) -> str:
    return " to ".join(dict.fromkeys(f"{float(f'{end:.2g}'):g}" for end in (gain.low, gain.high)))


def _plot(curves: dict[str, list[Result]], hashed: Result | None, path: Path) -> None:
    figure = new_figure(
        "Least squares on 10,000,000 x 4096, on 64 tiles of the roadmap cell", 9, 6.4
    )
    (error, residual), projected = figure.subplots(2, 2, sharex=True)
    for method, curve in curves.items():
        lengths, colour = [r.block_rows for r in curve], ARRAY_COLOURS[method]
        error.semilogx(lengths, [r.error for r in curve], "o-", color=colour, label=method)
        for (fit, name), style in zip(FITS.items(), ("o-", "s--"), strict=True):
            figures = [r.residuals[fit] for r in curve]
            residual.plot(lengths, figures, style, color=colour, label=f"{method}, {name}")
    error.set(title="sketch error (emulated)", ylim=(0, None))
    residual.set(title="residual over the exact one (emulated)", ylim=(1, 1.3))
    residual.axhline(BOUND, color=EXACT, linestyle=":", label=f"the bound, {BOUND}")

    for index, (axes, what, claim) in enumerate(
        zip(projected, ("time", "energy"), (20, 10), strict=True)
    ):
        for one_sum, colour in zip(SUMS, ("#7a2e00", "#009e73"), strict=True):
            gains = [r.gains(one_sum)[index] for r in curve]
            low, high = np.array([(gain.low, gain.high) for gain in gains]).T
            axes.loglog(lengths, np.sqrt(low * high), "o-", color=colour, label=SUMS[one_sum])
            axes.fill_between(lengths, low, high, color=colour, alpha=0.2, linewidth=0)
        if hashed:
            axes.axhline(hashed.gains()[index].low, color=DIGITAL, label="CountSketch, on the GPU")
        axes.axhline(claim, color=EXACT, linestyle="--", label="the paper's claim")
        axes.axhline(1, color=EXACT, linewidth=0.8)
        axes.set(title=f"{what} gain over an exact solve (projected)", xlabel="rows in a block")
    for axes in (error, residual, *projected):
        axes.legend(fontsize=8, frameon=False, loc="lower right" if axes in projected else "best")
        axes.title.set_fontsize(10)
        axes.spines[["top", "right"]].set_visible(False)
    save_figure(figure, path)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    run(Path(sys.argv[1]))
