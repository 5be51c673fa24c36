"""Pin the newest edition of the hwlink that is imported. It writes only the files that are missing.

At a release, run `python tests/released/record.py`. To add a case to an edition that is released,
run it under that release, and name the case:

git worktree add ../second-release f38515d
PYTHONPATH=../second-release python tests/released/record.py CASE ...
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

import numpy as np

import hwlink

# The scenarios are this tree's, although the release on the path has a folder of tests too.
sys.modules["tests"] = ModuleType("tests")
sys.modules["tests"].__path__ = [str(Path(__file__).resolve().parents[1])]

from tests.released import devices, later_scenarios, pickled, pins, scenarios, surface  # noqa: E402


def store_inputs(folder):
    if not (path := folder / "surface.txt").exists():
        path.write_text("".join(f"{fact}\n" for fact in sorted(surface.facts())))
    for name in {pins.calibration_name(chip) for _, chip in pins.LATER_CASES.values()} - {None}:
        if not (path := folder / name).exists():
            with hwlink.connect(devices.URLS[path.stem]) as chip:
                hwlink.calibration.calibrate(chip.backend).save(path)
    if not (path := folder / "half-done.ckpt").exists():
        with suppress(KeyboardInterrupt):
            later_scenarios.half_done_sketch(devices.URLS["healthy"], path, 4150)
    if not (path := folder / "half-done.journal").exists():
        with TemporaryDirectory() as scratch:
            lines = later_scenarios.sweep(scratch).journal.read_bytes().splitlines(keepends=True)
        path.write_bytes(b"".join(lines[:2]))  # its header and one point


def missing_pins(folder, edition):
    """Return this edition's cases, and those that no release has yet pinned in an earlier one."""
    pinned = {(pin.edition, pin.case) for pin in pins.stored_pins()}
    wanted = [pins.Pin(folder, case) for case in (*scenarios.LATER_CASES, *pins.LATER_CASES)]
    for earlier in range(1, edition):
        place = folder / f"edition-{earlier}"
        wanted += [pins.Pin(place, case) for case in later_scenarios.IN_EARLIER_EDITIONS]
    return [pin for pin in wanted if (pin.edition, pin.case) not in pinned]


def main(cases):
    edition = hwlink.connect("digital://").edition.number
    folder = scenarios.STORED / f"edition-{edition}"
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", hwlink.HwlinkWarning)
    store_inputs(folder)
    pickled.store_this_release()
    for pin in missing_pins(folder, edition):
        if cases and pin.case not in cases:
            continue
        print(pin)
        pin.folder.mkdir(exist_ok=True)
        np.savez_compressed(pin.results, **pin.run_anew(pin.recording))
        if pin.case in pins.DIGEST_ONLY:
            pin.recording.unlink()


if __name__ == "__main__":
    main(sys.argv[1:])
