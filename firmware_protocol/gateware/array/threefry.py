"""The random generator: Threefry as a pipeline, one round in each stage."""

from amaranth import Cat, Module, Signal
from amaranth.lib.wiring import In, Out

from firmware_protocol.gateware.shapes import Block
from firmware_protocol.pulses import KEY_SCHEDULE, ROTATIONS, ROUNDS

WORD_BITS = 64
ROUNDS_PER_INJECTION = 4


class Threefry(Block):
    """Two counters in, and their two words out `ROUNDS` enabled cycles later."""

    def __init__(self) -> None:
        super().__init__(
            {"enable": In(1), "counters": In(2 * WORD_BITS), "words": Out(2 * WORD_BITS)}
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        state = self.counters
        with m.If(self.enable):
            for number in range(ROUNDS):
                x0, x1 = state[:WORD_BITS], state[WORD_BITS:]
                x0 = (x0 + x1)[:WORD_BITS]
                x1 = x1.rotate_left(ROTATIONS[number % len(ROTATIONS)]) ^ x0
                injection, rounds_since = divmod(number + 1, ROUNDS_PER_INJECTION)
                if not rounds_since:
                    x0 = (x0 + KEY_SCHEDULE[injection % 3])[:WORD_BITS]
                    x1 = (x1 + (KEY_SCHEDULE[(injection + 1) % 3] + injection))[:WORD_BITS]
                state = Signal(2 * WORD_BITS, name=f"round_{number}", reset_less=True)
                m.d.sync += state.eq(Cat(x0, x1))
        m.d.comb += self.words.eq(state)
        return m
