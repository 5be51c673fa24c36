"""The FIFO front end against the model of the FT232H, and that model against broken designs."""

import pytest
from amaranth.sim import Simulator

from firmware_protocol import BoardInfo
from firmware_protocol.gateware import Design
from firmware_protocol.gateware.link import fifo
from hwlink_base.errors import DeviceError
from sim_backend.cosim.amaranth_simulation import exchange_pins
from sim_backend.cosim.ft232h import QUICKEST_RESPONSE_NS, FpgaPins, Ft232h

INFO = BoardInfo(chip_id="", arrays=((1, 1),))
DOWN = bytes([0x00, 0xFF, 0xA5, 0x96, 0x01, 0x80, 0x55])
UP = DOWN[::-1]
CHIPS = {
    "slowest": {},
    "quickest": {"response_ns": QUICKEST_RESPONSE_NS},
    "stalling": {"stalls_ns": (0, 7, 333, 0, 61)},
}


def transfer(clock_hz, chip, down=DOWN, up=UP):
    """Move bytes both ways at once. Return those read, those written, and (cycle, way) of each."""
    front_end = fifo.FifoFrontEnd(Design(INFO, clock_hz=clock_hz, front_end="fifo"))
    read, waiting, moves = bytearray(), list(up), []
    chip.send(down)

    async def testbench(context):
        for cycle in range(1, 3000):
            context.set(front_end.tx_valid, bool(waiting))
            context.set(front_end.tx_byte, waiting[0] if waiting else 0)
            *_, ready, valid, byte, busy = await context.tick().sample(
                front_end.tx_ready, front_end.rx_valid, front_end.rx_byte, front_end.busy
            )
            exchange_pins(context, front_end.pins, chip, cycle)
            read.extend([byte] * valid)
            moves.extend([(cycle, "read")] * valid + [(cycle, "write")] * ready)
            if not (waiting or busy) and chip.is_quiet:
                return
            del waiting[:ready]
        pytest.fail("the transfer did not end")

    simulator = Simulator(front_end)
    simulator.add_clock(1e-6)
    simulator.add_testbench(testbench)
    simulator.run()
    return bytes(read), chip.take(), moves


@pytest.mark.parametrize("chip", CHIPS)
@pytest.mark.parametrize("clock_mhz", [0.01, 12, 33.4, 50, 66.7, 100, 250])
def test_bytes_cross_both_ways_at_any_clock(clock_mhz, chip):
    clock_hz = round(clock_mhz * 1e6)
    for down, up in ((DOWN, UP), (DOWN, b""), (b"", UP)):
        assert transfer(clock_hz, Ft232h(clock_hz, **CHIPS[chip]), down, up)[:2] == (down, up)


@pytest.mark.parametrize(("down", "up", "cycles"), [(DOWN, b"", 8), (b"", UP, 7)])
def test_the_cycles_of_a_byte_at_50_mhz(down, up, cycles):
    *_, moves = transfer(50_000_000, Ft232h(50e6), down, up)
    assert moves[-1][0] - moves[0][0] == cycles * (len(moves) - 1)


def test_reads_and_writes_take_turns():
    *_, moves = transfer(10_000, Ft232h(10_000))
    assert [way for _, way in moves] == ["write", "read"] * len(UP)


@pytest.mark.parametrize(
    ("wrong", "rule"),
    [
        ({"read_ns": 20, "data_ns": 0}, "T4"),
        ({"write_ns": 20}, "T10"),
        ({"setup_ns": 0}, "T8"),
        ({"hold_ns": 0}, "T9"),
        ({"flag_ns": 0}, "T5"),
        ({"wiring_ns": 0}, "T5"),
    ],
)
def test_the_model_fails_a_design_with_one_wrong_time(wrong, rule, monkeypatch):
    monkeypatch.setattr(fifo, "TIMING", fifo.TIMING._replace(**wrong))
    with pytest.raises(DeviceError, match=rf"\({rule}: "):
        transfer(250_000_000, Ft232h(250e6), up=b"" if rule == "T5" else UP)


@pytest.mark.parametrize(
    ("chip", "rule"), [({"clock_hz": 80e6}, "T4"), ({"clock_hz": 50e6, "response_ns": 45}, "T3")]
)
def test_the_model_fails_a_faster_clock_or_slower_wiring_than_was_designed_for(chip, rule):
    with pytest.raises(DeviceError, match=rf"\({rule}: "):
        transfer(50_000_000, Ft232h(**chip), up=b"")


DRIVEN, WRITING, READING = FpgaPins(data_oe=1), FpgaPins(wr_n=0, data_oe=1), FpgaPins(rd_n=0)


@pytest.mark.parametrize(
    ("cycles", "cause"),
    [
        ([DRIVEN, *[WRITING] * 3, DRIVEN, WRITING], "T11"),
        ([FpgaPins(wr_n=0)], "T8"),
        ([DRIVEN, WRITING, WRITING._replace(data_out=1)], "T9"),
        ([READING, READING._replace(data_oe=1)], "driven during a read"),
        ([*[READING] * 3, FpgaPins(), DRIVEN], "driven after a read"),
        ([DRIVEN, READING], "falls while the bus is driven"),
    ],
)
def test_the_model_fails_pins_that_break_a_rule(cycles, cause):
    chip = Ft232h(100e6)
    chip.send(DOWN)
    for cycle, pins in enumerate(cycles[:-1]):
        chip.step(cycle, pins)
    with pytest.raises(DeviceError, match=cause):
        chip.step(len(cycles) - 1, cycles[-1])
