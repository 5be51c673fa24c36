import io
import sys
import time

import pytest

from hwlink_base import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "environment", "work_s", "is_drawn"),
    [
        (Terminal, {}, 1, True),
        (Terminal, {}, 0.1, False),
        (io.StringIO, {}, 1, False),
        (Terminal, {"HWLINK_PROGRESS": "0"}, 1, False),
        (Terminal, {"PYTEST_CURRENT_TEST": "a test"}, 1, False),
    ],
)
def test_only_long_work_is_drawn_and_only_for_a_person(
    monkeypatch, stream, environment, work_s, is_drawn
):
    monkeypatch.delenv("PYTEST_CURRENT_TEST")
    for key, value in {"TERM": "xterm", **environment}.items():
        monkeypatch.setenv(key, value)
    monkeypatch.setattr(sys, "stderr", stderr := stream())
    monkeypatch.setattr(time, "monotonic", lambda: now)
    now = 0
    with progress.track("[b]outer\a", 2), progress.track("inner", 1) as advance:
        now = work_s
        advance(1)
    shown = stderr.getvalue()
    assert ("[b]outer\\x07" in shown and "inner" not in shown) if is_drawn else shown == ""
