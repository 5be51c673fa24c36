"""The conformance suite runs on the emulator and over four links, or on --hwlink-device alone."""

import sys

import pytest

from sim_backend import Emulator
from sim_backend.board import serve, visa_url

DEVICES = ["emulator", "socket", "visa-socket"]
if sys.platform != "win32":
    DEVICES += ["pty", "visa-asrl"]


def pytest_generate_tests(metafunc):
    if "served_device" in metafunc.fixturenames:
        given = metafunc.config.getoption("--hwlink-device")
        metafunc.parametrize("served_device", ["given"] if given else DEVICES, indirect=True)


@pytest.fixture
def served_device(request):
    if request.param in ("given", "emulator"):
        yield request.config.getoption("--hwlink-device") or "sim://"
        return
    with serve(Emulator(), "127.0.0.1:0" if "socket" in request.param else "pty") as url:
        yield visa_url(url) if "visa" in request.param else url


@pytest.fixture
def hwlink_device(served_device):
    return served_device
