"""Checks of users' arguments, with errors that name the argument."""

import difflib
import math
import numbers
import sys
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink_base.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
T = TypeVar("T")
# SCPI's infinity and "not a number", and the invalid reading of Keysight's analysers.
_OVERLOAD_CODES = (9.9e37, 9.91e37, 199.999e99)
OVERLOAD = 9e37  # every such code is larger


def real_array(value: ArrayLike, name: str, ndim: Collection[int], first_row: int = 0) -> Floats:
    """Return `value` as a finite, non-empty float64 array with one of the given ranks."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them in or remove their rows")
    if hasattr(value, "toarray"):
        raise InputError(f"{name} is a sparse matrix; pass {name}.toarray()")
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "biufO":
            raise TypeError(f"its type is {raw.dtype}")
        array = raw.astype(np.float64, copy=False)
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error})") from error
    if array.size == 0:
        raise InputError(f"{name} is empty (shape {array.shape}); pass at least one value")
    if array.ndim not in ndim:
        wanted = " or ".join(f"{n}-D" for n in ndim)
        raise InputError(f"{name} must be {wanted}, but has shape {array.shape}")
    if bad := first_bad_value(array):
        where = [int(i) for i in np.unravel_index(bad[0], array.shape)]
        where[0] += first_row
        raise InputError(f"{name} holds {bad[1]} at index {where}; remove or replace such values")
    return array


def first_bad_value(values: Floats) -> tuple[int, str] | None:
    """Return the flat index and the kind of the first NaN, infinity or overload code, if any."""
    if values.min(initial=0) > -OVERLOAD and values.max(initial=0) < OVERLOAD:
        return None
    for index in np.flatnonzero(~np.isfinite(values) | are_overloads(values))[:1]:
        if math.isfinite(value := values.flat[index]):
            return int(index), f"an instrument's code for overload, {value:.6g},"
        return int(index), "NaN" if math.isnan(value) else "infinity"
    return None


def are_overloads(values: ArrayLike) -> NDArray[np.bool_]:
    """Tell which numbers are instruments' codes for no reading, in single precision too."""
    sizes = np.abs(values)
    found = np.asarray(sizes > OVERLOAD)
    if found.any():
        found = np.any(
            [np.abs(sizes / np.float64(code) - 1) <= 1e-6 for code in _OVERLOAD_CODES], axis=0
        )
    return found


def whole_number(value: Any, name: str, low: int, high: int | None = None) -> int:
    """Return `value` as an int within `low`..`high`."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def real_number(value: Any, name: str, low: float, high: float = math.inf) -> float:
    """Return `value` as a finite float within `low`..`high`."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    is_huge = isinstance(value, int) and abs(value) > sys.float_info.max
    if not is_real or is_huge or not math.isfinite(value) or not low <= value <= high:
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be a number {span}, not {value!r}")
    return float(value)


def checked_tolerance(tolerance: float | None, name: str = "tolerance") -> float | None:
    """Return a relative error of products as a float, or None."""
    return None if tolerance is None else real_number(tolerance, name, 1e-15, 1)


def one_of(value: T, name: str, options: Iterable[T]) -> T:
    """Return the option that equals `value`."""
    options = list(options)
    if isinstance(value, str | numbers.Number) and value in options:
        return options[options.index(value)]
    raise InputError(f"{name} must be one of {', '.join(map(str, options))}, not {value!r}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return the remedy for a misspelt name: the nearest known one, or else all of them."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use one of: {', '.join(known)}"
