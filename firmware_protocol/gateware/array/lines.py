"""Walks the lines of one vector: through the map, to the operand, to a checked code.

It is a pipeline that takes a line in each cycle, whatever the map and the operand's format.
"""

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import data
from amaranth.lib.wiring import In, Out

from firmware_protocol.gateware.array.decoder import ENTRY_BITS, PLAN, WORDS, side_plan
from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.memories import READ_BYTES, READ_LATENCY, OperandMemory
from firmware_protocol.gateware.shapes import MAX_SLOTS, Block, times
from firmware_protocol.operands import MAX_ENTRIES, MAX_NARROW_ENTRIES, Format
from firmware_protocol.operations import NEGATIVE_BIT
from firmware_protocol.pulses import SLOT_COUNTS, Side

NIBBLE_BITS = 4


def walked_line(design: Design) -> data.StructLayout:
    """Return what is known of a line as it goes down the pipeline."""
    return data.StructLayout(
        {
            "valid": 1,
            "side": 1,
            "index": range(design.max_lines),
            "entry": ENTRY_BITS,
            "is_idle": 1,
            "negative": 1,
        }
    )


class LineWalker(Block):
    """After `start`, walks the rows and then the columns, and is `busy` until the last is out.

    A line that is driven comes out as `driven`, with its `magnitude`, or a PATTERN's `word`. The
    lines that a product sums come out as `read`, for its first vector only. `is_invalid` is high
    for a cycle for each bad item of a map, code or word. The other inputs must stand meanwhile.
    """

    def __init__(self, design: Design, memory: OperandMemory) -> None:
        self._memory, self._line = memory, walked_line(design)
        self._faults: list[Value] = []
        self._stages: list[data.View] = []
        super().__init__(
            {
                "plan": In(PLAN),
                "sides": In(side_plan(design)).array(len(Side)),
                "vector": In(range(max(design.info.memory_bytes, MAX_ENTRIES) + 1)),
                "start": In(1),
                "busy": Out(1),
                "address": Out(memory.operands.address.shape()),
                "read": Out(self._line),
                "driven": Out(self._line),
                "magnitude": Out(8 + NIBBLE_BITS),
                "word": Out(MAX_SLOTS),
                "is_invalid": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        self._faults, self._stages = [], []
        with m.If(self.start | self.busy):  # all keeps still otherwise
            line = self._look_up(m, self._count(m))
            self._unpack(m, *self._fetch(m, line))
        m.d.comb += self.busy.eq(Cat(stage.valid for stage in self._stages).any())
        m.d.comb += self.is_invalid.eq(Cat(self._faults).any())
        return m

    def _side(self, line: data.View) -> data.View:
        rows, columns = self.sides
        return rows.shape()(Mux(line.side, columns.as_value(), rows.as_value()))

    def _stage(self) -> data.View:
        self._stages.append(Signal(self._line, name=f"stage_{len(self._stages)}"))
        return self._stages[-1]

    def _delay(self, m: Module, line: data.View, cycles: int = 1) -> data.View:
        for _ in range(cycles):
            line, before = self._stage(), line
            m.d.sync += line.eq(before)
        return line

    def _count(self, m: Module) -> data.View:
        """Return the line whose item of the map is being asked for."""
        line, address = self._stage(), self._memory.maps.address
        has_targets = self.plan.is_summing & (self.vector == 0)

        def begin(side: Side) -> None:
            m.d.sync += [line.side.eq(side), line.index.eq(0)]
            m.d.sync += line.valid.eq(self.sides[side].is_driven | has_targets)
            m.d.sync += address.eq(self.sides[side].map_address)

        with m.If(self.start):
            with m.If(self.sides[Side.ROWS].is_driven | has_targets):
                begin(Side.ROWS)
            with m.Else():
                begin(Side.COLUMNS)
        with m.Elif(line.valid):
            with m.If(line.index + 1 != self._side(line).lines):
                m.d.sync += line.index.eq(line.index + 1)
                m.d.sync += address.eq(address + 1 + self._side(line).has_wide_map)
            with m.Elif(line.side == Side.ROWS):
                begin(Side.COLUMNS)
            with m.Else():
                m.d.sync += line.valid.eq(0)
        return line

    def _look_up(self, m: Module, asked: data.View) -> data.View:
        """Return the line with its entry."""
        line = self._delay(m, asked, READ_LATENCY)
        found, side, item = self._delay(m, line), self._side(line), self._memory.maps.data

        def take(idle: int) -> None:
            entry, negates = item[: idle.bit_length()], item[idle.bit_length()]
            m.d.sync += [found.entry.eq(entry), found.is_idle.eq(entry == idle)]
            m.d.sync += found.negative.eq(negates ^ side.negates)

        with m.If(~side.is_mapped):
            m.d.sync += [found.entry.eq(line.index), found.negative.eq(side.negates)]
        with m.Elif(side.has_wide_map):
            take(MAX_ENTRIES)
        with m.Else():
            take(MAX_NARROW_ENTRIES)
        side = self._side(found)
        self._faults.append(found.valid & ~found.is_idle & (found.entry >= side.entries))
        m.d.comb += [self.read.eq(found), self.read.valid.eq(found.valid & ~side.is_driven)]
        return found

    def _fetch(self, m: Module, line: data.View) -> tuple[data.View, Value]:
        """Return a driven line whose entry has been read, and its vector's first byte."""
        side, asked = self._side(line), self._delay(m, line)
        m.d.sync += asked.valid.eq(line.valid & side.is_driven)
        offsets = {
            Format.SIGNS: line.entry[3:] + 1,
            Format.NIBBLES: line.entry[1:] + 1,
            WORDS: times(line.entry, READ_BYTES),
        }
        offset = line.entry
        for form, packed in offsets.items():
            offset = Mux(side.format == form, packed, offset)
        m.d.sync += self.address.eq(side.address + offset)

        # The port is free until the first item has come, so the first bytes cost no cycle.
        since_start = Signal(len(Side) + READ_LATENCY)
        m.d.sync += since_start.eq(Cat(self.start, since_start))
        firsts = [Signal(8, name=f"first_byte_{side.value}") for side in Side]
        for number, first in enumerate(firsts):
            with m.If(Cat(self.start, since_start)[number]):
                m.d.sync += self.address.eq(self.sides[number].address)
            with m.If(since_start[number + READ_LATENCY]):
                m.d.sync += first.eq(self._memory.operands.data)
        fetched = self._delay(m, asked, READ_LATENCY)
        return fetched, Mux(fetched.side, firsts[Side.COLUMNS], firsts[Side.ROWS])

    def _unpack(self, m: Module, line: data.View, first_byte: Value) -> None:
        """Every code's magnitude is a byte times a small factor."""
        side, held = self._side(line), self._memory.operands.data
        parted, word = self._delay(m, line), Signal(MAX_SLOTS, reset_less=True)
        scale, factor = Signal(8), Signal(NIBBLE_BITS)

        def take(magnitude: Value | int, multiple: Value | int, negative: Value) -> None:
            m.d.sync += [scale.eq(magnitude), factor.eq(Mux(line.is_idle, 0, multiple))]
            m.d.sync += parted.negative.eq(line.negative ^ negative)

        with m.Switch(side.format):
            with m.Case(Format.BYTES):
                take(abs(held[:8].as_signed()), 1, held[7])
            with m.Case(Format.SIGNS):
                take(first_byte, 1, held[:8].bit_select(line.entry[:3], 1))
            with m.Case(Format.NIBBLES):
                nibble = held[:8].word_select(line.entry[0], NIBBLE_BITS).as_signed()
                take(first_byte, abs(nibble), nibble[-1])
            with m.Case(Format.ONE_HOT):
                code = side.one_hot_code.as_signed()
                take(abs(code), line.entry == self.vector, code[-1])
            with m.Default():
                take(0, 0, held[NEGATIVE_BIT])
                m.d.sync += word.eq(held)

        driven, plan = self._delay(m, parted), self.plan
        parts = (Mux(bit, scale.shift_left(place), 0) for place, bit in enumerate(factor))
        m.d.sync += [self.magnitude.eq(sum(parts)), self.word.eq(word)]
        # A code of 0 is never negative, but a pattern's line may be, whatever its train.
        has_sign = plan.is_pattern | scale.any() & factor.any()
        is_inverted = plan.inverts & (parted.side == Side.ROWS)
        m.d.sync += driven.negative.eq(parted.negative & has_sign ^ is_inverted)
        m.d.comb += self.driven.eq(driven)

        too_long = Cat((plan.max_code == n) & self.word[n:].any() for n in SLOT_COUNTS).any()
        self._faults.append(
            driven.valid & Mux(plan.is_pattern, too_long, self.magnitude > plan.max_code)
        )
