"""What a self-test finds."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class CheckResult:
    """One check. `detail` gives what was measured and, for a failure, where to look."""

    name: str
    status: Literal["pass", "fail", "skip"]
    detail: str


@dataclass(frozen=True)
class SelftestReport:
    """Every check, in the order in which it ran."""

    checks: tuple[CheckResult, ...]

    @property
    def failures(self) -> tuple[CheckResult, ...]:
        """The checks that failed."""
        return tuple(check for check in self.checks if check.status == "fail")

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return not self.failures


class Failed(Exception):
    """Ends a check that has found a fault."""


class Skipped(Exception):
    """Ends a check that cannot be made on this device."""


def require(condition: object, fault: str) -> None:
    """Fail the check unless `condition` holds."""
    if not condition:
        raise Failed(fault)
