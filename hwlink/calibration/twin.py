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
from hwlink_base.norms import rms

if TYPE_CHECKING:
    from sim_backend import Profile

PROFILE_DIGITS = 4
EXACT_BURSTS_SHRINK = 0.25  # with less, a burst moves a cell much as its single pulses would
SOFT_BOUND_SHRINK = 0.7
_STATED_KEYS = ("steps_to_full_scale", "step_shrink", "leak_time_s", "read_noise")


def fit_twin(calibration: Calibration | PathLike) -> Profile:
    """Return a profile whose default array has the measured cells and ADCs, whatever the seed.

    Its board states what the chip's did, id included, so the chip's calibration applies to it.
    The other arrays, which were not measured, are drawn with the measured statistics.
    `calibration` may be a file's path; a damaged file raises CalibrationError. It warns of what
    the emulator cannot hold.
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
        "asymmetry": rms(up - down) / np.mean(up + down),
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
    if found.effects_measured:
        figures |= _effects(found)
        stated |= {f"stated_{key}": stated[key] for key in _STATED_KEYS}
        stated["exact_bursts"] = bool(figures["step_shrink"] > EXACT_BURSTS_SHRINK)
        del maps["step_shrink"]
        maps |= _effect_maps(found)
    ours = {key: compacted(_held(key, values, *MAPS[key][1:])) for key, values in maps.items()}
    return Profile(**in_range(stated) | in_range(rounded(figures)), maps=ours)


def _effects(found: Calibration) -> dict[str, float]:
    """Return the profile's keys for the effects, and the true values of what the board states."""
    works, (lower, upper), lean = found.usable, found.bounds(), found.common_asymmetry
    up, down = found.up_step.values[works] * (1 - lean), found.down_step.values[works] * (1 + lean)
    same_names = ("write_noise", "disturb_drift", "disturb_signed", "adc_drift_codes")
    means = ("step_shrink", "up_shrink", "down_shrink", "reset_level", "leak_level")
    figures = {key: float(getattr(found, key).values) for key in same_names}
    figures |= {key: float(np.mean(getattr(found, key).values[works])) for key in means}
    compression = np.concatenate([found.row_compression.values, found.column_compression.values])
    figures |= {
        "steps_to_full_scale": 1 / found.mean_step,
        "common_asymmetry": lean,
        "asymmetry": rms(up - down) / max(float(np.mean(up + down)), 1e-12),
        "upper_bound": float(upper[works].mean()),
        "lower_bound": float(lower[works].mean()),
        "bound_spread": (relative_spread(upper[works]) + relative_spread(-lower[works])) / 2,
        "reset_level_scatter": float(np.std(found.reset_level.values[works])),
        "leak_time_s": float(np.median(found.leak_time_s.values[works])),
        "adc_compression": float(compression.mean()),
    }
    if loss := float(found.wire_loss.values):  # only the product of these two was measured
        figures |= {"wire_ohms": 1.0, "cell_microsiemens": 1e6 * loss}
    if figures["adc_drift_codes"]:
        figures["adc_drift_time_s"] = min(float(found.adc_drift_time_s.values), 1e6)
    if found.program_gap_s.passed or found.program_gap_s.values:
        figures["program_gap_s"] = float(found.program_gap_s.values)
    if byte_time_s := float(found.byte_time_s.values):
        figures["link_bytes_per_s"] = 1 / byte_time_s
    is_cut_short = found.adc_limit_codes.values < found.board.max_adc_code
    if found.adc_curve_shape.values[1:].any() or (is_cut_short and not compression.any()):
        warn("the emulator's ADC has another curve than this chip's, so the twin's is only alike")
    return figures


def _effect_maps(found: Calibration) -> dict[str, Floats]:
    maps = {key: getattr(found, key).values for key in ("up_shrink", "down_shrink", "leak_level")}
    for key in ("row_compression", "column_compression"):
        maps[key] = np.maximum(getattr(found, key).values, 0)
    # The pulses' noise keeps a cell short of a soft bound, in the twin as it did in the chip.
    for key, bound, step, shrink in zip(
        ("lower_bound", "upper_bound"),
        found.bounds(),
        (found.down_step.values, found.up_step.values),
        (found.down_shrink.values, found.up_shrink.values),
        strict=True,
    ):
        short = 0.75 * float(found.pulse_spread.values) * np.sqrt(step * np.abs(bound) / 2)
        maps[key] = bound + np.sign(bound) * short * (shrink > SOFT_BOUND_SHRINK)
    return maps


def relative_spread(values: Floats) -> float:
    """Return the deviation of `values` over their mean."""
    return float(np.std(values, ddof=1) / np.mean(values)) if len(values) > 1 else 0.0


def _robust_spread(values: Floats) -> float:
    """Return the relative deviation that a normal with these quartiles has."""
    low, middle, high = np.quantile(values, (0.25, 0.5, 0.75), method="nearest")
    return float((high - low) / (1.349 * middle)) if math.isfinite(high) else 0.0


def rounded(figures: dict[str, Any]) -> dict[str, Any]:
    """Round a profile's figures to what a measurement can tell."""
    return {key: float(f"{value:.{PROFILE_DIGITS}g}") for key, value in figures.items()}


def compacted(values: Floats) -> Floats:
    """Round a map to what was measured, and make it one number if all its entries are alike."""
    rounded = np.array([float(f"{each:.{PROFILE_DIGITS}g}") for each in values.flat]).reshape(
        values.shape
    )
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
