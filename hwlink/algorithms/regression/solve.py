"""The small digital problem that a sketch leaves."""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.algorithms.regression.refine import EPSILON
from hwlink.algorithms.sketching.api import noise_edge
from hwlink.algorithms.sketching.audit import column_norms
from hwlink.algorithms.sketching.result import Sketch
from hwlink_base.checks import Floats


@dataclass(frozen=True)
class Problem:
    """Minimise |A x + intercept - b|^2 + ridge |x|^2, where the sketch is of [A b]."""

    features: int
    intercept: bool
    ridge: float


def solve(sketch: Sketch, problem: Problem, correct_noise: bool) -> tuple[Floats, int]:
    """Return the coefficients (features x targets), and the rank that the sketch could resolve."""
    rows = _sketched_rows(sketch)
    if correct_noise:
        rows = _without_noise(rows, sketch.column_errors / math.sqrt(len(rows)), problem.features)
    system = np.vstack([rows, _exact_rows(sketch, problem)])
    scale = _scale(sketch, problem)
    a, b = system[:, : problem.features] / scale, system[:, problem.features :]
    if not len(a):
        return np.zeros((problem.features, b.shape[1])), 0
    x, _, rank, _ = np.linalg.lstsq(a, b, rcond=EPSILON * max(len(sketch.centred), sketch.rows))
    return x / scale[:, None], int(rank)


def preconditioner(sketch: Sketch, problem: Problem) -> tuple[Floats, Floats]:
    """Return N, for which A N has nearly orthonormal columns if noise allows, and A's lengths."""
    system = np.vstack([_sketched_rows(sketch), _exact_rows(sketch, problem)])
    scale = _scale(sketch, problem)
    _, lengths, right = np.linalg.svd(system[:, : problem.features] / scale, full_matrices=False)
    kept = lengths > lengths[0] * EPSILON * len(system)
    return np.asarray(right[kept].T / lengths[kept] / scale[:, None], np.float64), scale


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


def _without_noise(rows: Floats, noise: Floats, features: int) -> Floats:
    """Return rows whose Gram matrix lacks the noise's part.

    Noise in the features adds its variance to the Gram matrix's diagonal, which shrinks the
    coefficients as a ridge would. It is taken out; a direction that it swamps is dropped.
    """
    a, b, noise = rows[:, :features], rows[:, features:], noise[:features]
    lengths = column_norms(a)
    if np.all(noise <= 1e-9 * lengths):
        return rows
    unit = np.where(lengths > 0, np.maximum(noise, 1e-9 * lengths), 1)
    left, seen, right = np.linalg.svd(a / unit, full_matrices=False)
    kept = seen > noise_edge(*a.shape)
    true = np.sqrt(seen[kept] ** 2 - 1)[:, None]
    cleaned = true * right[kept] * unit * (lengths > 0)
    return np.hstack([cleaned, seen[kept, None] / true * (left[:, kept].T @ b)])
