import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data files; tests that ask for it are skipped without one."""
    if not os.environ.get("HWLINK_DATA"):
        pytest.skip("set HWLINK_DATA to the folder of public data files")
    return Path(os.environ["HWLINK_DATA"])


@pytest.fixture(autouse=True)
def _no_ambient_device(monkeypatch):
    monkeypatch.delenv("HWLINK_DEVICE", raising=False)
