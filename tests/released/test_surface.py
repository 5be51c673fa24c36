"""A program written against any release finds every name, parameter and flag that it used."""

import pydoc
import subprocess
import sys

import pytest

import hwlink
from tests.released import surface
from tests.released.scenarios import STORED

RELEASED = {line for path in STORED.rglob("surface.txt") for line in path.read_text().splitlines()}


@pytest.fixture(scope="module")
def present():
    return surface.facts()


def test_nothing_released_has_gone(present):
    assert not sorted(line for line in RELEASED - present if " needs " not in line)


def test_no_released_call_needs_more_than_it_did(present):
    needs = (line for line in present - RELEASED if " needs " in line)
    assert not sorted(line for line in needs if line.split(" needs ")[0] in RELEASED)


def test_every_name_of_hwlink_can_be_imported_and_shown():
    names = {}
    exec("from hwlink import *", names)
    assert {"connect", "WriteReport", "HwlinkError", "__version__"} <= names.keys()
    assert "calibration" not in names  # it would replace a lab's own module of that name
    assert {"calibration", "connect", "WriteReport"} <= set(dir(hwlink))
    assert "class WriteReport" in pydoc.render_doc(hwlink, renderer=pydoc.plaintext)
    with pytest.raises(AttributeError, match="conect"):
        hwlink.conect  # noqa: B018


def test_importing_hwlink_loads_no_numpy_until_a_name_is_used():
    code = "import sys, hwlink; assert 'numpy' not in sys.modules; hwlink.calibration.calibrate"
    subprocess.run([sys.executable, "-c", code], check=True)
