"""Make the files in stored/. Run it only under an edition's release, never to make a test pass:

git worktree add ../first-release 850d2cd
PYTHONPATH=../first-release python tests/released/record.py [CASE ...]

A later release records its own edition into a new folder, stored/edition-N.
"""

import sys
from contextlib import suppress

import numpy as np
import scenarios
import surface
from scenarios import CASES, CHIPS, STORED

import calibration
import hwlink

LEANING = """\
format_version = 1
name = "leaning"
arrays = [[14, 10]]
default_array = 0
pwm_loss_codes = 2.0

[maps]
up_step = 0.0065
down_step = 0.0035
"""


def store_inputs():
    (STORED / "leaning.toml").write_text(LEANING)
    for name in {chip[:-1].partition("-")[0] for _, chip in CASES.values() if chip.endswith("+")}:
        with hwlink.connect(CHIPS[name]) as chip:
            calibration.calibrate(chip.backend).save(STORED / f"{name}.cal")
    for kind, found in (("plain", None), ("calibrated", STORED / "healthy.cal")):
        path = STORED / f"half-done-{kind}.ckpt"
        path.unlink(missing_ok=True)
        with (
            suppress(KeyboardInterrupt),
            hwlink.connect(CHIPS["healthy"], calibration=found) as chip,
        ):
            scenarios.interrupted_sketch(chip, path, 100)


if __name__ == "__main__":
    folder, cases = STORED, sys.argv[1:] or CASES
    if edition := getattr(hwlink.connect("digital://"), "edition", None):
        folder, cases = STORED / f"edition-{edition.number}", scenarios.LATER_CASES
        folder.mkdir()  # refuses to replace what has been released
    if not sys.argv[1:]:
        (folder / "surface.txt").write_text("".join(f"{f}\n" for f in sorted(surface.facts())))
    if not (edition or sys.argv[1:]):
        store_inputs()
    for case in cases:
        results = scenarios.run(case, scenarios.url_of(case), folder / f"{case}.jsonl")
        np.savez_compressed(folder / f"{case}.npz", **results)
