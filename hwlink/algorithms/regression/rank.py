"""Least squares that leaves alone the directions in which the data hold only rounding errors."""

import math

import numpy as np

from hwlink_base.checks import Floats

EPSILON = float(np.finfo(float).eps)
ROUNDINGS = 4  # that a computed column, such as a total, may have been through


def rounding_levels(lengths: Floats, means: Floats, rows: int, longer_side: int) -> Floats:
    """Return the share of each column's length that may be rounding error.

    Centring takes a column's mean out, but leaves in the errors that came with its size.
    """
    offsets = np.abs(means) / lengths * math.sqrt(rows)
    return EPSILON * np.maximum(longer_side, ROUNDINGS * offsets)


def least_norm(a: Floats, b: Floats, rounding: Floats) -> tuple[Floats, int]:
    """Return the shortest x that minimises |a x - b|, and the rank, given the columns' errors."""
    a = a * (np.linalg.norm(a, axis=0) > rounding)
    if not np.all(np.linalg.svd(a / rounding, compute_uv=False) > 1):
        left, lengths, _ = np.linalg.svd(a / rounding, full_matrices=False)
        a, b = left[:, lengths > 1].T @ a, left[:, lengths > 1].T @ b
    if not len(a):
        return np.zeros((a.shape[1], *b.shape[1:])), 0
    x, _, rank, _ = np.linalg.lstsq(a, b, rcond=EPSILON)
    return np.asarray(x, np.float64), int(rank)
