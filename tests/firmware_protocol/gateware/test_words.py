"""The generator and the word maker, against the golden vectors and the Python coding."""

import numpy as np
import pytest
from amaranth.sim import Simulator

from firmware_protocol import SLOT_COUNTS, BoardInfo, golden_vectors, pulse_trains
from firmware_protocol.gateware import Design
from firmware_protocol.gateware.array.threefry import Threefry
from firmware_protocol.gateware.array.words import LATENCY, WordMaker
from firmware_protocol.pulses import CODINGS, ROUNDS, Side

GOLDEN = golden_vectors()


def simulate(block, testbench):
    simulator = Simulator(block)
    simulator.add_clock(1e-6)
    simulator.add_testbench(testbench)
    simulator.run()


def make_words(codes, *, coding, slots=63, side=0, number=0, first_line=0):
    maker = WordMaker(Design(BoardInfo(chip_id="", arrays=((8192, 1),))))
    words = []

    async def testbench(context):
        context.set(maker.pwm, coding == "pwm")
        context.set(maker.counted, coding == "counted")
        context.set(maker.slots, slots)
        context.set(maker.number, number)
        for cycle in range(len(codes) + LATENCY):
            line = {}
            if cycle < len(codes):
                magnitude = abs(int(codes[cycle]))
                line = {
                    "valid": 1,
                    "side": side,
                    "index": first_line + cycle,
                    "magnitude": magnitude,
                }
            context.set(maker.line, line)
            if context.get(maker.made.valid):
                assert context.get(maker.made.index) == first_line + len(words)
                words.append(context.get(maker.word))
            await context.tick()

    simulate(maker, testbench)
    return words


def test_golden_generator():
    generator, made = Threefry(), []

    async def testbench(context):
        context.set(generator.enable, 1)
        for vector in GOLDEN["generator"]:
            context.set(generator.counters, int("".join(reversed(vector["counters"])), 16))
            await context.tick().repeat(ROUNDS)
            high, low = divmod(context.get(generator.words), 2**64)
            made.append([f"{low:016x}", f"{high:016x}"])

    simulate(generator, testbench)
    assert made == [vector["words"] for vector in GOLDEN["generator"]]


@pytest.mark.parametrize("vector", GOLDEN["trains"], ids="{0[coding]}-{0[slots]}-{0[side]}".format)
def test_golden_trains(vector):
    options = {key: vector[key] for key in ("coding", "slots", "side")}
    words = make_words(vector["codes"], number=int(vector["number"], 16), **options)
    assert [f"{word:016x}" for word in words] == vector["trains"]


def test_every_input_code_is_one_pulse_of_its_width():
    rounded = [vector[way] for vector in GOLDEN["rounding"] for way in ("nearest", "stochastic")]
    codes = [*range(64), *rounded]
    assert make_words(codes, coding="pwm") == [(1 << abs(code)) - 1 for code in codes]


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("slots", SLOT_COUNTS)
@pytest.mark.parametrize("side", Side)
def test_every_magnitude_on_the_highest_lines(coding, slots, side):
    codes = np.zeros((1, 8192), np.int8)
    first, number = 8191 - slots, 0xFEDCBA9876543210
    codes[0, first:] = range(slots + 1)
    words = make_words(
        codes[0, first:], coding=coding, slots=slots, side=side, number=number, first_line=first
    )
    assert words == pulse_trains(codes, side, slots, coding, number)[0, first:].tolist()
