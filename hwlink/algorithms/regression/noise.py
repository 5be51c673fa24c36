"""The array's noise in a sketch of [A b], where columns may share some of it."""

from dataclasses import dataclass

import numpy as np

from hwlink_base.checks import Floats
from hwlink_base.norms import column_norms


@dataclass(frozen=True, eq=False)
class ColumnNoise:
    """Noise as independent sources, each of which adds a random vector of length 1 to the sketch.

    A column that was sketched as it is has one source. One that was put together from several
    sketched columns has a share of all theirs.
    """

    shared: Floats  # sources x columns: how much of each source is in each column
    own: Floats  # the length of each target's further noise, which no other column has

    @classmethod
    def independent(cls, lengths: Floats, features: int) -> "ColumnNoise":
        """Return the noise of columns that share none."""
        return cls(np.eye(features, len(lengths)) * lengths, lengths[features:])

    @property
    def features(self) -> int:
        """How many of the columns are features."""
        return int(self.shared.shape[1] - len(self.own))

    @property
    def lengths(self) -> Floats:
        """The length of each column's noise."""
        return np.hypot(column_norms(self.shared), np.append(np.zeros(self.features), self.own))

    def scaled(self, factors: Floats) -> "ColumnNoise":
        """Return the noise of the columns times these factors."""
        return ColumnNoise(self.shared * factors, self.own * factors[self.features :])

    def with_exact_targets(self, count: int) -> "ColumnNoise":
        """Return the same noise of the features, beside `count` targets that have none."""
        shared = np.pad(self.shared[:, : self.features], [(0, 0), (0, count)])
        return ColumnNoise(shared, np.zeros(count))

    def __add__(self, other: "ColumnNoise") -> "ColumnNoise":
        """Return the noise of the sum of two sketches. Its features' part is upper triangular."""
        both, features = np.vstack([self.shared, other.shared]), self.features
        basis, triangle = np.linalg.qr(both[:, :features])
        along = basis.T @ both[:, features:]
        beside = column_norms(both[:, features:] - basis @ along)
        own = np.hypot(np.hypot(self.own, other.own), beside)
        return ColumnNoise(np.hstack([triangle, along]), own)
