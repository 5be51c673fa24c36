"""`solve`, and its result."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hwlink.algorithms.solving.inverse import HeldInverse, block_inverses, suited_blocks
from hwlink.algorithms.solving.system import LinearSystem
from hwlink.algorithms.work import count_both
from hwlink.connection import Device, using
from hwlink.crossbar import Ledger, TileReport
from hwlink.tables.usage import counted
from hwlink_base.checks import Floats, checked_tolerance, whole_number
from hwlink_base.errors import InputError, warn
from hwlink_base.limits import MAX_MATRIX_ENTRIES
from hwlink_base.progress import track
from hwlink_base.streams import MAX_SEED

DEFAULT_RTOL = 1e-10
DEFAULT_ITERATIONS = 1000


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution:
    """What `solve` found.

    - `x`: the solution, in the shape of `b`.
    - `iterations`: of flexible GMRES; each has one product on the array.
    - `residual`: `|b - A x| / |b|`, computed on the host from `x` itself.
    - `converged`: whether that is within `rtol`.
    - `plain_iterations`: those with no preconditioner, or None if that did not converge.
    - `digital_iterations`: the same with the preconditioner applied exactly.
    - `settings`, `device`, `ledger`, `tiles`: how and where it was found, and at what cost. The
      ledger counts the building of the preconditioner, but not the two comparisons.
    """

    x: Floats
    iterations: int
    residual: float
    converged: bool
    plain_iterations: int | None
    digital_iterations: int | None
    settings: dict[str, Any]
    device: dict[str, Any] = field(default_factory=dict)
    ledger: Ledger = field(default_factory=Ledger)
    tiles: TileReport = field(default_factory=TileReport)

    @property
    def helped(self) -> bool:
        """Whether it converged, and in fewer iterations than with no preconditioner."""
        plain = self.plain_iterations
        return self.converged and (plain is None or self.iterations < plain)

    def __repr__(self) -> str:
        return (
            f"<Solution of {len(self.x):,} unknowns: residual {self.residual:.1e} after "
            f"{counted(self.iterations, 'iteration')}{'' if self.converged else ', not converged'}>"
        )


def solve(
    A: ArrayLike,
    b: ArrayLike,
    *,
    M: ArrayLike | None = None,
    device: Device = None,
    seed: int = 0,
    rtol: float = DEFAULT_RTOL,
    max_iterations: int = DEFAULT_ITERATIONS,
    block_size: int | None = None,
    product_tolerance: float | None = None,
) -> Solution:
    """Solve `A x = b` to double precision, with a preconditioner that the array applies.

    It warns if it does not converge, or if the array did not help. Bad arguments raise InputError,
    and an array that does not answer raises DeviceError. The arrays' weights are overwritten.

    - `A`: a square matrix, sparse or dense.
    - `b`: a vector, or one column.
    - `M`: an approximate inverse of `A`, sparse or dense; by default that of its diagonal blocks.
    - `device`: a URL, a Crossbar or a Backend.
    - `seed`: fixes the tiles' lines and the rounding.
    - `rtol`: the residual `|b - A x| / |b|` to reach.
    - `max_iterations`: for this run, and for each of the two comparisons.
    - `block_size`: the most unknowns in a diagonal block; by default what suits the array.
    - `product_tolerance`: the relative error of the array's products; by default it suits the
      system.
    """
    system = LinearSystem(A, b, rtol, max_iterations)
    seed = whole_number(seed, "seed", 0, MAX_SEED)
    if M is not None and block_size is not None:
        raise InputError("block_size is for the preconditioner that solve builds; omit it, or M")
    inverse = None if M is None else system.scaled_inverse(M)
    if block_size is not None:
        most = MAX_MATRIX_ENTRIES // system.unknowns
        block_size = whole_number(block_size, "block_size", 1, max(most, 1))
    asked = checked_tolerance(product_tolerance, "product_tolerance")
    with using(device) as chip:
        before = chip.ledger
        if inverse is None:
            build = block_inverses if block_size else suited_blocks
            inverse, block_size = build(chip, system.matrix, block_size or min(chip.shape))
        held = HeldInverse(chip, system.matrix, inverse, seed, asked)
        with track("Solving", None) as advance:
            run = system.iterate(held.apply, advance)
        count_both(chip, run.multiply_adds)
        facts: dict[str, Any] = {"device": chip.describe(), "ledger": chip.ledger - before}
    plain, digital = system.iterate(np.copy), system.iterate(inverse.dot)
    found = Solution(
        x=run.x.reshape(np.shape(b)),
        iterations=run.iterations,
        residual=run.residual,
        converged=run.residual <= rtol,
        plain_iterations=plain.iterations if plain.residual <= rtol else None,
        digital_iterations=digital.iterations if digital.residual <= rtol else None,
        settings={
            "seed": seed,
            "rtol": float(rtol),
            "max_iterations": int(max_iterations),
            "block_size": block_size,
            "product_tolerance": held.tolerance,
        },
        tiles=held.report,
        **facts,
    )
    _judge(found)
    return found


def _judge(found: Solution) -> None:
    plain, digital = found.plain_iterations, found.digital_iterations
    is_array = digital is not None and digital < (plain or math.inf) and found.tiles.loads > 0
    remedy = "give a better preconditioner, or larger blocks"
    if is_array:
        remedy = (
            f"applied exactly, the preconditioner takes {digital}, so try a product tolerance "
            f"below {found.settings['product_tolerance']:.2g}"
        )
    if not found.converged:
        if plain is None and digital is None:
            remedy = (
                "A may be singular or ill-conditioned; give a better preconditioner, or raise rtol"
            )
        elif found.iterations >= found.settings["max_iterations"]:
            remedy += ", or allow more iterations"
        warn(
            f"solve did not converge: the residual is {found.residual:.2g}, not "
            f"{found.settings['rtol']:g}, after {counted(found.iterations, 'iteration')}; {remedy}"
        )
    elif found.tiles.loads and not found.helped:
        warn(
            f"the array did not help: solve took {counted(found.iterations, 'iteration')}, and "
            f"takes {plain} with no preconditioner; {remedy}"
        )
