"""Reading a whole matrix through products."""

import itertools
import math
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import InputCodes, round_codes
from hwlink.crossbar.port import Port
from hwlink.crossbar.products import read_in_range, report_clipping
from hwlink.crossbar.runner import Job
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

Method = Literal["hadamard", "one-hot", "random"]
METHODS: tuple[Method, ...] = ("hadamard", "one-hot", "random")
RANDOM_PROBES_PER_LINE = 10


def hadamard_order(lines: int) -> int:
    """Return how many Hadamard probes read `lines` lines: one more than a prime 4k + 3."""
    candidates = itertools.count(lines + (3 - lines) % 4, 4)
    return 1 + next(q for q in candidates if all(q % d for d in range(3, math.isqrt(q) + 1, 2)))


@lru_cache(maxsize=16)
def hadamard_signs(lines: int) -> Floats:
    """Return probes (order x lines) of +-1 whose columns are orthogonal and sum to zero.

    The zero sums make an ADC's offset drop out of the decoded matrix. The matrix is Paley's, with
    its lines' signs scrambled so that a matrix of like weights does not add up and clip.
    """
    prime = hadamard_order(lines) - 1
    is_square = np.full(prime, -1.0)
    is_square[np.arange(1, prime) ** 2 % prime] = 1
    shifts = np.subtract.outer(np.arange(prime), np.arange(lines)) % prime
    signs: Floats = np.vstack([np.ones(lines), is_square[shifts]])
    signs *= Stream(0, "probe signs").signs((lines,))
    signs.flags.writeable = False
    return signs


def read_matrix(
    port: Port,
    shape: tuple[int, int],
    method: Method,
    repeats: int,
    transposed: bool,
    stream: Stream,
    before: Job = (),
) -> Floats:
    """Return the weights of the array's first `shape` cells, after the operations `before`."""
    lines, outputs = shape if transposed else shape[::-1]
    if method == "random":
        count = (RANDOM_PROBES_PER_LINE * lines + 2) * repeats
        top = port.info.max_input_code
        probes = np.rint(top * (2 * stream.uniform((count, lines)) - 1)) / top
    else:
        once = hadamard_signs(lines) if method == "hadamard" else np.eye(lines)
        probes = np.tile(once, (repeats, 1))

    def code(rows: slice | NDArray[np.intp], top: int) -> InputCodes:
        return round_codes(probes[rows] * top)

    values, clipped = read_in_range(port, code, outputs, transposed, before)
    report_clipping(clipped, port.info)
    if method == "random":
        centred = probes - probes.mean(axis=0)  # an intercept, which takes up the ADC's offset
        weights = np.linalg.solve(centred.T @ centred, centred.T @ values)
        port.runner.ledger.host_flops += 2 * probes.size * (lines + outputs)
    else:
        weights = values.reshape(repeats, -1, outputs).mean(axis=0)
        if method == "hadamard":
            weights = once.T @ weights / len(once)
            port.runner.ledger.host_flops += 2 * once.size * outputs
    return np.ascontiguousarray(weights if transposed else weights.T, np.float64)
