"""The sketching matrix S. Each column depends on the seed and its own index alone."""

from typing import Literal

import numpy as np

from hwlink_base.checks import Floats, one_of, whole_number
from hwlink_base.streams import Stream

Distribution = Literal["rademacher", "gaussian"]
DISTRIBUTIONS: tuple[Distribution, ...] = ("rademacher", "gaussian")


def sketching_matrix(
    size: int,
    rows: int,
    *,
    seed: int = 0,
    distribution: Distribution = "rademacher",
    first_row: int = 0,
) -> Floats:
    """Return the S (`size` x `rows`) that `sketch` uses with this `seed`.

    Its entries are +-1, or standard normal if `distribution` is "gaussian". `first_row` gives the
    part of S for rows that start there. A bad argument raises InputError.
    """
    size, rows = whole_number(size, "size", 1), whole_number(rows, "rows", 1)
    first_row = whole_number(first_row, "first_row", 0)
    stream = Stream(seed, "sketching matrix")
    if one_of(distribution, "distribution", DISTRIBUTIONS) == "gaussian":
        from scipy.special import ndtri

        stream.skip(first_row * size)
        return np.asarray(ndtri(stream.uniform((rows, size)))).T
    words = (size + 63) // 64
    stream.skip(first_row * words)
    return stream.signs((rows, 64 * words), size).T
