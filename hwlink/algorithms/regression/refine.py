"""Full double precision: LSQR on the data, preconditioned by the sketch.

This LSQR keeps its right vectors orthogonal, which SciPy's does not. A noisy sketch cannot tell a
weak direction from an empty one: plain LSQR then needs thousands of iterations for the first, and
blows rounding errors up into huge coefficients for the second. This one ends within as many
iterations as there are columns, and leaves empty directions alone.
"""

import math
from collections.abc import Callable

import numpy as np

from hwlink.algorithms.regression.rank import EPSILON, least_norm
from hwlink_base.checks import Floats

PASSES = 2  # the second, on a fresh residual, wins back what rounding cost the first
Operator = Callable[[Floats], Floats]


def refine(
    a: Floats, b: Floats, ridge: float, n: Floats, rounding: Floats, start: Floats, limit: int = 0
) -> tuple[Floats, int]:
    """Minimise |a x - b|^2 + ridge |x|^2 from `start`; return x and the iterations.

    `n` is the preconditioner, and `rounding` the length of each column's rounding error, by which
    rank is judged. Given a `limit`, there is one pass of at most so many iterations.
    """
    rows, damping = len(a), math.sqrt(ridge)

    def forward(x: Floats) -> Floats:
        return np.concatenate([a @ x, damping * x])

    def backward(r: Floats) -> Floats:
        return np.asarray(n.T @ (a.T @ r[:rows] + damping * r[rows:]))

    target = np.concatenate([b, np.zeros(len(start))])
    x, iterations = start, 0
    for _ in range(1 if limit else PASSES):
        residual = target - forward(x)
        length = math.hypot(*residual)
        if not length:
            break
        right, bidiagonal = _bidiagonalise(
            lambda y: forward(n @ y), backward, residual / length, limit or len(n)
        )
        if not len(right):
            break
        basis, triangle = np.linalg.qr(rounding[:, None] * (n @ right.T))
        small = np.linalg.solve(triangle.T, bidiagonal.T).T
        step = least_norm(small, np.eye(len(small), 1), np.ones(len(right)))[0]
        x, iterations = x + length * (basis @ step).ravel() / rounding, iterations + len(right)
    return x, iterations


def _bidiagonalise(
    forward: Operator, backward: Operator, u: Floats, limit: int
) -> tuple[Floats, Floats]:
    """Run Golub and Kahan's process from `u` until the least-squares gradient is at rounding level.

    Return the right vectors (k x columns) and the bidiagonal matrix (k + 1 x k).
    """
    v = backward(u)
    right, alphas, betas = np.empty((0, len(v))), list[float](), list[float]()
    cosine, residual = 1.0, 1.0  # of Paige and Saunders's rotations
    while len(right) < min(len(v), limit):
        for _ in range(2):
            v = v - (right @ v) @ right
        alpha = float(np.linalg.norm(v))
        if min(alpha * cosine, residual) <= EPSILON:
            break
        right = np.vstack([right, v / alpha])
        u = forward(right[-1]) - alpha * u
        beta = float(np.linalg.norm(u))
        alphas.append(alpha)
        betas.append(beta)
        rho = math.hypot(alpha * cosine, beta)
        cosine, residual = alpha * cosine / rho, residual * beta / rho
        u = u / (beta or 1)
        v = backward(u) - beta * right[-1]
    count = len(right)
    return right, np.eye(count + 1, count) * alphas + np.eye(count + 1, count, -1) * betas
