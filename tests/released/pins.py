"""What is pinned in stored/, and how to run it again.

    stored/                       edition 1, by the first release
    stored/edition-N/             edition N by its own release, with that release's calibrations
    stored/edition-N/edition-M/   an earlier edition, in the calls that release N first offered

A case is a scenario on a chip. Its pin is CASE.npz, the results, and CASE.jsonl, the recording.
"""

import hashlib
import json
import warnings
import zlib
from base64 import b64decode
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import hwlink
import hwlink.link
from tests.released import commands, devices, later_scenarios, scenarios
from tests.released.scenarios import SENT_COUNTS, STORED

# Their recordings are too large to keep, so a digest of each is among its results.
DIGEST_ONLY = ("demo_command-paper", "calibration_and_check-tiny-cramped", "tile_slices-quiet")


def _case(name, chip):
    return f"{name}-{chip.replace('+', '-calibrated')}"


LATER_CASES = {
    **{
        _case(scenario.__name__, chip): (scenario, chip)
        for scenario, chips in later_scenarios.CHIPS_OF.items()
        for chip in chips.split()
    },
    **{_case(name, chip): (name, chip) for name, (chip, _) in commands.COMMANDS.items()},
}
CASES = scenarios.CASES | LATER_CASES


def calibration_name(chip):
    """Return the file of the calibration that a chip's name asks for with "+", or None."""
    return f"{chip[:-1].partition('-')[0]}.cal" if chip.endswith("+") else None


@dataclass(frozen=True)
class Pin:
    """One case in one folder of stored/."""

    folder: Path
    case: str

    def __str__(self):
        return (self.folder / self.case).relative_to(STORED).as_posix()

    @property
    def edition(self):
        return 1 if self.folder == STORED else int(self.folder.name.removeprefix("edition-"))

    @property
    def chip(self):
        return CASES[self.case][1].rstrip("+")

    @property
    def recording(self):
        return self.folder / f"{self.case}.jsonl"

    @property
    def results(self):
        return self.folder / f"{self.case}.npz"

    def replayed(self):
        """Return the results that the recording gives."""
        return self._run(f"replay://{self.recording}", None)

    def run_anew(self, record):
        """Run the case on its chip in its edition, write `record`, and return the results."""
        if self.chip in devices.BACKENDS:
            edition = hwlink.connect(f"digital://?edition={self.edition}").edition
            backend = devices.BACKENDS[self.chip]()
            return self._run(hwlink.link.Recorder(backend, record, edition), None)
        results = self._run(f"{devices.URLS[self.chip]}&edition={self.edition}", record)
        if self.case in DIGEST_ONLY:
            digest = hashlib.sha256(repr(runs_of(record)).encode()).digest()
            results["digest of the runs"] = np.array(list(digest), float)
        return results

    def assert_results(self, results):
        with np.load(self.results) as released:
            for name, expected in released.items():
                size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
                np.testing.assert_allclose(results[name], expected, 1e-7, 1e-9 * size, err_msg=name)

    def assert_sent_again(self, record):
        self.assert_results(self.run_anew(record))
        if self.case not in DIGEST_ONLY:
            assert runs_of(record) == runs_of(self.recording)

    def _run(self, device, record):
        if self.case in scenarios.CASES:
            return scenarios.run(self.case, device, record)
        scenario, chip_name = CASES[self.case]
        inputs = STORED / self.folder.relative_to(STORED).parts[0]
        found = calibration_name(chip_name) and inputs / calibration_name(chip_name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hwlink.HwlinkWarning)
            if scenario in commands.COMMANDS:
                results = commands.run(scenario, device, found, record)
            else:
                more = [inputs] if scenario in later_scenarios.NEED_INPUTS else []
                with hwlink.connect(device, calibration=found, seed=5, record=record) as chip:
                    results = dict(scenario(chip, *more))
                    results["ledger"] = [getattr(chip.ledger, key) for key in SENT_COUNTS]
        return {name: np.asarray(values, float) for name, values in results.items()}


def stored_pins():
    """Return every pin that has been recorded."""
    paths = [*STORED.glob("*.npz"), *STORED.glob("edition-*/**/*.npz")]
    return [Pin(path.parent, path.stem) for path in sorted(paths)]


def runs_of(path):
    """Return each run's count of instructions, and the bytes of its program and of its codes."""
    lines = (json.loads(line) for line in path.read_text().splitlines())
    return [
        (run["instructions"], *(zlib.decompress(b64decode(run[k])) for k in ("memory", "codes")))
        for run in lines
        if "run" in run
    ]
