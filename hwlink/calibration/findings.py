"""What a check finds, and how changes are judged.

Each limit is a tolerance for real drift, plus a margin that noise hardly ever passes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hwlink.calibration.measurement import BEYOND_CHANCE
from hwlink_base.checks import Floats
from hwlink_base.norms import rms

TOLERANCE = 0.03  # of steps, bounds, gains and levels
CELL_TOLERANCE = 0.15  # for a single cell
_SURPRISE = 14  # minus the logarithm of a chance of one in a million


@dataclass(frozen=True)
class Finding:
    """The `change` in the thing that `name` says, and the `limit` of what it may change by.

    Both are in the unit that the name gives, or else relative.
    """

    name: str
    change: float
    limit: float

    @property
    def passed(self) -> bool:
        """Whether the change is within its limit."""
        return abs(self.change) <= self.limit


@dataclass(frozen=True, repr=False)
class CheckReport:
    """The `findings` of `check`, which is true if the calibration holds.

    `payload_bytes` is the size of its programs and their codes, and `chip_time_s` the chip's time.
    """

    findings: tuple[Finding, ...]
    payload_bytes: int
    chip_time_s: float

    def __repr__(self) -> str:
        if self.holds:
            return f"<CheckReport: holds, by all {len(self.findings)} findings>"
        first, *others = self.failures
        more = f", and {len(others)} more" if others else ""
        return f"<CheckReport: no longer holds: {first.name}{more}>"

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings that are beyond their limits."""
        return tuple(each for each in self.findings if not each.passed)

    @property
    def holds(self) -> bool:
        """Whether the calibration still describes the chip."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.holds


def compare(
    name: str, change: Floats, size: Floats, variance: Floats, tolerance: float = TOLERANCE
) -> Iterator[Finding]:
    """Judge the cells' changes, against their `size`: all together, in rms, and one by one."""
    power = max(float(size @ size), 1e-12)
    typical = math.sqrt(power / len(size))
    margin = BEYOND_CHANCE * math.sqrt(variance @ size**2) / power
    yield Finding(f"{name}, mean", float(change @ size) / power, tolerance + margin)
    limit = rms_limit(variance, tolerance * typical)
    yield Finding(f"{name}, rms", rms(change) / typical, limit / typical)
    far = np.abs(change) > CELL_TOLERANCE * typical + BEYOND_CHANCE * np.sqrt(variance)
    yield Finding(f"{name}, cells far off", int(np.count_nonzero(far)), 0)


def chi_limit(count: int) -> float:
    """Return a mean of `count` squared normal numbers that is hardly ever passed."""
    return 1 + 2 * math.sqrt(_SURPRISE / count) + 2 * _SURPRISE / count


def rms_limit(variance: Floats, tolerance: float) -> float:
    """Return the largest rms that changes with this noise and this tolerance may have."""
    return math.sqrt(tolerance**2 + float(variance.mean()) * chi_limit(len(variance)))


def farthest(values: Floats) -> float:
    """Return the value that is farthest from 0."""
    return float(values[np.argmax(np.abs(values))])
