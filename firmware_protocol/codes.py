"""Numbers to input codes, and ADC conversions to result codes."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink_base.errors import InputError

InputCodes = NDArray[np.int8]
AdcCodes = NDArray[np.int16]

INPUT_BITS = 6  # and a sign
ADC_BITS = 9  # sign included
MAX_INPUT_CODE = 2**INPUT_BITS - 1


def round_codes(
    levels: NDArray[np.floating], dither: NDArray[np.uint16] | None = None
) -> InputCodes:
    """Round `levels`, already in codes and in range: to nearest, or stochastically by `dither`."""
    if dither is None:
        whole = np.rint(levels)
    else:
        whole = (dither + 0.5) * 2.0**-16
        whole += levels
        np.floor(whole, out=whole)
    codes: InputCodes = whole.astype(np.int8)
    return codes


def pwm_codes(
    values: ArrayLike, *, max_code: int = MAX_INPUT_CODE, dither: NDArray[np.uint16] | None = None
) -> InputCodes:
    """Code `values` from -1 to 1 as signed pulse widths up to `max_code`; others raise InputError.

    Rounding is to nearest, ties to even. Given `dither` (uniform 16-bit numbers, one per value) it
    is stochastic, and so unbiased.
    """
    fractions = np.asarray(values, dtype=np.float64)
    if not np.all(np.abs(fractions) <= 1):
        raise InputError("PWM inputs must lie from -1 to 1; divide them by their largest entry")
    return round_codes(fractions * max_code, dither)


def average_reads(first: ArrayLike, second: ArrayLike) -> AdcCodes:
    """Average an output's `first` and `second` conversions. Ties go to even, to avoid a bias."""
    total = np.asarray(first, dtype=np.int32) + np.asarray(second, dtype=np.int32)
    codes: AdcCodes = ((total + ((total >> 1) & 1)) >> 1).astype(np.int16)
    return codes


def as_adc_codes(codes: NDArray[np.number]) -> AdcCodes:
    """Return what a user's own Backend gave, in any type of number, as codes that can be summed."""
    whole: AdcCodes = (np.rint(codes) if codes.dtype.kind == "f" else codes).astype(
        np.int16, copy=False
    )
    return whole
