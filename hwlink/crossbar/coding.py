"""Outer products of real vectors, as pairs of code vectors."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from firmware_protocol.codes import InputCodes, round_codes
from firmware_protocol.pulses import CODINGS, SLOT_COUNTS, Coding, code_product_per_coincidence
from hwlink_base.checks import Floats, one_of
from hwlink_base.streams import Stream

Rounding = Literal["nearest", "stochastic"]
ROUNDINGS: tuple[Rounding, ...] = ("nearest", "stochastic")
TINY = 1e-300  # a divisor for vectors of zeros
CODING_FLOPS = 4  # for each number coded or decoded: compare, scale, dither, round


@dataclass(frozen=True)
class PulseSettings:
    """How updates are coded."""

    slots: int = 63
    coding: Coding = "counted"
    rounding: Rounding = "stochastic"

    def __post_init__(self) -> None:
        object.__setattr__(self, "slots", one_of(self.slots, "slots", SLOT_COUNTS))
        one_of(self.coding, "coding", CODINGS)
        one_of(self.rounding, "rounding", ROUNDINGS)


def peaks(vectors: Floats) -> Floats:
    """Return each row's largest magnitude."""
    largest: Floats = np.abs(vectors).max(axis=1)
    return largest


def rounded(levels: Floats, rounding: Rounding, stream: Stream) -> InputCodes:
    """Round levels to codes."""
    return round_codes(levels, stream.dither(levels.shape) if rounding == "stochastic" else None)


def code_pairs(
    u: Floats, v: Floats, step: float, settings: PulseSettings, stream: Stream
) -> tuple[InputCodes, InputCodes]:
    """Return codes whose updates add `u.T @ v` to cells that move by `step`.

    A pair too large for one update is repeated, in equal parts.
    """
    slots = settings.slots
    peak_u, peak_v = peaks(u), peaks(v)
    code_product = peak_u * peak_v * (code_product_per_coincidence(slots, settings.coding) / step)
    parts = np.maximum(np.ceil(code_product / slots**2 - 1e-9), 1)
    code_product /= parts
    # Sharing the scale keeps both sides' codes fine. A whole top code makes rows of +-1 exact.
    top_u = np.clip(np.ceil(np.sqrt(code_product)), 1, slots)
    top_v = np.minimum(code_product / top_u, slots)
    levels_u = u * (top_u / np.maximum(peak_u, TINY))[:, None]
    levels_v = v * (top_v / np.maximum(peak_v, TINY))[:, None]
    if parts.max() > 1:
        levels_u = np.repeat(levels_u, parts.astype(np.intp), axis=0)
        levels_v = np.repeat(levels_v, parts.astype(np.intp), axis=0)
    return rounded(levels_u, settings.rounding, stream), rounded(
        levels_v, settings.rounding, stream
    )
