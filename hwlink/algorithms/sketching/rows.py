"""Rows as callers give them: one array, or any iterable of blocks."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError

Rows = ArrayLike | Iterable[ArrayLike]
_CHECKED_ENTRIES = 1 << 18  # at a time, so that a memory-mapped array is never copied whole


def is_stream(rows: Any) -> bool:
    """Say whether `rows` is an iterable of blocks, as opposed to one matrix."""
    if isinstance(rows, list | tuple):
        first = rows[0] if rows else None
        nested = isinstance(first, list | tuple) and first and isinstance(first[0], list | tuple)
        return bool(nested) or getattr(first, "ndim", 0) == 2
    is_matrix = hasattr(rows, "__array__") or hasattr(rows, "toarray")
    return isinstance(rows, Iterable) and not is_matrix and not isinstance(rows, str | bytes)


def checked_blocks(rows: Rows, name: str = "A") -> Iterator[Floats]:
    """Yield finite float64 blocks of one width. In a stream, a vector is one row."""
    source: Any = rows
    streamed = is_stream(rows)
    seen, width = 0, 0
    for given in source if streamed else [source]:
        if streamed and getattr(given, "shape", ())[:1] == (0,):
            continue
        for piece in _pieces(given):
            block = np.atleast_2d(real_array(piece, name, (1, 2) if streamed else (2,), seen))
            if seen and block.shape[1] != width:
                raise InputError(
                    f"{name} has {width} columns, but {block.shape[1]} from row {seen} on; "
                    "give every block the same columns"
                )
            seen, width = seen + len(block), block.shape[1]
            yield block
    if not seen:
        raise InputError(f"{name} is empty; pass at least one row (an iterator works only once)")


def _pieces(given: Any) -> Iterable[Any]:
    if not isinstance(given, np.ndarray) or given.ndim != 2 or given.size == 0:
        return [given]
    count = max(_CHECKED_ENTRIES // given.shape[1], 1)
    return (given[start : start + count] for start in range(0, len(given), count))


class RowBuffer:
    """Recuts rows into batches of one length, so that the caller's cuts leave no trace."""

    def __init__(self) -> None:
        self._pieces: list[Floats] = []
        self.count = 0

    def batches(self, block: Floats, length: int) -> Iterator[Floats]:
        """Take `block`, and yield each batch of `length` rows that it completes."""
        while len(block):
            room = length - self.count
            self._pieces.append(np.array(block[:room], order="C"))  # callers may reuse theirs
            self.count += len(self._pieces[-1])
            block = block[room:]
            if self.count == length:
                yield self.take()

    def take(self) -> Floats:
        """Return the waiting rows, and forget them."""
        rows = np.concatenate(self._pieces)
        self._pieces, self.count = [], 0
        return rows
