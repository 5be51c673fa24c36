"""Outer products of real vectors, as pairs of code vectors."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import InputCodes, round_codes
from firmware_protocol.operands import Packed
from firmware_protocol.pulses import CODINGS, SLOT_COUNTS, Coding, code_product_per_coincidence
from hwlink_base.checks import Floats, one_of
from hwlink_base.norms import peaks
from hwlink_base.streams import Stream

Rounding = Literal["nearest", "stochastic"]
ROUNDINGS: tuple[Rounding, ...] = ("nearest", "stochastic")
TINY = 1e-300  # a divisor for vectors of zeros
CODING_FLOPS = 4  # for each number coded or decoded: compare, scale, dither, round
_Repeats = NDArray[np.intp] | None
_CODED_ENTRIES = 1 << 14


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


def rounded(levels: Floats, rounding: Rounding, stream: Stream) -> InputCodes:
    """Round levels to codes."""
    return round_codes(levels, stream.dither(levels.shape) if rounding == "stochastic" else None)


def code_pairs(
    u: Floats,
    v: Floats,
    step: float,
    settings: PulseSettings,
    stream: Stream,
    known_peaks: tuple[Floats, Floats] | None = None,
) -> tuple[InputCodes, InputCodes]:
    """Return codes whose updates add `u.T @ v` to cells that move by `step`.

    A pair too large for one update is repeated, in equal parts.
    """
    slots = settings.slots
    peak_u, peak_v = known_peaks or (peaks(u), peaks(v))
    code_product, repeats = _in_parts(peak_u * peak_v, step, settings)
    # Sharing the scale keeps both sides' codes fine. A whole top code makes rows of +-1 exact.
    top_u = np.minimum(np.maximum(np.ceil(np.sqrt(code_product)), 1), slots)
    top_v = np.minimum(code_product / top_u, slots)
    return (
        _coded(u, top_u, peak_u, repeats, settings, stream),
        _coded(v, top_v, peak_v, repeats, settings, stream),
    )


def code_signed_pairs(
    u: Floats, v: Floats, step: float, settings: PulseSettings, stream: Stream
) -> tuple[Packed, InputCodes]:
    """Do as `code_pairs` for a `u` of +-1, which takes one bit an entry."""
    slots, peak = settings.slots, peaks(v)
    code_product, repeats = _in_parts(peak, step, settings)
    # Counted trains are as good at any split, and all replicas share the rounding of v.
    top_u = code_product / slots if settings.coding == "counted" else np.sqrt(code_product)
    top_u = np.minimum(np.maximum(np.ceil(top_u), 1), slots)
    codes = _coded(v, np.minimum(code_product / top_u, slots), peak, repeats, settings, stream)
    magnitudes, negative = top_u.astype(np.uint8), u < 0
    if repeats is not None:
        magnitudes, negative = magnitudes.repeat(repeats), negative.repeat(repeats, axis=0)
    return Packed.signs(magnitudes, negative), codes


def pairs_needed(weights: Floats, step: float, settings: PulseSettings) -> NDArray[np.intp]:
    """Return how many updates it takes to add each of these weights."""
    parts = np.ceil(_code_product(weights, step, settings) / settings.slots**2 - 1e-9)
    return np.maximum(parts, 1).astype(np.intp)


def _code_product(weights: Floats, step: float, settings: PulseSettings) -> Floats:
    return weights * (code_product_per_coincidence(settings.slots, settings.coding) / step)


def _in_parts(weights: Floats, step: float, settings: PulseSettings) -> tuple[Floats, _Repeats]:
    """Return the product of codes in each update of each weight, and how many those are."""
    parts = pairs_needed(weights, step, settings)
    return _code_product(weights, step, settings) / parts, parts if parts.max() > 1 else None


def _coded(
    vectors: Floats,
    top: Floats,
    peak: Floats,
    repeats: _Repeats,
    settings: PulseSettings,
    stream: Stream,
) -> InputCodes:
    factors = (top / np.maximum(peak, TINY))[:, None]
    if repeats is not None:
        vectors, factors = vectors.repeat(repeats, axis=0), factors.repeat(repeats, axis=0)
    # In pieces that stay in the cache. Four rows take whole words of dither, so no cut shows.
    size = 4 * max(_CODED_ENTRIES // (4 * vectors.shape[1]), 1)
    codes = np.empty(vectors.shape, np.int8)
    for start in range(0, len(vectors), size):
        rows = slice(start, start + size)
        codes[rows] = rounded(vectors[rows] * factors[rows], settings.rounding, stream)
    return codes
