"""Facts about a table's columns that every algorithm needs: their names, and which are constant."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hwlink_base.checks import Floats
from hwlink_base.errors import InputError

Names = tuple[str, ...]
# 1024 roundings of a double: a difference such as right - left has those of its larger terms.
ROUNDING_SPREAD = 2.0**-42


def is_constant(deviation: Floats, mean: Floats) -> NDArray[np.bool_]:
    """Say which columns vary by no more than rounding, from their standard deviations and means."""
    return deviation <= ROUNDING_SPREAD * np.abs(mean)


def names_of(rows: Any) -> Names | None:
    """Return the names of a DataFrame's columns, or None for rows that have no names."""
    return tuple(map(str, rows.columns)) if hasattr(rows, "columns") else None


def stored_names(stored: Any, columns: int) -> Names | None:
    """Return the names that a file holds. The wrong number of them raises ValueError."""
    return None if stored is None else tuple(np.array(stored, str).reshape(columns).tolist())


def in_order(rows: Any, names: Sequence[str] | None, what: str = "A") -> Any:
    """Return the columns `names` of a DataFrame, or of a Series that is one row, in that order.

    Rows without names are returned as they are, and so are all rows if `names` is None. Case and
    outer spaces count only where they tell two columns apart. A missing name raises InputError.
    """
    is_series = hasattr(rows, "iloc") and rows.ndim == 1
    given = tuple(map(str, rows.index)) if is_series else names_of(rows)
    if names is None or given is None or given == tuple(names):
        return rows
    # Numbers are what pandas gives to columns that have no names.
    is_numbered = any(all(map(str.isdecimal, each)) for each in (given, names))
    if is_numbered and not set(names) <= set(given):
        return rows
    places: dict[str, list[int]] = {}
    similar: dict[str, list[int]] = {}
    for place, name in enumerate(given):
        places.setdefault(name, []).append(place)
        similar.setdefault(name.strip().casefold(), []).append(place)
    found = [places.get(name) or similar.get(name.strip().casefold(), []) for name in names]
    if missing := [name for name, each in zip(names, found, strict=True) if not each]:
        raise InputError(
            f"{what} has no column named {some_of(missing)}; "
            "rename its columns, or pass an array to match them by position"
        )
    order = [place for each in found for place in each]
    if len(set(order)) != len(names) or len(order) != len(names):
        raise InputError(f"{what} cannot be matched by name, since a name repeats; rename one")
    return rows.iloc[order] if is_series else getattr(rows, "iloc", rows)[:, order]


def some_of(names: Sequence[object], most: int = 5) -> str:
    """Return the first few of users' names, quoted, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
