"""The small digital problem that a sketch leaves."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.regression.noise import ColumnNoise
from hwlink.algorithms.regression.rank import EPSILON, least_norm, rounding_levels
from hwlink.algorithms.regression.summary import Summary
from hwlink.algorithms.sketching.embedding import noise_edge
from hwlink_base.checks import Floats
from hwlink_base.norms import column_norms

DAMPING = 0.4  # what a swamped direction may really weigh, as a share of the noise
NO_NOISE = 1e-9  # of a column's length: no more than a digital sketch has


@dataclass(frozen=True)
class Problem:
    """Minimise |A x + intercept - b|^2 + ridge |x|^2, where the table is [A b]."""

    features: int
    intercept: bool
    ridge: float


class Directions(NamedTuple):
    """The SVD of the sketched features, in units in which their noise is alike and unrelated."""

    left: Floats
    seen: Floats  # pure noise has a length near 1
    right: Floats
    kept: NDArray[np.bool_]  # those that stand clear of the noise
    sources: Floats  # a source of noise in each row, as it shows in the features over their scales
    unmixing: Floats  # the inverse of that
    in_targets: Floats  # the same sources, as they show in the targets


class System:
    """A problem on a summary of its table. `flops` counts the decompositions done for it."""

    def __init__(self, summary: Summary, problem: Problem) -> None:
        self.summary, self.problem, self.flops = summary, problem, 0
        features, ridge = problem.features, problem.ridge
        means = [] if problem.intercept else [math.sqrt(summary.count) * summary.mean]
        # The rows that need no sketch: the means, unless an intercept fits them, and the ridge.
        self.exact = np.vstack(
            [*means, math.sqrt(ridge) * np.eye(features if ridge else 0, len(summary.mean))]
        )
        self.whole = np.vstack([summary.rows, self.exact])
        self.lengths = column_norms(summary.rows)
        scale = column_norms(self.whole[:, :features]) if len(self.exact) else self.lengths
        self.scale = np.where(scale > 0, scale, 1.0)[:features]  # so that units decide no rank
        longer_side = max(len(summary.rows), summary.count)
        mean = summary.mean[:features]
        self.rounding = rounding_levels(self.scale, mean, summary.count, longer_side)
        self.noise = summary.noise or ColumnNoise.independent(0 * self.lengths, features)
        self._solutions: dict[bool, tuple[Floats, int]] = {}

    @cached_property
    def directions(self) -> Directions:
        """The features' directions, from the longest to the shortest."""
        features = self.problem.features
        varies = self.lengths[:features] > 0
        floor = np.where(varies, NO_NOISE * self.lengths[:features], self.scale)
        floor = np.pad(floor, (0, len(self.noise.own)))
        shared = (self.noise + ColumnNoise.independent(floor, features)).shared
        sources = shared[:, :features] / self.scale
        unmixing = np.asarray(np.linalg.inv(sources), np.float64)
        left, seen, right = self.svd(self.summary.rows[:, :features] / self.scale @ unmixing)
        self.flops += (8 * features + 2 * len(left)) * features**2
        kept = seen > noise_edge(len(left), features)
        return Directions(left, seen, right * varies, kept, sources, unmixing, shared[:, features:])

    def svd(self, matrix: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a matrix's thin SVD, and count it as Golub and Van Loan do."""
        short, long = sorted(matrix.shape)
        self.flops += min(6 * long + 20 * short, 14 * long + 8 * short) * short**2
        left, lengths, right = np.linalg.svd(matrix, full_matrices=False)
        return left, lengths, right

    def solve(self, correct_noise: bool = True) -> tuple[Floats, int]:
        """Return the coefficients (features x targets), and the rank that could be resolved."""
        if correct_noise not in self._solutions:
            self._solutions[correct_noise] = self._solved(correct_noise)
        return self._solutions[correct_noise]

    def _solved(self, correct_noise: bool) -> tuple[Floats, int]:
        features, system, damping = self.problem.features, self.whole, self.whole[:0]
        if correct_noise and np.any((self.noise.lengths > NO_NOISE * self.lengths)[:features]):
            cleaned, swamped = self._without_noise()
            # Left free, a swamped direction would go wherever an exact row pulls, however faintly.
            damping = DAMPING * swamped if len(self.exact) else damping
            system = np.vstack([cleaned, self.exact, damping])
        a, b = system[:, :features] / self.scale, system[:, features:]
        x, rank = least_norm(a, b, self.rounding)
        x[~a.any(axis=0)] = 0  # a constant column gets none of the others' rounding
        self.flops += 4 * a.size * (features + b.shape[1]) + 12 * features**3
        return x / self.scale[:, None], rank - len(damping)

    def intercept(self, x: Floats) -> Floats:
        """Return the constant that goes with these coefficients, for each target."""
        mean, features = self.summary.mean, self.problem.features
        if not self.problem.intercept:
            return np.zeros(x.shape[1])
        return mean[features:] - mean[:features] @ x

    def residuals(self, x: Floats, with_ridge: bool = False) -> Floats:
        """Return the length of each target's residual."""
        rows, features = self.whole, self.problem.features
        if self.problem.ridge and not with_ridge:
            rows = rows[:-features]
        self.flops += 2 * len(rows) * x.size
        return column_norms(rows[:, features:] - rows[:, :features] @ x)

    def noise_in_residuals(self, x: Floats) -> Floats:
        """Return the length of the noise in each target's residual."""
        shared, features = self.noise.shared, self.problem.features
        unexplained = shared[:, features:] - shared[:, :features] @ x
        return np.hypot(self.noise.own, column_norms(unexplained))

    def preconditioner(self) -> Floats:
        """Return N, for which (A / scale) N has nearly orthonormal columns if noise allows."""
        _, lengths, right = self.svd(self.whole[:, : self.problem.features] / self.scale)
        kept = lengths > lengths[0] * EPSILON * len(self.whole)
        return np.asarray(right[kept].T / lengths[kept], np.float64)

    def _without_noise(self) -> tuple[Floats, Floats]:
        """Return rows whose Gram matrix lacks the noise's part, and one for each swamped direction.

        Noise in the features adds its variance to the Gram matrix's diagonal, which shrinks the
        coefficients as a ridge would. It is taken out; a direction that it swamps is dropped.
        """
        left, seen, right, kept, sources, _, in_targets = self.directions
        b = self.summary.rows[:, self.problem.features :]
        true = np.sqrt(seen[kept] ** 2 - 1)[:, None]
        # Where a target shares noise with the features, their product has that in it as well.
        targets = (seen[kept, None] * (left[:, kept].T @ b) - right[kept] @ in_targets) / true
        varies = self.lengths[: self.problem.features] > 0
        axes = right @ sources * self.scale * varies
        swamped = axes[~kept & (seen > 1e-6)]  # constant columns have no noise
        self.flops += 2 * len(axes) ** 3
        return (
            np.hstack([true * axes[kept], targets]),
            np.hstack([swamped, np.zeros((len(swamped), b.shape[1]))]),
        )
