"""Outer-product updates of the matrix that an array holds."""

import numpy as np

from firmware_protocol.packing import piece_size
from firmware_protocol.program import Update
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS, TINY, PulseSettings, code_pairs
from hwlink.crossbar.model import MIN_GAIN, ArrayModel, Pair, evened
from hwlink_base.checks import Floats
from hwlink_base.errors import ClippingWarning, InputError, warn
from hwlink_base.norms import peaks
from hwlink_base.streams import Stream

MAX_PAIR_WEIGHT = 100  # beyond this the units are surely wrong, and the pulses would never end
MIN_ASYMMETRY = 0.02  # of whole lines; below this, splitting updates by sign is not worth the time


class Updater:
    """Adds outer products to an array, made up for what a calibration knows of its lines."""

    def __init__(self, array: Array) -> None:
        self._array = array
        self._drives: dict[Pair[int], tuple[Floats, Floats, Floats]] = {}

    def add(self, u: Floats, v: Floats, settings: PulseSettings, stream: Stream) -> None:
        """Add `u.T @ v` to the array's first cells."""
        array, slots, coding = self._array, settings.slots, settings.coding
        peak_u, peak_v = _check_range(u, v)
        if array.model.calibration:
            u, v = self._corrected(u, v, array.info.update_time_ns(slots))
            peak_u, peak_v = peaks(u), peaks(v)
        size = piece_size(array.info, u.shape[1] + v.shape[1])
        for start in range(0, len(u), size):
            rows = slice(start, start + size)
            known = peak_u[rows], peak_v[rows]
            codes = code_pairs(u[rows], v[rows], array.model.step, settings, stream, known)
            train = stream.word()
            array.runner.run(
                [Update(array.index, *codes, slots=slots, coding=coding, first_train=train)]
            )
        array.count_host(CODING_FLOPS * (u.size + v.size))

    def _corrected(self, u: Floats, v: Floats, pair_ns: int) -> Pair[Floats]:
        model, shape = self._array.model, (u.shape[1], v.shape[1])
        if shape not in self._drives:
            self._drives[shape] = _line_drives(model, shape)
        row_drive, column_drive, asymmetry = self._drives[shape]
        u, v = u * row_drive, v * column_drive
        if np.sqrt(np.mean(asymmetry**2)) > MIN_ASYMMETRY and u.any():
            # With positive and negative rows apart, each column knows which way it will step.
            u = np.stack([np.maximum(u, 0), np.minimum(u, 0)], axis=1).reshape(-1, shape[0])
            v = np.stack(evened(v, asymmetry), axis=1).reshape(-1, shape[1])
            u, v = u[u.any(axis=1)], v[u.any(axis=1)]
        self._array.count_host(CODING_FLOPS * (u.size + v.size))
        # The first pairs leak while the later ones are written.
        return u / model.kept(np.arange(len(u))[::-1] * pair_ns), v


def _line_drives(model: ArrayModel, shape: Pair[int]) -> tuple[Floats, Floats, Floats]:
    """Return factors that even out the rows' and the columns' steps, and each column's lean."""
    used = np.s_[: shape[0], : shape[1]]
    works, up, down = model.works[used], model.up_step[used], model.down_step[used]
    gain = (up + down) / (2 * model.step)

    def drive(gains: Floats, axis: int) -> Floats:
        count = works.sum(axis=axis)
        factors: Floats = count / np.maximum(gains.sum(axis=axis), MIN_GAIN * count + TINY)
        return factors

    # An outer product can scale whole rows and columns, but not one cell.
    rows = drive(gain, 1)
    lean = (up - down).sum(axis=0) / np.maximum((up + down).sum(axis=0), TINY)
    return rows, drive(gain * rows[:, None], 0), np.clip(lean, MIN_GAIN - 1, 1 - MIN_GAIN)


def _check_range(u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Tell of saturation that shows without forming the product: in a pair or the busiest lines.

    Return the peaks of the rows of `u` and of `v`, which it had to find.
    """
    peak_u, peak_v = peaks(u), peaks(v)
    with np.errstate(over="ignore"):
        pair = float((peak_u * peak_v).max())
    if pair > MAX_PAIR_WEIGHT:
        raise InputError(
            f"one outer product reaches {pair:.3g}, but the cells end at 1; scale U or V down"
        )
    if pair * len(u) <= 1:
        return peak_u, peak_v
    reach = pair
    for own, other in ((u, v), (v, u)):
        busiest = own[:, np.einsum("ki,ki->i", own, own).argmax()]
        reach = max(reach, float(np.abs(np.einsum("k,kj->j", busiest, other)).max()))
    if reach > 1 + 1e-9:
        warn(
            f"this update moves some weights by {reach:.3g}, but the cells saturate near 1; "
            "scale U or V down",
            ClippingWarning,
        )
    return peak_u, peak_v
