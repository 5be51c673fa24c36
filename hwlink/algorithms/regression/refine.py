"""Full double precision: LSQR on the data, preconditioned by the sketch.

This LSQR keeps its right vectors orthogonal, which SciPy's does not. A noisy sketch cannot tell a
weak direction from an empty one: plain LSQR then needs thousands of iterations for the first, and
blows rounding errors up into huge coefficients for the second. This one ends within as many
iterations as there are columns, and leaves empty directions alone.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hwlink.algorithms.regression.rank import EPSILON, least_norm
from hwlink.algorithms.regression.solve import NO_NOISE, System
from hwlink.algorithms.sparse import is_sparse
from hwlink_base.checks import Floats
from hwlink_base.norms import power_of_two

PASSES = 2  # the second, on a fresh residual, wins back what rounding cost the first
Operator = Callable[[Floats], Floats]


def refined(
    system: System, check: System, a: Any, targets: Floats, start: Floats
) -> tuple[Floats, int, int]:
    """Solve a system on its whole table, dense or sparse; return x, the iterations and flops.

    `check` is the same problem without analog noise, which shows the dependent columns.
    """
    problem, features = system.problem, system.problem.features
    entries, mean = a.nnz if is_sparse(a) else a.size, system.summary.mean * problem.intercept
    # Powers of two bring every column near 1 and cost no bit, so that any units will do.
    units = power_of_two(system.scale)
    sizes = power_of_two(np.abs(targets := targets - mean[features:]).max(axis=0))
    a, lengths = _standardised(a, mean[:features], units), system.scale / units
    n, rounding = system.preconditioner() / lengths[:, None], system.rounding * lengths
    damping = math.sqrt(problem.ridge) / units
    solved = [
        _refine(a, b, damping, n, rounding, x)
        for b, x in zip((targets / sizes).T, (start * units[:, None] / sizes).T, strict=True)
    ]
    iterations = sum(count for _, count in solved)
    # An iteration has two products with the table, two with N, and its orthogonalisation.
    flops = (4 * entries + 6 * len(targets) + 12 * n.size) * (iterations + PASSES * len(solved))
    x = np.column_stack([x for x, _ in solved])
    # The noisy preconditioner shares a coefficient among dependent columns at random.
    _, seen, right = check.svd(check.whole[:, :features] / system.scale / system.rounding)
    empty = np.linalg.qr((right[seen <= 1] / system.rounding).T)[0]
    idle = empty @ (empty.T @ (x * lengths[:, None])) / lengths[:, None]
    if idle.any() and np.abs(a @ idle).max() < NO_NOISE:
        x -= idle
    return x * sizes / units[:, None], iterations, flops


def _standardised(a: Any, mean: Floats, units: Floats) -> Any:
    if not is_sparse(a):
        return (a - mean) / units
    from scipy.sparse.linalg import LinearOperator

    a, mean = a.copy(), mean / units
    a.data /= units[a.indices]
    return LinearOperator(
        a.shape, lambda x: a @ x - mean @ x, lambda r: a.T @ r - mean * r.sum(), dtype=float
    )


def _refine(
    a: Any, b: Floats, damping: Floats, n: Floats, rounding: Floats, start: Floats
) -> tuple[Floats, int]:
    """Minimise |a x - b|^2 + |damping x|^2 from `start`; return x and the iterations.

    `n` is the preconditioner, and `rounding` the length of each column's rounding error, by which
    rank is judged.
    """
    rows = len(b)

    def forward(x: Floats) -> Floats:
        return np.concatenate([a @ x, damping * x])

    def backward(r: Floats) -> Floats:
        return np.asarray(n.T @ (a.T @ r[:rows] + damping * r[rows:]))

    target = np.concatenate([b, np.zeros(len(start))])
    x, iterations = start, 0
    for _ in range(PASSES):
        residual = target - forward(x)
        length = math.hypot(*residual)
        if not length:
            break
        right, bidiagonal = _bidiagonalise(lambda y: forward(n @ y), backward, residual / length)
        if not len(right):
            break
        basis, triangle = np.linalg.qr(rounding[:, None] * (n @ right.T))
        small = np.linalg.solve(triangle.T, bidiagonal.T).T
        step = least_norm(small, np.eye(len(small), 1), np.ones(len(right)))[0]
        x, iterations = x + length * (basis @ step).ravel() / rounding, iterations + len(right)
    return x, iterations


def _bidiagonalise(forward: Operator, backward: Operator, u: Floats) -> tuple[Floats, Floats]:
    """Run Golub and Kahan's process from `u` until the least-squares gradient is at rounding level.

    Return the right vectors (k x columns) and the bidiagonal matrix (k + 1 x k).
    """
    v = backward(u)
    right, alphas, betas = np.empty((0, len(v))), list[float](), list[float]()
    cosine, residual = 1.0, 1.0  # of Paige and Saunders's rotations
    while len(right) < len(v):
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
