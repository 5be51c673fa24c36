"""The cells get what the port shows, and nothing else."""

import pytest

from firmware_protocol.instructions import Opcode
from hwlink_base.errors import DeviceError
from sim_backend.cosim.adapter import ArrayAdapter, Sample
from sim_backend.cosim.golden import ScriptedCells

QUIET = Sample(*[0] * len(Sample._fields))._replace(running=1, rows=1, columns=1, slots=15)


def play(opcode, slots, *, sides=(0, 1), conversions=0):
    cells = ScriptedCells([[1, 2]])
    adapter, active = ArrayAdapter(cells), QUIET._replace(active=1, opcode=opcode)
    samples = [
        *(QUIET._replace(load=1, load_side=side, load_word=0b111, load_width=3) for side in sides),
        active._replace(start=1),
        *(active._replace(pulse=1, slot=slot) for slot in slots),
        *[active._replace(convert=1)] * conversions,
        QUIET,
    ]
    return [word for sample in samples for word in adapter.see(sample)], cells.events


def test_a_slot_that_is_not_strobed_does_not_fire():
    _, (update,) = play(Opcode.UPDATE, [0, 2])
    assert int(update["row_trains"][0], 16) == 0b101


def test_the_two_conversions_go_back_unaveraged():
    words, (product,) = play(Opcode.PRODUCT, [0, 1, 2], conversions=2)
    assert (words, product["widths"]) == ([1, 2], [3])


@pytest.mark.parametrize(
    ("opcode", "slots", "options", "cause"),
    [
        (Opcode.UPDATE, [0, 0], {}, "slot 0 out of turn"),
        (Opcode.UPDATE, [0], {"sides": [0]}, "not all loaded"),
        (Opcode.PRODUCT, [0, 1], {"conversions": 1}, "not 3 wide"),
        (Opcode.PRODUCT, [0, 1, 2], {"conversions": 3}, "third conversion"),
    ],
)
def test_a_port_that_breaks_its_rules_is_reported(opcode, slots, options, cause):
    with pytest.raises(DeviceError, match=cause):
        play(opcode, slots, **options)
