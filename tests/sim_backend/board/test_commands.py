"""`hwlink serve`, and `hwlink info` on what it serves."""

import json
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import hwlink
from hwlink.cli import main


@pytest.mark.parametrize(
    ("flags", "stop"),
    [
        (["--pty", "--baud", "3000000", "--latency-ms", "1"], signal.SIGINT),
        pytest.param(
            ["--tcp", "127.0.0.1:0", "--faults", "flip=1e-3,seed=2"],
            signal.SIGTERM,
            marks=pytest.mark.long,
        ),
    ],
)
def test_serve(flags, stop, capsys):
    device, rows = "sim://?profile=worn&seed=4", np.random.default_rng(0).normal(size=(100, 5))
    command = [sys.executable, "-m", "hwlink", "serve", "--device", device, *flags]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            url = server.stdout.readline().strip()
            assert main(["info", "--device", url, "--json"]) == 0
            sketches = [hwlink.sketch(rows, 20, device=each) for each in (device, url, url)]
        finally:
            server.send_signal(stop)
        rest, errors = server.communicate(timeout=30)
    assert (server.returncode, rest) == (0, "")
    assert "Traceback" not in errors and ("flip" in errors) == ("--faults" in flags)
    stated = json.loads(capsys.readouterr().out)
    assert (stated["chip_id"], stated["arrays"][1]) == ("worn-4", [100, 100])
    assert np.array_equal(sketches[0], sketches[1]) and np.array_equal(sketches[0], sketches[2])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("serve", "either --pty or --tcp"),
        ("serve --pty --tcp 127.0.0.1:0", "either --pty or --tcp"),
        ("serve --pty --device digital://", "only the emulator"),
        ("serve --pty --device sim://?profile=nope", "no profile"),
        ("serve --pty --faults flop=1", "did you mean"),
        ("serve --pty --baud 0", "baud"),
        ("serve --tcp 5025", "HOST:PORT"),
        ("info --device no-such-port", "no such port"),
    ],
)
def test_mistakes_cost_one_line(arguments, cause, capsys):
    assert main(arguments.split()) == 1
    printed = capsys.readouterr()
    assert printed.out == "" and cause in printed.err and printed.err.count("\n") == 1


def test_info(tmp_path, capsys):
    with hwlink.connect("sim://?profile=ideal", record=tmp_path / "day") as chip:
        chip.reset()
    for url, expected in (
        ("sim://?profile=roadmap", "2048x2048 (64 of them)"),
        ("digital://", "100x100"),
        (f"replay://{tmp_path / 'day'}", "ideal-0"),
    ):
        assert main(["info", "--device", url]) == 0
        assert expected in capsys.readouterr().out


def test_info_lists_ports(mocker, capsys):
    port = SimpleNamespace(
        device="COM7", description="FT232R", manufacturer=None, serial_number="A5"
    )
    ports = mocker.patch("serial.tools.list_ports.comports", return_value=[port])
    assert main(["info", "--ports", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"ports": [vars(port)]}
    assert main(["info", "--ports"]) == 0
    assert "FT232R" in capsys.readouterr().out
    ports.return_value = []
    assert main(["info", "--ports"]) == 0
    assert "No serial ports" in capsys.readouterr().out
