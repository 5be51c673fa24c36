"""A calibration's health summary, a check's verdict and a fitted pulse response, for people."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from firmware_protocol.frames import BITS_PER_BYTE, DEFAULT_BAUD
from hwlink.calibration import Calibration, CheckReport, Measurement
from hwlink.calibration.trace import CellFit
from hwlink.calibration.twin import MIN_CELLS_FOR_SPREAD, pulse_spread
from hwlink.reports.outcome import Grid, Outcome
from hwlink.tables.usage import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sim_backend import Profile

_FITTED_KEYS = ("steps_to_full_scale", "step_shrink")
_SPREAD_KEYS = ("step_spread", "asymmetry", "bound_spread")
_QUANTITIES = (
    ("up step", "up_step"),
    ("down step", "down_step"),
    ("upper bound", "upper_bound"),
    ("lower bound", "lower_bound"),
    ("step shrinkage", "step_shrink"),
    ("pulse-to-pulse noise", "pulse_spread"),
    ("reset level", "reset_level"),
    ("reset noise", "reset_noise"),
    ("leak time constant, s", "leak_time_s"),
    ("row ADC offset, codes", "row_offset_codes"),
    ("column ADC offset, codes", "column_offset_codes"),
    ("row ADC gain", "row_gain"),
    ("column ADC gain", "column_gain"),
    ("row read noise", "row_read_noise"),
    ("column read noise", "column_read_noise"),
    ("PWM width error, codes", "pwm_width_codes"),
)


def serial_time_s(byte_count: int, chip_time_s: float) -> float:
    """Return how long these bytes take at the default baud rate, with the chip's own time."""
    return byte_count * BITS_PER_BYTE / DEFAULT_BAUD + chip_time_s


def calibration_outcome(found: Calibration) -> Outcome:
    """Return the health summary."""
    summary = {key: _summary(found, key) for _, key in _QUANTITIES}
    dead = [np.flatnonzero(~each.passed) for each in (found.live_rows, found.live_columns)]
    stuck = int(found.stuck[np.ix_(found.live_rows.passed, found.live_columns.passed)].sum())
    step = float(np.mean((found.up_step.values + found.down_step.values)[found.usable])) / 2
    stated = found.board
    against = {
        "steps_to_full_scale": (stated.steps_to_full_scale, 1 / step),
        "step_shrink": (stated.step_shrink, summary["step_shrink"]["median"]),
        "leak_time_s": (stated.leak_time_s, summary["leak_time_s"]["median"]),
        "read_noise": (stated.read_noise, found.read_noise),
    }
    usable, (rows, columns) = int(found.usable.sum()), found.shape
    data = {
        "chip_id": found.chip_id,
        "array": found.array,
        "shape": found.shape,
        "date": found.date,
        "fingerprint": found.fingerprint,
        "settings": dict(found.settings),
        "usable_cells": usable,
        "stuck_cells": stuck,
        "dead_rows": dead[0],
        "dead_columns": dead[1],
        "figures": {key: {"stated": a, "measured": b} for key, (a, b) in against.items()},
        "measurements": summary,
        "payload_bytes": found.payload_bytes,
        "chip_time_s": found.chip_time_s,
    }
    grids = [
        Grid(
            "Measured, on the usable cells and lines (weights are fractions of full scale)",
            ("", "median", "5%", "95%", "standard error", "not passed"),
            [(name, *summary[key].values()) for name, key in _QUANTITIES],
            digits=3,
        ),
        Grid(
            "Against what the board states",
            ("", "stated", "measured"),
            [(key, *map(float, pair)) for key, pair in against.items()],
        ),
    ]
    dead_rows, dead_columns = (listed(list(map(str, lines))) or "none" for lines in dead)
    notes = [
        f"Health: {usable:,} of {rows * columns:,} cells are usable. Stuck cells: {stuck:,}. "
        f"Dead rows: {dead_rows}. Dead columns: {dead_columns}.",
        f"Measured on {found.date}. {_cost(found.payload_bytes, found.chip_time_s)}",
    ]

    def figures() -> list["Figure"]:
        from hwlink.reports.calibration_plots import calibration_figure

        return [calibration_figure(found)]

    title = f"Calibration of array {found.array} ({rows}x{columns})"
    return Outcome(title, data, grids, notes, figures)


def check_outcome(found: Calibration, report: CheckReport) -> Outcome:
    """Return a check's findings."""
    data = {
        "holds": report.holds,
        "chip_id": found.chip_id,
        "array": found.array,
        "date": found.date,
        "findings": [dataclasses.asdict(f) | {"passed": f.passed} for f in report.findings],
        "payload_bytes": report.payload_bytes,
        "chip_time_s": report.chip_time_s,
    }
    rows = [(f.name, f.change, f.limit, "pass" if f.passed else "FAIL") for f in report.findings]
    title = "Changes, relative unless a unit is named; an rms includes the check's own noise"
    verdict = "still holds" if report.holds else "no longer holds"
    notes = [
        _cost(report.payload_bytes, report.chip_time_s),
        f"The calibration of {found.date} {verdict}.",
    ]

    def figures() -> list["Figure"]:
        from hwlink.reports.calibration_plots import check_figure

        return [check_figure(report)]

    grid = Grid(title, ("", "change", "limit", ""), rows, digits=2)
    return Outcome(f"Check of array {found.array}", data, [grid], notes, figures)


def response_outcome(fits: dict[str, CellFit], profile: "Profile", account: list[str]) -> Outcome:
    """Return the profile that was fitted to a user's pulse response."""
    has_noise = pulse_spread(list(fits.values())) is not None
    has_spreads = len(fits) >= MIN_CELLS_FOR_SPREAD
    keys = (*_FITTED_KEYS, *["pulse_spread"] * has_noise, *_SPREAD_KEYS * has_spreads)
    fitted = {key: getattr(profile, key) for key in keys}
    fitted["up_to_down_step"] = float(
        sum(each.up_step for each in fits.values()) / sum(each.down_step for each in fits.values())
    )
    notes = [*account, "The cells' mean range is taken as -1 to 1."]
    if not has_noise:
        notes.append("The readings are too few or noisy to show pulse noise, so it is the base's.")
    if not has_spreads:
        notes.append("Spreads between cells need three cells or more, so they are the base's.")
    notes.append("The leak, the reset and the ADC are the base profile's.")

    def figures() -> list["Figure"]:
        from hwlink.reports.calibration_plots import response_figure

        return [response_figure(fits)]

    data = {"cells": len(fits), "fitted": fitted, "table": account}
    grid = Grid("Fitted", ("", "value"), list(fitted.items()))
    title = f"Pulse response of {len(fits):,} cell{'s' * (len(fits) > 1)}"
    return Outcome(title, data, [grid], notes, figures)


def _summary(found: Calibration, key: str) -> dict[str, Any]:
    each: Measurement = getattr(found, key)
    values, used = each.values, np.ones(each.values.shape, bool)
    if key == "pwm_width_codes":
        values = values - np.arange(len(values))
    elif values.ndim:
        lines = found.live_rows if key.startswith("row") else found.live_columns
        used = found.usable if values.ndim == 2 else lines.passed
    # Not interpolated: a leak time may be infinite.
    low, median, high = np.quantile(values[used], (0.05, 0.5, 0.95), method="nearest").tolist()
    return {
        "median": median,
        "percentile_5": low if values.ndim else None,
        "percentile_95": high if values.ndim else None,
        "uncertainty": float(np.median(each.uncertainty[used])),
        "not_passed": int(np.count_nonzero(~each.passed[used])),
    }


def _cost(payload_bytes: int, chip_time_s: float) -> str:
    return (
        f"It took {payload_bytes:,} bytes and {chip_time_s:.1f} s of chip time: "
        f"about {serial_time_s(payload_bytes, chip_time_s):.0f} s at {DEFAULT_BAUD:,} baud."
    )
