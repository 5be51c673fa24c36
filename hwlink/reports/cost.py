"""Time and energy as tables and lines of text."""

from collections.abc import Mapping

from hwlink.cost import Cost, Primitive, Projection, Range
from hwlink.crossbar.ledger import Ledger
from hwlink.reports.outcome import Grid

_TIME_UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_ENERGY_UNITS = {"J": 1e6, "mJ": 1e3, "uJ": 1.0, "nJ": 1e-3}
_HEADING = "Projected by the paper's cost model, not measured"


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


def projection_lines(ledger: Ledger, projection: Projection) -> list[str]:
    """Return the few lines that end a task in the terminal."""
    digital = "  digital: {}, {}".format(*_amounts(projection.digital))
    if projection.analog is None:
        spent = f"Ledger: {ledger.host_flops:,} flops on the host, and no analog array."
        return [spent, f"{_HEADING}, for the paper's GPU:", digital]
    chip_us = ledger.chip_time_ns / 1000
    return [
        f"Ledger: {ledger.updates:,} updates, {ledger.products:,} products, {ledger.resets:,} "
        f"resets, {ledger.clipped_codes:,} clipped codes, "
        f"{_amount(Range(chip_us, chip_us), _TIME_UNITS)} of chip time, "
        f"{ledger.link_bytes:,} link bytes, {ledger.host_flops:,} host flops.",
        f"{_HEADING} (--json and --report give the assumptions):",
        "  analog:  {}, {}, the host included".format(*_amounts(projection.analog)),
        f"{digital}, on the paper's GPU",
        f"  {projection.verdict}",
    ]


def projection_grids(ledger: Ledger, projection: Projection) -> list[Grid]:
    """Return the ledger and its whole projection, for a report."""
    counts = [(key.replace("_", " "), count) for key, count in ledger.as_dict().items()]
    parts = {
        "analog: the array": projection.array,
        "analog: the host": projection.host,
        "analog: in all": projection.analog,
        "digital": projection.digital,
    }
    costs = [(name, *_amounts(cost)) for name, cost in parts.items() if cost]
    return [
        Grid("Ledger", ("", "count"), counts),
        Grid(_HEADING, ("", "time", "energy"), costs),
        Grid(
            "Verdict and assumptions",
            (projection.verdict,),
            [(each,) for each in projection.assumptions],
        ),
    ]


def _amounts(cost: Cost) -> tuple[str, str]:
    return _amount(cost.time_us, _TIME_UNITS), _amount(cost.energy_uj, _ENERGY_UNITS)


def _amount(micros: Range, units: Mapping[str, float]) -> str:
    """Return a range to three digits, in the largest unit that its high value reaches."""
    unit = next((name for name, size in units.items() if micros.high >= size), list(units)[-1])
    low, high = (f"{float(f'{v / units[unit]:.3g}'):,g}" for v in (micros.low, micros.high))
    return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"
