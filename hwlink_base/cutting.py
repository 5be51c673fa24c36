"""Fitting a matrix's lines to an array's: in pieces if too many, and side by side if few."""

import itertools
import math

from hwlink_base.errors import InputError

MAX_REPLICAS = 32  # more would only cost link bytes


def cuts(count: int, most: int) -> list[slice]:
    """Cut `count` lines into the fewest pieces of at most `most`, all about equal."""
    if count <= most:
        return [slice(0, count)]
    pieces = math.ceil(count / most)
    edges = [count * piece // pieces for piece in range(pieces + 1)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def halves(lines: slice) -> tuple[slice, slice]:
    """Cut a piece in two."""
    middle = (lines.start + lines.stop) // 2
    return slice(lines.start, middle), slice(middle, lines.stop)


def replica_count(wanted: int | None, columns: int, array_columns: int) -> int:
    """Return how many replicas of `columns` columns to place side by side."""
    room = max(array_columns // columns, 1)
    if wanted is not None and wanted > room:
        raise InputError(
            f"{wanted} replicas of {columns} columns do not fit the array's {array_columns}; "
            f"use at most {room}"
        )
    return min(room, MAX_REPLICAS) if wanted is None else wanted
