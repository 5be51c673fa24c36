"""Edition 1's sketches, fits and PCA."""

from dataclasses import replace

import numpy as np

from hwlink.algorithms.columns import some_of
from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.pca.loaded import Loaded
from hwlink.algorithms.pca.subspace import PLAIN_PASSES, PcaSettings
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.sketcher import Drained
from hwlink.crossbar import TileReport
from hwlink_base.checks import Floats
from hwlink_base.errors import warn


class FirstDrained(Drained):
    """Each block is centred by the mean so far, and all chunks are of one length."""

    def next_rows(self, done: int) -> int:
        return self._chunk_rows

    def _centred(self, total: Sketch, u: Floats, rows: Floats) -> tuple[Sketch, Floats]:
        v = np.empty_like(rows)
        for start in range(0, len(rows), self._plan.block_rows):
            block = slice(start, start + self._plan.block_rows)
            total, v[block] = super()._centred(total, u[block], rows[block])
        return total, v


def no_wild_rows(features: int) -> int:
    """Let every row go to the array."""
    return 0


def with_plain_passes(settings: PcaSettings) -> PcaSettings:
    """Iterate without a shift."""
    return replace(settings, passes=PLAIN_PASSES if settings.passes is None else settings.passes)


def keep_rounding(centred: Centred) -> None:
    """Warn of the columns that vary by rounding alone, and scale them like any other."""
    if len(columns := np.flatnonzero(centred.is_rounding)):
        warn(
            f"scaling makes signal of the rounding in column {some_of(columns.tolist())}, counted "
            "from 0; leave it out, or leave edition= out of the URL"
        )


class FirstLoaded(Loaded):
    """Its `product_error` is that of the tiles, without the exact part that the host adds."""

    @property
    def report(self) -> TileReport:
        return super().report if self.tolerance else self._tiles.report
