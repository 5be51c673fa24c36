"""hwlink's calibration package beside a lab's own module of that name."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import hwlink

SCRIPT = """
import sys
import numpy as np
import hwlink
from hwlink.cli import main
from hwlink.sweep import sketch_in_shards

if __name__ == "__main__":
    url = "sim://?arrays=[[6,4]]"
    assert main(["-v", "calibrate", "--device", url, "--repeats", "2", "--out", "chip.cal"]) == 0
    with hwlink.connect(url, calibration="chip.cal") as chip:
        chip.reset()
        chip.read_matrix()
    found = hwlink.calibration.Calibration.load("chip.cal")
    assert "calibration" not in sys.modules
if __name__ == "__main__" and "with-workers" in sys.argv:
    rows = np.random.default_rng(0).normal(size=(40, 2))
    sketch_in_shards(rows, 4, device=url, calibration=found, shard_rows=20, workers=2)
    assert main(["sweep", "sweep.toml", "--out", "results.csv", "--workers", "2"]) == 0
"""
SWEEP = """
task = "sketch"
seeds = 2
data = {rows = 40, columns = 2}
settings = {arrays = [[6, 4]], size = 4, calibrate = true}
grid = {slots = [63]}
"""


@pytest.mark.parametrize(
    ("own", "part"),
    [
        pytest.param("calibration.py", "with-workers", marks=pytest.mark.long),
        ("calibration/__init__.py", "alone"),
    ],
)
def test_a_labs_own_calibration_module_is_never_run(own, part, tmp_path):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text(f"open({str(tmp_path / 'was-run')!r}, 'w').close()")
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "sweep.toml").write_text(SWEEP)
    environment = {**os.environ, "PYTHONPATH": str(Path(hwlink.__file__).parents[1])}
    subprocess.run([sys.executable, "script.py", part], cwd=tmp_path, env=environment, check=True)
    assert not (tmp_path / "was-run").exists()


def test_the_top_level_name_gives_the_same_classes_and_modules():
    import calibration.routines.adc
    from calibration.bench import Bench

    assert Bench is calibration.Bench is hwlink.calibration.Bench
    assert calibration.Calibration is hwlink.calibration.Calibration
    assert calibration.routines.adc is hwlink.calibration.routines.adc
