import pytest
from amaranth.sim import Simulator

from firmware_protocol.gateware.link.uart import UartReceiver, UartSender
from sim_backend.cosim.amaranth_simulation import uart_levels

BYTES = bytes([0x00, 0xFF, 0xA5, 0x96, 0x01, 0x80, 0x55])


def received(levels, cycles_per_bit):
    receiver, taken = UartReceiver(cycles_per_bit), bytearray()

    async def testbench(context):
        for level in [*levels, *[1] * 12 * cycles_per_bit]:
            context.set(receiver.line, level)
            *_, valid, byte = await context.tick().sample(receiver.valid, receiver.byte)
            taken.extend([byte] * valid)

    simulator = Simulator(receiver)
    simulator.add_clock(1e-6)
    simulator.add_testbench(testbench)
    simulator.run()
    return bytes(taken)


@pytest.mark.parametrize(
    ("cycles_per_bit", "speed"), [(4, 0.98), (4, 1.02), (5, 1.02), (54, 0.96), (54, 1.04)]
)
def test_bytes_back_to_back_from_a_host_whose_rate_is_off(cycles_per_bit, speed):
    levels = list(uart_levels(BYTES, cycles_per_bit))
    resampled = [levels[int(cycle * speed)] for cycle in range(int(len(levels) / speed))]
    assert received(resampled, cycles_per_bit) == BYTES


@pytest.mark.parametrize("low_cycles", [2, 500], ids=["glitch", "break"])
def test_a_low_line_is_no_byte(low_cycles):
    assert received([0] * low_cycles + [1] * 16 + list(uart_levels(BYTES, 16)), 16) == BYTES


def test_the_sender_leaves_no_gap_and_keeps_time():
    sender, levels = UartSender(5), []

    async def testbench(context):
        waiting = list(BYTES)
        for _ in range(50 * len(BYTES) + 10):
            context.set(sender.valid, bool(waiting))
            context.set(sender.byte, waiting[0] if waiting else 0)
            *_, ready, level = await context.tick().sample(sender.ready, sender.line)
            levels.append(level)
            del waiting[:ready]

    simulator = Simulator(sender)
    simulator.add_clock(1e-6)
    simulator.add_testbench(testbench)
    simulator.run()
    assert levels == [1, *uart_levels(BYTES, 5), *[1] * 9]
