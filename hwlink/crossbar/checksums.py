"""Checksums, which tell how wrong a product is without the digital product.

For a few vectors c of random signs, the host forms `(c @ U.T) @ V`, at a cost of O(rows x columns),
and compares it with `c @ Z`, where Z is the array's answer.
"""

import math
from dataclasses import dataclass

import numpy as np

from hwlink.crossbar.model import Indices
from hwlink_base.checks import Floats
from hwlink_base.errors import DeviceError, warn
from hwlink_base.norms import column_norms
from hwlink_base.streams import Stream

CHECKSUMS = 4
MIN_RESPONSE = 0.25
NOISY_ERROR = 0.5
DEAD_ERROR = 0.85  # an array that ignores its inputs has an error of 1 or more


@dataclass(frozen=True, eq=False)
class Checksums:
    """Random signs on a matrix's rows, and the host's products of the matrix with them."""

    signs: Floats  # checksums x rows
    sums: Floats  # checksums x columns

    @classmethod
    def of(cls, matrix: Floats, rows: Indices, count: int, stream: Stream) -> "Checksums":
        """Draw `count` checksums over some `rows`, at least one of them of a typical size."""
        signs, typical = np.zeros((count, len(matrix))), np.einsum("ij,ij->", matrix, matrix)
        while True:
            signs[:, rows] = stream.signs((count, len(rows)))
            sums = signs @ matrix
            # At a low rank they may all cancel by chance, and a check would show only noise.
            if np.sum(sums * sums, axis=1).max() >= 0.9 * typical:
                return cls(signs, sums)


@dataclass(frozen=True, eq=False)
class Audit:
    """What the checksums have shown so far. `signal` and `scatter` have one entry per column."""

    signal: Floats  # the expected length of what the array was asked for
    scatter: Floats  # the length of the blocks' errors, added as if unrelated
    cross: float = 0.0  # the sum of seen x true
    power: float = 0.0  # the sum of true x true
    blocks: int = 0

    @classmethod
    def empty(cls, columns: int) -> "Audit":
        """Return the audit of nothing."""
        return cls(np.zeros(columns), np.zeros(columns))

    @classmethod
    def of_vector(cls, true: Floats, seen: Floats) -> "Audit":
        """Compare a product that is known in advance with the array's."""
        return cls.of_block(true[:, None], seen[:, None], np.sqrt([np.mean(true * true)]))

    @classmethod
    def of_block(cls, true: Floats, seen: Floats, signal: Floats) -> "Audit":
        """Compare one block's true checksums with those of the array's answer."""
        scale = np.where(signal > 0, signal, np.inf)
        cross, power = np.sum((seen / scale) * (true / scale)), np.sum((true / scale) ** 2)
        scatter = column_norms(seen - true) / math.sqrt(len(true))
        return cls(signal, np.where(signal > 0, scatter, 0), float(cross), float(power), 1)

    def __add__(self, other: "Audit") -> "Audit":
        return Audit(
            np.hypot(self.signal, other.signal),
            np.hypot(self.scatter, other.scatter),
            self.cross + other.cross,
            self.power + other.power,
            self.blocks + other.blocks,
        )

    @property
    def response(self) -> float:
        """The array's gain: 1 if it is right on average, 0 if it ignores its inputs."""
        return self.cross / self.power if self.power > 1e-3 else 1.0

    def column_errors(self) -> Floats:
        """Return the estimated length of each column's error."""
        # An error of gain has one sign in every block, so it adds up faster than the scatter says.
        shared = abs(self.response - 1) * math.sqrt(1 - 1 / max(self.blocks, 1))
        return np.hypot(self.scatter, shared * self.signal)

    def require_response(self) -> None:
        """Raise DeviceError if the array's answers do not follow its inputs."""
        # The one sound sample that is added keeps a few faint checksums from convicting the array.
        if (self.cross + 1) / (self.power + 1) < MIN_RESPONSE:
            raise _no_response("the array", f"a gain of {self.response:.2f}, not 1")

    def scatter_share(self) -> float:
        """Return the length of all the errors over that of all the signal."""
        return math.hypot(*self.scatter) / math.hypot(*self.signal)

    def judge_products(self, array: int) -> None:
        """Raise DeviceError if check products show a dead array; warn if they are mostly error."""
        if (error := self.scatter_share()) > DEAD_ERROR:
            raise _no_response(f"array {array}", f"check products are off by {error:.0%}")
        if error > NOISY_ERROR:
            warn(
                f"products on array {array} are unreliable: check products are off by over "
                f"{NOISY_ERROR:.0%}; calibrate the chip"
            )

    def relative_error(self) -> float:
        """Return the rms, over the columns that vary, of each one's error over its signal."""
        used = self.signal > 0
        shares = self.column_errors()[used] / self.signal[used]
        return math.sqrt(np.mean(shares**2)) if used.any() else 0.0

    def warn_if_noisy(self, remedy: str) -> None:
        """Warn if the part of the sketch that the array formed is mostly error."""
        if (noise := self.relative_error()) > NOISY_ERROR:
            warn(
                f"this sketch is unreliable: its error is about {noise:.2f} of its signal; {remedy}"
            )


def _no_response(array: str, evidence: str) -> DeviceError:
    return DeviceError(
        f"{array} does not follow its inputs ({evidence}): its cells are stuck, saturated or "
        "leaking; run hwlink selftest on this device"
    )
