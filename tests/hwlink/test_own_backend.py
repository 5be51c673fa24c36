"""A user's Backend may use the names of hwlink's optional attributes for things of its own."""

from types import SimpleNamespace

import numpy as np
import pytest

import hwlink
from hwlink.link import LinkStats
from sim_backend import Emulator, load_profile

PROFILE = load_profile("capacitor").replace(arrays=[[6, 6]])
ROWS = np.random.default_rng(0).normal(size=(20, 3))
NAMES = ["composed", "stats", "board_protocol", "edition", "abort", "takes_protocol_2"]
UNRELATED = {
    "a flag": True,
    "nothing": None,
    "a number": 7,
    "a text": "reset",
    "a list": ["reset", "red"],
    "a dict": {"update": 3},
    "an array": np.arange(3),
    "a record": SimpleNamespace(bytes_sent="many", bytes_received="few"),
    "a method": lambda self, job: None,
    "a failing property": property(lambda self: 1 / 0),
}


def own_backend(**attributes):
    emulator = Emulator(PROFILE)
    members = {
        "info": emulator.info,
        "is_closed": False,
        "run": lambda self, program: emulator.run(program),
        "close": lambda self: setattr(self, "is_closed", True),
    }
    return type("Mine", (), members | attributes)()


def outcome_of(backend, record):
    with hwlink.connect(backend, record=record) as chip:
        sketch = np.asarray(hwlink.sketch(ROWS, 4, device=chip))
        facts = sketch.tolist(), chip.ledger, chip.describe(), chip.backend.board_protocol
    return facts, record and record.read_text()


@pytest.mark.parametrize("is_recorded", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_an_unrelated_attribute_changes_nothing(name, is_recorded, tmp_path):
    record = tmp_path / "run.jsonl" if is_recorded else None
    # Only a Backend that takes protocol 2 is asked for its board's.
    asked = {"takes_protocol_2": True} if name == "board_protocol" else {}
    expected = outcome_of(own_backend(**asked), record)
    for kind, value in UNRELATED.items():
        if name == "takes_protocol_2" and value is True:
            continue
        assert outcome_of(own_backend(**asked, **{name: value}), record) == expected, kind


@pytest.mark.parametrize("is_recorded", [False, True])
@pytest.mark.parametrize("abort", [*UNRELATED.values(), lambda self: None])
def test_a_failure_closes_the_backend_whatever_its_abort_is(abort, is_recorded, tmp_path):
    backend, record = own_backend(abort=abort), tmp_path / "run.jsonl" if is_recorded else None
    with pytest.raises(KeyError, match="mine"), hwlink.connect(backend, record=record):
        raise KeyError("mine")
    assert backend.is_closed


@pytest.mark.parametrize("is_recorded", [False, True])
def test_attributes_that_are_meant_for_hwlink_count(is_recorded, tmp_path):
    emulator, stats = Emulator(PROFILE), LinkStats()

    def run(self, program):
        stats.bytes_sent += 5
        stats.bytes_received += 2
        return emulator.run(program)

    backend = own_backend(
        run=run, stats=stats, composed=["reset"], takes_protocol_2=True, board_protocol=1
    )
    with hwlink.connect(backend, record=tmp_path / "run.jsonl" if is_recorded else None) as chip:
        chip.reset()
        assert (chip.ledger.link_bytes, chip.ledger.composed_resets) == (7, 1)
        assert chip.backend.board_protocol == 1 and chip.backend.stats is stats
