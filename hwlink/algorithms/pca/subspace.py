"""Algorithm 2: randomized subspace iteration on the device, then a small SVD on the host."""

from dataclasses import dataclass, replace

import numpy as np

from hwlink.algorithms.pca.loaded import Loaded
from hwlink.algorithms.work import count_both
from hwlink_base.checks import Floats, checked_tolerance, whole_number
from hwlink_base.errors import InputError
from hwlink_base.progress import track
from hwlink_base.streams import MAX_SEED, Stream

OVERSAMPLING = 10
PLAIN_PASSES = 4
SHIFTED_PASSES = 3  # converge as far as four plain ones
FINE_PRODUCTS = 2  # the last ones; they damp the error of those before them
SHIFT = 0.65  # of the block's least eigenvalue
MAX_PASSES = 1000
LOST_RANK = 1e-8  # of the block's longest direction: far above rounding, and far below a code


@dataclass(frozen=True, kw_only=True)
class PcaSettings:
    """Everything but the data and the device that decides the subspace."""

    k: int
    seed: int
    size: int
    passes: int | None  # None until `with_passes` has chosen
    qr: bool
    tolerance: float | None = None
    shifted: bool = False

    @classmethod
    def checked(
        cls,
        shape: tuple[int, ...],
        k: int,
        seed: int = 0,
        size: int | None = None,
        passes: int | None = None,
        qr: bool = True,
        tolerance: float | None = None,
    ) -> "PcaSettings":
        """Return the settings for a matrix of this shape; a bad one raises InputError."""
        k = checked_rank(k, *shape)
        if size is None:
            size = k + max(k, OVERSAMPLING)
        return cls(
            k=k,
            seed=whole_number(seed, "seed", 0, MAX_SEED),
            size=min(whole_number(size, "the sketch size", k), *shape),
            passes=None if passes is None else whole_number(passes, "passes", 0, MAX_PASSES),
            qr=bool(qr),
            tolerance=checked_tolerance(tolerance),
        )


def with_passes(settings: PcaSettings) -> PcaSettings:
    """Return the settings with a shift wherever there is a QR, and the usual passes by default."""
    usual = SHIFTED_PASSES if settings.qr else PLAIN_PASSES
    passes = usual if settings.passes is None else settings.passes
    return replace(settings, shifted=settings.qr, passes=passes)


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


def find_range(loaded: Loaded, settings: PcaSettings) -> Floats:
    """Return Q: an orthonormal basis of `(A A^T)^passes A R`, whose products the device forms.

    If `shifted`, each pass has `A A^T - shift I` in place of `A A^T`.
    """
    assert settings.passes is not None
    products = 2 * settings.passes + 1
    block = Stream(settings.seed, "pca start").normal((settings.size, loaded.centred.shape[1])).T
    left = triangle = np.empty(0)  # what went into the last product with A^T, and the R of its QR
    with track("Multiplying tiles", products) as advance:
        for number in range(products):
            is_back, is_last = number % 2 == 1, number == products - 1
            if is_back:
                left = block
            coarse = settings.shifted and number < products - FINE_PRODUCTS
            block = loaded.multiply(block, is_back, coarse=coarse)
            if settings.shifted and number > 0 and not is_back:
                block = _shifted(block, left, triangle, settings.k)
                count_both(loaded.chip, 2 * block.size * settings.size)
            if settings.qr or is_last:
                # Without this, every column turns toward the first component, and what is left
                # of the others sinks below the array's noise.
                filling = Stream(settings.seed, "pca filling", number)
                block, triangle = _qr(block, filling if settings.shifted and not is_last else None)
                count_both(loaded.chip, 2 * block.size * settings.size)
            else:
                block /= np.abs(block).max() or 1
            advance(1)
    return block


def _qr(block: Floats, filling: Stream | None) -> tuple[Floats, Floats]:
    """Return the QR factors. Directions that the block lacks are drawn from `filling`.

    Rounding would choose them otherwise, and so what is sent next. A recording would then replay
    only on the machine that made it.
    """
    basis, triangle = np.linalg.qr(block)
    lengths = np.abs(np.diag(triangle))
    least = LOST_RANK * lengths.max()
    if filling and lengths.min() < least:
        basis, triangle = np.linalg.qr(block + least * filling.normal(block.shape))
    return basis, triangle


def _shifted(block: Floats, left: Floats, triangle: Floats, k: int) -> Floats:
    """Take a shift out of `A A^T left = block @ triangle`.

    The unwanted eigenvalues lie between 0 and about the block's least. With those moved to either
    side of 0, they fade faster. Half the k-th is the most that leaves it ahead of them all.
    """
    small = left.T @ block @ triangle
    squares = np.linalg.eigvalsh(small + small.T) / 2
    shift = min(SHIFT * squares[0], squares[-k] / 2)
    if shift <= 1e-12 * squares[-1]:
        return block
    shifted: Floats = block - left @ (shift * np.linalg.inv(triangle))
    return shifted


def leading_vectors(loaded: Loaded, basis: Floats, k: int) -> tuple[Floats, Floats]:
    """Return the top left (rows x k) and right (k x columns) singular vectors of `Q Q^T A`."""
    small = loaded.centred.under(basis.T)
    left, _, right = np.linalg.svd(small, full_matrices=False)
    count_both(loaded.chip, len(small) * (loaded.centred.values.size + 3 * small.size))
    return basis @ left[:, :k], right[:k]
