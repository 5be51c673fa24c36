"""One array's fixed properties, drawn once from a profile and a seed, in fixed point.

Only +, -, x, / and rounding touch the floats here: unlike exp, they give the same bits on any CPU.
"""

import math
from collections.abc import Callable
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
    is_default = array == profile.default_array

    def spread(sigma: float, purpose: str = key) -> Floats:
        return sigma * Stream(seed, purpose, array).normal(size) if sigma else np.zeros(size)

    def step(direction: int) -> Floats:
        gain = 1 + spread(profile.step_spread, "gain")
        gain += direction * spread(profile.asymmetry, "asymmetry")
        return np.minimum(np.abs(gain) / profile.steps_to_full_scale, 1)

    def bound() -> Floats:
        return np.minimum(np.abs(1 + spread(profile.bound_spread)), MAX_WEIGHT)

    def stuck_level() -> Floats:
        if not profile.stuck_fraction:
            return np.full(size, np.nan)
        chance, level = Stream(seed, key, array).uniform((2, *size))
        return np.where(chance < profile.stuck_fraction, 2 * level - 1, np.nan)

    draws: dict[str, Callable[[], Floats]] = {
        "up_step": lambda: step(+1),
        "down_step": lambda: step(-1),
        "upper_bound": bound,
        "lower_bound": lambda: -bound(),
        "step_shrink": lambda: np.full(size, profile.step_shrink),
        "reset_level": lambda: np.zeros(size),
        "leak_time_s": lambda: (
            profile.leak_time_s * np.maximum(1 + spread(profile.leak_spread), MIN_LEAK_FACTOR)
        ),
        "stuck_level": stuck_level,
        "row_offset_codes": lambda: spread(profile.adc_offset_codes),
        "column_offset_codes": lambda: spread(profile.adc_offset_codes),
        "row_gain": lambda: np.clip(1 + spread(profile.adc_gain_spread), 0, 2),
        "column_gain": lambda: np.clip(1 + spread(profile.adc_gain_spread), 0, 2),
    }
    measured = profile.maps.get(key) if is_default else None
    values = draws[key]() if measured is None else np.broadcast_to(measured, size).copy()
    if key == "stuck_level" and is_default:
        # No charge gets into or out of the cells of a dead line.
        values[list(profile.dead_rows), :] = values[:, list(profile.dead_columns)] = 0
    return values


def draw_cells(profile: Profile, seed: int, array: int) -> Cells:
    """Return an array's properties in the model's fixed point."""

    def drawn(key: str) -> Floats:
        return draw_map(profile, seed, array, key)

    stuck_level = drawn("stuck_level")
    works = np.isnan(stuck_level)
    up_step, down_step = drawn("up_step") * works, drawn("down_step") * works
    # As many mantissa bits as the largest step leaves room for.
    exponent = math.frexp(max(up_step.max(), down_step.max()))[1]
    step_shift = min(max(-exponent, 0), 16)
    step_unit = 2.0 ** (WEIGHT_BITS - PULSE_BITS + step_shift)
    upper, lower, shrink = drawn("upper_bound"), drawn("lower_bound"), drawn("step_shrink")
    keep, tick_ns = _leak(np.where(works, drawn("leak_time_s"), np.inf), profile.leak_time_s)

    info = profile.board_info(seed)
    codes_per_weight = info.max_adc_code / profile.adc_range
    full_sum = info.max_input_code << (WIDTH_BITS + COARSE_BITS)
    gain_unit = codes_per_weight / full_sum * 2.0 ** (LEVEL_BITS + GAIN_BITS)
    # Averaging two conversions leaves the stated noise.
    conversion_noise = math.sqrt(2) * profile.read_noise * codes_per_weight
    return Cells(
        up_step=_short(up_step * step_unit),
        down_step=_short(down_step * step_unit),
        step_shift=step_shift,
        upper=_coarse(np.where(works, upper, stuck_level)),
        lower=_coarse(np.where(works, lower, stuck_level)),
        up_slope=_coarse(shrink / np.maximum(upper, 1e-9)),
        down_slope=_coarse(shrink / np.maximum(-lower, 1e-9)),
        pulse_noise=np.float32(profile.pulse_spread * 2 ** (PULSE_BITS + NOISE_BITS) / NOISE_SIGMA),
        reset_level=_coarse(drawn("reset_level")),
        reset_noise=round(profile.reset_noise * 2**WEIGHT_BITS / NOISE_SIGMA),
        keep=keep,
        tick_ns=tick_ns,
        width_loss=round(profile.pwm_loss_codes * 2**WIDTH_BITS),
        row_gain=_long(drawn("row_gain") * gain_unit),
        column_gain=_long(drawn("column_gain") * gain_unit),
        row_offset=_long(drawn("row_offset_codes") * 2**LEVEL_BITS),
        column_offset=_long(drawn("column_offset_codes") * 2**LEVEL_BITS),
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


def _short(values: Floats) -> NDArray[np.int16]:
    return np.asarray(np.rint(np.minimum(values, 2**15 - 1)), np.int16)


def _coarse(values: Floats) -> NDArray[np.int16]:
    return _short(values * 2**COARSE_BITS)


def _long(values: Floats) -> NDArray[np.int64]:
    return np.asarray(np.rint(values), np.int64)
