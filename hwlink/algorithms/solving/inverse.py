"""Approximate inverses, and the precision that they need on an array."""

import math
from typing import Any

import numpy as np

from hwlink.algorithms.sparse import Windowed
from hwlink.algorithms.work import count_both, require_tolerance
from hwlink.crossbar import Crossbar, TileReport
from hwlink_base.checks import Floats
from hwlink_base.cutting import cuts
from hwlink_base.errors import warn
from hwlink_base.norms import power_of_two
from hwlink_base.streams import Stream

MAX_DEFAULT_BLOCK = 256
MAX_BLOCK_CONDITION = 1e12
NOISE_SHARE = 0.12  # of A M, that the array's errors may add; an iteration then gains a digit
FINEST, COARSEST = 0.005, 0.2  # tolerances that are chosen
HOPELESS = 0.001  # if a finer one is needed, the errors of FINEST are as large as A M itself
COMFORTABLE = 0.015
_TRIAL_VECTORS = 4


class HeldInverse:
    """An approximate inverse on a device, at a precision that suits the system."""

    def __init__(
        self, chip: Crossbar, matrix: Any, inverse: Any, seed: int, tolerance: float | None
    ) -> None:
        # An error in an entry of M x matters as much as its column of A is long.
        lengths, held = _column_lengths(matrix), inverse.copy()
        held.data *= np.repeat(lengths, np.diff(held.indptr))
        unit = float(power_of_two(np.abs(held.data).max()))
        held.data /= unit
        self._chip, self._factors, self._cells = chip, unit / lengths, int(held.nnz)
        self.tolerance = tolerance or _chosen_tolerance(_needed_tolerance(chip, matrix, inverse))
        self._tiles = chip.tile(Windowed(held), seed=seed, tolerance=self.tolerance)
        if tolerance:
            require_tolerance(self._tiles, tolerance, "product_tolerance")

    @property
    def report(self) -> TileReport:
        """How its tiles have fared."""
        return self._tiles.report

    def apply(self, v: Floats) -> Floats:
        """Return the device's product with a vector."""
        self._chip.count(digital_cells=self._cells)
        product: Floats = self._tiles.multiply(v.reshape(1, -1), False)[0] * self._factors
        return product


def suited_blocks(chip: Crossbar, matrix: Any, most: int) -> tuple[Any, int]:
    """Return the inverses of blocks that fill the array, or of smaller ones, and their size.

    Smaller blocks are better conditioned, so they bear more of the array's error.
    """
    inverse, size, singular = _inverted(chip, matrix, min(most, MAX_DEFAULT_BLOCK))
    least = HOPELESS
    while size > 1 and _needed_tolerance(chip, matrix, inverse) < least:
        inverse, size, singular = _inverted(chip, matrix, size // 2)
        least = COMFORTABLE
    _warn_of_singular(singular)
    return inverse, size


def block_inverses(chip: Crossbar, matrix: Any, most: int) -> tuple[Any, int]:
    """Return the inverses of diagonal blocks of at most this size, and the largest one's size."""
    inverse, size, singular = _inverted(chip, matrix, most)
    _warn_of_singular(singular)
    return inverse, size


def _column_lengths(matrix: Any) -> Floats:
    return np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[1]))


def _needed_tolerance(chip: Crossbar, matrix: Any, inverse: Any) -> float:
    """Return the relative error of M x that changes A M x by NOISE_SHARE.

    The terms of A M x cancel, and its errors do not, so an ill-conditioned A needs fine products.
    """
    lengths = _column_lengths(matrix)
    images = inverse @ Stream(0, "solver trial").signs((len(lengths), _TRIAL_VECTORS))
    terms = np.linalg.norm(inverse.data * np.repeat(lengths, np.diff(inverse.indptr)))
    count_both(chip, (2 + _TRIAL_VECTORS) * (matrix.nnz + inverse.nnz))
    return float(NOISE_SHARE * np.linalg.norm(matrix @ images) / math.sqrt(_TRIAL_VECTORS) / terms)


def _chosen_tolerance(needed: float) -> float:
    """Return a tolerance in two digits. Chip time is not spent where no precision would do."""
    return COARSEST if needed < HOPELESS / 4 else float(f"{min(max(needed, FINEST), COARSEST):.2g}")


def _inverted(chip: Crossbar, matrix: Any, most: int) -> tuple[Any, int, int]:
    """Return the blocks' inverses, the largest one's size, and how many blocks have none."""
    from scipy import sparse

    blocks, singular = [], 0
    for lines in cuts(matrix.shape[0], most):
        block = matrix[lines, lines].toarray()
        try:
            inverse = np.linalg.inv(block)
        except np.linalg.LinAlgError:
            inverse = np.full_like(block, np.inf)
        if not np.abs(inverse).max() < MAX_BLOCK_CONDITION:
            inverse, singular = np.eye(len(block)), singular + 1
        blocks.append(sparse.csr_array(inverse))
        count_both(chip, len(block) ** 3)
    return sparse.csr_array(sparse.block_diag(blocks, format="csr")), len(block), singular


def _warn_of_singular(count: int) -> None:
    if count:
        warn(
            f"{count:,} of the diagonal blocks of A have no inverse, and are not preconditioned; "
            "if A is not singular, reorder its equations or give a preconditioner"
        )
