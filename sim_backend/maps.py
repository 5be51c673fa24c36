"""Each cell's and each line's true properties, drawn from a profile and a seed, in plain units.

Only +, -, x, / and rounding touch the floats here: unlike exp, they give the same bits on any CPU.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from hwlink_base.checks import Floats
from hwlink_base.streams import Stream
from sim_backend.profile import MAPS, MAX_WEIGHT, Profile

MIN_LEAK_FACTOR = 0.1  # a normal spread would give some cells a negative time constant
_SQUARINGS = 12


def draw_map(profile: Profile, seed: int, array: int, key: str) -> Floats:
    """Return one of an array's true maps (a key of `MAPS`), in plain units."""
    shape = profile.arrays[array % len(profile.arrays)]
    size = tuple(shape[axis] for axis in MAPS[key][0])
    return np.broadcast_to(map_drawer(profile, seed, array)(key), size).copy()


def map_drawer(profile: Profile, seed: int, array: int) -> Callable[[str], Floats]:
    """Return the function from a key to its map. A map of equal values is left as one number."""
    shape = profile.arrays[array % len(profile.arrays)]
    is_default = array == profile.default_array
    measured = dict(profile.maps) if is_default else {}
    if "step_shrink" in measured:
        measured = (
            dict.fromkeys(("up_shrink", "down_shrink"), measured.pop("step_shrink")) | measured
        )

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
        gain = spread(profile.step_spread, "gain")
        asymmetry = spread(profile.asymmetry, "asymmetry", 0.0)
        return _exp(gain - 1) if profile.log_normal_steps else gain, asymmetry

    def step(combine: np.ufunc) -> Floats:
        steps = np.abs(combine(*gain_and_asymmetry())) / profile.steps_to_full_scale
        steps *= combine(1, profile.common_asymmetry)
        return np.asarray(np.minimum(steps, 1))

    def bound(key: str, mean: float, own_spread: float | None) -> Floats:
        sizes = np.abs(spread(profile.bound_spread if own_spread is None else own_spread, key))
        sizes *= mean
        return np.asarray(np.clip(sizes, -MAX_WEIGHT, MAX_WEIGHT))

    def shrink(key: str, mean: float) -> Floats:
        return np.asarray(np.clip(spread(profile.shrink_scatter, key, mean), -1, 1))

    def compression(key: str) -> Floats:
        factors = spread(profile.adc_compression_spread, key)
        return np.asarray(np.clip(profile.adc_compression * factors, 0, 2))

    def stuck_level(key: str) -> Floats:
        if not profile.stuck_fraction:
            return np.array(np.nan)
        chance, level = Stream(seed, key, array).uniform((2, *shape))
        return np.where(chance < profile.stuck_fraction, 2 * level - 1, np.nan)

    draws: dict[str, Callable[[str], Floats]] = {
        "up_step": lambda _: step(np.add),
        "down_step": lambda _: step(np.subtract),
        "upper_bound": lambda key: bound(key, profile.upper_bound, profile.upper_bound_spread),
        "lower_bound": lambda key: bound(key, profile.lower_bound, profile.lower_bound_spread),
        "step_shrink": lambda _: (drawn("up_shrink") + drawn("down_shrink")) / 2,
        "up_shrink": lambda key: shrink(key, profile.shrinks()[0]),
        "down_shrink": lambda key: shrink(key, profile.shrinks()[1]),
        "reset_level": lambda key: spread(profile.reset_level_scatter, key, profile.reset_level),
        "leak_time_s": lambda key: (
            profile.leak_time_s * np.maximum(spread(profile.leak_spread, key), MIN_LEAK_FACTOR)
        ),
        "leak_level": lambda _: np.array(profile.leak_level),
        "stuck_level": stuck_level,
        "row_offset_codes": lambda key: spread(profile.adc_offset_codes, key, 0.0),
        "column_offset_codes": lambda key: spread(profile.adc_offset_codes, key, 0.0),
        "row_gain": lambda key: np.clip(spread(profile.adc_gain_spread, key), 0, 2),
        "column_gain": lambda key: np.clip(spread(profile.adc_gain_spread, key), 0, 2),
        "row_compression": compression,
        "column_compression": compression,
        # No profile can give this one.
        "zero_error": lambda key: spread(profile.symmetry_point_error or 0, key, 0.0),
    }

    def drawn(key: str) -> Floats:
        values = measured[key] if key in measured else draws[key](key)
        if key == "stuck_level" and is_default and (profile.dead_rows or profile.dead_columns):
            # No charge gets into or out of the cells of a dead line.
            values = np.broadcast_to(values, shape).copy()
            values[list(profile.dead_rows), :] = values[:, list(profile.dead_columns)] = 0
        return values

    return drawn


def _exp(x: Floats) -> Floats:
    """Return exp(x), to a millionth for a few units of x."""
    small = x / 2**_SQUARINGS
    power: Floats = 1 + small * (1 + small / 2 * (1 + small / 3))
    for _ in range(_SQUARINGS):
        power = power * power
    return power
