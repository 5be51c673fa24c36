"""Each random stream must be pinned: under another name, some released case has to fail.

Add `-s` to see which case catches each.
"""

import ast
import gc
import sys
import time
from collections import defaultdict
from pathlib import Path

import pytest

import hwlink
from hwlink_base.streams import Stream
from tests.released import pins

ROOT = Path(hwlink.__file__).resolve().parents[1]
PACKAGES = ("hwlink", "hwlink_base", "sim_backend", "firmware_protocol")
# The streams that no pin needs to catch, by their names as the source writes them.
UNPINNED = {
    "'dry run'": "makes the model of a rig, below the programs",
    "'exact pca'": "starts the host's exact SVD, which ends the same from any start",
    "'fold'": "signs the checksums by which the host judges a fit, and enters no program",
    "f'fault {kind}'": "damages a virtual board's frames, below the programs",
}
# These came after the last release. They are pinned when their edition is recorded.
UNRELEASED = {"'bands'", "'residual'"}


def places_in_the_source():
    """Return the name that each `Stream(...)` is given, as written, by its file and line."""
    places = {}
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "Stream":
                places[path, node.lineno] = ast.unparse(node.args[1])
    return places


def forget_cached_draws():
    for each in gc.get_objects():
        if type(each).__name__ == "_lru_cache_wrapper" and each.__module__.startswith(PACKAGES):
            each.cache_clear()


class Streams:
    """Stands between the source and `Stream`. A stream is a file, a line and a name."""

    def __init__(self, monkeypatch):
        self.renamed = None
        self._made = []
        begin = Stream.__init__

        def begin_and_note(stream, seed, name, *indices):
            caller = sys._getframe(1)
            key = Path(caller.f_code.co_filename).resolve(), caller.f_lineno, name
            begin(stream, seed, f"{name}!" if key == self.renamed else name, *indices)
            self._made.append((key, stream, stream._bits.state))

        monkeypatch.setattr(Stream, "__init__", begin_and_note)

    def take_drawn(self):
        """Return the streams that have given numbers since the last call."""
        made, self._made = self._made, []
        return {key for key, stream, start in made if stream._bits.state != start}


def check(pin, record):
    if pin.chip.endswith("-rig"):  # how a rig is driven lies below the recording
        pin.assert_results(pin.replayed())
    else:
        pin.assert_sent_again(record)


def fails(pin, record):
    forget_cached_draws()
    try:
        check(pin, record)
    except (AssertionError, hwlink.HwlinkError):
        return True
    return False


@pytest.mark.long
def test_renaming_any_stream_fails_a_pinned_case(monkeypatch, tmp_path):
    record, streams = tmp_path / "now.jsonl", Streams(monkeypatch)
    users, seconds = defaultdict(list), {}
    forget_cached_draws()
    for pin in pins.stored_pins():
        if not pin.case.startswith("resume-"):  # their recordings begin half way
            began_s = time.process_time()
            if pin.chip.endswith("-rig") and pin.case in pins.DIGEST_ONLY:
                continue
            check(pin, record)
            seconds[pin] = time.process_time() - began_s
            for key in streams.take_drawn():
                users[key].append(pin)

    places = places_in_the_source()
    assert {key[:2] for key in users} <= places.keys(), "a stream is made in a way not searched for"
    missed = {places[place] for place in places.keys() - {key[:2] for key in users}}
    try:
        for key in sorted(users):
            streams.renamed = path, line, name = key
            quickest_first = sorted(users[key], key=seconds.get)
            catcher = next((pin for pin in quickest_first if fails(pin, record)), None)
            print(f"{path.relative_to(ROOT)}:{line} {name!r}: {catcher}")
            if catcher is None:
                missed.add(repr(name))
            streams.take_drawn()
    finally:
        forget_cached_draws()
    assert missed == UNPINNED.keys() | UNRELEASED, "record a case for each stream, or list it"
