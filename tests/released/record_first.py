"""Make the first release's files in stored/. Never run it to make a test pass.

git worktree add ../first-release 850d2cd
PYTHONPATH=../first-release python tests/released/record_first.py [CASE ...]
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
    if hasattr(hwlink.connect("digital://"), "edition"):
        sys.exit("this is not the first release; a later one is pinned by record.py")
    if not sys.argv[1:]:
        (STORED / "surface.txt").write_text("".join(f"{f}\n" for f in sorted(surface.facts())))
        store_inputs()
    for case in sys.argv[1:] or CASES:
        results = scenarios.run(case, scenarios.url_of(case), STORED / f"{case}.jsonl")
        np.savez_compressed(STORED / f"{case}.npz", **results)
