"""What a self-test finds."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple


@dataclass(frozen=True)
class CheckResult:
    """One check of a self-test.

    - `name`, `status`: the check, and "pass", "fail" or "skip".
    - `detail`: what was measured and, for a failure, where to look.
    - `figures`: for a check of the chip's physics, its numbers by name.
    - `differs`: whether the chip is clearly unlike what its board states, or unlike an ideal cell.
      That is no failure.
    """

    name: str
    status: Literal["pass", "fail", "skip"]
    detail: str
    figures: dict[str, float] = field(default_factory=dict, hash=False, repr=False)
    differs: bool = field(default=False, repr=False)

    @property
    def verdict(self) -> str:
        """One word for a table: pass, differs, FAIL or skip."""
        return "FAIL" if self.status == "fail" else "differs" if self.differs else self.status


@dataclass(frozen=True, repr=False)
class SelftestReport:
    """All the `checks`, in the order in which they ran. `print` shows them."""

    checks: tuple[CheckResult, ...]

    def __repr__(self) -> str:
        kinds = {"failed": self.failures, "differs in": self.differences}
        named = [
            f"; {kind}: {', '.join(c.name for c in each)}" for kind, each in kinds.items() if each
        ]
        return f"<SelftestReport: {self.counts}{''.join(named)}>"

    def __str__(self) -> str:
        width = max((len(check.name) for check in self.checks), default=0)
        rows = [f"{each.name:{width}}  {each.verdict:7}  {each.detail}" for each in self.checks]
        return "\n".join([*rows, self.counts])

    @property
    def counts(self) -> str:
        """How many checks passed, failed and were skipped, in words."""
        counts = Counter(check.status for check in self.checks)
        return f"{counts['pass']} passed, {counts['fail']} failed, {counts['skip']} skipped"

    @property
    def differences(self) -> tuple[CheckResult, ...]:
        """The checks that found the chip unlike its board's statement, or unlike an ideal cell."""
        return tuple(check for check in self.checks if check.differs)

    @property
    def figures(self) -> dict[str, float]:
        """The figures of all checks, by name."""
        return {name: value for check in self.checks for name, value in check.figures.items()}

    @property
    def failures(self) -> tuple[CheckResult, ...]:
        """The checks that failed."""
        return tuple(check for check in self.checks if check.status == "fail")

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return not self.failures


class Observation(NamedTuple):
    """What a check of the chip's physics returns; the fields are those of CheckResult."""

    detail: str
    figures: dict[str, float]
    differs: bool = False


class Failed(Exception):
    """Ends a check that has found a fault."""


class Skipped(Exception):
    """Ends a check that cannot be made on this device."""


def require(condition: object, fault: str) -> None:
    """Fail the check unless `condition` holds."""
    if not condition:
        raise Failed(fault)
