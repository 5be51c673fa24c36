"""How far the array's noise may have moved a fit from the digital sketch's."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.regression.rank import EPSILON
from hwlink.algorithms.regression.solve import DAMPING, System
from hwlink_base.checks import Floats
from hwlink_base.norms import column_norms

DEVIATIONS = 3  # in a stated error
NOISE_DOUBT = 0.3  # the relative error of a column's noise variance, which few checksums measure
OWN_GAIN = 0.1  # the part of a column's error that is a gain of its own, and does not average out
MOST_ROUNDING = 0.04  # of a column's length, with the shortest pulse trains
TILTS = 5  # a part of a direction is real if it is this many times what noise would put there


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The stated errors of a fit, and what decides whether it deserves a warning."""

    errors: Floats  # (features + 1) x targets; the last row is the intercept's
    share: float  # of their length, by which the standardised coefficients may be off
    doubtful: NDArray[np.intp]  # the features that are most affected, the worst first
    unresolved: int  # directions that neither the sketch nor an exact row determines
    influence: Floats  # from a gradient for unit columns to a change of standardised coefficients
    lengths: Floats  # of each target's standardised coefficients, in that target's unit


def uncertainty(system: System, x: Floats, rank: int, spreads: Floats) -> Uncertainty:
    """Propagate the sketch's noise to the noise-corrected solution `x`, to first order.

    rank: of the centred features, or more. What the sketch shows beyond it is noise.
    spreads: the features' lengths without any wild rows, by which coefficients are compared.
    """
    summary, features, scale = system.summary, system.problem.features, system.scale
    left, seen, right, kept, sources, unmixing, in_targets = system.directions
    size, kept = len(left), kept & (np.arange(len(kept)) < rank)
    weak = ~kept & (seen > 1e-6)
    # The cells' noise averages over the sketch's rows, but that of rounding the data into pulses
    # only over the table's. The checksums do not tell them apart, so the most is allowed for.
    rounded = min(MOST_ROUNDING / summary.relative_noise, 1) ** 2
    samples = 1 / (1 / size + rounded / summary.count)
    free, is_unknown = _free_directions(system, kept, weak, samples)

    # From here on every column has unit length, so that no square overflows or vanishes.
    sizes = np.where(system.lengths[features:] > 0, system.lengths[features:], 1)
    y, axes = x * scale[:, None] / sizes, right @ sources
    residual = (summary.rows[:, features:] - summary.rows[:, :features] @ x) / sizes
    varies = system.lengths[:features] > 0
    carried = sources @ y - in_targets / sizes  # what each source of noise puts into the residual
    scatter = (system.noise_in_residuals(x) / sizes) ** 2
    observed = (residual**2).sum(axis=0)
    misfit = np.maximum(observed * size / (size - features) - scatter, 0)

    weights = np.where(kept, np.sqrt(np.abs(seen**2 - 1)), DAMPING * weak)[:, None]
    pinned = seen[0] * free @ sources
    _, lengths, turn = system.svd(
        np.vstack([weights * axes, system.exact[:, :features] / scale, pinned])
    )
    used = lengths > lengths[0] * EPSILON * features
    root = turn[used].T / lengths[used]  # of the inverse of the corrected Gram matrix
    means = summary.mean[:features] / scale * system.problem.intercept
    peak = np.abs(means).max() or 1
    outputs = np.vstack([np.eye(features), -means / peak])
    reach = outputs @ root
    inverse, along = reach @ root.T, reach @ (axes @ root).T
    by_source, by_gain = inverse @ sources[varies].T, outputs @ unmixing
    variance = (
        # The residual's noise meets the features, and the features' noise meets the residual.
        np.outer(along**2 @ seen**2, scatter / samples)
        + np.outer((by_source**2).sum(axis=1), misfit / samples)
        # Too much noise, or too little, was taken out of the Gram matrix.
        + by_source**2 @ (NOISE_DOUBT * carried[varies]) ** 2
        # Each column that the array had has a gain of its own.
        + (OWN_GAIN * summary.relative_noise) ** 2
        * (by_gain**2 @ carried**2 + (by_gain @ carried) ** 2)
    )
    if weak.any():  # what the sketch said of these directions was dropped
        dropped = (left[:, weak].T @ residual) ** 2 + observed / samples + (axes[weak] @ y) ** 2
        variance += along[:, weak] ** 2 @ dropped
    system.flops += features**2 * (14 * features + 10 * x.shape[1]) + 4 * size * x.size

    errors = DEVIATIONS * np.sqrt(variance) * sizes / np.append(scale, 1 / peak)[:, None]
    errors[np.append(is_unknown, means[is_unknown].any())] = np.inf
    weight = (spreads / scale)[:, None]
    moved = np.sqrt(variance[:-1]) * weight
    # Coefficients that the sketch's own sampling moves as much are judged against that.
    length = np.maximum(column_norms(y * weight), 2 * np.sqrt(features / size * observed))
    shares = column_norms(moved) / np.where(length > 0, length, np.inf)
    worst = np.where(is_unknown, np.inf, moved[:, shares.argmax()])
    order = np.argsort(-worst, kind="stable")
    return Uncertainty(
        errors=errors,
        share=float(shares.max()) * _tail_factor(weight * inverse[:-1] * weight.T),
        doubtful=order[worst[order] >= worst.max() / 2],
        unresolved=len(free),
        influence=weight * inverse[:-1],
        lengths=length * sizes,
    )


def _free_directions(
    system: System, kept: NDArray[np.bool_], weak: NDArray[np.bool_], samples: float
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the weak directions that no exact row holds, and mark the features that they mix."""
    _, seen, right, _, sources, unmixing, _ = system.directions
    if not weak.any():
        return right[:0], np.zeros(len(sources), bool)
    # Noise tilts a weak direction toward the others.
    tilts = right[kept].T * (seen[kept] / (seen[kept] ** 2 - 1))
    tilts /= math.sqrt(samples)
    exact = system.exact[:, : len(sources)] / system.scale @ unmixing
    if not system.problem.intercept:  # large means pull even on the tilt
        exact[0] /= math.hypot(1, *(TILTS * exact[0] @ tilts))
    pulls, mixtures = np.linalg.eigh((pull := exact @ right[weak].T).T @ pull)
    free = mixtures[:, pulls < 1].T @ right[weak]
    in_features = column_norms(sources)[:, None] * unmixing  # each in the unit of its own noise
    parts = np.linalg.norm(in_features @ free.T, axis=1)
    chance = TILTS * math.sqrt(len(free)) * np.linalg.norm(in_features @ tilts, axis=1)
    return free, parts > np.minimum(chance + 1e-9, parts.max() / 2)


def _tail_factor(covariance: Floats) -> float:
    """Return about the 99th percentile of a random vector's length, over its rms."""
    trace = float(np.trace(covariance))
    return 1 + 1.6 * float(np.linalg.norm(covariance / trace)) if trace else 1.0
