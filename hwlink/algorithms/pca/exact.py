"""Exact components, computed on the host alone, and how others compare with them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hwlink.algorithms.pca.api import decompose
from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.pca.result import PrincipalComponents, spanned_by
from hwlink.algorithms.pca.subspace import PcaSettings, leading_vectors, random_start
from hwlink.connection import connect
from hwlink.crossbar import Crossbar
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

MAX_SVD_ENTRIES = 1 << 21
MAX_GRAM_SIDE = 4096
_ROUNDING = 1e-6  # a reconstruction error below this is lost in the rounding of its square


def exact_pca(A: ArrayLike | Centred, k: int) -> PrincipalComponents:
    """Return the top `k` components of dense data: by LAPACK, or by ARPACK if they are large."""
    centred = A if isinstance(A, Centred) else Centred.of(A)
    values = centred.values
    rows, columns = values.shape
    if values.size <= MAX_SVD_ENTRIES:
        directions = np.linalg.svd(values, full_matrices=False)[2][:k]
    elif min(rows, columns) > max(MAX_GRAM_SIDE, 10 * k):
        from scipy.sparse.linalg import svds

        directions = svds(values, k, v0=Stream(0, "exact pca").normal((min(rows, columns),)))[2]
    elif columns <= rows:
        directions = top_eigenvectors(values.T @ values, k)[1]
    else:
        left = top_eigenvectors(values @ values.T, k)[1]
        directions = np.linalg.qr((left @ values).T)[0].T
    return spanned_by(directions, centred)


def without_array(centred: Centred, settings: PcaSettings) -> PrincipalComponents:
    """Return what the host's own steps make of a random start, with no product from a device."""
    basis, _ = np.linalg.qr(random_start(settings, centred.shape[0]))
    found = spanned_by(leading_vectors(centred, basis, settings.k)[1], centred)
    return replace(found, settings={"method": "no array", "k": settings.k})


def top_eigenvectors(gram: Floats, k: int) -> tuple[Floats, Floats]:
    """Return a Gram matrix's `k` largest eigenvalues, falling, and their vectors as rows."""
    from scipy.linalg import eigh

    squares, vectors = eigh(gram, subset_by_index=(len(gram) - k, len(gram) - 1))
    return np.maximum(squares[::-1], 0), vectors.T[::-1]


def variance_captured(found: PrincipalComponents, exact: PrincipalComponents) -> float:
    """Return the variance that `found` captures, over what the exact components do."""
    return float(found.explained_variance_ratio.sum() / exact.explained_variance_ratio.sum())


@dataclass(frozen=True)
class PcaComparison:
    """Results for the same data, under the keys "analog", "no_array", "digital" and "exact".

    `shares` is the part of the whole variance that each really captures. One pass has no
    "no_array". Over a very wide stream it has no exact result either, and there are no shares.
    """

    results: dict[str, PrincipalComponents]
    shares: dict[str, float]

    def figures(self, key: str) -> dict[str, float | None]:
        """Return how good one result is. The error is `|A - A V^T V| / |A|`, for centred A."""
        share, best = self.shares[key], self.shares["exact"]
        error, optimum = (math.sqrt(max(1 - each, 0)) for each in (share, best))
        return {
            "variance_share": share,
            "variance_over_exact": share / best,
            "reconstruction_error": error if error > _ROUNDING else 0.0,
            "error_over_optimum": error / optimum if optimum > _ROUNDING else None,
        }

    def cosines(self, key: str) -> Floats:
        """Return how nearly each of one result's components is the exact one; 1 is exactly."""
        products = self.results[key].components * self.results["exact"].components
        return np.asarray(np.minimum(np.abs(products.sum(axis=1)), 1))


def compare(chip: Crossbar, centred: Centred, settings: PcaSettings) -> PcaComparison:
    """Run Algorithm 2 on `chip`, on no device and on digital://, and find the exact PCA."""
    analog = decompose(chip, centred, settings)
    same_passes = replace(settings, passes=analog.settings["passes"])
    digital = connect(f"digital://?edition={chip.edition.number}")
    results = {
        "analog": analog,
        "no_array": without_array(centred, settings),
        "digital": decompose(digital, centred, same_passes),
        "exact": exact_pca(centred, settings.k),
    }
    shares = {key: float(each.explained_variance_ratio.sum()) for key, each in results.items()}
    return PcaComparison(results, shares)
