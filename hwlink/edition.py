"""Which edition a connection speaks. One fixes what each call sends, so that recordings replay.

The main tree holds today's method. An older edition swaps whole parts of it for those that
`hwlink.editions` keeps, and this is the only module that imports that package.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from hwlink_base.checks import whole_number
from hwlink_base.optional import optional_attribute

Part = TypeVar("Part", bound=Callable[..., Any])
MAX_WRAPPERS = 4


@dataclass(frozen=True)
class Edition:
    """An edition's number, its stand-ins for today's classes and functions, and its defaults."""

    number: int
    stand_ins: Mapping[Any, Any] = field(default_factory=dict, compare=False, repr=False)
    defaults: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def part(self, today: Part) -> Part:
        """Return the class or function that does the job of `today` in this edition."""
        found: Part = self.stand_ins.get(today, today)
        return found

    def default(self, option: str, today: Any) -> Any:
        """Return the default of an option in this edition, given what it is `today`."""
        return self.defaults.get(option, today)

    def __reduce__(self) -> tuple[Any, ...]:
        return edition_numbered, (self.number,)


NEWEST = Edition(3)


def edition_numbered(number: object) -> Edition:
    """Return an edition, or raise InputError if this release does not have it."""
    number = whole_number(number, "edition, in this release,", 1, NEWEST.number)
    if number == NEWEST.number:
        return NEWEST
    from hwlink.editions import EARLIER

    return EARLIER[number]


def edition_of(backend: object) -> Edition:
    """Return the edition that a connection's Backend or a recording names; else the newest.

    A user's wrapper may be older than editions, so it has that of the Backend which it holds.
    """
    backends = [backend]
    for _ in range(MAX_WRAPPERS):
        for each in backends:
            if isinstance(named := optional_attribute(each, "edition"), Edition):
                return named
        held = (value for each in backends for value in getattr(each, "__dict__", {}).values())
        backends = [value for value in held if hasattr(type(value), "run")]
    return NEWEST
