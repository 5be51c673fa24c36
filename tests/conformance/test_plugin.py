"""The pytest plugin, as a user's project meets it."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import hwlink
from hwlink import pytest_plugin
from sim_backend import Emulator
from sim_backend.board import serve

USERS_TESTS = """
import os
import numpy as np

def test_chip(crossbar):
    assert crossbar.info.chip_id == os.environ["CHIP"]
    if not os.environ.get("STOP_EARLY"):
        assert abs(crossbar.matvec(np.ones(100))).max() < 2
"""


@pytest.mark.long
def test_a_day_on_the_chip_becomes_a_test_with_no_board(tmp_path, monkeypatch, capsys):
    def run_pytest(*flags):
        status = pytest.main(["--import-mode=importlib", *flags], plugins=[pytest_plugin])
        return SimpleNamespace(returncode=status, stdout=capsys.readouterr().out)

    (tmp_path / "test_lab.py").write_text(USERS_TESTS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")  # for speed
    monkeypatch.setenv("CHIP", "capacitor-0")
    assert "1 passed" in run_pytest().stdout

    monkeypatch.setenv("CHIP", "capacitor-5")
    with serve(Emulator(seed=5)) as url:
        recorded = run_pytest(f"--hwlink-device={url}", "--hwlink-record=day")
    assert recorded.returncode == 0 and f"hwlink device: {url}" in recorded.stdout
    assert run_pytest("--hwlink-device=replay://day").returncode == 0

    monkeypatch.setenv("STOP_EARLY", "1")
    assert "left over" in run_pytest("--hwlink-device=replay://day").stdout
    monkeypatch.setenv("CHIP", "another")
    failed = run_pytest("--hwlink-device=replay://day").stdout
    assert "1 failed" in failed and "left over" not in failed

    missing = run_pytest("--hwlink-device=no-such-port")
    assert missing.returncode == 1 and "there is no such port" in missing.stdout


ENDINGS = """
import os
import pytest

def test_skips(crossbar):
    pytest.skip("not on this chip")

@pytest.mark.xfail(raises=AssertionError)
def test_is_known_to_fail(crossbar):
    assert crossbar.shape == (1, 1)

@pytest.mark.parametrize("path", ["a/b"])
def test_long(crossbar, path):
    if os.environ.get("CTRL_C"):
        raise KeyboardInterrupt
    crossbar.reset()
"""


@pytest.mark.long
def test_skips_replay_and_ctrl_c_keeps_the_earlier_recording(tmp_path, monkeypatch, capsys):
    def run_pytest(flag):
        return pytest.main(["--import-mode=importlib", flag], plugins=[pytest_plugin])

    (tmp_path / "test_endings.py").write_text(ENDINGS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    assert run_pytest("--hwlink-record=day") == 0
    assert len(list(tmp_path.glob("day/test_endings.py-*.jsonl"))) == 3
    with monkeypatch.context() as patch:
        patch.setenv("CTRL_C", "1")
        assert run_pytest("--hwlink-record=day") == pytest.ExitCode.INTERRUPTED
    assert run_pytest("--hwlink-device=replay://day") == 0

    assert run_pytest("--hwlink-record=test_endings.py") == 1
    assert "--hwlink-record takes a folder" in capsys.readouterr().out


@pytest.fixture
def replay(tmp_path, monkeypatch):
    """Run tests against a recording, and return pytest's exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")

    def replay(tests, recording, *flags):
        (tmp_path / "test_lab.py").write_text(f"import numpy as np\n{tests}")
        monkeypatch.delitem(sys.modules, "test_lab", raising=False)
        flags = ["--import-mode=importlib", f"--hwlink-device=replay://{recording}", *flags]
        return pytest.main(flags, plugins=[pytest_plugin])

    return replay


READ = "crossbar.region(4, 4).matvec(np.ones(4))"


LONGER_STARTS = [
    "crossbar.reset(); crossbar.reset()",
    "crossbar.region(2, 2).reset()",
    "crossbar.region(2, 2, seed=9).reset()",
    "crossbar.reset(); crossbar.region(2, 2).write_matrix(np.eye(2) / 4, tolerance=0.2)",
    "with crossbar.batch(): crossbar.reset(); crossbar.wait(1e-3)",
]


@pytest.mark.parametrize(
    "start",
    [
        "pass",
        "crossbar.reset()",
        *(pytest.param(each, marks=pytest.mark.long) for each in LONGER_STARTS),
    ],
)
def test_a_scripts_recording_and_the_fixtures_own_both_replay(replay, start):
    tests = f"def test(crossbar):\n    {start}\n    {READ}"
    # First as a script of the first release records it, and then as the fixture does.
    for edition, before in ((1, "pass"), (2, "crossbar.reset()")):
        with hwlink.connect(f"sim://?edition={edition}", seed=3, record="run.jsonl") as chip:
            exec(f"{before}\n{start}\n{READ}", {"crossbar": chip, "np": np})
        assert replay(tests, "run.jsonl", "--hwlink-seed=3") == 0


def test_only_the_fixtures_reset_is_made_up_for(replay):
    with hwlink.connect(record="run.jsonl") as chip:
        chip.reset()
    assert replay("def test(crossbar): crossbar.reset(); crossbar.reset()", "run.jsonl") == 1


def test_recordings_of_the_first_releases_fixture_replay(replay):
    tests = f"def test_reads(crossbar): {READ}\ndef test_resets(crossbar): crossbar.reset(); {READ}"
    assert replay(tests, Path(__file__).with_name("recorded-v1")) == 0


def test_it_is_installed_and_light(pytestconfig):
    assert pytestconfig.pluginmanager.has_plugin("hwlink")
    script = "import sys, hwlink.pytest_plugin; sys.exit('numpy' in sys.modules)"
    assert subprocess.call([sys.executable, "-c", script]) == 0
