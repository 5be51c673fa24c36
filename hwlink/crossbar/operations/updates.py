"""Outer-product updates of the matrix that an array holds."""

import numpy as np

from firmware_protocol.program import Update
from hwlink.crossbar.operations.coding import CODING_FLOPS, PulseSettings, code_pairs, peaks
from hwlink.crossbar.port import Port
from hwlink_base.checks import Floats
from hwlink_base.errors import ClippingWarning, InputError, warn
from hwlink_base.streams import Stream

MAX_PAIR_WEIGHT = 100  # beyond this the units are surely wrong, and the pulses would never end


def add_outer_products(
    port: Port, u: Floats, v: Floats, settings: PulseSettings, stream: Stream, *, check: bool = True
) -> None:
    """Add `u.T @ v` to the array. Without `check`, the caller has called `check_range`."""
    peak_u, peak_v = check_range(u, v) if check else (peaks(u), peaks(v))
    size = port.runner.vectors_per_program(u.shape[1] + v.shape[1])
    with port.runner.lock:
        for start in range(0, len(u), size):
            rows = slice(start, start + size)
            known = peak_u[rows], peak_v[rows]
            codes = code_pairs(u[rows], v[rows], port.model.step, settings, stream, known)
            update = Update(
                port.array,
                *codes,
                slots=settings.slots,
                coding=settings.coding,
                first_train=stream.word(),
            )
            port.runner.run([update])
        port.runner.ledger.host_flops += CODING_FLOPS * (u.size + v.size)


def check_range(u: Floats, v: Floats) -> tuple[Floats, Floats]:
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
