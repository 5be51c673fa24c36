"""Choosing the checks that suit a device, and running them."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from hwlink.connection import Device, using
from hwlink.crossbar import Crossbar
from hwlink.crossbar.digital import DigitalCrossbar
from hwlink.link import Driver
from hwlink.selftest import array_checks, protocol_2_checks, protocol_checks
from hwlink.selftest.corner import Corner
from hwlink.selftest.effects import EffectChecks
from hwlink.selftest.report import (
    CheckResult,
    Failed,
    Observation,
    SelftestReport,
    Skipped,
    require,
)
from hwlink_base.checks import Floats
from hwlink_base.errors import DeviceError, HwlinkWarning, LinkError, ProtocolError
from hwlink_base.progress import track
from hwlink_base.streams import Stream

CheckCall = Callable[[], str | Observation]
DIGITAL_TOLERANCE = 1e-12
ANALOG_TOLERANCE = 0.5  # cells differ, and nothing is calibrated; no signal at all gives 1


def run_selftest(device: Device = None, *, seed: int = 0, effects: bool = True) -> SelftestReport:
    """Check that a device does what docs/protocol.md says. Its array's contents are lost.

    `device` is a URL, a Crossbar or a Backend, and `seed` picks the test's patterns. `effects` adds
    quick figures of the chip's physics, which take most of the test's reads and time. A fault is
    reported and not raised; only a device that cannot be opened raises LinkError or InputError.
    """
    with using(device) as chip:
        checks = chip.edition.part(checks_for)(chip, seed, effects)
        results, is_reachable = [], True
        with track("self-test", len(checks)) as advance:
            for name, check in checks.items():
                try:
                    if not is_reachable:
                        raise Skipped("the board was lost")
                    found = check()
                    if isinstance(found, str):
                        found = Observation(found, {})
                    results.append(CheckResult(name, "pass", *found))
                except Skipped as reason:
                    results.append(CheckResult(name, "skip", str(reason)))
                except (Failed, DeviceError, LinkError, ProtocolError) as fault:
                    results.append(CheckResult(name, "fail", str(fault)))
                    # A DeviceError with a cause is from a lab's own code, which is never retried.
                    is_rigs_fault = isinstance(fault, DeviceError) and fault.__cause__ is not None
                    is_reachable = not (isinstance(fault, LinkError) or is_rigs_fault)
                advance(1)
    return SelftestReport(tuple(results))


def checks_for(chip: Crossbar, seed: int, effects: bool) -> dict[str, CheckCall]:
    """Return the checks that suit a device, by name, in the order in which they must run."""
    if isinstance(chip, DigitalCrossbar):
        side = min(*chip.shape, 32)
        return {"real numbers": partial(_real_numbers, chip, side, 0.25, DIGITAL_TOLERANCE, seed)}
    corner = Corner(chip.backend, chip.describe()["array"], seed)
    checks: dict[str, CheckCall] = {}
    if isinstance(chip.backend, Driver):
        checks |= {name: partial(each, corner) for name, each in protocol_checks.CHECKS.items()}
    checks |= {name: partial(each, corner) for name, each in array_checks.CHECKS.items()}
    checks["real numbers"] = lambda: _real_numbers(
        chip,
        corner.side,
        corner.level,
        ANALOG_TOLERANCE + 1.5 * corner.cell_noise / corner.level,
        seed,
    )
    if isinstance(chip.backend, Driver):
        checks["features"] = partial(protocol_checks.features, corner)
    checks |= {name: partial(each, corner) for name, each in protocol_2_checks.CHECKS.items()}
    if effects:
        checks |= EffectChecks(corner).checks()
    return checks


def _real_numbers(chip: Crossbar, side: int, level: float, tolerance: float, seed: int) -> str:
    """Go the way that a script goes: floats in, through a Crossbar, and floats out."""
    u, v = Stream(seed, "selftest floats").signs((2, side))
    expected = level * np.outer(u, v)
    region = chip.region(side, side, seed=seed)
    reads: dict[str, tuple[Callable[[], Floats], Floats]] = {
        "matvec": (lambda: region.matvec(np.tile(v[:, None], 4)).mean(axis=1), expected @ v),
        "rmatvec": (lambda: region.rmatvec(np.tile(u[:, None], 4)).mean(axis=1), u @ expected),
        "read_matrix": (region.read_matrix, expected),
    }
    errors = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HwlinkWarning)  # the errors below say more
        for name, (read, exact) in reads.items():
            with region.batch():
                region.reset()
                offsets = read()
                region.update(level * u, v)
                errors[name] = np.linalg.norm(read() - offsets - exact) / np.linalg.norm(exact)
    detail = "relative errors: " + ", ".join(f"{name} {each:.2g}" for name, each in errors.items())
    if tolerance > DIGITAL_TOLERANCE:
        tolerance += 1.5 * chip.info.read_noise / (level * side**0.5)
    require(max(errors.values()) <= tolerance, f"{detail}; at most {tolerance:.2g} is expected")
    return detail
