"""Rows as callers give them: one array, DataFrame or sparse matrix, or any iterable of blocks."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hwlink.algorithms.columns import Names, in_order, names_of
from hwlink.algorithms.sparse import dense, is_sparse
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError

Rows = ArrayLike | Iterable[ArrayLike]
_CHECKED_ENTRIES = 1 << 18  # at a time, so that no mapped or sparse matrix is copied whole


def is_stream(rows: Any) -> bool:
    """Say whether `rows` is an iterable of blocks, as opposed to one matrix."""
    if isinstance(rows, list | tuple):
        first = rows[0] if rows else None
        nested = isinstance(first, list | tuple) and first and isinstance(first[0], list | tuple)
        return bool(nested) or getattr(first, "ndim", 0) == 2
    is_matrix = hasattr(rows, "__array__") or hasattr(rows, "toarray")
    return isinstance(rows, Iterable) and not is_matrix and not isinstance(rows, str | bytes)


def peek_names(rows: Rows) -> tuple[Names | None, Rows]:
    """Return the column names of a DataFrame or of a stream's first block, and rows to use next."""
    source: Any = rows
    if not is_stream(rows):
        return names_of(rows), rows
    first, blocks = peeked(iter(source))
    return names_of(first), blocks


def peeked(items: Iterator[Any]) -> tuple[Any, Iterator[Any]]:
    """Return the first item, or None if there is none, and an iterator that still has it."""
    first = list(itertools.islice(items, 1))
    return first[0] if first else None, itertools.chain(first, items)


def checked_blocks(rows: Rows, name: str = "A", names: Names | None = None) -> Iterator[Floats]:
    """Yield finite, dense float64 blocks of one width. In a stream, a vector is one row.

    DataFrames are put in the order of `names`, or else in that of the first of them.
    """
    source: Any = rows
    streamed = is_stream(rows)
    seen, width, takes_all = 0, 0, names is None
    for given in source if streamed else [source]:
        if streamed and getattr(given, "shape", ())[:1] == (0,):
            continue
        names = names or names_of(given)
        ordered = in_order(given, names, f"the block of {name} from row {seen}" if seen else name)
        if takes_all and ordered is not given and ordered.shape != given.shape:
            ordered = given  # a further column must not be dropped without a word
        for piece in _pieces(ordered):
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
    sparse = is_sparse(given)
    if not (sparse or isinstance(given, np.ndarray)) or given.ndim != 2 or 0 in given.shape:
        return [dense(given)]
    rows, count = given.tocsr() if sparse else given, max(_CHECKED_ENTRIES // given.shape[1], 1)
    pieces = (rows[start : start + count] for start in range(0, rows.shape[0], count))
    return map(dense, pieces)


def recut(blocks: Iterable[Floats], length: int) -> Iterator[Floats]:
    """Yield the same rows in blocks of `length`; the last may be shorter."""
    buffer = RowBuffer()
    for block in blocks:
        yield from buffer.pieces(block, lambda: length)
    if buffer.count:
        yield buffer.take()


def running_mean(mean: Floats, rows_before: int, rows: Floats) -> Floats:
    """Return the mean with `rows` taken in. That of a constant column is exact."""
    start = mean if rows_before else rows[0]
    moved: Floats = start + (rows - start).sum(axis=0) / (rows_before + len(rows))
    return moved


class RowBuffer:
    """Recuts rows into pieces of a given length, so that the caller's cuts leave no trace."""

    def __init__(self) -> None:
        self._waiting: list[Floats] = []
        self.count = 0

    def pieces(self, block: Floats, next_length: Callable[[], int]) -> Iterator[Floats]:
        """Take `block`, and yield each piece that it completes."""
        while len(block):
            length = next_length()
            room = length - self.count
            self.add(block[:room])
            block = block[room:]
            if self.count == length:
                yield self.take()

    def add(self, rows: Floats) -> None:
        """Let `rows` wait."""
        self._waiting.append(np.array(rows, order="C"))  # callers may reuse theirs
        self.count += len(rows)

    def take(self) -> Floats:
        """Return the waiting rows, and forget them."""
        rows = np.concatenate(self._waiting)
        self._waiting, self.count = [], 0
        return rows
