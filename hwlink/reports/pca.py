"""Tables and plots of principal components. Only the plots load Matplotlib."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hwlink.algorithms.pca.exact import PcaComparison
from hwlink.algorithms.pca.result import PrincipalComponents, array_error
from hwlink.crossbar import TileReport
from hwlink.reports.outcome import Grid, device_label
from hwlink.tables.usage import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SHOWN_COMPONENTS = 30
MAX_POINTS = 20_000
MAX_GROUPS = 24
MAX_NAMED_COLUMNS = 40
_COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#222222", "#8c564b",
    "#7b3fb5", "#a6b000", "#e0115f", "#7f7f7f",
)  # fmt: skip
_MARKERS = "o^sDv"


def comparison_data(comparison: PcaComparison) -> dict[str, Any]:
    """Return the comparison for --json: the array's error, then each figure for each result."""
    results, analog = comparison.results, comparison.results["analog"]
    what, error = array_error(analog)
    data: dict[str, Any] = {
        "sketch_error" if what == "sketch" else "product_error": error,
        "singular_values": {key: each.singular_values for key, each in results.items()},
        "explained_variance_ratio": {k: r.explained_variance_ratio for k, r in results.items()},
    }
    for key in comparison.shares:
        figures = {**comparison.figures(key), "cosine_to_exact": comparison.cosines(key)}
        for name, value in figures.items():
            data.setdefault(name, {})[key] = value
    return {**data, "settings": analog.settings, "tiles": dataclasses.asdict(analog.tiles)}


def _names(comparison: PcaComparison) -> dict[str, str]:
    """Return what each result is called. That of the device is "analog" only if it is."""
    return {key: key.replace("_", " ") for key in comparison.results} | {
        "analog": device_label(comparison.results["analog"].device)
    }


def _array_grid(comparison: PcaComparison) -> Grid:
    """Return the table that leads: how wrong the array was, and what it added to the result."""
    analog, names = comparison.results["analog"], _names(comparison)
    what, error = array_error(analog)
    columns = {f"error of the {what}\nby checksums": f"{error:.1%}"}
    for key in ("analog", "no_array"):
        if key in comparison.shares:
            score = comparison.figures(key)["variance_over_exact"]
            columns[f"variance over the exact\n{names[key]}"] = f"{score:.2%}"
    device = "device" if names["analog"] == "digital device" else "array"
    return Grid(f"What the {device} did", tuple(columns), [tuple(columns.values())])


def comparison_grids(comparison: PcaComparison) -> list[Grid]:
    """Return a table of the array's part, one of each component, and one of them all together."""
    results, names = comparison.results, _names(comparison)
    columns = {
        f"singular value\n{names[key]}": result.singular_values
        for key, result in results.items()
        if key != "no_array"
    }
    columns[f"share of variance\n{names['analog']}"] = results["analog"].explained_variance_ratio
    for key in comparison.shares:
        if key != "exact":
            columns[f"cosine to exact\n{names[key]}"] = comparison.cosines(key)
    rows = [(number, *row) for number, row in enumerate(zip(*columns.values(), strict=True), 1)]
    title = "Components"
    if len(rows) > MAX_SHOWN_COMPONENTS:
        title += f" (the first {MAX_SHOWN_COMPONENTS} of {len(rows):,}; --json has all)"
    grids = [
        _array_grid(comparison),
        Grid(title, ("", *columns), rows[:MAX_SHOWN_COMPONENTS], digits=5),
    ]
    if comparison.shares:
        header = ("", "share of\nvariance", "over the\nexact", "reconstruction\nerror")
        totals = [(names[key], *comparison.figures(key).values()) for key in results]
        grids.append(Grid("Together", (*header, "over the\noptimum"), totals, digits=5))
    return grids


def method_notes(found: PrincipalComponents) -> list[str]:
    """Return lines on how the components were found."""
    settings, tiles = found.settings, found.tiles
    if settings["method"] == "one pass":
        return [
            f"One pass, through a sketch of size {settings['size']:,}. "
            "The singular values are estimates, and there are no scores."
        ]
    lines = [
        f"Subspace iteration on {counted(settings['size'], 'vector')}, passes: "
        f"{settings['passes']}, {'with' if settings['qr'] else 'without'} a QR between products"
        + (", and with a shift." if settings.get("shifted") else "."),
        "The host's last step is exact, and hides most of the products' error. "
        '"No array" is what that step makes of a random start.',
    ]
    return [*lines, *tile_notes(tiles)]


def tile_notes(tiles: TileReport) -> list[str]:
    """Return lines on how a matrix fared on the arrays; there are none for digital://."""
    if not tiles.loads:
        return []
    lines = [
        f"{counted(tiles.tiles, 'tile')} on {counted(tiles.arrays, 'array')}: "
        f"{counted(tiles.loads, 'load')}, {tiles.reloads_after_decay:,} of them after decay. "
        f"Checksums put the error of the last products at {tiles.product_error:.1%}."
    ]
    if max(tiles.copies, tiles.reads, tiles.slices) > 1:
        lines.append(
            f"For that, a tile had up to {counted(tiles.slices, 'slice')}, each written "
            f"{counted(tiles.copies, 'time')}, with {counted(tiles.reads, 'read')} of each copy."
        )
    return lines


def scores_figure(
    comparison: PcaComparison,
    labels: Sequence[str] | None = None,
    keys: Sequence[str] = ("analog", "exact"),
) -> Figure:
    """Plot the rows on components 1 and 2, and on 3 and 4, coloured by their labels."""
    from hwlink.reports.plotting import ANALOG, label, new_figure

    rows, k = comparison.results["analog"].scores.shape
    shown = np.unique(np.linspace(0, rows - 1, min(rows, MAX_POINTS)).astype(int))
    pairs = [(0, 1), (2, 3)][: max(k // 2, 1)]
    title = "Scores" + (f" of {len(shown):,} of the {rows:,} rows" if len(shown) < rows else "")
    groups = _groups(labels, shown) if labels is not None else {"": shown}
    figure = new_figure(title, 9.0, 0.6 + 3.3 * len(pairs))
    panels = figure.subplots(len(pairs), len(keys), sharex="row", sharey="row", squeeze=False)
    for column, key in enumerate(keys):
        result = comparison.results[key]
        # A component's sign is a convention, which near ties may settle either way.
        alike = np.sum(result.components * comparison.results["analog"].components, axis=1)
        scores = result.scores * np.where(alike < 0, -1, 1)
        names = [f"PC{n} ({s:.1%})" for n, s in enumerate(result.explained_variance_ratio, 1)]
        for axes, (across, up) in zip(panels[:, column], pairs, strict=True):
            for number, (name, members) in enumerate(groups.items()):
                axes.scatter(
                    scores[members, across] if k > 1 else members + 1,
                    scores[members, up if k > 1 else 0],
                    s=11 if len(shown) < 3000 else 3,
                    color=_COLOURS[number % len(_COLOURS)] if labels is not None else ANALOG,
                    marker=_MARKERS[number % len(_MARKERS)],
                    alpha=0.75,
                    linewidths=0,
                    label=label(name),
                )
            axes.set(xlabel=names[across] if k > 1 else "row", ylabel=names[up if k > 1 else 0])
            axes.spines[["top", "right"]].set_visible(False)
        panels[0, column].set_title(_names(comparison)[key])
    if labels is not None:
        handles, texts = panels[0, 0].get_legend_handles_labels()
        figure.legend(handles, texts, loc="outside right center", frameon=False, markerscale=2)
    return figure


def _groups(labels: Sequence[str], shown: Any) -> dict[str, Any]:
    """Return the shown rows of each label. If there are too many, the rarest are pooled."""
    counts = Counter(labels)
    named = sorted(name for name, _ in counts.most_common(MAX_GROUPS))
    of_shown = np.asarray(labels)[shown]
    groups = {name: shown[of_shown == name] for name in named}
    if len(counts) > len(named):
        groups[f"({len(counts) - len(named):,} others)"] = shown[~np.isin(of_shown, named)]
    return groups


def spectrum_figure(comparison: PcaComparison) -> Figure:
    """Plot each method's singular values."""
    from matplotlib.ticker import MaxNLocator

    from hwlink.reports.plotting import ANALOG, DIGITAL, EXACT, new_figure

    figure = new_figure("Singular values", height_in=3.4)
    axes = figure.subplots()
    styles = {"analog": (ANALOG, "o"), "digital": (DIGITAL, "x"), "exact": (EXACT, "-")}
    styles["no_array"] = "#7f7f7f", ":"
    for key, result in comparison.results.items():
        values, (colour, style) = result.singular_values, styles[key]
        name = _names(comparison)[key]
        axes.plot(np.arange(1, len(values) + 1), values, style, color=colour, label=name)
    axes.set(xlabel="component", yscale="log" if 0 < 30 * values[-1] < values[0] else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return figure


def loadings_figure(found: PrincipalComponents, names: Sequence[str]) -> Figure:
    """Show the components on the columns that weigh most in them."""
    from hwlink.reports.plotting import label, new_figure

    components = found.components[:MAX_SHOWN_COMPONENTS]
    kept = np.sort(np.argsort(-np.abs(components).max(axis=0), kind="stable")[:MAX_NAMED_COLUMNS])
    title = f"Components ({device_label(found.device)})"
    if len(kept) < len(names):
        title += f", on the {len(kept)} columns that weigh most"
    figure = new_figure(title, height_in=1.4 + 0.18 * len(kept))
    axes = figure.subplots()
    peak = np.abs(components).max()
    image = axes.imshow(components[:, kept].T, "RdBu_r", vmin=-peak, vmax=peak, aspect="auto")
    axes.set_yticks(range(len(kept)), [label(names[each]) for each in kept], fontsize=8)
    axes.set_xticks(range(len(components)), [str(n + 1) for n in range(len(components))])
    axes.set_xlabel("component")
    figure.colorbar(image)
    return figure
