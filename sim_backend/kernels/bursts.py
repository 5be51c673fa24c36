"""How far a burst of coincidences moves a cell."""

from typing import NamedTuple

import numpy as np

from sim_backend.cells import (
    BURST_BITS,
    COARSE_BITS,
    MAX_BURST,
    MAX_MEAN,
    MAX_PULSES,
    MAX_SIGMA,
    MIN_ROOM,
    NOISE_BITS,
    PULL_BITS,
    PULSE_BITS,
    TO_COARSE,
)
from sim_backend.kernels.effects import Effects
from sim_backend.kernels.lanes import LOW_HALF, multiply_high, multiply_pairs, tabulated
from sim_backend.kernels.simd import Value, Variable, branch, maximum, minimum, where
from sim_backend.kernels.trains import COUNT_BITS

assert COUNT_BITS == PULSE_BITS + NOISE_BITS - COARSE_BITS  # so counts x room is a noisy count


class Burst(NamedTuple):
    """What one update does to a vector of cells. Steps and slopes are those of its direction."""

    weight: Value
    step: Value
    slope: Value
    counts: Value  # coincidences, times 2**COUNT_BITS
    xi: Value
    step_shift: Value
    pulse_noise: Value


def move(burst: Burst, effects: Effects | None) -> Value:
    """Return how far the cells move."""
    if not effects:
        return _basic_move(burst)
    moved = Variable(burst.weight)
    with branch(effects.has_basic_steps):
        moved.value = _basic_move(burst)
    with branch(effects.has_basic_steps ^ 1):
        moved.value = _any_move(burst, effects)
    return moved.value


def basic_step(step: Value) -> Value:
    """Return a step in the form that cells with `has_basic_steps` need."""
    return step & LOW_HALF


def basic_slope(slope: Value) -> Value:
    """Return a slope in the form that cells with `has_basic_steps` need."""
    return (slope << (16 - COARSE_BITS)) & LOW_HALF


def _basic_move(burst: Burst) -> Value:
    """Return the move of cells with `has_basic_steps`, whose factors all fit 16 bits.

    In each product, one factor's high half is zero, so the other's does not matter.
    """
    weight, step, slope, counts, xi, step_shift, pulse_noise = burst
    room = (1 << COARSE_BITS) - multiply_high(weight >> TO_COARSE, slope, signed=True)
    sigma = tabulated(lambda each: _sigma(each, pulse_noise), counts, COUNT_BITS)
    count = (multiply_pairs(counts, room) + multiply_pairs(sigma, xi)).rounded(NOISE_BITS)
    return _rounded(multiply_pairs(count, step), step_shift)


def _any_move(burst: Burst, effects: Effects) -> Value:
    """Return the move of any cells. A profile's limits keep every number within 32 bits."""
    weight, step, slope, counts, xi, step_shift, pulse_noise = burst
    room = maximum((1 << COARSE_BITS) - ((weight >> TO_COARSE) * slope >> COARSE_BITS), MIN_ROOM)
    is_linear, noisy = (effects.exact_bursts | effects.multiplied_noise) ^ 1, Variable(counts)
    with branch(is_linear):
        noisy.value = counts * room + _sigma(counts, pulse_noise) * xi
    with branch(is_linear ^ 1):
        n, pull = counts >> COUNT_BITS, step * slope
        mean, sigma = _series(n, room, pull, step_shift, pulse_noise, effects)
        noisy.value = (mean << COUNT_BITS) + sigma * xi
    count = noisy.value.rounded(NOISE_BITS).clip(-MAX_PULSES, MAX_PULSES)
    return _rounded(count * step, step_shift)


def _sigma(counts: Value, pulse_noise: Value) -> Value:
    per_root = pulse_noise * 2.0 ** -(COUNT_BITS // 2)
    return (counts.to(np.float32).call("sqrt") * per_root).to(np.int32)


def _rounded(values: Value, bits: Value) -> Value:
    return (values + (bits.constant(1) << bits >> 1)) >> bits


def _series(
    n: Value, room: Value, pull: Value, step_shift: Value, pulse_noise: Value, effects: Effects
) -> tuple[Value, Value]:
    """Do `reference._burst`."""
    count, room = n.to(np.float32), room.to(np.float32)
    total, last, variance = Variable(count), Variable(count.constant(1).spread()), Variable(count)
    with branch(effects.exact_bursts):
        unit = count.constant(1) / (step_shift.constant(1 << PULL_BITS) << step_shift)
        a = (pull.to(np.float32) * unit).clip(-1, 1)
        earlier, series = maximum(n - 1, 0), count.constant(0).spread()
        for bit in reversed(range(BURST_BITS)):
            series = series * (2 - a * series)
            series = where((earlier & (1 << bit)) > 0, series + (1 - a * series), series)
        series = minimum(series, MAX_BURST)
        last.value = 1 - a * series
        total.value = where(n < 1, 0, series + last.value)
        variance.value = total.value * (2 - a * total.value) / (2 - a)
    with branch(effects.multiplied_noise):
        last_room = last.value * room * 2.0**-COARSE_BITS
        variance.value = count * last_room * last_room
    sigma = minimum(variance.value.call("sqrt") * pulse_noise, MAX_SIGMA)
    return minimum(total.value * room, MAX_MEAN).to(np.int32), sigma.to(np.int32)
