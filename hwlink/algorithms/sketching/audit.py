"""Checksums that tell how wrong a sketch is, without the digital sketch.

For a few random vectors c, the host forms `(c @ S) @ A`, at a cost of O(rows x columns), and
compares it with `c @ Z`. The checksums only judge the array's answer; they never enter it.
"""

import math
from dataclasses import dataclass

import numpy as np

from hwlink_base.checks import Floats
from hwlink_base.errors import DeviceError, warn
from hwlink_base.streams import Stream

CHECKSUMS = 4
MIN_RESPONSE = 0.25
MAX_RELATIVE_NOISE = 0.5


def column_norms(matrix: Floats) -> Floats:
    """Return each column's length, even where its squares would overflow or vanish."""
    peak = np.abs(matrix).max(axis=0)
    peak[peak == 0] = 1
    norms: Floats = np.linalg.norm(matrix / peak, axis=0) * peak
    return norms


def frobenius_norm(matrix: Floats) -> float:
    """Return a matrix's length, as safely as `column_norms`."""
    return math.hypot(*column_norms(matrix))


def checksum_vectors(size: int, stream: Stream) -> Floats:
    """Return the vectors c (CHECKSUMS x size)."""
    return stream.signs((CHECKSUMS, size))


@dataclass(frozen=True, eq=False)
class Audit:
    """What the checksums have shown so far. `signal` and `scatter` have one entry per column."""

    signal: Floats  # the expected length of what the array was asked for
    scatter: Floats  # the length of the blocks' errors, added as if unrelated
    cross: float = 0.0  # the sum of seen x true
    power: float = 0.0  # the sum of true x true
    blocks: int = 0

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
        if self.response < MIN_RESPONSE:
            raise DeviceError(
                f"the array does not follow its inputs (a gain of {self.response:.2f}, not 1): "
                "its cells are stuck, saturated or leaking; run hwlink selftest on this device"
            )

    def relative_error(self) -> float:
        """Return the rms, over the columns that vary, of each one's error over its signal."""
        used = self.signal > 0
        shares = self.column_errors()[used] / self.signal[used]
        return math.sqrt(np.mean(shares**2)) if used.any() else 0.0

    def warn_if_noisy(self, remedy: str) -> None:
        """Warn if the part of the sketch that the array formed is mostly error."""
        if (noise := self.relative_error()) > MAX_RELATIVE_NOISE:
            warn(
                f"this sketch is unreliable: its error is about {noise:.2f} of its signal; {remedy}"
            )
