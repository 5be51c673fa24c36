"""One pass over a stream, with the digital and the exact result gathered in the same pass."""

from collections.abc import Iterable, Iterator

import numpy as np

from hwlink.algorithms.pca.api import pca_from_sketch
from hwlink.algorithms.pca.exact import MAX_GRAM_SIDE, PcaComparison, top_eigenvectors
from hwlink.algorithms.pca.result import PrincipalComponents, peak_signs
from hwlink.algorithms.sketching.embedding import default_size
from hwlink.algorithms.sketching.sketcher import Sketcher, feed
from hwlink.connection import connect
from hwlink.crossbar import Crossbar
from hwlink_base.checks import Floats, whole_number

COLUMNS_PER_COMPONENT = 4  # the sketch must tell each component from those just after it


class _Scatter:
    """The Gram matrix of centred rows. Rows are shifted by the first, so little cancels."""

    def __init__(self, columns: int) -> None:
        self._gram, self._sum = np.zeros((columns, columns)), np.zeros(columns)
        self._first: Floats | None = None

    def add(self, block: Floats) -> None:
        self._first = block[0].copy() if self._first is None else self._first
        shifted = block - self._first
        self._gram += shifted.T @ shifted
        self._sum += shifted.sum(axis=0)

    def gram(self, rows: int) -> Floats:
        return self._gram - np.outer(self._sum, self._sum / rows)


def compare_one_pass(
    chip: Crossbar,
    blocks: Iterable[Floats],
    columns: int,
    k: int,
    size: int | None,
    seed: int,
    band: int | None,
) -> PcaComparison:
    """Sketch checked blocks on `chip` and on digital://, and take the components of each."""
    k = whole_number(k, f"k, for {columns:,} columns,", 1, columns)
    if size is None:
        size = default_size(COLUMNS_PER_COMPONENT * k)
    size = whole_number(size, "the sketch size", k)
    digital = Sketcher(connect("digital://"), size, seed, band=band)
    scatter = _Scatter(columns) if columns <= MAX_GRAM_SIDE else None

    def shared() -> Iterator[Floats]:
        for block in digital.alongside(blocks):
            if scatter:
                scatter.add(block)
            yield block

    analog = pca_from_sketch(feed(Sketcher(chip, size, seed, band=band), shared(), None), k)
    results = {"analog": analog, "digital": pca_from_sketch(digital.finish(), k)}
    if scatter is None or not 0 < np.trace(gram := scatter.gram(analog.rows)) < np.inf:
        return PcaComparison(results, {})
    squares, directions = top_eigenvectors(gram, k)
    results["exact"] = PrincipalComponents(
        components=directions * peak_signs(directions)[:, None],
        scores=analog.scores,
        singular_values=np.sqrt(squares),
        explained_variance_ratio=squares / np.trace(gram),
        mean=analog.mean,
        scale=analog.scale,
        rows=analog.rows,
        settings={"method": "exact", "k": k},
    )
    shares = {
        key: float(np.sum(each.components @ gram * each.components) / np.trace(gram))
        for key, each in results.items()
    }
    return PcaComparison(results, shares)
