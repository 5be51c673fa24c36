import os
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

# These need pseudo-terminals or POSIX signals throughout.
_POSIX_ONLY = [
    *(
        f"hwlink/link/test_{name}.py"
        for name in ("bad_links", "connecting", "takeover", "transports")
    ),
    *(f"sim_backend/board/test_{name}.py" for name in ("commands", "server")),
]
collect_ignore = _POSIX_ONLY if sys.platform == "win32" else []


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data files; tests that ask for it are skipped without one."""
    if not os.environ.get("HWLINK_DATA"):
        pytest.skip("set HWLINK_DATA to the folder of public data files")
    return Path(os.environ["HWLINK_DATA"])


@pytest.fixture(autouse=True)
def _no_ambient_settings(monkeypatch):
    monkeypatch.delenv("HWLINK_DEVICE", raising=False)
    monkeypatch.delenv("COLUMNS", raising=False)  # parallel workers inherit one from readline


@pytest.fixture(autouse=True)
def _no_reused_terminals(monkeypatch):
    """Keep each pty's number taken until the test ends.

    A driver that has lost its board reopens the port by name, which must not be another worker's.
    """
    kept, openpty = [], getattr(os, "openpty", None)

    def open_and_keep():
        ours, theirs = openpty()
        kept.append(os.dup(theirs))
        return ours, theirs

    if openpty:
        monkeypatch.setattr(os, "openpty", open_and_keep)
    yield
    for each in kept:
        os.close(each)


@pytest.fixture(scope="session", params=["pty", "socket", "visa-asrl", "visa-socket"])
def serve_on_link(request):
    """Like `sim_backend.board.serve`, once for each of the four links."""

    @contextmanager
    def serve_on(board, **options):
        from sim_backend.board import serve, visa_url

        with serve(board, "127.0.0.1:0" if "socket" in request.param else "pty", **options) as url:
            yield visa_url(url) if "visa" in request.param else url

    if sys.platform == "win32" and "socket" not in request.param:
        pytest.skip("Windows has no pseudo-terminals")
    return serve_on


def pytest_make_parametrize_id(val, argname):
    # A file's bytes may hold the time, and parallel workers must agree on the tests' names.
    return argname if isinstance(val, bytes) else None
