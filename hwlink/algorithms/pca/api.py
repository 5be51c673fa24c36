"""The public functions for PCA."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hwlink.algorithms.pca.centring import Centred, Loaded, Scale
from hwlink.algorithms.pca.result import PrincipalComponents, peak_signs, spanned_by
from hwlink.algorithms.pca.subspace import (
    DEFAULT_PASSES,
    Settings,
    checked_rank,
    find_range,
    leading_vectors,
)
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.rows import is_stream
from hwlink.connection import Device, using
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.checksums import NOISY_ERROR
from hwlink.crossbar.ledger import Ledger
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError, warn

if TYPE_CHECKING:
    from hwlink.algorithms.pca.operator import TiledMatrix

_NO_VARIANCE = "every column is constant, so there are no components; pass rows that differ"


def pca(
    A: ArrayLike | TiledMatrix,
    k: int,
    *,
    device: Device = None,
    seed: int = 0,
    scale: Scale = False,
    size: int | None = None,
    passes: int = DEFAULT_PASSES,
    qr: bool = True,
) -> PrincipalComponents:
    """Return the top `k` principal components of the rows of `A`, by the paper's Algorithm 2.

    `A` is a matrix of any size, or a `TiledMatrix`, whose tiles are used where they lie. `seed`
    fixes the random start, which is the same on every device. The arrays' weights are overwritten.

    scale: True divides each column by its standard deviation; an array gives the divisors.
    size: vectors that are iterated; by default `k + max(k, 10)`.
    passes: products with `A A^T`. More help where the singular values fall slowly.
    qr: False leaves out the QR between products, as the algorithm is printed.
    """
    loaded = getattr(A, "_loaded", None)
    if isinstance(loaded, Loaded):
        if scale is not False or device not in (None, loaded.chip):
            raise InputError("a TiledMatrix has its device and its units; omit device and scale")
        settings = Settings.checked(loaded.centred.values.shape, k, seed, size, passes, qr)
        return _decompose(loaded, settings, loaded.chip.ledger)
    if is_stream(A):
        raise InputError(
            "pca passes over A several times, so it takes a matrix; for a stream of blocks use "
            "hwlink.pca_from_sketch(hwlink.sketch(blocks, size, details=True), k)"
        )
    centred = Centred.of(A, scale)
    settings = Settings.checked(centred.values.shape, k, seed, size, passes, qr)
    with using(device) as chip:
        return decompose(chip, centred, settings)


def decompose(chip: Crossbar, centred: Centred, settings: Settings) -> PrincipalComponents:
    """Do `pca` on checked arguments."""
    before = chip.ledger
    return _decompose(Loaded(chip, centred, settings.seed), settings, before)


def _decompose(loaded: Loaded, settings: Settings, before: Ledger) -> PrincipalComponents:
    values, k = loaded.centred.values, settings.k
    if not values.any():
        raise InputError(_NO_VARIANCE)
    _, directions = leading_vectors(loaded, find_range(loaded, settings), k)
    found = spanned_by(directions, loaded.centred)
    loaded.count_both(k * (values.size + 4 * found.scores.size + directions.size))
    tiles = loaded.tiles.report
    if tiles.product_error > NOISY_ERROR:
        warn(
            f"the array's products are off by about {tiles.product_error:.0%}, so the components "
            "may be poor; calibrate the chip, or tame the data's outliers"
        )
    _warn_of_rank(found.singular_values, max(values.shape))
    return dataclasses.replace(
        found,
        settings={"method": "subspace iteration", **dataclasses.asdict(settings)},
        device=loaded.chip.describe(),
        ledger=loaded.chip.ledger - before,
        tiles=tiles,
    )


def pca_from_sketch(sketch: Sketch, k: int) -> PrincipalComponents:
    """Return the top `k` components of the rows that went into a sketch, with no second pass.

    The singular values are estimates, and `scores` has no rows: `transform` gives them.
    """
    if not isinstance(sketch, Sketch):
        raise InputError(
            f"pca_from_sketch takes a Sketch, not {type(sketch).__name__}; "
            "make it with hwlink.sketch(..., details=True)"
        )
    size, columns = sketch.centred.shape
    k = checked_rank(k, sketch.rows, columns)
    if k > size:
        raise InputError(f"k={k} is too large for a sketch of size {size}; make a larger sketch")
    unit = float(np.abs(sketch.centred).max())
    if not unit:
        raise InputError(_NO_VARIANCE)
    _, lengths, directions = np.linalg.svd(sketch.centred / unit, full_matrices=False)
    _warn_of_rank(lengths[:k], max(size, columns))
    # The array's noise adds its own square to every direction's, and large columns have the most.
    noise = (sketch.column_errors / unit) ** 2
    squares = np.maximum(lengths**2 - directions**2 @ noise, 0)
    top = np.argsort(-squares, kind="stable")[:k]
    return PrincipalComponents(
        components=directions[top] * peak_signs(directions[top])[:, None],
        scores=np.empty((0, k)),
        singular_values=np.sqrt(squares[top] / size) * unit,
        explained_variance_ratio=squares[top] / (squares.sum() or 1),
        mean=sketch.mean.copy(),
        scale=np.ones(columns),
        rows=sketch.rows,
        settings={"method": "one pass", "k": k, **sketch.settings},
        device=sketch.device,
        ledger=sketch.ledger,
    )


def _warn_of_rank(lengths: Floats, longer_side: int) -> None:
    rank = np.count_nonzero(lengths > lengths[0] * longer_side * np.finfo(float).eps)
    if rank < len(lengths):
        warn(
            f"the centred data have rank {rank}, so the components after number {rank} are "
            f"arbitrary and hold no variance; use k={rank}"
        )
