"""A pytest plugin: the `crossbar` fixture, on the emulator unless --hwlink-device says otherwise.

Every pytest run loads this module, so it imports nothing of hwlink until a test asks for a chip.
"""

from __future__ import annotations

import os
import re
import warnings
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from hwlink.crossbar import Crossbar

_REPLAY = "replay://"
_IS_WHOLE = pytest.StashKey[bool]()


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add the options."""
    group = parser.getgroup("hwlink")
    group.addoption(
        "--hwlink-device",
        metavar="URL",
        help="the device of the crossbar fixture (default: HWLINK_DEVICE, or else sim://); "
        "replay://FOLDER plays what --hwlink-record wrote, and replay://FILE a script's recording",
    )
    group.addoption("--hwlink-calibration", metavar="FILE", help="a calibration to apply to it")
    group.addoption(
        "--hwlink-seed", type=int, default=0, metavar="N", help="the seed of its connection"
    )
    group.addoption(
        "--hwlink-record", metavar="FOLDER", help="record each test's runs in a file of its own"
    )


def pytest_report_header(config: pytest.Config) -> str | None:
    """Name the device, if one was chosen."""
    url = config.getoption("--hwlink-device") or os.environ.get("HWLINK_DEVICE")
    return f"hwlink device: {url}" if url else None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """Note a test that ended as it meant to. After a failure or Ctrl-C, a recording is partial."""
    report = yield
    if report.when == "call" or report.skipped:
        item.stash[_IS_WHOLE] = not report.failed
    return report


@pytest.fixture
def hwlink_device(request: pytest.FixtureRequest) -> str:
    """The URL that `crossbar` opens. Override it to run a test on several devices."""
    from hwlink.connection import default_url

    return str(request.config.getoption("--hwlink-device") or default_url())


@pytest.fixture
def crossbar(request: pytest.FixtureRequest, hwlink_device: str) -> Iterator[Crossbar]:
    """A Crossbar on a connection of its own, freshly reset."""
    from hwlink.connection import connect
    from hwlink_base.errors import HwlinkError

    url, config = hwlink_device, request.config
    name = _recording_name(request.node.nodeid)
    if url.startswith(_REPLAY):
        place, mark, options = url.removeprefix(_REPLAY).partition("?")
        if (folder := config.invocation_params.dir / place).is_dir():
            url = f"{_REPLAY}{folder / name}{mark}{options}"
    record = calibration = None
    if given := config.getoption("--hwlink-calibration"):
        calibration = config.invocation_params.dir / given
    if given := config.getoption("--hwlink-record"):
        record = config.invocation_params.dir / given / name
        try:
            record.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            message = f"cannot record in {given}: {error.strerror}; --hwlink-record takes a folder"
            raise pytest.fail.Exception(message, pytrace=False) from None
    opened = partial(connect, url, calibration=calibration, seed=config.getoption("--hwlink-seed"))
    try:
        resets = _leading_resets(opened) if url.startswith(_REPLAY) else None
        chip = opened(record=record)
    except HwlinkError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    has_failed = True
    try:
        if resets != 0:
            chip.reset()
        if resets:
            _spare_a_reset(chip, resets)
        yield chip
        has_failed = not request.node.stash.get(_IS_WHOLE, False)
    finally:
        chip.abort() if has_failed else chip.close()


def _leading_resets(opened: Callable[[], Crossbar]) -> int:
    """Return how many calls of `reset` a recording begins with. A script's may have none."""
    from hwlink_base.errors import HwlinkWarning, ReplayError

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HwlinkWarning)  # the test's own connection gives them
        chip = opened()
    with suppress(ReplayError):
        while True:
            chip.reset()
    chip.abort()
    return chip.ledger.resets


def _spare_a_reset(chip: Crossbar, recorded: int) -> None:
    """Let the fixture's reset count as one of the test's, if the test has more than were recorded.

    That is so when a script which began with a reset is replayed by a test that does the same.
    """
    kind: Any = type(chip)
    is_spare = True

    class Replayed(kind):  # type: ignore[misc]  # a class, so that its regions do the same
        has_own_seed = False

        def region(self, rows: int, columns: int, *, seed: int | None = None) -> Any:
            view = super().region(rows, columns, seed=seed)
            view.has_own_seed |= seed is not None
            return view

        def batch(self) -> Any:
            nonlocal is_spare
            is_spare = False  # a reset in a batch is part of a longer program
            return super().batch()

        def reset(self) -> None:
            nonlocal is_spare
            if is_spare and self.ledger.programs == recorded and not self.has_own_seed:
                is_spare = False
            else:
                super().reset()

    chip.__class__ = Replayed


def _recording_name(test_id: str) -> Path:
    """Return a file name that any system takes, and that no other test has."""
    readable = re.sub(r"^[^:]*/|[^A-Za-z0-9_.-]+", "-", test_id).strip("-")[:100]
    return Path(f"{readable}-{zlib.crc32(test_id.encode(errors='replace')):08x}.jsonl")
