"""From the cells' weights to those that a product sees: write noise, zeros and wires."""

import numpy as np

from sim_backend.cells import MAX_COARSE, TO_COARSE
from sim_backend.kernels.effects import Effects, ReadState
from sim_backend.kernels.lanes import transpose
from sim_backend.kernels.simd import (
    LANES,
    TracedArray,
    Value,
    Variable,
    branch,
    maximum,
    span,
    traced,
    where,
)


@traced
def fill_seen(weights: TracedArray, effects: Effects | None, reading: ReadState | None) -> None:
    """Fill `reading.seen`, if there is one."""
    if effects and reading:
        _fill_apparent(reading.seen, weights, effects)
        with branch(effects.wire_loss > 0):
            _pass_wires(reading, effects)


def _fill_apparent(seen: TracedArray, weights: TracedArray, effects: Effects) -> None:
    """Do `reference.apparent`."""
    top = MAX_COARSE << TO_COARSE
    for row in span(0, weights.shape[0]):
        for column in span(0, weights.shape[1], LANES):
            draw, size, zero = (
                each.vector(row, column).to(np.int32)
                for each in (effects.write_draws, effects.write_noise, effects.zero_level)
            )
            noisy = weights.vector(row, column) + draw * size
            seen[row, column] = (noisy - (zero << TO_COARSE)).clip(-top, top)


def _pass_wires(reading: ReadState, effects: Effects) -> None:
    """Do `reference.through_wires` in place, but for its last rounding."""
    seen, drops = reading.seen, reading.drops
    _transpose(reading.turned, seen)
    _column_drops(reading.turned_drops, reading.turned, effects.wire_shift)
    _transpose(drops, reading.turned_drops)
    _column_drops(drops, seen, effects.wire_shift, adds=True)
    for row in span(0, seen.shape[0]):
        for column in span(0, seen.shape[1], LANES):
            weight = seen.vector(row, column).rounded(TO_COARSE) << TO_COARSE
            loss = drops.vector(row, column).to(np.float32) * effects.wire_loss
            seen[row, column] = weight.to(np.float32) / (loss + 1)


def _transpose(target: TracedArray, source: TracedArray) -> None:
    for top in span(0, source.shape[0], LANES):
        for left in span(0, source.shape[1], LANES):
            square = transpose([source.vector(top + n, left) for n in range(LANES)])
            for n, line in enumerate(square):
                target[left + n, top] = line


def _column_drops(
    drops: TracedArray, weights: TracedArray, shift: Value, *, adds: bool = False
) -> None:
    """Sum the currents in the segments between each cell and its column's first row."""
    for left in span(0, weights.shape[1], LANES):

        def conductances(row: Value, left: Value = left) -> tuple[Value, Value]:
            weight = weights.vector(row, left).rounded(TO_COARSE)
            return maximum(weight, 0), maximum(-weight, 0)

        zero = shift.to(np.int32).constant(0).spread()
        currents, sums = ([Variable(zero), Variable(zero)] for _ in range(2))
        for row in span(0, weights.shape[0]):
            for current, conductance in zip(currents, conductances(row), strict=True):
                current.value += conductance
        for row in span(0, weights.shape[0]):
            pair = conductances(row)
            for current, total, conductance in zip(currents, sums, pair, strict=True):
                total.value += current.value >> shift
                current.value -= conductance
            drop = where(pair[0] > 0, sums[0].value, sums[1].value)
            drops[row, left] = drop + drops.vector(row, left) if adds else drop
