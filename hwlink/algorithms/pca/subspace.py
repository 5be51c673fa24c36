"""Algorithm 2: randomized subspace iteration on the device, then a small SVD on the host."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.pca.loaded import Loaded
from hwlink.algorithms.work import count_both
from hwlink_base.checks import Floats, checked_tolerance, whole_number
from hwlink_base.errors import InputError
from hwlink_base.norms import tie_breakers
from hwlink_base.progress import track
from hwlink_base.streams import MAX_SEED, Stream

OVERSAMPLING = 10
PLAIN_PASSES = 4
SHIFTED_PASSES = 3  # converge as far as four plain ones
STEEP_PASSES = 2  # where the singular values fall fast
MAX_ANGLE = 0.03  # that those would leave of the k-th component, without a shift's help
SHIFT = 0.65  # of the block's least eigenvalue
MAX_PASSES = 1000
ROUNDING = 1e-12  # of the largest eigenvalue; smaller estimates vary with the BLAS
LOST_RANK = 1e-8  # of the block's longest direction: far above rounding, and far below a code


@dataclass(frozen=True, kw_only=True)
class PcaSettings:
    """Everything but the data and the device that decides the subspace."""

    k: int
    seed: int
    size: int
    passes: int | None  # None leaves it to the first pass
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
    """Return the settings with a shift wherever there is a QR, and else with a fixed default."""
    if settings.qr:
        return replace(settings, shifted=True)
    return replace(settings, passes=PLAIN_PASSES if settings.passes is None else settings.passes)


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


def random_start(settings: PcaSettings, length: int) -> Floats:
    """Return the seed's `size` random columns of this length."""
    return Stream(settings.seed, "pca start").normal((settings.size, length)).T


def find_range(loaded: Loaded, settings: PcaSettings) -> tuple[Floats, int]:
    """Return Q, an orthonormal basis of `(A A^T)^passes A R` by the device, and the passes.

    If `shifted`, each pass has `A A^T - shift I` in place of `A A^T`. A pass goes from the short
    side to the long one and back, so that one load of a tile can serve both its products. For a
    tall table the same matrix is therefore formed as `A (A^T A)^passes R`.
    """
    rows, columns = loaded.centred.shape
    is_tall, block = rows > columns, random_start(settings, columns)
    passes = SHIFTED_PASSES if settings.passes is None else settings.passes
    done, is_steep = 0, False
    with track("Multiplying tiles", passes + 1) as advance:
        if not is_tall:
            block = loaded.multiply(block, False, coarse=settings.shifted and passes > 0)
            advance(1)
        while done < passes:
            block, _ = _conditioned(loaded, block, settings, 2 * done)
            # The last product damps the error of those before it, so they may be coarse.
            coarse = settings.shifted and (is_tall or done < passes - 1)
            image, triangle = _pass(loaded, block, settings, not is_tall, coarse, 2 * done + 1)
            if settings.shifted:
                squares = np.linalg.svd(image @ triangle, compute_uv=False).astype(np.float64)
                restored: Floats = block @ np.linalg.inv(triangle)
                image = image - _shift(squares, settings.k) * restored
                count_both(loaded.chip, 3 * image.size * settings.size)
                may_stop_sooner = done == 0 and settings.passes is None
                if may_stop_sooner and _is_steep(squares, settings, len(image)):
                    advance(passes - STEEP_PASSES)
                    passes, is_steep = STEEP_PASSES, True
            block, done = image, done + 1
            advance(1)
        if is_tall:
            block, _ = _conditioned(loaded, block, settings, 2 * done)
            # With a steep spectrum, what is left to gain lies in this product's noise.
            block = loaded.multiply(block, False, twice=is_steep)
            advance(1)
    count_both(loaded.chip, 2 * block.size * settings.size)
    return np.linalg.qr(block)[0], passes


def _pass(
    loaded: Loaded, block: Floats, settings: PcaSettings, transposed: bool, coarse: bool, step: int
) -> tuple[Floats, Floats]:
    """Return the product of the short side's Gram matrix with `block`, as `image @ triangle`."""
    image = loaded.multiply_pair(block, transposed, coarse=coarse)
    if image is None:
        there = loaded.multiply(block, transposed, coarse=coarse)
        there, triangle = _conditioned(loaded, there, settings, step)
        return loaded.multiply(there, not transposed, coarse=coarse), triangle
    # The columns' lengths are squares of singular values, and a short one is not a lost one.
    lengths = np.linalg.norm(image, axis=0)
    lengths[lengths == 0] = 1
    return image / lengths, np.diag(lengths)


def _conditioned(
    loaded: Loaded, block: Floats, settings: PcaSettings, step: int
) -> tuple[Floats, Floats]:
    """Return a block that is fit for the next product, and the triangle that restores it."""
    block = block * tie_breakers(len(block))[:, None]
    if not settings.qr:
        peak = np.abs(block).max() or 1
        return block / peak, peak * np.eye(settings.size)
    # Without a QR, every column turns toward the first component, and what is left of the others
    # sinks below the array's noise.
    count_both(loaded.chip, 2 * block.size * settings.size)
    return filled_qr(block, settings.seed, step)


def filled_qr(block: Floats, seed: int, step: int | None) -> tuple[Floats, Floats]:
    """Return the QR factors. Directions that the block lacks are drawn for a `step`, if given.

    Rounding would choose them otherwise, and so what is sent next. A recording would then replay
    only on the machine that made it.
    """
    basis, triangle = np.linalg.qr(block)
    lengths = np.abs(np.diag(triangle))
    least = LOST_RANK * lengths.max()
    if step is not None and lengths.min() < least:
        filling = Stream(seed, "pca filling", step).normal(block.shape)
        basis, triangle = np.linalg.qr(block + least * filling)
    return basis, triangle


def _shift(squares: Floats, k: int) -> float:
    """Return the shift for a block with these falling estimates of the Gram matrix's eigenvalues.

    The unwanted eigenvalues lie between 0 and about the block's least. With those moved to either
    side of 0, they fade faster. Half the k-th is the most that leaves it ahead of them all.
    """
    shift = min(SHIFT * squares[-1], squares[k - 1] / 2)
    if shift <= LOST_RANK * squares[0]:
        return 0.0
    fraction, exponent = math.frexp(shift)
    return math.ldexp(round(fraction, 3), exponent)  # the last digits vary with the BLAS


def _is_steep(squares: Floats, settings: PcaSettings, length: int) -> bool:
    """Say whether the first pass shows eigenvalues that fall fast enough for STEEP_PASSES.

    Each pass shrinks what is unwanted by the block's least eigenvalue over its k-th. The one
    product outside the passes and the host's last step together count as one more.
    """
    least, kth = np.maximum(squares[[-1, settings.k - 1]], ROUNDING * squares[0])
    at_start = math.sqrt(length / settings.size)
    return bool(kth and at_start * (least / kth) ** (STEEP_PASSES + 1) <= MAX_ANGLE)


def leading_vectors(centred: Centred, basis: Floats, k: int) -> tuple[Floats, Floats]:
    """Return the top left (rows x k) and right (k x columns) singular vectors of `Q Q^T A`."""
    small = centred.under(basis.T)
    left, _, right = np.linalg.svd(small, full_matrices=False)
    return basis @ left[:, :k], right[:k]
