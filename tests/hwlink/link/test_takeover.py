"""A second `connect` in one process takes the port over. Another process is still refused."""

import subprocess
import sys

import numpy as np
import pytest

import hwlink
from hwlink.link import open_board
from sim_backend.board import serve, visa_url

X = np.ones(16)


def test_the_old_connection_says_what_became_of_it(rig, serve_on_link):
    with serve_on_link(rig.chip) as url:
        old = hwlink.connect(url)
        region = old.region(4, 4)
        with hwlink.connect(f"{url}?timeout_s=9") as new:
            for use in (old.reset, region.read_matrix):
                with pytest.raises(hwlink.LinkError, match="taken over by a later hwlink.connect"):
                    use()
            old.close()
            new.matvec(X)


@pytest.mark.parametrize("at", ["pty", "127.0.0.1:0"])
def test_a_port_is_known_by_its_other_names(rig, tmp_path, at):
    with serve(rig.chip, at) as url:
        (tmp_path / "by-id").symlink_to(url)
        alias = str(tmp_path / "by-id") if at == "pty" else url.replace("127.0.0.1", "localhost")
        driver = open_board(url)
        chips = [hwlink.connect(each) for each in (visa_url(url), alias, url)]
        with pytest.raises(hwlink.LinkError, match="taken over"):
            driver.run(rig.program())
        with chips[-1]:
            chips[-1].matvec(X)
            with pytest.raises(hwlink.LinkError, match="this process has it open"):
                open_board(url)


@pytest.mark.parametrize(("second", "kept"), [("b", "a"), ("a", "a.partial")])
def test_a_recording_in_the_making_is_finished_and_kept(rig, tmp_path, second, kept):
    with serve(rig.chip) as url:
        old = hwlink.connect(url, record=tmp_path / "a")
        results = {kept: (X, old.matvec(X))}
        with hwlink.connect(url, record=tmp_path / second) as new:
            results[second] = -X, new.matvec(-X)
        with pytest.raises(hwlink.LinkError, match="taken over"):
            old.reset()
        old.close()
    for name, (x, result) in results.items():
        with hwlink.connect(f"replay://{tmp_path / name}") as chip:
            np.testing.assert_array_equal(chip.matvec(x), result)


def test_another_process_and_a_mistaken_url_take_nothing_over(rig):
    script = "import sys, hwlink; hwlink.connect(sys.argv[1])"
    with serve(rig.chip, "pty") as url, hwlink.connect(url) as chip:
        other = subprocess.run([sys.executable, "-c", script, url], capture_output=True, text=True)
        assert "the port is busy; close the program" in other.stderr
        with pytest.raises(hwlink.InputError, match="buad"):
            hwlink.connect(f"{url}?buad=1")
        chip.matvec(X)
