"""Checksums, which tell how wrong a product is without the digital product.

For a few vectors c of random signs, the host forms `(c @ U.T) @ V`, at a cost of O(rows x columns),
and compares it with `c @ Z`, where Z is the array's answer.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from hwlink_base.checks import Floats, Indices
from hwlink_base.errors import DeviceError, warn
from hwlink_base.norms import column_norms
from hwlink_base.streams import Stream

CHECKSUMS = 4
POOLED_CHECKSUMS = 12  # what the other columns are worth, in judging one
MIN_GAIN_ERROR = 0.07  # a smaller one, taken for noise, moves a fit by about 1%
MIN_RESPONSE = 0.25
NOISY_ERROR = 0.5
TOLERANCE_SLACK = 1.2  # an estimate is itself uncertain


@dataclass(frozen=True, eq=False)
class Checksums:
    """Random signs on a matrix's rows, and the host's products of the matrix with them."""

    signs: Floats  # checksums x rows
    values: Floats  # checksums x columns

    @classmethod
    def of(cls, matrix: Floats, rows: Indices, count: int, stream: Stream) -> "Checksums":
        """Draw `count` checksums over some `rows`, at least one of them of a typical size."""
        signs, typical = np.zeros((count, len(matrix))), np.einsum("ij,ij->", matrix, matrix)
        while True:
            signs[:, rows] = stream.signs((count, len(rows)))
            values = signs @ matrix
            # At a low rank they may all cancel by chance, and a check would show only noise.
            if np.sum(values * values, axis=1).max() >= 0.9 * typical:
                return cls(signs, values)


def folded(matrix: Floats, count: int, signs: Floats) -> Floats:
    """Return `count` checksums that share a matrix's rows between them, with a sign for each row.

    They are scaled to the size of checksums that each cover all the rows.
    """
    turns, rest = divmod(len(matrix), count)
    whole = turns * count
    rows = matrix[:whole].reshape(turns, count, -1)
    values: Floats = np.einsum("tc,tcn->cn", signs[:whole].reshape(turns, count), rows)
    values[:rest] += signs[whole:, None] * matrix[whole:]
    values *= math.sqrt(count)
    return values


@dataclass(frozen=True, eq=False)
class Audit:
    """What the checksums have shown so far. Its arrays have one entry per column."""

    signal: Floats  # the expected length of what the array was asked for
    scatter: Floats  # the length of the chunks' errors, added as if unrelated
    noise: Floats  # the same, with each chunk's gain taken out
    cross: float = 0.0  # the sum of seen x true
    power: float = 0.0  # the sum of true x true
    blocks: int = 0  # the chunks that were judged; files hold it under this name

    @classmethod
    def empty(cls, columns: int) -> "Audit":
        """Return the audit of nothing."""
        return cls(*np.zeros((3, columns)))

    @classmethod
    def of_checksums(cls, true: Floats, seen: Floats, signal: Floats) -> "Audit":
        """Compare one chunk's true checksums with those of the array's answer."""
        scale = np.where(signal > 0, signal, np.inf)
        cross, power = np.sum((seen / scale) * (true / scale)), np.sum((true / scale) ** 2)
        gain, free = 1.0, 1.0
        if power and true.size > 1:  # fitting the gain takes one degree of freedom
            gain, free = cross / power, 1 - 1 / true.size
        scatter = column_norms(seen - true) / math.sqrt(len(true)) * (signal > 0)
        noise = column_norms(seen - gain * true) / math.sqrt(len(true) * free) * (signal > 0)
        return cls(signal, scatter, noise, float(cross), float(power), 1)

    def pooled(self, checksums: int) -> "Audit":
        """Steady each column's error by the others', unless it clearly differs from them."""
        shares = (self.scatter / np.where(self.signal > 0, self.signal, 1)) ** 2
        mean = shares.sum() / np.count_nonzero(self.signal)
        steadied = (checksums * shares + POOLED_CHECKSUMS * mean) / (checksums + POOLED_CHECKSUMS)
        is_alike = shares < mean * (1 + 4 * math.sqrt(2 / checksums))
        scatter = np.sqrt(np.where(is_alike, steadied, shares)) * self.signal
        return dataclasses.replace(self, scatter=scatter, noise=scatter)

    def scatter_without_gain(self) -> Floats:
        """Return about what `noise` is, for a file that did not keep it."""
        shared = abs(self.response - 1) * self.signal / np.where(self.scatter > 0, self.scatter, 1)
        return self.scatter * np.sqrt(np.maximum(1 - shared**2, 0))

    def clear_gain(self) -> float:
        """Return the array's gain if it is clearly off and can be taken out; or else 1."""
        used, off = self.signal > 0, abs(self.response - 1)
        if off < MIN_GAIN_ERROR or self.response < MIN_RESPONSE:
            return 1.0
        variance = np.mean((self.noise[used] / self.signal[used]) ** 2) / self.power
        return self.response if off > 4 * math.sqrt(variance) and self.power > 8 else 1.0

    def without_gain(self, gain: float) -> "Audit":
        """Return the audit of the same answer, divided by its `gain`."""
        noise = self.noise / gain
        return dataclasses.replace(self, scatter=noise, noise=noise, cross=self.cross / gain)

    def scaled(self, factor: float) -> "Audit":
        """Return the audit of the same answer, times a `factor`."""
        lengths = {name: getattr(self, name) * factor for name in ("signal", "scatter", "noise")}
        return dataclasses.replace(self, **lengths)

    def __add__(self, other: "Audit") -> "Audit":
        return Audit(
            np.hypot(self.signal, other.signal),
            np.hypot(self.scatter, other.scatter),
            np.hypot(self.noise, other.noise),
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
        # An error of gain has one sign in every chunk, so it adds up faster than the scatter says.
        shared = abs(self.response - 1) * math.sqrt(1 - 1 / max(self.blocks, 1))
        return np.hypot(self.scatter, shared * self.signal)

    def require_response(self) -> None:
        """Raise DeviceError if the array's answers do not follow its inputs."""
        # The one sound sample that is added keeps a few faint checksums from convicting the array.
        if (self.cross + 1) / (self.power + 1) < MIN_RESPONSE:
            raise no_response("the array", f"a gain of {self.response:.2f}, not 1")

    def relative_error(self) -> float:
        """Return the rms, over the columns that vary, of each one's error over its signal."""
        used = self.signal > 0
        shares = self.column_errors()[used] / self.signal[used]
        return math.sqrt(np.mean(shares**2)) if used.any() else 0.0

    def warn_if_noisy(
        self, remedy: str, what: str = "sketch", tolerance: float | None = None
    ) -> None:
        """Warn if what the array formed is mostly error, or clearly misses a `tolerance`."""
        noise = self.relative_error()
        if noise > (TOLERANCE_SLACK * tolerance if tolerance else NOISY_ERROR):
            warn(
                f"this {what} is unreliable: its error is about {noise:.2f} of its signal; {remedy}"
            )


def no_response(array: str, evidence: str) -> DeviceError:
    """Return the error for an array whose answers do not follow its inputs."""
    return DeviceError(
        f"{array} does not follow its inputs ({evidence}): its cells are stuck, saturated or "
        "leaking; run hwlink selftest on this device"
    )
