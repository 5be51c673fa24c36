"""Emulator profiles fitted to a calibration."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hwlink.calibration.record import Calibration
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats
from hwlink_base.errors import warn

if TYPE_CHECKING:
    from sim_backend import Profile

DIGITS = 4


def fit_twin(calibration: Calibration | PathLike) -> Profile:
    """Return a profile whose default array has the measured cells and ADCs, whatever the seed.

    Its board states what the chip's did, id included, so the chip's calibration applies to it.
    The other arrays, which were not measured, are drawn with the measured spreads.
    """
    from sim_backend.profile import MAPS, MAX_NAME_BYTES, Profile

    found = calibration if isinstance(calibration, Calibration) else Calibration.load(calibration)
    works = found.usable
    lower, upper = found.bounds()
    maps = {
        "up_step": found.up_step.values,
        "down_step": found.down_step.values,
        "upper_bound": upper,
        "lower_bound": lower,
        "step_shrink": found.step_shrink.values,
        "reset_level": found.reset_level.values * ~found.stuck,
        "leak_time_s": found.leak_time_s.values,
        "stuck_level": np.where(found.stuck, found.stuck_level.values, np.nan),
        "row_offset_codes": found.row_offset_codes.values,
        "column_offset_codes": found.column_offset_codes.values,
        "row_gain": found.row_gain.values,
        "column_gain": found.column_gain.values,
    }
    live = np.concatenate([found.live_rows.passed, found.live_columns.passed])

    def of_lines(kind: str) -> Floats:
        both: Floats = np.concatenate([maps[f"row_{kind}"], maps[f"column_{kind}"]])[live]
        return both

    up, down, leak_s = (maps[key][works] for key in ("up_step", "down_step", "leak_time_s"))
    on_live_lines = np.ix_(found.live_rows.passed, found.live_columns.passed)
    figures = {
        "step_spread": relative_spread(up + down),
        "asymmetry": math.sqrt(np.mean((up - down) ** 2)) / np.mean(up + down),
        "pulse_spread": float(found.pulse_spread.values),
        "bound_spread": relative_spread(np.concatenate([upper[works], -lower[works]])),
        "reset_noise": float(found.reset_noise.values),
        "leak_spread": _robust_spread(leak_s),
        "stuck_fraction": float(found.stuck[on_live_lines].mean()),
        "pwm_loss_codes": found.pwm_loss_codes,
        "read_noise": found.read_noise,
        "adc_offset_codes": math.sqrt(np.mean(of_lines("offset_codes") ** 2)),
        "adc_gain_spread": relative_spread(of_lines("gain")),
    }
    chip_id = found.chip_id.encode()[:MAX_NAME_BYTES].decode(errors="ignore")
    if chip_id != found.chip_id:
        warn(f"a profile's chip id is shorter than the chip's, so the twin is called {chip_id!r}")
    keys = {each.name for each in dataclasses.fields(Profile)}
    stated = {key: value for key, value in vars(found.board).items() if key in keys}
    stated |= {"name": "twin", "chip_id": chip_id, "default_array": found.array}
    ours = {key: compacted(_held(key, values, *MAPS[key][1:])) for key, values in maps.items()}
    return Profile(**in_range(stated) | in_range(rounded(figures)), maps=ours)


def relative_spread(values: Floats) -> float:
    """Return the deviation of `values` over their mean."""
    return float(np.std(values, ddof=1) / np.mean(values)) if len(values) > 1 else 0.0


def _robust_spread(values: Floats) -> float:
    """Return the relative deviation that a normal with these quartiles has."""
    low, middle, high = np.quantile(values, (0.25, 0.5, 0.75), method="nearest")
    return float((high - low) / (1.349 * middle)) if math.isfinite(high) else 0.0


def rounded(figures: dict[str, Any]) -> dict[str, Any]:
    """Round a profile's figures to what a measurement can tell."""
    return {key: float(f"{value:.{DIGITS}g}") for key, value in figures.items()}


def compacted(values: Floats) -> Floats:
    """Round a map to what was measured, and make it one number if all its entries are alike."""
    rounded = np.array([float(f"{each:.{DIGITS}g}") for each in values.flat]).reshape(values.shape)
    distinct = np.unique(rounded)
    return np.array(distinct[0]) if len(distinct) == 1 else rounded


def in_range(figures: dict[str, Any]) -> dict[str, Any]:
    """Cut a profile's figures to what the emulator models, with a warning."""
    from sim_backend import Profile

    ranges = {each.name: each.metadata.get("range") for each in dataclasses.fields(Profile)}
    return {
        key: type(value)(_held(key, value, *limits)) if (limits := ranges[key]) else value
        for key, value in figures.items()
    }


def _held(key: str, values: Any, low: float, high: float) -> Any:
    if np.any((values < low) | (values > high)):
        warn(f"the emulator models {key} only from {low:g} to {high:g}, so the fit is cut to that")
    return np.clip(values, low, high)
