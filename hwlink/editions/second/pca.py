"""Edition 2's PCA: every product loads every tile, and the number of passes is fixed."""

from dataclasses import replace

import numpy as np

from hwlink.algorithms.pca.loaded import Loaded
from hwlink.algorithms.pca.subspace import PcaSettings, filled_qr, random_start
from hwlink.algorithms.work import count_both
from hwlink_base.checks import Floats
from hwlink_base.progress import track

FINE_PRODUCTS = 2  # the last ones; they damp the error of those before them
SHIFT = 0.65  # of the block's least eigenvalue


def with_fixed_passes(settings: PcaSettings) -> PcaSettings:
    """Shift wherever there is a QR, and by default make three passes, or four without it."""
    usual = 3 if settings.qr else 4
    passes = usual if settings.passes is None else settings.passes
    return replace(settings, shifted=settings.qr, passes=passes)


def keep_checksums(loaded: Loaded) -> None:
    """Give each tile as many checksums as a single vector needs."""


def range_by_single_products(loaded: Loaded, settings: PcaSettings) -> tuple[Floats, int]:
    """Return Q: an orthonormal basis of `(A A^T)^passes A R`, and the passes.

    If `shifted`, each pass has `A A^T - shift I` in place of `A A^T`.
    """
    assert settings.passes is not None
    products = 2 * settings.passes + 1
    block = random_start(settings, loaded.centred.shape[1])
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
                fills = settings.shifted and not is_last
                block, triangle = filled_qr(block, settings.seed, number if fills else None)
                count_both(loaded.chip, 2 * block.size * settings.size)
            else:
                block /= np.abs(block).max() or 1
            advance(1)
    return block, settings.passes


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
