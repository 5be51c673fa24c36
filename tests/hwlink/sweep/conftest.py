import csv
from contextlib import contextmanager

import pytest

from hwlink_base import progress

SMALL = """
task = "sketch"
seeds = 2
[data]
rows = 100
columns = 6
[settings]
size = 12
arrays = [[16, 16]]
[grid]
read_noise = [0.05, 0.2]
slots = [15, 63]
"""


@pytest.fixture
def small():
    """The text of a sweep of eight quick points."""
    return SMALL


@pytest.fixture
def write_spec(tmp_path, monkeypatch):
    """Write a spec in a folder of its own, below the current one."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "specs").mkdir()

    def write(text=SMALL):
        path = tmp_path / "specs" / "spec.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture
def read_rows():
    def read(path):
        with path.open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    return read


@pytest.fixture
def midway():
    """Call `action` once, as a sweep or a sharded sketch reports its third result."""

    @contextmanager
    def acting(action):
        steps = []

        @contextmanager
        def display(label, _total):
            def advance(units):
                if units and label in ("Sweeping", "Sketching shards"):
                    steps.append(units)
                    if len(steps) == 3:
                        action()

            yield advance

        with progress.shown_by(display):
            yield
        assert len(steps) > 3

    return acting
