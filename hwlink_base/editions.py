"""Editions. One fixes the programs that a call sends, so that its recordings keep replaying."""

from dataclasses import dataclass

from hwlink_base.checks import whole_number


@dataclass(frozen=True)
class Edition:
    """The choices in which editions differ. Code asks for a choice, never for the number."""

    number: int
    batches_raw_programs: bool  # `chip.backend.run` waits its turn inside `chip.batch()`
    compact: bool  # the board unpacks operands and sums codes, and methods are shaped to suit
    measures_chip: bool  # jobs probe the chip and cancel what they can, in place of trusting it
    takes_wild_rows: bool  # the host keeps a few rows that would swamp the rest of a fit
    ignores_rounding: bool  # scaling leaves out a column that varies by rounding alone


EDITIONS = (
    Edition(
        1,
        batches_raw_programs=False,
        compact=False,
        measures_chip=False,
        takes_wild_rows=False,
        ignores_rounding=False,
    ),
    Edition(
        2,
        batches_raw_programs=True,
        compact=True,
        measures_chip=True,
        takes_wild_rows=True,
        ignores_rounding=True,
    ),
)
NEWEST = EDITIONS[-1]
MAX_WRAPPERS = 4


def edition_numbered(number: object) -> Edition:
    """Return an edition, or raise InputError if this release does not have it."""
    return EDITIONS[whole_number(number, "edition, in this release,", 1, NEWEST.number) - 1]


def edition_of(backend: object) -> Edition:
    """Return the edition that a connection's Backend or a recording names; else the newest.

    A user's wrapper may be older than editions, so it has that of the Backend which it holds.
    """
    backends = [backend]
    for _ in range(MAX_WRAPPERS):
        for each in backends:
            if isinstance(named := getattr(each, "edition", None), Edition):
                return named
        held = (value for each in backends for value in getattr(each, "__dict__", {}).values())
        backends = [value for value in held if hasattr(type(value), "run")]
    return NEWEST
