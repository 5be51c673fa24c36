"""An emulator profile from measured pulse responses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hwlink.calibration.pulse_response.fit import CellFit, fit_cells
from hwlink.calibration.twin import compacted, in_range, relative_spread, rounded
from hwlink_base.atomic import PathLike
from hwlink_base.checks import real_array
from hwlink_base.errors import InputError, warn

if TYPE_CHECKING:
    from sim_backend import Profile

MIN_CELLS_FOR_SPREAD = 3
MAX_PULSE_SPREAD_ERROR = 0.08
MIN_COMMON_ASYMMETRY = 0.02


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
        figures["step_spread"] = math.sqrt(max(relative_spread(up + down) ** 2 - doubt, 0))
        figures["asymmetry"] = math.sqrt(max(np.var(lean, ddof=1) - doubt, 0))
        figures["bound_spread"] = math.sqrt(2) * relative_spread(half)  # a range holds two bounds
    replaced = ("up_step", "down_step", "step_shrink")
    maps = {key: values for key, values in profile.maps.items() if key not in replaced}
    profile = profile.replace(name="fitted", maps=maps, **in_range(rounded(figures)))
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
        key: compacted(np.minimum(draw_map(profile, 0, profile.default_array, key) * factor, 1))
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
