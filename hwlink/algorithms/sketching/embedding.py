"""A sketch as an embedding of a table's column space: the size that it takes, and its basis."""

import math
from typing import Unpack

import numpy as np

from hwlink.algorithms.sketching.rows import Rows, checked_blocks, is_stream
from hwlink.algorithms.sketching.settings import SketchOptions
from hwlink.algorithms.sketching.sketcher import sketch
from hwlink.connection import Device
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.norms import column_norms

ROWS_PER_COLUMN = 20  # leaves a least-squares residual about 2.5% above the best
SIZE_UNIT = 100  # whole panels of the usual array, on every device, so that S is the same on all


def default_size(columns: int) -> int:
    """Return a sketch size that embeds this many columns well."""
    return math.ceil(ROWS_PER_COLUMN * columns / SIZE_UNIT) * SIZE_UNIT


def embedding(
    A: Rows,
    size: int | None = None,
    *,
    device: Device = None,
    seed: int = 0,
    **options: Unpack[SketchOptions],
) -> Floats:
    """Return an orthonormal basis Q (size x rank) of the column space of A's sketch.

    It embeds the column space of `A`: `A @ x` maps to `sketch @ x / sqrt(size)`, which lies in the
    span of Q and has about the same length. Directions that are lost in the noise are left out.

    `size` defaults as in `lstsq`, but a stream needs one. `device`, `seed`, the `options` and the
    errors are those of `sketch`.
    """
    if size is None:
        if is_stream(A):
            raise InputError("a stream's width is not known beforehand; give embedding a size")
        size = default_size(next(checked_blocks(A)).shape[1])
    found = sketch(A, size, device=device, seed=seed, details=True, **options)
    found = found.without_gain_error()
    matrix = found.matrix
    # In units of each column's noise, a direction of pure noise has a length near 1.
    floor = np.finfo(float).eps * max(matrix.shape) * column_norms(matrix)
    noise = np.maximum(found.column_errors, floor)
    basis, lengths, _ = np.linalg.svd(matrix / np.where(noise > 0, noise, 1), full_matrices=False)
    return np.asarray(basis[:, lengths > noise_edge(*matrix.shape)], np.float64)


def noise_edge(size: int, columns: int) -> float:
    """Return the length that pure noise seldom passes, where each column's noise has length 1."""
    return float(1.1 + np.sqrt(columns / size))
