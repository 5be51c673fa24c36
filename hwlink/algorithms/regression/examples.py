"""Features and their targets as callers give them, joined into one stream of rows [A b]."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwlink.algorithms.columns import Names, names_of
from hwlink.algorithms.sketching.rows import checked_blocks, is_stream, peek_names, peeked, recut
from hwlink.algorithms.sparse import checked_sparse, dense, is_sparse
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError

# These decide which rows count as wild, and so what a call sends: they must not change.
WINDOW_ROWS = 4096
WINDOW_ENTRIES = 1 << 22
Encode = Callable[[Any], Floats]


@dataclass(frozen=True, eq=False)
class Examples:
    """One pass over checked rows [A b], in windows that the caller's cuts do not change."""

    windows: Iterable[Floats]
    features: int
    names: Names | None
    is_vector: bool  # b, as it was given
    held: tuple[Any, Floats] | None = None  # A, dense or sparse, and b's columns; not of a stream


def windows_of(blocks: Iterable[Floats], features: int) -> Iterator[Floats]:
    """Recut a stream into windows."""
    return recut(blocks, min(WINDOW_ROWS, max(WINDOW_ENTRIES // features, 64)))


def in_memory(
    A: Any, b: Any, names: Names | None = None, what: tuple[str, str] = ("A", "b")
) -> Examples:
    """Check a whole table, before any chip time is spent on it. `what` names it in errors."""
    a = checked_sparse(A, what[0]) if is_sparse(A) else real_array(A, what[0], (2,))
    rows = a.shape[0]
    given = real_array(dense(b), what[1], (1, 2))
    if len(given) != rows:
        raise InputError(
            f"{what[0]} has {rows} rows and {what[1]} has {len(given)}; give each row its own"
        )
    targets, features = given.reshape(rows, -1), a.shape[1]
    windows = windows_of(_joined(checked_blocks(a), iter([targets]), *what), features)
    return Examples(windows, features, names or names_of(A), given.ndim == 1, (a, targets))


def streamed(A: Any, b: Any, encode: Encode | None = None) -> Examples:
    """Join a stream and its targets, which are numbers, or labels for `encode` to number.

    `b` is whole, or a stream with cuts of its own. If it is None, `A` yields pairs of blocks, or
    blocks whose last column is the target.
    """
    what, targets_name = ("X", "labels") if encode else ("A", "b")
    names = None
    if b is None:
        A, b, names = _split(A, what, targets_name)
    elif not is_stream(b) and not _is_list_of_arrays(b):
        b = [b]
    if names is None:
        names, A = peek_names(A)
    first, blocks = peeked(checked_blocks(A, what))
    start, parts = peeked(each for each in b if getattr(each, "shape", ())[:1] != (0,))
    if encode:
        targets: Iterator[Floats] = (encode(each)[:, None] for each in parts)
    else:
        targets = checked_blocks(map(_as_columns, parts), "b")
    windows = windows_of(_joined(blocks, targets, what, targets_name), first.shape[1])
    return Examples(windows, first.shape[1], names, getattr(start, "ndim", np.ndim(start)) < 2)


def _split(stream: Any, what: str, targets_name: str) -> tuple[Any, Any, Names | None]:
    """Return a stream's features, its targets, and the features' names if they are lost by this."""
    names = None
    if not is_stream(stream) and not (isinstance(stream, list) and stream and _is_pair(stream[0])):
        raise InputError(f"{targets_name} must be given, unless {what} is a stream that holds it")
    first, items = peeked(iter(stream))
    if not _is_pair(first):
        names = (names_of(first) or ())[:-1] or None
        items = ((each[:, :-1], each[:, -1]) for each in checked_blocks(items, what))
    queues: tuple[deque[Any], ...] = (deque(), deque())

    def side(queue: deque[Any]) -> Iterator[Any]:  # itertools.tee would hold 57 blocks
        while True:
            if not queue:
                if (item := next(items, None)) is None:
                    return
                _check_pair(item, what, targets_name)
                for each, part in zip(queues, item, strict=True):
                    each.append(part)
            yield queue.popleft()

    return side(queues[0]), side(queues[1]), names


def _is_list_of_arrays(given: Any) -> bool:
    return isinstance(given, list | tuple) and len(given) > 0 and hasattr(given[0], "__array__")


def _is_pair(item: Any) -> bool:
    """Say whether a stream's item is (rows, targets), and not one row of two numbers."""
    if not isinstance(item, tuple | list) or len(item) != 2:
        return False
    if isinstance(item[0], str | np.generic):
        return False
    return hasattr(item[0], "__len__" if isinstance(item, tuple) else "__array__")


def _check_pair(item: Any, what: str, targets_name: str) -> None:
    if not _is_pair(item):
        raise InputError(f"every block must be a pair ({what}, {targets_name}), as the first is")
    rows, targets = (np.shape(each) for each in item)
    row_count = rows[0] if len(rows) > 1 else 1
    target_count = targets[0] if targets else 1
    if row_count != target_count:
        raise InputError(
            f"a block has {what} of shape {rows} and {targets_name} of shape {targets}; "
            "give each row its own"
        )


def _as_columns(part: Any) -> Any:
    return part if is_sparse(part) or np.ndim(part) > 1 else np.asanyarray(part).reshape(-1, 1)


def _joined(
    blocks: Iterator[Floats], targets: Iterator[Floats], what: str, targets_name: str
) -> Iterator[Floats]:
    rows, waiting = 0, np.zeros((0, 0))
    for block in blocks:
        while len(block):
            if not len(waiting):
                waiting = next(targets, waiting)
            if not len(waiting):
                raise InputError(
                    f"{what} goes on after the {rows} rows of {targets_name}; give each row its own"
                )
            count = min(len(block), len(waiting))
            yield np.hstack([block[:count], waiting[:count]])
            rows, block, waiting = rows + count, block[count:], waiting[count:]
    if len(waiting) or len(next(targets, waiting)):
        raise InputError(
            f"{what} has {rows} rows and {targets_name} has more; give each row its own"
        )
