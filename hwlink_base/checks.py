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
T = TypeVar("T")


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
    if not np.isfinite(array).all():
        where = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
        found = "NaN" if np.isnan(array[tuple(where)]) else "infinity"
        where[0] += first_row
        raise InputError(f"{name} holds {found} at index {where}; remove or replace such values")
    return array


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
