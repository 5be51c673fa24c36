"""A sweep's summary as a table, and as a plot with error bands. Import this lazily."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hwlink.reports.outcome import Grid, label_of
from hwlink.reports.plotting import EXACT, label, new_figure

Entry = Mapping[str, Any]
COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a2e00", "#888888")
MAX_PANELS = 12
_PANELS_ACROSS = 3
_LOG_SPAN = 50
_MAX_TICKS = 8
_LABELS = {
    "accuracy": "accuracy on held-out rows",
    "centred_error_estimate": "estimated error of a centred column",
    "centred_sketch_error": "sketch error without the means",
    "error_over_optimum": "reconstruction error over the least possible",
    "residual_ratio": "residual over the exact one",
    "residual_rms": "rms residual, in the target's unit",
    "sketch_error_estimate": "estimated sketch error",
    "variance_over_exact": "variance captured, over the exact",
    "drain_every": "rows between readouts",
    "k": "components",
    "link_bytes_per_s": "link speed (bytes/s)",
}


def _named(key: str) -> str:
    """Return what people read for a metric or for a key of the grid."""
    method, _, rest = key.partition("_")
    if method in ("digital", "exact"):
        return f"{_named(rest)} ({method})"
    return _LABELS.get(key) or label_of(key)


def summary_grid(summary: Sequence[Entry], metric: str, most_rows: int) -> Grid:
    """Return one metric's mean and deviation over the seeds, for each combination of the grid."""
    title = f"Over the seeds: {_named(metric)}"
    if len(summary) > most_rows:
        title += f" (the first {most_rows} of {len(summary):,} rows)"
    rows = [
        (*map(str, e["values"].values()), e["mean"][metric], e["std"][metric], e["failed"])
        for e in summary[:most_rows]
    ]
    keys = map(_named, summary[0]["values"])
    return Grid(title, (*keys, "mean", "standard\ndeviation", "failed\nseeds"), rows)


def sweep_figure(task: str, summary: Sequence[Entry], metric: str, x: str | None) -> Figure:
    """Plot `metric` against the key `x`: lines for the next key, and panels for the others."""
    distinct = {key: len(_grouped(summary, [key])) for key in summary[0]["values"] if key != x}
    others = [key for key, count in distinct.items() if count > 1]
    by_line = [key for key in others if distinct[key] <= len(COLOURS)][:1]
    panels = list(_grouped(summary, [key for key in others if key not in by_line]).items())
    shown = panels[:MAX_PANELS]
    across = 2 if len(shown) == 4 else min(len(shown), _PANELS_ACROSS)
    down = math.ceil(len(shown) / across)

    seeds = summary[0]["seeds"] + summary[0]["failed"]
    title = f"{task}, on emulated chips: "
    title += f"mean and standard deviation of {seeds:,} seeds" if seeds > 1 else "one seed"
    if len(panels) > len(shown):
        title += f" (the first {len(shown)} of {len(panels):,} panels)"
    figure = new_figure(title, 4.2 + 3.3 * across, 1.2 + 3.0 * down)
    first: Axes | None = None
    for place, (name, entries) in enumerate(shown, 1):
        axes = figure.add_subplot(down, across, place, sharey=first)
        first = first or axes
        lines = _grouped(entries, by_line)
        for line, colour in zip(lines.values(), COLOURS, strict=False):
            _draw(axes, line, metric, x, colour)
        axes.set_title(name, fontsize=10)
        axes.set_xlabel(_named(x or ""))
        axes.set_ylabel(_named(metric) if (place - 1) % across == 0 else "")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(True, color="#e4e4e4")
        axes.set_axisbelow(True)

    names = _grouped(summary, by_line)
    keys = [
        Line2D([], [], color=colour, marker="o", markersize=4, label=name or "analog")
        for name, colour in zip(names, COLOURS, strict=False)
    ]
    if f"digital_{metric}" in summary[0]["mean"]:
        keys.append(Line2D([], [], color=EXACT, linestyle="--", label="digital, same seeds"))
    if any(entry["failed"] for entry in summary):
        keys.append(Line2D([], [], color=EXACT, marker="x", linestyle="", label="seeds failed"))
    figure.legend(handles=keys, loc="outside right center", frameon=False, fontsize=9)
    return figure


def _grouped(entries: Sequence[Entry], keys: Sequence[str]) -> dict[str, list[Entry]]:
    """Return the entries by their values of `keys`, under names fit for a plot."""
    groups: dict[tuple[str, ...], list[Entry]] = {}
    for entry in entries:
        groups.setdefault(tuple(str(entry["values"][key]) for key in keys), []).append(entry)
    named: dict[str, list[Entry]] = {}
    for values, group in groups.items():
        pairs = zip(keys, values, strict=True)
        name = "\n".join(f"{_named(key)} = {label(value)}" for key, value in pairs)
        # Long names may be the same once they are shortened.
        named[f"{name} ({len(named) + 1})" if name in named else name] = group
    return named


def _draw(axes: Axes, line: Sequence[Entry], metric: str, x: str | None, colour: str) -> None:
    given = [entry["values"].get(x, "") for entry in line]
    if all(type(each) in (int, float) and math.isfinite(each) for each in given):
        line = sorted(line, key=lambda entry: entry["values"][x])
        places, style = np.sort(np.array(given, float)), "-"
        if 0 < places[0] * _LOG_SPAN <= places[-1]:
            axes.set_xscale("log")
        if len(places) <= (_MAX_TICKS if axes.get_xscale() == "log" else 3):
            axes.set_xticks(places, [f"{each:g}" for each in places])
            axes.set_xticks([], minor=True)
    else:
        places, style = np.arange(len(given), dtype=float), ""
        step = math.ceil(len(given) / _MAX_TICKS)
        texts = [label(each) for each in given[::step]]
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(texts)) > 30 else {}
        axes.set_xticks(places[::step], texts, **slant)
        axes.set_xlim(-0.5, len(given) - 0.5)

    def column(kind: str, name: str) -> Any:
        return np.array([entry[kind].get(name) for entry in line], float)

    mean, std = column("mean", metric), column("std", metric)
    # The bars show the spread of a value that has no neighbour to share a band with.
    axes.errorbar(places, mean, std, fmt=f"o{style}", color=colour, markersize=4, elinewidth=0.8)
    if style:
        axes.fill_between(places, mean - std, mean + std, color=colour, alpha=0.18, linewidth=0)
    digital = column("mean", f"digital_{metric}")
    axes.plot(places, digital, "--" if style and len(line) > 1 else "_", color=EXACT, linewidth=1)
    failed = places[[entry["failed"] > 0 for entry in line]]
    if len(failed):
        edge = axes.get_xaxis_transform()
        axes.plot(failed, np.full(len(failed), 0.03), "x", color=colour, transform=edge)
