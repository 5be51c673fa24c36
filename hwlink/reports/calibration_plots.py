"""The pictures of `hwlink calibrate`. Import this lazily."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hwlink.calibration import Calibration, CheckReport
from hwlink.calibration.curve import weight_after
from hwlink.reports.plotting import ANALOG, DIGITAL, EXACT, label, new_figure
from hwlink_base.checks import Floats

_BINS = 40


def calibration_figure(found: Calibration) -> Figure:
    """Draw the maps, the histograms, the response curves and the lines, on one sheet."""
    simulated = ", simulated" if found.board.simulated else ""
    title = f"Chip {label(found.chip_id)}{simulated}, array {found.array}, {label(found.date)}"
    figure = new_figure(title, 13, 15.5 if found.effects_measured else 12.5)
    maps, histograms, curves, lines, *more = figure.subplots(4 + found.effects_measured, 4)
    works, up, down = found.usable, found.up_step.values, found.down_step.values
    lower, upper = found.bounds()
    leak_s = found.leak_time_s.values
    asymmetry = (up - down) / np.maximum(up + down, 1e-12)

    _map(maps[0], "Mean step", (up + down) / 2, found)
    _map(maps[1], "Asymmetry, (up - down) / sum", asymmetry, found)
    _map(maps[2], "Leak time constant, s", leak_s, found)
    _dead_cells(maps[3], found)

    _histogram(histograms[0], "Step", 0, up=up[works], down=down[works])
    _histogram(histograms[1], "Bound, magnitude", 0, upper=upper[works], lower=-lower[works])
    _histogram(histograms[2], "Leak time constant, s", 0, cells=leak_s[works])
    _histogram(histograms[3], "Reset level", 0.01, cells=found.reset_level.values[works])

    _sweeps(curves[0], found, 1)
    _sweeps(curves[1], found, -1)
    _map(curves[2], "Upper bound", upper, found)
    _map(curves[3], "Lower bound", lower, found)

    names = {"offset_codes": "ADC offset, codes", "gain": "ADC gain", "read_noise": "Read noise"}
    for axes, (key, name) in zip(lines, names.items(), strict=False):
        for side, colour in (("row", ANALOG), ("column", DIGITAL)):
            live = np.flatnonzero(getattr(found, f"live_{side}s").passed)
            values = getattr(found, f"{side}_{key}").values[live]
            axes.plot(live, values, ".", color=colour, markersize=4, label=f"{side}s")
        axes.set(title=name, xlabel="line")
    lines[0].legend()
    widths = found.pwm_width_codes
    codes = np.arange(len(widths.values))
    lines[3].errorbar(codes, widths.values - codes, widths.uncertainty, fmt=".", color=EXACT)
    lines[3].set(title="PWM width error, codes", xlabel="input code")
    if more:
        _effects(more[0], found)
    return figure


def _effects(row: Sequence[Axes], found: Calibration) -> None:
    codes = np.linspace(0, float(found.adc_limit_codes.values), 50)
    for transposed, name, colour in ((False, "rows", ANALOG), (True, "columns", DIGITAL)):
        on_lines = np.outer(codes, np.ones(found.shape[transposed]))
        lost = found.linear_codes(on_lines, transposed=transposed) - on_lines
        row[0].plot(codes, np.median(lost, axis=1), color=colour, label=name)
        row[0].fill_between(codes, lost.min(axis=1), lost.max(axis=1), color=colour, alpha=0.2)
    row[0].set(title="Lost to the ADC's curve, codes", xlabel="code")
    row[0].legend()
    full = np.full(found.shape, found.full_scale)
    _map(
        row[1],
        "Share lost in the wires, all cells full",
        1 - found.through_wires(full) / full,
        found,
    )
    works = found.usable
    up, down = found.up_shrink.values[works], found.down_shrink.values[works]
    _histogram(row[2], "Step shrinkage", 0.02, up=up, down=down)
    _histogram(row[3], "Resting level of the leak", 0.01, cells=found.leak_level.values[works])


def check_figure(report: CheckReport) -> Figure:
    """Draw each change as a share of its limit."""
    verdict = "still holds" if report.holds else "no longer holds"
    figure = new_figure(f"The calibration {verdict}", 8, 1.2 + 0.24 * len(report.findings))
    axes = figure.subplots()
    shares = [min(abs(f.change) / (f.limit or 0.5), 3) for f in report.findings]
    colours = [DIGITAL if each.passed else ANALOG for each in report.findings]
    axes.barh([each.name for each in report.findings], shares, color=colours)
    axes.axvline(1, color=EXACT)
    axes.set(xlabel="change over its limit (cut off at 3)", xlim=(0, 3))
    axes.invert_yaxis()
    return figure


def _cells(axes: Axes, title: str) -> None:
    axes.set(title=title, xlabel="column", ylabel="row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True))


def _nothing(axes: Axes, title: str) -> None:
    axes.text(0.5, 0.5, "no leak seen", ha="center", va="center", transform=axes.transAxes)
    axes.set(title=title, xticks=[], yticks=[])


def _map(axes: Axes, title: str, values: Floats, found: Calibration) -> None:
    shown = found.usable & np.isfinite(values)
    if not shown.any():
        return _nothing(axes, title)
    low, high = np.quantile(values[shown], (0.005, 0.995))
    image = axes.imshow(
        np.where(shown, values, np.nan), vmin=low, vmax=high, aspect="auto", interpolation="nearest"
    )
    axes.figure.colorbar(image, ax=axes)
    _cells(axes, title)


def _dead_cells(axes: Axes, found: Calibration) -> None:
    on_live_lines = found.live_rows.passed[:, None] & found.live_columns.passed
    kinds = np.where(on_live_lines, found.stuck, 2)
    colours = ListedColormap(["white", ANALOG, EXACT])
    axes.imshow(kinds, cmap=colours, vmin=0, vmax=2, aspect="auto", interpolation="nearest")
    _cells(axes, f"{np.count_nonzero(kinds == 1):,} stuck (orange); dead lines (grey)")


def _histogram(axes: Axes, title: str, least_margin: float, **sets: Floats) -> None:
    finite = {name: values[np.isfinite(values)] for name, values in sets.items()}
    together = np.concatenate(list(finite.values()))
    if not together.size:
        return _nothing(axes, title)
    low, high = np.quantile(together, (0.001, 0.999))
    margin = max(0.1 * (high - low), 0.01 * abs(high), least_margin)
    edges = np.linspace(low - margin, high + margin, _BINS + 1).tolist()
    for (name, values), colour in zip(finite.items(), (ANALOG, DIGITAL), strict=False):
        axes.hist(np.clip(values, edges[0], edges[-1]), edges, color=colour, alpha=0.6, label=name)
    axes.set(title=title, ylabel="cells")
    axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    axes.margins(y=0.3)
    if len(sets) > 1:
        axes.legend()


def _sweeps(axes: Axes, found: Calibration, sign: int) -> None:
    """Draw a few cells, from slow to quick: the measured points, and the fitted curves."""
    curves, (lower, upper) = found.curves, found.bounds()
    shown = slice(max(len(curves.pulses) - 2, 1))  # the last points are far out
    pulses = np.linspace(0, 1.1 * curves.pulses[shown][-1], 200)
    behind = found.lower_bound if sign > 0 else found.upper_bound
    steps, ahead = (found.up_step, upper) if sign > 0 else (found.down_step, -lower)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(curves.cells)))
    points = curves.weights[int(sign < 0), shown].T
    for cell, seen, colour in zip(map(tuple, curves.cells), points, colours, strict=True):
        slope = (found.up_shrink if sign > 0 else found.down_shrink).values[cell] / max(
            ahead[cell], 1e-3
        )
        rising = weight_after(sign * behind.values[cell], steps.values[cell] * pulses, slope)
        axes.plot(pulses, sign * np.minimum(rising, ahead[cell]), color=colour, linewidth=1)
        axes.plot(curves.pulses[shown], seen, "o", color=colour, markersize=3.5)
    way = "Up" if sign > 0 else "Down"
    axes.set(title=f"{way}: readings and fit", xlabel="pulses", ylabel="weight")
