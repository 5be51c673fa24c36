"""Codes to words, one line in each cycle: stochastic trains, counted trains and PWM pulses.

In every word, bit t says whether the line is driven in slot t.
"""

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from firmware_protocol.gateware.array.threefry import WORD_BITS, Threefry
from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.shapes import MAGNITUDE_BITS, MAX_SLOTS, Block
from firmware_protocol.pulses import (
    PAIR_SHIFT,
    ROUNDS,
    SIDE_SHIFT,
    SLOT_COUNTS,
    Side,
    counted_patterns,
)

TURN_BITS = 32  # of a line's first random word, that choose a counted train's turn
LATENCY = ROUNDS + 3


class WordMaker(Block):
    """`made` and `word` follow `line` by `LATENCY` cycles, while the other inputs stand."""

    def __init__(self, design: Design) -> None:
        self._layout = data.StructLayout(
            {
                "valid": 1,
                "side": 1,
                "index": range(design.max_lines),
                "magnitude": MAGNITUDE_BITS,
                "negative": 1,
            }
        )
        self._in_use = Signal(name="in_use")  # the wide logic keeps still otherwise
        super().__init__(
            {
                "pwm": In(1),
                "counted": In(1),
                "slots": In(MAGNITUDE_BITS),
                "number": In(WORD_BITS),
                "line": In(self._layout),
                "made": Out(self._layout),
                "word": Out(MAX_SLOTS),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        size = self._layout.size
        passing = Signal(LATENCY * size)
        m.d.sync += passing.eq(Cat(self.line, passing))

        any_valid = sum(1 << size * stage for stage in range(LATENCY))
        m.d.comb += self._in_use.eq(self.line.valid | (passing & any_valid).any())

        def line_after(cycles: int) -> data.View:
            return self._layout(passing.word_select(cycles - 1, size))

        # A generator for each pair of a line's words, so that no coding is slower than another.
        random = []
        for pair in range(MAGNITUDE_BITS // 2):
            m.submodules[f"threefry_{pair}"] = generator = Threefry()
            place = self.line.side.shift_left(SIDE_SHIFT) | pair << PAIR_SHIFT | self.line.index
            m.d.comb += generator.counters.eq(Cat(self.number, place))
            m.d.comb += generator.enable.eq(self._in_use & ~self.pwm & ~(self.counted & (pair > 0)))
            random += [generator.words[:WORD_BITS], generator.words[WORD_BITS:]]

        stochastic = self._stochastic(m, random, line_after(ROUNDS))
        counted = self._counted(m, random[0], line_after(ROUNDS))
        with m.If(self._in_use):
            with m.If(self.pwm):
                m.d.sync += self.word.eq(_first_slots(line_after(LATENCY - 1).magnitude))
            with m.Else():
                train = Mux(self.counted, counted, stochastic)
                m.d.sync += self.word.eq(train & _first_slots(self.slots))
        m.d.comb += self.made.eq(line_after(LATENCY))
        return m

    def _stochastic(self, m: Module, random: list[Value], line: data.View) -> Value:
        """Return the train two cycles later."""
        train = Const(0, MAX_SLOTS)
        for bit, word in enumerate(random):
            step = Signal(MAX_SLOTS, name=f"chain_{bit}")
            with m.If(~self.slots[bit]):
                m.d.comb += step.eq(train)
            with m.Else():
                m.d.comb += step.eq(Mux(line.magnitude[bit], train | word, train & word))
            train = step
        first, second = (Signal(MAX_SLOTS, name=f"stochastic_{n}", reset_less=True) for n in (0, 1))
        m.d.sync += [first.eq(train), second.eq(first)]
        return second

    def _counted(self, m: Module, random: Value, line: data.View) -> Value:
        """Return the train two cycles later."""
        # N + 1 is a power of two above every magnitude, so their sum is an address of its own.
        patterns = [0] * (len(Side) << MAGNITUDE_BITS + 1)
        for side in Side:
            for slots in SLOT_COUNTS:
                first = (side << MAGNITUDE_BITS + 1) + slots + 1
                patterns[first : first + slots + 1] = counted_patterns(side, slots).tolist()
        m.submodules.patterns = rom = Memory(shape=MAX_SLOTS, depth=len(patterns), init=patterns)
        pattern = rom.read_port()
        m.d.comb += pattern.addr.eq(Cat((self.slots + 1) | line.magnitude, line.side))

        low, turn = random[:TURN_BITS], Signal(MAGNITUDE_BITS)
        train = Signal(MAX_SLOTS, name="counted_train", reset_less=True)
        with m.If(self._in_use):
            with m.Switch(self.slots):
                for slots in SLOT_COUNTS:
                    with m.Case(slots):
                        m.d.sync += turn.eq((low.shift_left(slots.bit_length()) - low)[TURN_BITS:])
            back = self.slots ^ turn  # N - turn, as N is all ones
            m.d.sync += train.eq(pattern.data << turn | pattern.data >> back)
        return train


def _first_slots(count: Value) -> Value:
    """Return the word whose lowest `count` bits are set."""
    return ~(Const((1 << MAX_SLOTS) - 1) << count)[:MAX_SLOTS]
