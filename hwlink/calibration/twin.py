"""Emulator profiles fitted to measurements: a whole calibration, or pulse-response curves."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hwlink.calibration.record import Calibration
from hwlink.calibration.trace import CellFit, fit_cells
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError, warn

if TYPE_CHECKING:
    from sim_backend import Profile

DIGITS = 4
MIN_CELLS_FOR_SPREAD = 3
MAX_PULSE_SPREAD_ERROR = 0.08
MIN_COMMON_ASYMMETRY = 0.02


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
        "step_spread": _spread(up + down),
        "asymmetry": math.sqrt(np.mean((up - down) ** 2)) / np.mean(up + down),
        "pulse_spread": float(found.pulse_spread.values),
        "bound_spread": _spread(np.concatenate([upper[works], -lower[works]])),
        "reset_noise": float(found.reset_noise.values),
        "leak_spread": _robust_spread(leak_s),
        "stuck_fraction": float(found.stuck[on_live_lines].mean()),
        "pwm_loss_codes": found.pwm_loss_codes,
        "read_noise": found.read_noise,
        "adc_offset_codes": math.sqrt(np.mean(of_lines("offset_codes") ** 2)),
        "adc_gain_spread": _spread(of_lines("gain")),
    }
    chip_id = found.chip_id.encode()[:MAX_NAME_BYTES].decode(errors="ignore")
    if chip_id != found.chip_id:
        warn(f"a profile's chip id is shorter than the chip's, so the twin is called {chip_id!r}")
    keys = {each.name for each in dataclasses.fields(Profile)}
    stated = {key: value for key, value in vars(found.board).items() if key in keys}
    stated |= {"name": "twin", "chip_id": chip_id, "default_array": found.array}
    ours = {key: _compact(_held(key, values, *MAPS[key][1:])) for key, values in maps.items()}
    return Profile(**_in_range(stated) | _in_range(_rounded(figures)), maps=ours)


def fit_pulse_response(
    pulses: ArrayLike,
    readings: ArrayLike,
    *,
    cells: Sequence[Any] | None = None,
    base: Profile | PathLike = "capacitor",
) -> Profile:
    """Return `base` with the steps, shrinkage and noise of measured pulse-response curves.

    `pulses` is the signed count given before each reading. `readings` has one column for each cell;
    or it is one column, and `cells` names the cell of each row. Readings may be in any unit: the
    cells' mean range becomes -1 to 1. Spreads between cells need three cells or more, and pulse
    noise needs readings fine enough to show it; otherwise these stay as in `base`.
    """
    counts, values = real_array(pulses, "pulses", (1,)), real_array(readings, "readings", (1, 2))
    names = np.zeros(len(values), str) if cells is None else np.asarray(cells, str)
    if not len(counts) == len(values) or names.shape != counts.shape:
        raise InputError("pulses, readings and cells must have one entry for each reading")
    columns = values.reshape(len(values), -1).T
    traces = {
        f"cell {name or number}{f', column {number}' if name and len(columns) > 1 else ''}": (
            counts[names == name],
            column[names == name],
        )
        for name in dict.fromkeys(names.tolist())
        for number, column in enumerate(columns, 1)
    }
    return profile_of(list(fit_cells(traces).values()), base)


def profile_of(fits: list[CellFit], base: Profile | PathLike) -> Profile:
    """Return `base` with the statistics of these cells."""
    from sim_backend import Profile, load_profile

    profile = base if isinstance(base, Profile) else load_profile(base)
    _tell_of_doubts(fits)
    half = np.array([each.half_range for each in fits])
    up, down = np.array([(each.up_step, each.down_step) for each in fits]).T / half.mean()
    step = float(np.mean(up + down)) / 2
    lean = (up - down) / (2 * step)
    figures = {
        "steps_to_full_scale": 1 / step,
        "step_shrink": max(float(np.mean([each.shrink for each in fits])), 0),
    }
    spread = pulse_spread(fits)
    figures["pulse_spread"] = profile.pulse_spread if spread is None else spread
    # Pulse noise alone makes fitted steps differ by this much.
    doubt = figures["pulse_spread"] ** 2 * np.mean([1 / each.free_pulses for each in fits])
    if len(fits) >= MIN_CELLS_FOR_SPREAD:
        figures["step_spread"] = math.sqrt(max(_spread(up + down) ** 2 - doubt, 0))
        figures["asymmetry"] = math.sqrt(max(np.var(lean, ddof=1) - doubt, 0))
        figures["bound_spread"] = math.sqrt(2) * _spread(half)  # a range holds two bounds
    replaced = ("up_step", "down_step", "step_shrink")
    maps = {key: values for key, values in profile.maps.items() if key not in replaced}
    profile = profile.replace(name="fitted", maps=maps, **_in_range(_rounded(figures)))
    error = math.sqrt((np.var(lean, ddof=1) if len(fits) > 2 else doubt) / len(fits))
    if abs(lean.mean()) > max(MIN_COMMON_ASYMMETRY, 3 * error):
        profile = _leaning(profile, float(lean.mean()))
    return profile


def pulse_spread(fits: list[CellFit]) -> float | None:
    """Return the pulse-to-pulse noise, unless the readings' own noise hides it."""
    walk, errors, unit_walk = np.array([each.walk for each in fits]).T
    if not unit_walk.any():
        return None
    square, error = max(walk.sum(), 0) / unit_walk.sum(), math.hypot(*errors) / unit_walk.sum()
    spread = math.sqrt(square)
    allowed = MAX_PULSE_SPREAD_ERROR * max(spread / 0.5, 1)
    return spread if math.sqrt(square + error) - spread < allowed else None


def _leaning(profile: Profile, lean: float) -> Profile:
    """Make all up steps larger than the down steps. Only maps can say that; `asymmetry` cannot."""
    from sim_backend.cells import draw_map

    maps = {
        key: _compact(np.minimum(draw_map(profile, 0, profile.default_array, key) * factor, 1))
        for key, factor in (("up_step", 1 + lean), ("down_step", max(1 - lean, 0)))
    }
    return profile.replace(maps={**profile.maps, **maps})


def _tell_of_doubts(fits: list[CellFit]) -> None:
    if not all(each.pulses.min() < 0 < each.pulses.max() for each in fits):
        warn("some cells were pulsed one way only, so their two steps are taken as equal")
    if any(each.is_reversed for each in fits):
        warn("some readings fall under positive pulses, so their sign was turned round")
    if sum(each.saturates for each in fits) < len(fits) / 2:
        warn(
            "the curves do not level off at both ends, so the sweep's own range is taken as the "
            "cells'; measure with more pulses each way to find the bounds"
        )


def _spread(values: Floats) -> float:
    return float(np.std(values, ddof=1) / np.mean(values)) if len(values) > 1 else 0.0


def _robust_spread(values: Floats) -> float:
    """Return the relative deviation that a normal with these quartiles has."""
    low, middle, high = np.quantile(values, (0.25, 0.5, 0.75), method="nearest")
    return float((high - low) / (1.349 * middle)) if math.isfinite(high) else 0.0


def _rounded(figures: dict[str, Any]) -> dict[str, Any]:
    return {key: float(f"{value:.{DIGITS}g}") for key, value in figures.items()}


def _compact(values: Floats) -> Floats:
    """Round a map to what was measured, and make it one number if all its entries are alike."""
    rounded = np.array([float(f"{each:.{DIGITS}g}") for each in values.flat]).reshape(values.shape)
    distinct = np.unique(rounded)
    return np.array(distinct[0]) if len(distinct) == 1 else rounded


def _in_range(figures: dict[str, Any]) -> dict[str, Any]:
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
