"""A calibration's health summary and a check's verdict, for people."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from firmware_protocol.frames import DEFAULT_BAUD, UART_BYTES_PER_S
from hwlink.calibration import Calibration, CheckReport, Measurement
from hwlink.reports.outcome import Grid, Outcome
from hwlink.tables.usage import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_NOTABLE = 0.02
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
_EFFECTS = (
    ("shrinkage of up steps", "up_shrink"),
    ("shrinkage of down steps", "down_shrink"),
    ("write noise", "write_noise"),
    ("resting level of the leak", "leak_level"),
    ("half-select disturb one way, steps", "disturb_drift"),
    ("half-select disturb by sign, steps", "disturb_signed"),
    ("wire loss, ohms x siemens", "wire_loss"),
    ("row ADC compression", "row_compression"),
    ("column ADC compression", "column_compression"),
    ("highest usable ADC code", "adc_limit_codes"),
    ("ADC offset drift, codes", "adc_drift_codes"),
    ("time of that drift, s", "adc_drift_time_s"),
    ("gap between programs, s", "program_gap_s"),
    ("added to it by each byte, s", "byte_time_s"),
)
_STATED = {
    "steps_to_full_scale": "steps to a weight of 1",
    "steps_to_bound": "steps to the cells' bounds",
    "adc_range": "ADC range, against those bounds",
    "step_shrink": "step shrinkage",
    "leak_time_s": "leak time constant, s",
    "read_noise": "read noise",
}
_COLUMNS = ("", "median", "5%", "95%", "standard error", "not passed")


def serial_time_s(byte_count: int, chip_time_s: float) -> float:
    """Return how long these bytes take at the default baud rate, with the chip's own time."""
    return byte_count / UART_BYTES_PER_S + chip_time_s


def calibration_outcome(found: Calibration) -> Outcome:
    """Return the health summary."""
    effects = _EFFECTS if found.effects_measured else ()
    summary = {key: _summary(found, key) for _, key in (*_QUANTITIES, *effects)}
    dead = [np.flatnonzero(~each.passed) for each in (found.live_rows, found.live_columns)]
    stuck = int(found.stuck[np.ix_(found.live_rows.passed, found.live_columns.passed)].sum())
    stated = found.board
    against = {
        "steps_to_full_scale": (stated.steps_to_full_scale, 1 / found.mean_step),
        "steps_to_bound": (stated.steps_to_full_scale, found.full_scale / found.mean_step),
        "adc_range": (stated.adc_range, stated.adc_range / found.full_scale),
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
        "common_asymmetry": found.common_asymmetry,
        "effects_measured": found.effects_measured,
        "payload_bytes": found.payload_bytes,
        "chip_time_s": found.chip_time_s,
    }
    grids = [
        Grid(
            "Measured, on the usable cells and lines (weights are fractions of full scale)",
            _COLUMNS,
            [(name, *summary[key].values()) for name, key in _QUANTITIES],
            digits=3,
        ),
        Grid(
            "Against what the board states",
            ("", "stated", "measured"),
            [(_STATED[key], *map(float, pair)) for key, pair in against.items()],
        ),
    ]
    if effects:
        rows_shown = [
            (name, *(summary[key].values() if _is_known(summary[key]) else [None] * 5))
            for name, key in effects
        ]
        title = "Other effects (0: none was seen; a dash: it could not be measured)"
        grids.insert(1, Grid(title, _COLUMNS, rows_shown, digits=3))
    dead_rows, dead_columns = (listed(list(map(str, lines))) or "none" for lines in dead)
    notes = [
        f"Health: {usable:,} of {rows * columns:,} cells are usable. Stuck cells: {stuck:,}.",
        f"Dead rows: {dead_rows}. Dead columns: {dead_columns}.",
        *_remarks(found),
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


def _is_known(summary: dict[str, Any]) -> bool:
    return bool(np.isfinite(summary["uncertainty"]))


def _remarks(found: Calibration) -> Iterator[str]:
    """Put the effects that matter most into words."""
    if abs(lean := found.common_asymmetry) > _NOTABLE:
        yield f"Up steps are {(1 + lean) / max(1 - lean, 1e-9):.3g} times the down steps."
    if not found.effects_measured:
        yield (
            "The ADC's curve, the wires, disturb and drift were not measured, and count as absent; "
            "a new calibration, in edition 2, measures them."
        )
    full = np.full(found.shape, found.full_scale)
    if (loss := 1 - found.through_wires(full)[-1, -1] / found.full_scale) > _NOTABLE:
        yield f"With every cell full, the wires take {loss:.0%} of the farthest cell's reading."
    doubtful = found.usable & ~(found.up_step.passed & found.down_step.passed)
    if (share := doubtful.sum() / found.usable.sum()) > _NOTABLE:
        yield f"The steps of {share:.0%} of the cells miss the curve, or are not known to 10%."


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
        f"It took {chip_time_s:.1f} s of chip time, and at most {payload_bytes:,} bytes: "
        f"up to {serial_time_s(payload_bytes, chip_time_s):.0f} s at {DEFAULT_BAUD:,} baud."
    )
