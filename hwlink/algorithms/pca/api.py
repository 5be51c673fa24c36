"""The public functions for PCA."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hwlink.algorithms.pca.centring import Centred, Scale
from hwlink.algorithms.pca.loaded import Loaded
from hwlink.algorithms.pca.result import PrincipalComponents, peak_signs, spanned_by
from hwlink.algorithms.pca.subspace import (
    PcaSettings,
    checked_rank,
    find_range,
    leading_vectors,
    with_passes,
)
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.rows import is_stream
from hwlink.algorithms.work import count_both
from hwlink.checksums import NOISY_ERROR
from hwlink.connection import Device, using
from hwlink.crossbar import Crossbar, Ledger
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
    passes: int | None = None,
    qr: bool = True,
    tolerance: float | None = None,
) -> PrincipalComponents:
    """Return the top `k` principal components of the rows of `A`, by the paper's Algorithm 2.

    `A` is an array, a DataFrame or a SciPy sparse matrix of any size, or a `TiledMatrix`, whose
    tiles are used where they lie. The arrays' weights are overwritten. Bad arguments raise
    InputError, and an array that does not answer raises DeviceError.

    - `device`: a URL, a Crossbar or a Backend.
    - `seed`: fixes the random start, which is the same on every device.
    - `scale`: True divides each column by its standard deviation; an array gives the divisors.
    - `size`: vectors that are iterated; by default `k + max(k, 10)`.
    - `passes`: products with `A A^T`; by default 3, or 2 if the first shows that the singular
      values fall fast, or 4 without `qr`. More help where they fall slowly.
    - `qr`: False leaves out the QR and the shift between products, as the algorithm is printed.
    - `tolerance`: the relative error of the array's products, as for a `TiledMatrix`.
    """
    loaded = getattr(A, "_loaded", None)
    if isinstance(loaded, Loaded):
        same = device in (None, loaded.chip) and tolerance in (None, loaded.tolerance)
        if scale is not False or not same:
            raise InputError("a TiledMatrix has its own device, scale and tolerance; omit those")
        settings = PcaSettings.checked(
            loaded.centred.shape, k, seed, size, passes, qr, loaded.tolerance
        )
        _require_variance(loaded.centred)
        return _decompose(loaded, settings, loaded.chip.ledger)
    if is_stream(A):
        raise InputError(
            "pca passes over A several times, so it takes a matrix; for a stream of blocks use "
            "hwlink.pca_from_sketch(hwlink.sketch(blocks, size, details=True), k)"
        )
    centred = Centred.of(A, scale)
    settings = PcaSettings.checked(centred.shape, k, seed, size, passes, qr, tolerance)
    with using(device) as chip:
        return decompose(chip, centred, settings)


def decompose(chip: Crossbar, centred: Centred, settings: PcaSettings) -> PrincipalComponents:
    """Do `pca` on checked arguments."""
    chip.edition.part(Centred.drop_rounding)(centred)
    _require_variance(centred)
    before = chip.ledger
    loaded = chip.edition.part(Loaded)(chip, centred, settings.seed, settings.tolerance)
    chip.edition.part(Loaded.share_checksums)(loaded)
    return _decompose(loaded, settings, before)


def _require_variance(centred: Centred) -> None:
    if not centred.squared_length():
        raise InputError(_NO_VARIANCE)


def _decompose(loaded: Loaded, settings: PcaSettings, before: Ledger) -> PrincipalComponents:
    centred, k = loaded.centred, settings.k
    settings = loaded.chip.edition.part(with_passes)(settings)
    basis, passes = loaded.chip.edition.part(find_range)(loaded, settings)
    settings = dataclasses.replace(settings, passes=passes)
    _, directions = leading_vectors(centred, basis, k)
    size = settings.size
    count_both(loaded.chip, size * (centred.values.size + 3 * size * centred.shape[1]))
    found = spanned_by(directions, centred)
    count_both(loaded.chip, k * (centred.values.size + 4 * found.scores.size + directions.size))
    tiles = loaded.report
    if tiles.product_error > NOISY_ERROR:
        warn(
            f"the array's products are off by about {tiles.product_error:.0%}, so the components "
            "may be poor; calibrate the chip, ask for a tolerance, or tame the data's outliers"
        )
    _warn_of_rank(found.singular_values, max(centred.shape))
    return dataclasses.replace(
        found,
        settings={"method": "subspace iteration", **dataclasses.asdict(settings)},
        device=loaded.chip.describe(),
        ledger=loaded.chip.ledger - before,
        tiles=tiles,
    )


def pca_from_sketch(sketch: Sketch, k: int) -> PrincipalComponents:
    """Return the top `k` components of the rows that went into a sketch, with no second pass.

    `sketch` comes from `hwlink.sketch(..., details=True)`, and has at least `k` rows; if not, that
    raises InputError. The singular values are estimates, and `scores` has no rows: `transform`
    gives them.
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
        column_names=sketch.column_names,
        settings={"method": "one pass", "k": k, **sketch.settings},
        device=sketch.device,
        ledger=sketch.ledger,
        sketch_error=sketch.centred_error_estimate,
    )


def _warn_of_rank(lengths: Floats, longer_side: int) -> None:
    rank = np.count_nonzero(lengths > lengths[0] * longer_side * np.finfo(float).eps)
    if rank < len(lengths):
        warn(
            f"the centred data have rank {rank}, so the components after number {rank} are "
            f"arbitrary and hold no variance; use k={rank}"
        )
