"""What bends a read, and how to undo it: the ADC's curve, and the resistance of the wires."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink_base.checks import Floats

CURVE_TERMS = 4
_MIN_SHARE = 0.2  # of its input that an ADC is believed to show
_WIRE_PASSES = 30


def powers(sizes: Floats) -> Floats:
    """Return the terms of an ADC's curve along a new last axis: u, u^2, u^3 and u^4."""
    return sizes[..., None] ** np.arange(1, CURVE_TERMS + 1)


@dataclass(frozen=True, eq=False)
class AdcCurve:
    """A code c, less its offset, stands for c / (1 - compression x h(|c| / max_code)).

    `shape` holds the coefficients of the polynomial h, and each line has its own `compression`.
    """

    compression: Floats
    shape: Floats
    limit_codes: float  # the curve is known up to here
    max_code: int

    @staticmethod
    def straight(lines: int, max_code: int) -> "AdcCurve":
        """Return the curve of linear ADCs."""
        return AdcCurve(np.zeros(lines), np.zeros(CURVE_TERMS), max_code, max_code)

    def flattens(self, codes: Floats) -> NDArray[np.bool_]:
        """Say which codes, less their offsets, lie where the curve is too flat to be undone."""
        return (np.abs(codes) >= self.limit_codes) & (self.limit_codes < self.max_code)

    def linear(self, codes: ArrayLike) -> Floats:
        """Return what a linear ADC would have given. The last axis runs over the first lines."""
        seen = np.asarray(codes, np.float64)
        if not self.compression.any():
            return seen
        sizes = np.minimum(np.abs(seen), self.limit_codes) / self.max_code
        bend = np.polyval([*self.shape[::-1], 0], sizes) * self.compression[: seen.shape[-1]]
        straight: Floats = seen / np.maximum(1 - bend, _MIN_SHARE)
        return straight

    def noise_growth(self, codes: Floats) -> Floats:
        """Return, for each line, the mean factor by which `linear` raises these codes' variance."""
        growth: Floats = np.mean((self.linear(codes + 0.5) - self.linear(codes - 0.5)) ** 2, axis=0)
        return growth


def wire_load(weights: Floats) -> Floats:
    """Return the current that shares each cell's two wires, summed over the wires' segments.

    The wires start at cell (0, 0), and cells of opposite sign are taken to have separate wires.
    """

    def along(cells: Floats, axis: int) -> Floats:
        beyond = np.flip(np.cumsum(np.flip(cells, axis), axis), axis)
        return np.cumsum(beyond, axis)

    up, down = np.maximum(weights, 0), np.maximum(-weights, 0)
    return np.where(weights > 0, along(up, 0) + along(up, 1), along(down, 0) + along(down, 1))


def wire_factor(seen: Floats, wire_loss: float) -> Floats | float:
    """Return what turns a whole array's weights, as read through its wires, into their own."""
    factor: Floats | float = 1.0
    if not wire_loss:
        return factor
    for _ in range(_WIRE_PASSES):
        last, factor = factor, np.minimum(1 + wire_loss * wire_load(seen * factor), 1 / _MIN_SHARE)
        if np.max(np.abs(factor - last)) < 1e-4:
            break
    return factor
