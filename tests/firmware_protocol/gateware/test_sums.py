"""The sums' memory against the protocol's rule, from sums too large to reach in a simulation."""

import random

from amaranth.sim import Simulator

from firmware_protocol import BoardInfo
from firmware_protocol.gateware import Design
from firmware_protocol.gateware.array.sums import Action, SumMemory
from firmware_protocol.sums import MAX_SUM, OVERFLOWED, TOO_WIDE

STARTS = [MAX_SUM - 2, 2 - MAX_SUM, 32767, -32767]
READS = (Action.READ_NARROW, Action.READ_LOW, Action.READ_HIGH)


def simulated(steps):
    memory = SumMemory(Design(BoardInfo(chip_id="", arrays=((1, 1),), result_codes=16)))
    memory.sums.init, codes = STARTS, []

    async def testbench(context):
        for action, address, amount in [*steps, *[(Action.NONE, 0, 0)] * 3]:
            context.set(memory.step, {"action": action, "address": address, "amount": amount})
            *_, result = await context.tick().sample(memory.result)
            codes.extend([result.code & 0xFFFF] * result.valid)

    simulator = Simulator(memory)
    simulator.add_clock(1e-6)
    simulator.add_testbench(testbench)
    simulator.run()
    return codes


def by_the_rule(steps):
    sums, codes = list(STARTS), []
    for action, address, amount in steps:
        value = sums[address]
        if action == Action.ADD:
            has_passed = value == OVERFLOWED or abs(value + amount) > MAX_SUM
            sums[address] = OVERFLOWED if has_passed else value + amount
        elif action == Action.CLEAR:
            sums[address] = 0
        elif action in READS:
            narrow = value if abs(value) < 2**15 else TOO_WIDE
            codes.append((narrow, value, value >> 16)[READS.index(action)] & 0xFFFF)
    return codes, sums


def test_steps_in_any_order_never_wrap_a_sum():
    rng, overflowed = random.Random(0), set()
    actions = [*[Action.ADD] * 12, *READS * 3, *[Action.NONE] * 3, Action.CLEAR]
    for _ in range(12):
        steps = [
            (rng.choice(actions), rng.randrange(4), rng.choice([-32767, -2, -1, 1, 2, 3, 32767]))
            for _ in range(60)
        ]
        steps += [(action, address, 0) for address in range(4) for action in READS]
        codes, sums = by_the_rule(steps)
        assert simulated(steps) == codes
        overflowed |= {address for address, value in enumerate(sums) if value == OVERFLOWED}
    assert overflowed == {0, 1}


def test_the_limit_itself_is_a_sum_and_the_marker_stays():
    for address, sign in ((0, 1), (1, -1)):
        read = [(Action.READ_LOW, address, 0), (Action.READ_HIGH, address, 0)]
        steps = [step for n in (2, 1, -5) for step in [(Action.ADD, address, sign * n), *read]]
        limit = sign * MAX_SUM
        assert simulated(steps) == [limit & 0xFFFF, limit >> 16 & 0xFFFF, *[0, 0x8000] * 2]
