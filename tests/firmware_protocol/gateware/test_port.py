"""The array port, cycle by cycle, as docs/gateware.md promises it to an adapter."""

from types import SimpleNamespace

import numpy as np
import pytest
from amaranth import ResetInserter, Signal
from amaranth.sim import Simulator

from firmware_protocol import (
    BoardInfo,
    LineMap,
    MappedUpdate,
    OneHot,
    Packed,
    Pattern,
    Product,
    Program,
    Reset,
    Update,
    Wait,
    coincidences,
)
from firmware_protocol.frames import FrameDecoder
from firmware_protocol.gateware import Design
from firmware_protocol.gateware.top import Core
from firmware_protocol.instructions import LAYOUT, Opcode, assemble
from firmware_protocol.messages import (
    Download,
    Hello,
    Reason,
    Refused,
    Run,
    Upload,
    from_frame,
    to_frame,
)
from sim_backend.cosim.adapter import SIGNALS

INFO = BoardInfo(
    chip_id="", arrays=((3, 2),), memory_bytes=256, result_codes=16, window_bytes=512,
    max_frame_bytes=256,
)  # fmt: skip
U = np.array([[15, -7, 3], [-15, 9, 0], [4, 4, -11]], np.int8)
V = np.array([[-15, 6], [13, -2], [1, 15]], np.int8)


def trace(operations, inputs=lambda cycles: {}):
    """Run at 50 MHz. Return the port in each cycle of the run, and the codes.

    `inputs` gives the port's inputs from the cycles so far, as an adapter's registers would.
    """
    program, core = Program(operations), Core(Design(INFO))
    image, address = assemble(program)
    count = (len(image) - address) // LAYOUT.size
    requests = [Hello(), Upload(1, 0, image), Run(1, address, count)]
    requests.append(Download(1, 0, program.result_codes))
    cycles, replies = [], bytearray()

    async def testbench(context):
        context.set(core.tx_ready, 1)
        waiting = list(b"".join(to_frame(request, 1, 0).encode() for request in requests))
        for _ in range(10_000):
            context.set(core.rx_valid, bool(waiting))
            context.set(core.rx_byte, waiting.pop(0) if waiting else 0)
            if context.get(core.tx_valid):
                replies.append(context.get(core.tx_byte))
            if context.get(core.chip.running):
                for name, value in (inputs(cycles) if cycles else {}).items():
                    context.set(getattr(core.chip, name), value)
                outputs = {name: context.get(getattr(core.chip, name)) for name in SIGNALS}
                cycles.append(SimpleNamespace(**outputs))
            elif cycles and not context.get(core.busy):
                return
            await context.tick()
        pytest.fail("the run did not end")

    simulator = Simulator(core)
    simulator.add_clock(20e-9)
    simulator.add_testbench(testbench)
    simulator.run()
    data = from_frame(FrameDecoder().feed(replies)[-1]).data
    return cycles, np.frombuffer(data, "<i2").tolist()


def when(cycles, name):
    return np.flatnonzero([getattr(cycle, name) for cycle in cycles])


def wires(cycles):
    """The documented adapter: yield the rows' and the columns' levels (-1, 0, 1) in each cycle."""
    loaded, driven = {}, {}
    for port in cycles:
        driven = dict(loaded) if port.start else driven
        if port.load:
            loaded[port.load_side, port.load_line] = port
        levels = [np.zeros(3, int), np.zeros(2, int)]
        for (side, index), line in driven.items():
            in_phase = port.opcode != 2 or side == 1 or port.phase == line.load_negative
            if port.pulse and in_phase and line.load_word >> port.slot & 1:
                levels[side][index] = -1 if line.load_negative else 1
        yield levels


def steps_of(update):
    signs = np.sign(update.u)[:, :, None] * np.sign(update.v)[:, None, :]
    return (signs * coincidences(*update.trains()).astype(int)).sum(axis=0).tolist()


@pytest.mark.parametrize("slots", [15, 63])
def test_pulses_coincide_on_the_wires_at_the_chips_pace(slots):
    update = Update(0, U, V, slots=slots, coding="stochastic")
    cycles, _ = trace([update])
    assert sum(np.outer(*levels) for levels in wires(cycles)).tolist() == steps_of(update)
    assert len(when(cycles, "pulse")) == len(U) * 2 * slots
    assert np.diff(when(cycles, "pulse")).min() > 1
    starts = when(cycles, "start")
    assert when(cycles, "pulse")[0] == starts[0] + 2
    overhead_ns = 20 * np.diff(starts) - INFO.update_time_ns(slots)
    assert np.all((overhead_ns >= 0) & (overhead_ns <= 80))
    assert any(cycle.load and cycle.active for cycle in cycles)


@pytest.mark.long
def test_no_kind_of_operand_slows_the_loads():
    rows, columns = LineMap([129, -1, 0], 130), LineMap([1, 1], 2)
    signs = Packed.signs(9, np.ones((2, 130), bool))
    operations = [
        MappedUpdate(0, signs, OneHot(2, 5), rows=rows, columns=columns, slots=15),
        Pattern(0, [[1, 2, 3]], [[4, 5]], slots=15),
    ]
    cycles, _ = trace(operations)
    assert np.all(np.diff(when(cycles, "load").reshape(3, 5)) == 1)
    starts = when(cycles, "start")
    assert [cycles[start].opcode for start in starts] == [Opcode.UPDATE] * 3
    assert np.all(20 * np.diff(starts) <= INFO.update_time_ns(15) + 80)


@pytest.mark.long
def test_an_adapter_with_one_set_of_words_can_hold_the_loads():
    cycles, _ = trace([Update(0, U, V, slots=15)], lambda past: {"load_hold": past[-1].active})
    assert len(when(cycles, "load")) == U.size + V.size
    assert not any(cycle.load and cycle.active for cycle in cycles)


def test_hold_delays_the_first_pulse():
    update = Update(0, U, V, slots=15)
    cycles, _ = trace([update], lambda past: {"hold": any(cycle.start for cycle in past[-40:])})
    assert when(cycles, "pulse")[0] == when(cycles, "start")[0] + 42
    assert sum(np.outer(*levels) for levels in wires(cycles)).tolist() == steps_of(update)


def slow_adc(words):
    """Answer each `convert` late, with gaps, and with a word that must be ignored in each gap."""
    words, pending = list(words), []

    def inputs(past):
        if past[-1].convert:
            pending.extend(item for _ in range(3) for item in (None, None, words.pop(0)))
        word = pending.pop(0) if pending else None
        return {"adc_valid": word is not None, "adc_word": 77 if word is None else word}

    return inputs


@pytest.mark.parametrize("stretch", [1, 3])
def test_pwm_pulses_are_as_wide_as_their_codes(stretch):
    adc = slow_adc([10, -256, 1, 13, -256, 2])
    cycles, codes = trace(
        [Product(0, np.array([[63, -5]], np.int8), 3)],
        lambda past: {**adc(past), "hold": len(past) % stretch != 0},
    )
    columns = np.array([levels[1] for levels in wires(cycles)])
    first = when(cycles, "pulse")[0]
    for levels, code in zip(columns.T, (63, -5), strict=True):
        assert np.flatnonzero(levels).tolist() == list(range(first, first + stretch * abs(code)))
        assert levels.sum() == stretch * code
    assert when(cycles, "convert")[0] == when(cycles, "pulse")[-1] + 1
    assert len(when(cycles, "convert")) == 2
    assert codes == [12, -255, 2]  # the ADC's lowest word is limited, to count as clipped


@pytest.mark.long
@pytest.mark.parametrize(("operation", "duration_ns"), [(Reset(0), 1000), (Wait(4321), 4321)])
def test_a_reset_and_a_wait_last_their_time(operation, duration_ns):
    cycles, _ = trace([operation])
    assert 0 <= 20 * len(when(cycles, "active")) - duration_ns <= 60
    assert not len(when(cycles, "pulse"))


def test_rst_in_mid_run_quiets_the_port_and_is_a_reboot():
    core, reset, replies = Core(Design(INFO)), Signal(), bytearray()
    image, address = assemble(Program([Update(0, U, V)]))

    async def send(context, *requests):
        waiting = list(b"".join(to_frame(request, 1, 0).encode() for request in requests))
        while waiting or (context.get(core.busy) and not context.get(core.chip.pulse)):
            context.set(core.rx_valid, bool(waiting))
            context.set(core.rx_byte, waiting.pop(0) if waiting else 0)
            *_, valid, byte = await context.tick().sample(core.tx_valid, core.tx_byte)
            replies.extend([byte] * valid)

    async def testbench(context):
        context.set(core.tx_ready, 1)
        await send(context, Hello(), Upload(1, 0, image), Run(1, address, 1))
        assert context.get(core.chip.pulse)
        context.set(reset, 1)
        await context.tick()
        context.set(reset, 0)
        assert not context.get(core.chip.pulse | core.chip.active | core.chip.running)
        await send(context, Run(1, address, 1))

    simulator = Simulator(ResetInserter(reset)(core))
    simulator.add_clock(20e-9)
    simulator.add_testbench(testbench)
    simulator.run()
    info, _, refusal = map(from_frame, FrameDecoder().feed(replies))
    assert refusal == Refused(Reason.WRONG_SESSION, refusal.detail)
    assert refusal.detail != info.board.boot_id
