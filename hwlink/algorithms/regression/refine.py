"""Full double precision: LSQR on the data, preconditioned by the sketch."""

import math

import numpy as np

from hwlink_base.checks import Floats
from hwlink_base.errors import warn

MAX_RESTARTS = 4
ITERATIONS_PER_COLUMN = 500
STOP = 1e-15  # LSQR's atol and btol
_ITERATION_LIMIT_REACHED = 7


def refine(a: Floats, b: Floats, ridge: float, n: Floats, start: Floats) -> tuple[Floats, int]:
    """Minimise |a x - b|^2 + ridge |x|^2 from `start`, with x = n y; return x and the iterations.

    Each restart works on a freshly computed residual, which wins back the digits that a long run
    of LSQR loses.
    """
    from scipy.sparse.linalg import LinearOperator, lsqr

    if not n.size:
        return start, 0
    rows, damping = len(a), math.sqrt(ridge)

    def forward(x: Floats) -> Floats:
        return np.concatenate([a @ x, damping * x])

    operator = LinearOperator(
        (rows + len(start), n.shape[1]),
        matvec=lambda y: forward(n @ y),
        rmatvec=lambda r: n.T @ (a.T @ r[:rows] + damping * r[rows:]),
        dtype=np.float64,
    )
    target = np.concatenate([b, np.zeros(len(start))])
    size = float(np.abs(b).max()) or 1.0  # LSQR squares its norms
    x, iterations, limit = start, 0, ITERATIONS_PER_COLUMN * n.shape[1]
    for restart in range(MAX_RESTARTS):
        residual = (target - forward(x)) / size
        y, reason, count, *_ = lsqr(
            operator, residual, atol=STOP, btol=STOP, conlim=0, iter_lim=limit
        )
        x, iterations = x + n @ y * size, iterations + count
        if restart and reason != _ITERATION_LIMIT_REACHED:
            return x, iterations
    warn(
        f"refinement has not converged after {iterations} iterations: the columns are nearly "
        "dependent, beyond what the sketch can precondition; add a ridge or drop columns"
    )
    return x, iterations
