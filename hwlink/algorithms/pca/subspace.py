"""Algorithm 2: randomized subspace iteration on the device, then a small SVD on the host."""

from dataclasses import dataclass

import numpy as np

from hwlink.algorithms.pca.centring import Loaded
from hwlink_base.checks import Floats, whole_number
from hwlink_base.errors import InputError
from hwlink_base.progress import track
from hwlink_base.streams import MAX_SEED, Stream

OVERSAMPLING = 10
DEFAULT_PASSES = 4
MAX_PASSES = 1000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything but the data and the device that decides the subspace."""

    k: int
    seed: int
    size: int
    passes: int
    qr: bool

    @classmethod
    def checked(
        cls,
        shape: tuple[int, ...],
        k: int,
        seed: int = 0,
        size: int | None = None,
        passes: int = DEFAULT_PASSES,
        qr: bool = True,
    ) -> "Settings":
        """Return the settings for a matrix of this shape; a bad one raises InputError."""
        k = checked_rank(k, *shape)
        if size is None:
            size = k + max(k, OVERSAMPLING)
        return cls(
            k=k,
            seed=whole_number(seed, "seed", 0, MAX_SEED),
            size=min(whole_number(size, "the sketch size", k), *shape),
            passes=whole_number(passes, "passes", 0, MAX_PASSES),
            qr=bool(qr),
        )


def checked_rank(k: int, rows: int, columns: int) -> int:
    """Return `k`, if data of this shape have as many components."""
    k = whole_number(k, "k", 1)
    if rows < 2:
        raise InputError("the data have 1 sample, and so no variance; pass at least two rows")
    if k > min(rows, columns):
        raise InputError(
            f"k={k} is too large for {rows:,} rows and {columns:,} columns; "
            f"use k of at most {min(rows, columns):,}"
        )
    return k


def find_range(loaded: Loaded, settings: Settings) -> Floats:
    """Return Q: an orthonormal basis of `(A A^T)^passes A R`, whose products the device forms."""
    columns, products = loaded.centred.values.shape[1], 2 * settings.passes + 1
    block = Stream(settings.seed, "pca start").normal((settings.size, columns)).T
    with track("Multiplying tiles", products) as advance:
        for number in range(products):
            block = loaded.multiply(block, transposed=number % 2 == 1)
            if settings.qr or number == products - 1:
                # Without this, every column turns toward the first component, and what is left
                # of the others sinks below the array's noise.
                block = np.linalg.qr(block)[0]
                loaded.count_both(2 * block.size * settings.size)
            else:
                block /= np.abs(block).max() or 1
            advance(1)
    return block


def leading_vectors(loaded: Loaded, basis: Floats, k: int) -> tuple[Floats, Floats]:
    """Return the top left (rows x k) and right (k x columns) singular vectors of `Q Q^T A`."""
    small = basis.T @ loaded.centred.values
    left, _, right = np.linalg.svd(small, full_matrices=False)
    loaded.count_both(small.size * (len(basis) + 3 * len(small)))
    return basis @ left[:, :k], right[:k]
