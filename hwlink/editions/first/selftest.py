"""Edition 1's self-test, which knows neither protocol 2 nor the chip's physics."""

from hwlink.crossbar import Crossbar
from hwlink.selftest.runner import CheckCall, checks_for

_NAMES = (
    *("refusals", "damaged frames", "exactly once"),
    *("response", "reset", "transposed product", "pulse counts", "pulse trains", "invert"),
    *("input widths", "idle lines", "every line", "ADC", "wait", "repeatability", "real numbers"),
)


def first_checks(chip: Crossbar, seed: int, effects: bool) -> dict[str, CheckCall]:
    """Return those of today's checks that edition 1 has. It has no `effects`."""
    checks = checks_for(chip, seed, effects=False)
    return {name: checks[name] for name in _NAMES if name in checks}
