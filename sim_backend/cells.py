"""One array's fixed properties, drawn once from a profile and a seed, in fixed point.

Only +, -, x, / and rounding touch the floats here: unlike exp, they give the same bits on any CPU.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hwlink_base.checks import Floats
from hwlink_base.streams import Stream
from sim_backend.profile import MAPS, MAX_WEIGHT, Profile

WEIGHT_BITS = 22  # a weight of 1 is 2**22
COARSE_BITS = 12  # bounds, slopes, and weights as a read sees them
TO_COARSE = WEIGHT_BITS - COARSE_BITS
STEP_BITS = 14  # of a step's mantissa
PULSE_BITS = 8  # fraction bits of a noisy count of pulses
NOISE_BITS = 10  # further fraction bits, while noise is added
MAX_PULSES = 1 << (30 - STEP_BITS)  # keeps pulses x step within 32 bits
KEEP_BITS = 31
WIDTH_BITS = 4  # fraction bits of a pulse width
LEVEL_BITS = 16  # fraction bits of an ADC level
GAIN_BITS = 20
NOISE_SIGMA = math.sqrt(4 * (256**2 - 1) / 12)  # of a sum of four random bytes
TICKS_PER_LEAK_TIME = 4096
MIN_LEAK_FACTOR = 0.1  # a normal spread would give some cells a negative time constant


class Cells(NamedTuple):
    """What the model needs of an array. Maps are rows x columns; a stuck cell's bounds meet."""

    up_step: NDArray[np.int16]
    down_step: NDArray[np.int16]
    step_shift: int  # (step x pulses) >> step_shift is a weight
    upper: NDArray[np.int16]
    lower: NDArray[np.int16]
    up_slope: NDArray[np.int16]  # shrink / bound
    down_slope: NDArray[np.int16]
    pulse_noise: np.float32
    reset_level: NDArray[np.int16]
    reset_noise: int
    keep: NDArray[np.uint32]  # of its weight, in one tick
    tick_ns: int  # 0 if nothing leaks
    width_loss: int  # what the edges take from each input pulse
    row_gain: NDArray[np.int64]
    column_gain: NDArray[np.int64]
    row_offset: NDArray[np.int64]
    column_offset: NDArray[np.int64]
    read_noise: int
    max_adc_code: int


def draw_map(profile: Profile, seed: int, array: int, key: str) -> Floats:
    """Return one of an array's true maps (a key of `MAPS`), in plain units."""
    shape = profile.arrays[array % len(profile.arrays)]
    size = tuple(shape[axis] for axis in MAPS[key][0])
    return np.broadcast_to(_drawer(profile, seed, array)(key), size).copy()


def _drawer(profile: Profile, seed: int, array: int) -> Callable[[str], Floats]:
    """Return the function from a key to its map. A map of equal values is left as one number."""
    shape = profile.arrays[array % len(profile.arrays)]
    is_default = array == profile.default_array

    def spread(sigma: float, purpose: str, mean: float = 1.0) -> Floats:
        if not sigma:
            return np.array(mean)
        axes = MAPS[purpose][0] if purpose in MAPS else (0, 1)
        values = Stream(seed, purpose, array).normal(tuple(shape[axis] for axis in axes))
        values *= sigma
        values += mean
        return values

    @cache
    def gain_and_asymmetry() -> tuple[Floats, Floats]:
        return spread(profile.step_spread, "gain"), spread(profile.asymmetry, "asymmetry", 0.0)

    def step(combine: np.ufunc) -> Floats:
        steps = np.abs(combine(*gain_and_asymmetry())) / profile.steps_to_full_scale
        return np.asarray(np.minimum(steps, 1))

    def bound(key: str) -> Floats:
        return np.minimum(np.abs(spread(profile.bound_spread, key)), MAX_WEIGHT)

    def stuck_level(key: str) -> Floats:
        if not profile.stuck_fraction:
            return np.array(np.nan)
        chance, level = Stream(seed, key, array).uniform((2, *shape))
        return np.where(chance < profile.stuck_fraction, 2 * level - 1, np.nan)

    draws: dict[str, Callable[[str], Floats]] = {
        "up_step": lambda _: step(np.add),
        "down_step": lambda _: step(np.subtract),
        "upper_bound": bound,
        "lower_bound": lambda key: -bound(key),
        "step_shrink": lambda _: np.array(profile.step_shrink),
        "reset_level": lambda _: np.array(0.0),
        "leak_time_s": lambda key: (
            profile.leak_time_s * np.maximum(spread(profile.leak_spread, key), MIN_LEAK_FACTOR)
        ),
        "stuck_level": stuck_level,
        "row_offset_codes": lambda key: spread(profile.adc_offset_codes, key, 0.0),
        "column_offset_codes": lambda key: spread(profile.adc_offset_codes, key, 0.0),
        "row_gain": lambda key: np.clip(spread(profile.adc_gain_spread, key), 0, 2),
        "column_gain": lambda key: np.clip(spread(profile.adc_gain_spread, key), 0, 2),
    }

    def drawn(key: str) -> Floats:
        values = profile.maps[key] if is_default and key in profile.maps else draws[key](key)
        if key == "stuck_level" and is_default and (profile.dead_rows or profile.dead_columns):
            # No charge gets into or out of the cells of a dead line.
            values = np.broadcast_to(values, shape).copy()
            values[list(profile.dead_rows), :] = values[:, list(profile.dead_columns)] = 0
        return values

    return drawn


def draw_cells(profile: Profile, seed: int, array: int) -> Cells:
    """Return an array's properties in the model's fixed point. They are read-only."""
    rows, columns = shape = profile.arrays[array % len(profile.arrays)]
    drawn = _drawer(profile, seed, array)
    stuck_level = drawn("stuck_level")
    works = np.isnan(stuck_level)

    def unless_stuck(values: Floats, if_stuck: Floats | float) -> Floats:
        return values if works.all() else np.where(works, values, if_stuck)

    def short(values: Floats, unit: float = 2**COARSE_BITS) -> NDArray[np.int16]:
        scaled = np.asarray(values * unit)
        np.rint(np.minimum(scaled, 2**15 - 1, out=scaled), out=scaled)
        return np.broadcast_to(scaled.astype(np.int16), shape)

    up_step, down_step = (unless_stuck(drawn(key), 0) for key in ("up_step", "down_step"))
    # As many mantissa bits as the largest step leaves room for.
    exponent = math.frexp(max(up_step.max(), down_step.max()))[1]
    step_shift = min(max(-exponent, 0), 16)
    step_unit = 2.0 ** (WEIGHT_BITS - PULSE_BITS + step_shift)
    upper, lower, shrink = drawn("upper_bound"), drawn("lower_bound"), drawn("step_shrink")
    keep, tick_ns = _leak(unless_stuck(drawn("leak_time_s"), np.inf), profile.leak_time_s)

    info = profile.board_info(seed)
    codes_per_weight = info.max_adc_code / profile.adc_range
    full_sum = info.max_input_code << (WIDTH_BITS + COARSE_BITS)
    gain_unit = codes_per_weight / full_sum * 2.0 ** (LEVEL_BITS + GAIN_BITS)
    # Averaging two conversions leaves the stated noise.
    conversion_noise = math.sqrt(2) * profile.read_noise * codes_per_weight
    return Cells(
        up_step=short(up_step, step_unit),
        down_step=short(down_step, step_unit),
        step_shift=step_shift,
        upper=short(unless_stuck(upper, stuck_level)),
        lower=short(unless_stuck(lower, stuck_level)),
        up_slope=short(shrink / np.maximum(upper, 1e-9) if shrink.any() else shrink),
        down_slope=short(shrink / np.maximum(-lower, 1e-9) if shrink.any() else shrink),
        pulse_noise=np.float32(profile.pulse_spread * 2 ** (PULSE_BITS + NOISE_BITS) / NOISE_SIGMA),
        reset_level=short(drawn("reset_level")),
        reset_noise=round(profile.reset_noise * 2**WEIGHT_BITS / NOISE_SIGMA),
        keep=np.broadcast_to(keep, shape),
        tick_ns=tick_ns,
        width_loss=round(profile.pwm_loss_codes * 2**WIDTH_BITS),
        row_gain=_long(drawn("row_gain") * gain_unit, rows),
        column_gain=_long(drawn("column_gain") * gain_unit, columns),
        row_offset=_long(drawn("row_offset_codes") * 2**LEVEL_BITS, rows),
        column_offset=_long(drawn("column_offset_codes") * 2**LEVEL_BITS, columns),
        read_noise=round(conversion_noise * 2**LEVEL_BITS / NOISE_SIGMA),
        max_adc_code=info.max_adc_code,
    )


def _leak(leak_time_s: Floats, nominal_s: float) -> tuple[NDArray[np.uint32], int]:
    """Return what each cell keeps in one tick, and the tick."""
    # The second term keeps the series below accurate for a measured cell that leaks very fast.
    scale_s = min(nominal_s, 128 * float(leak_time_s.min()), 1e9)
    if np.isinf(leak_time_s).all():
        return np.full(leak_time_s.shape, 1 << KEEP_BITS, np.uint32), 0
    tick_ns = max(1, round(scale_s * 1e9 / TICKS_PER_LEAK_TIME))
    x = tick_ns * 1e-9 / leak_time_s
    keep = 1 - x * (1 - x / 2 * (1 - x / 3))
    return np.rint(keep * 2.0**KEEP_BITS).astype(np.uint32), tick_ns


def _long(values: Floats, lines: int) -> NDArray[np.int64]:
    return np.broadcast_to(np.rint(values).astype(np.int64), lines)
