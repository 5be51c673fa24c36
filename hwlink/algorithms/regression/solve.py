"""The small digital problem that a sketch leaves."""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.algorithms.regression.rank import EPSILON, least_norm, rounding_levels
from hwlink.algorithms.sketching.api import noise_edge
from hwlink.algorithms.sketching.result import Sketch
from hwlink_base.checks import Floats
from hwlink_base.norms import column_norms

DAMPING = 0.4  # what a swamped direction may really weigh, as a share of the noise


@dataclass(frozen=True)
class Problem:
    """Minimise |A x + intercept - b|^2 + ridge |x|^2, where the sketch is of [A b]."""

    features: int
    intercept: bool
    ridge: float


def solve(sketch: Sketch, problem: Problem, correct_noise: bool) -> tuple[Floats, int]:
    """Return the coefficients (features x targets), and the rank that the sketch could resolve."""
    rows, exact = _sketched_rows(sketch), _exact_rows(sketch, problem)
    swamped = rows[:0]
    if correct_noise:
        noise = sketch.column_errors / math.sqrt(len(rows))
        rows, swamped = _without_noise(rows, noise, problem.features)
    # Left free, a swamped direction would go wherever an exact row pulls it, however faintly.
    damping = DAMPING * swamped if len(exact) else swamped[:0]
    system = np.vstack([rows, exact, damping])
    scale = _scale(sketch, problem)
    a, b = system[:, : problem.features] / scale, system[:, problem.features :]
    x, rank = least_norm(a, b, _rounding(sketch, scale))
    return x / scale[:, None], rank - len(damping)


def preconditioner(sketch: Sketch, problem: Problem) -> tuple[Floats, Floats]:
    """Return N, for which A N has nearly orthonormal columns if noise allows.

    Return also the length of the rounding error in each of A's columns.
    """
    system = np.vstack([_sketched_rows(sketch), _exact_rows(sketch, problem)])
    scale = _scale(sketch, problem)
    _, lengths, right = np.linalg.svd(system[:, : problem.features] / scale, full_matrices=False)
    kept = lengths > lengths[0] * EPSILON * len(system)
    n = np.asarray(right[kept].T / lengths[kept] / scale[:, None], np.float64)
    return n, _rounding(sketch, scale) * scale


def _rounding(sketch: Sketch, scale: Floats) -> Floats:
    longer_side = max(len(sketch.centred), sketch.rows)
    return rounding_levels(scale, sketch.mean[: len(scale)], sketch.rows, longer_side)


def _sketched_rows(sketch: Sketch) -> Floats:
    """Return rows whose Gram matrix is about that of the centred data."""
    return sketch.centred / math.sqrt(len(sketch.centred))


def _exact_rows(sketch: Sketch, problem: Problem) -> Floats:
    """Return the rows that need no sketch: the means, unless an intercept fits them, and ridge."""
    columns = len(sketch.mean)
    means = [] if problem.intercept else [math.sqrt(sketch.rows) * sketch.mean]
    ridge = math.sqrt(problem.ridge) * np.eye(problem.features if problem.ridge else 0, columns)
    return np.vstack([*means, ridge])


def _scale(sketch: Sketch, problem: Problem) -> Floats:
    """Return column lengths, so that units do not decide the rank."""
    system = np.vstack([_sketched_rows(sketch), _exact_rows(sketch, problem)])
    lengths = column_norms(system[:, : problem.features])
    return np.where(lengths > 0, lengths, 1.0)


def _without_noise(rows: Floats, noise: Floats, features: int) -> tuple[Floats, Floats]:
    """Return rows whose Gram matrix lacks the noise's part, and a row for each swamped direction.

    Noise in the features adds its variance to the Gram matrix's diagonal, which shrinks the
    coefficients as a ridge would. It is taken out; a direction that it swamps is dropped.
    """
    a, b, noise = rows[:, :features], rows[:, features:], noise[:features]
    lengths = column_norms(a)
    if np.all(noise <= 1e-9 * lengths):
        return rows, rows[:0]
    unit = np.where(lengths > 0, np.maximum(noise, 1e-9 * lengths), 1)
    left, seen, right = np.linalg.svd(a / unit, full_matrices=False)
    kept = seen > noise_edge(*a.shape)
    true = np.sqrt(seen[kept] ** 2 - 1)[:, None]
    cleaned = true * right[kept] * unit * (lengths > 0)
    swamped = right[~kept & (seen > 1e-6)] * unit * (lengths > 0)  # constant columns have no noise
    targets = seen[kept, None] / true * (left[:, kept].T @ b)
    return np.hstack([cleaned, targets]), np.pad(swamped, [(0, 0), (0, b.shape[1])])
