"""Decorrelating: each feature gets a few parents, the earlier features that explain it best.

The array's noise is a share of each column's length, so it hides what lies between two similar
columns. It cannot hide what the parents leave of a feature, if that is sketched as a column of its
own. This is `A @ T` for a sparse, unit triangular T, which the host undoes exactly.

The parents decide what is sent, so they must be the same on every machine. The only matrix product
here is one of whole numbers, and all else works entry by entry.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hwlink_base.checks import Floats, Indices
from hwlink_base.cutting import cuts
from hwlink_base.norms import column_norms, power_of_two

MAX_PARENTS = 6  # with 4, diabetes warns for 3 seeds in 20; 8 are no better than 6
LEARNING_ROWS = 4096
LEVELS = 1 << 19  # of an entry below 2: the products of so many rows then add up exactly
MAX_FAMILY = 1024  # features among which parents are sought; time and memory grow with its square
LEAST_EXPLAINED = 0.05  # of the variance that is left, for one more parent to be worth its flops
LEAST_LEFT = 10  # times the rounding to LEVELS; with less, the feature may be exactly dependent


@dataclass(frozen=True, eq=False)
class Parents:
    """What is taken away from some of the features, with every column in its own unit."""

    units: Floats  # powers of two
    children: Indices  # rising
    parents: Indices  # children x MAX_PARENTS
    shares: Floats  # of each of those; 0 where a child has fewer

    @classmethod
    def learnt(cls, centred: Floats) -> tuple["Parents", int]:
        """Return the parents that some centred rows of features show, and the flops spent."""
        sample = centred[:: math.ceil(len(centred) / LEARNING_ROWS)]
        units = power_of_two(np.abs(sample).max(axis=0))
        whole = np.rint(sample / units * LEVELS)
        parents = np.zeros((len(units), MAX_PARENTS), np.intp)
        shares, flops = np.zeros(parents.shape), 3 * sample.size
        for family in cuts(len(units), MAX_FAMILY):
            columns = whole[:, family]
            parents[family], shares[family] = _best_parents(columns.T @ columns, len(sample))
            parents[family] += family.start
            flops += (len(sample) + 12 * MAX_PARENTS) * columns.shape[1] ** 2
        children = np.flatnonzero(shares.any(axis=1))
        return cls(units, children, parents[children], shares[children]), flops

    @property
    def flops(self) -> int:
        """Of taking the parents out of one row, or of putting them back."""
        return 2 * (self.shares.size + len(self.children))

    def left_of(self, centred: Floats) -> Floats:
        """Return what the parents leave of each child, in centred rows of features."""
        columns = (centred / self.units).T.copy()  # so that each is in one piece
        left = columns[self.children]
        for parents, shares in zip(self.parents.T, self.shares.T, strict=True):
            left -= columns[parents] * shares[:, None]
        return left.T * self.units[self.children]

    def that_help(self, centred: Floats, left: Floats) -> "Parents":
        """Return these, or fewer: a child whose parents leave more than it had loses them."""
        helps = column_norms(left) <= column_norms(centred[:, self.children])
        if helps.all():
            return self
        kept = {name: getattr(self, name)[helps] for name in ("children", "parents", "shares")}
        return replace(self, **kept)

    def restored(self, decorrelated: Floats) -> Floats:
        """Put the parents back into any linear map of the decorrelated rows, such as a sketch."""
        columns = (decorrelated / self.units).T.copy()
        for child, parents, shares in zip(self.children, self.parents, self.shares, strict=True):
            columns[child] += shares @ columns[parents]
        return columns.T * self.units


def _best_parents(gram: Floats, rows: int) -> tuple[Indices, Floats]:
    """Choose parents by forward selection, for all features at once. Return them and their shares.

    Row j of each matrix here belongs to feature j, and its columns to the candidates.
    """
    count, lengths = len(gram), np.sqrt(np.maximum(np.diag(gram), 1))
    features, cosines = np.arange(count), gram / lengths / lengths[:, None]
    least_gain = max(LEAST_EXPLAINED, (8 + 4 * math.log(count)) / rows)  # chance explains less
    rounding = rows / 12 / lengths**2  # its variance, as a share of each feature's

    left = np.diag(cosines).copy()  # the share of each feature's variance
    overlap = cosines.copy()  # of what is left with each candidate
    novelty = np.tile(left, (count, 1))  # what each candidate has beside the parents so far
    is_earlier = np.tri(count, k=-1, dtype=bool)
    parents, weights = np.zeros((count, MAX_PARENTS), np.intp), np.zeros((count, MAX_PARENTS))
    axes: list[Floats] = []  # each parent's new direction, as its overlaps with the candidates
    for number in range(MAX_PARENTS):
        is_candidate = is_earlier & (novelty > LEAST_LEFT**2 * rounding)
        gains = np.where(is_candidate, overlap, 0) ** 2 / np.where(is_candidate, novelty, 1)
        best = parents[:, number] = gains.argmax(axis=1)
        takes = gains[features, best] > least_gain * np.maximum(left, rounding)
        axis = cosines[best]
        for earlier in axes:
            axis -= earlier * earlier[features, best][:, None]
        length = np.sqrt(np.where(takes, novelty[features, best], np.inf))
        axis /= length[:, None]
        weights[:, number] = overlap[features, best] / length
        overlap -= axis * weights[:, number, None]
        novelty -= axis * axis
        left -= weights[:, number] ** 2
        axes.append(axis)

    shares = np.zeros((count, MAX_PARENTS))
    for number in reversed(range(MAX_PARENTS)):  # back substitution
        at_parents = np.take_along_axis(axes[number], parents, axis=1)
        rest = weights[:, number] - (at_parents * shares).sum(axis=1)
        is_taken = weights[:, number] != 0
        shares[is_taken, number] = rest[is_taken] / at_parents[is_taken, number]
    # What is left of a dependent feature is rounding, which the sketch must not blow up.
    is_clear = left > LEAST_LEFT**2 * (rounding + (shares**2 * rounding[parents]).sum(axis=1))
    return parents, np.where(is_clear[:, None], shares * lengths[:, None] / lengths[parents], 0)
