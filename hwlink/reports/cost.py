"""Time and energy as tables and lines of text."""

from collections.abc import Mapping

from hwlink.cost import Cost, Primitive, Projection, Range
from hwlink.crossbar import Ledger
from hwlink.reports.outcome import Grid, label_of

_TIME_UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_ENERGY_UNITS = {"J": 1e6, "mJ": 1e3, "uJ": 1.0, "nJ": 1e-3}
_HEADING = "Projected by the paper's cost model, not measured"
_LEDGER_LABELS = {
    "updates": "outer-product updates",
    "products": "matrix-vector products",
    "clipped_codes": "ADC codes that clipped",
    "chip_time_ns": "chip time",
    "payload_bytes": "programs and their results (bytes)",
    "link_bytes": "traffic on the link (bytes)",
    "host_flops": "arithmetic on the host (flops)",
    "digital_flops": "the same work done digitally (flops)",
    "digital_cells": "matrix entries that the digital work passes over",
    "board_additions": "additions on the board",
    "composed_updates": "updates composed from single cells (not analog)",
    "composed_products": "products composed from single cells (not analog)",
    "composed_resets": "resets composed from single cells (not analog)",
}


def primitives_grid(table: Mapping[str, Primitive], title: str) -> Grid:
    """Return the table of primitives, in the paper's units and with all its digits."""

    def digits(values: Range) -> str:
        low, high = (f"{value:,.9g}" for value in (values.low, values.high))
        return low if low == high else f"{low} to {high}"

    rows = [
        (name.replace("_", " "), side, digits(cost.time_us), digits(cost.energy_uj))
        for name, each in table.items()
        for side, cost in (("analog", each.analog), ("digital", each.digital))
    ]
    return Grid(title, ("primitive", "on", "time (us)", "energy (uJ)"), rows)


def ledger_lines(ledger: Ledger) -> list[str]:
    """Return what a task has spent, for the terminal."""
    if not (ledger.updates or ledger.products or ledger.resets):
        return [f"Ledger: {ledger.host_flops:,} flops on the host, and no array."]
    counts = [
        f"{ledger.updates:,} updates",
        f"{ledger.products:,} products",
        f"{ledger.resets:,} resets",
        f"{ledger.clipped_codes:,} clipped codes",
        *([f"{duration(ledger.chip_time_ns * 1e-9)} of chip time"] if ledger.chip_time_ns else []),
        *([f"{ledger.link_bytes:,} link bytes"] if ledger.link_bytes else []),
        f"{ledger.host_flops:,} host flops",
    ]
    lines = [f"Ledger: {', '.join(counts)}."]
    if ledger.board_additions:
        lines.append(f"Board additions: {ledger.board_additions:,}, which the host is spared.")
    return lines


def projection_line(projection: Projection) -> str:
    """Return the projection in one line."""
    if projection.time_gain is None or projection.energy_gain is None:
        time, energy = amounts(projection.digital)
        return f"On a GPU: {time}, {energy} (projected, not measured; see --cost)."
    time, energy = (
        "wins" if gain.low > 1 else "loses" if gain.high < 1 else "may lose"
        for gain in (projection.time_gain, projection.energy_gain)
    )
    verdict = f"{time} on time{' and' if time == energy else f', {energy} on'} energy"
    return f"Analog {verdict} (projected, not measured; see --cost)."


def projection_lines(projection: Projection) -> list[str]:
    """Return the projection with its figures."""
    lines = [f"{_HEADING} (--json and --report give the assumptions):"]
    if projection.analog:
        lines.append("  analog:  {}, {}, the host included".format(*amounts(projection.analog)))
    digital = "  digital: {}, {}, on the paper's GPU".format(*amounts(projection.digital))
    return [*lines, digital, f"  {projection.verdict}"]


def duration(seconds: float) -> str:
    """Return a time to three digits, in a unit that suits it."""
    return _amount(Range(1e6 * seconds, 1e6 * seconds), {"h": 3.6e9, "min": 6e7, **_TIME_UNITS})


def projection_grids(ledger: Ledger, projection: Projection) -> list[Grid]:
    """Return the ledger and its whole projection, for a report."""
    spent = {**ledger.as_dict(), "chip_time_ns": duration(ledger.chip_time_ns * 1e-9)}
    counts = [
        (_LEDGER_LABELS.get(key) or label_of(key), amount)
        for key, amount in spent.items()
        if getattr(ledger, key) or not key.startswith(("composed", "chip_time"))
    ]
    parts = {
        "analog: the array": projection.array,
        "analog: the host": projection.host,
        "analog: in all": projection.analog,
        "digital": projection.digital,
    }
    costs = [(name, *amounts(cost)) for name, cost in parts.items() if cost]
    return [
        Grid("Ledger", ("", "amount"), counts),
        Grid(_HEADING, ("", "time", "energy"), costs),
        Grid(
            "Verdict and assumptions",
            (projection.verdict,),
            [(each,) for each in projection.assumptions],
        ),
    ]


def amounts(cost: Cost) -> tuple[str, str]:
    """Return a time and an energy, each to three digits in a unit that suits it."""
    return _amount(cost.time_us, _TIME_UNITS), _amount(cost.energy_uj, _ENERGY_UNITS)


def _amount(micros: Range, units: Mapping[str, float]) -> str:
    """Return a range to three digits, in the largest unit that its high value reaches."""
    unit = next((name for name, size in units.items() if micros.high >= size), list(units)[-1])
    low, high = (f"{float(f'{v / units[unit]:.3g}'):,g}" for v in (micros.low, micros.high))
    return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"
