"""The sums: adding a product's codes to them, clearing them and reading them."""

from enum import IntEnum

from amaranth import Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import data
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out
from amaranth.utils import ceil_log2

from firmware_protocol.gateware.array.capture import captured_code
from firmware_protocol.gateware.array.lines import walked_line
from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.memories import RESULT
from firmware_protocol.gateware.shapes import CODE_BITS, Block
from firmware_protocol.sums import OVERFLOWED, TOO_WIDE

SUM_BITS = 2 * CODE_BITS


class Action(IntEnum):
    """What happens to a sum. The last three make a result code."""

    NONE = 0
    ADD = 1
    CLEAR = 2
    READ_NARROW = 3
    READ_LOW = 4
    READ_HIGH = 5


def _address(design: Design) -> range:
    return range(max(design.info.sum_count, 2))


class SumMemory(Block):
    """Takes a `step` in each cycle, and gives each the effect of all before it."""

    def __init__(self, design: Design) -> None:
        self.sums = Memory(shape=signed(SUM_BITS), depth=len(_address(design)), init=[])
        step = data.StructLayout(
            {"action": range(len(Action)), "address": _address(design), "amount": signed(CODE_BITS)}
        )
        super().__init__({"step": In(step), "result": Out(RESULT), "busy": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.sums = self.sums
        write, read = self.sums.write_port(), self.sums.read_port()
        # A step is fetched, worked out and stored in three cycles, and remembered for a fourth.
        steps = [Signal.like(self.step, name=f"step_{n}") for n in range(4)]
        fetched, working, storing, stored = steps
        old, new, last = (Signal(signed(SUM_BITS), name=n) for n in ("old", "new", "last"))
        m.d.comb += self.busy.eq(Cat(step.action for step in (self.step, *steps)).any())

        total = old + working.amount
        has_passed = (total[-1] != total[-2]) | (old == OVERFLOWED)  # -2^31 is the marker itself
        with m.If(working.action == Action.ADD):
            m.d.comb += new.eq(Mux(has_passed, OVERFLOWED, total))
        with m.Elif(working.action != Action.CLEAR):
            m.d.comb += new.eq(old)

        m.d.comb += [read.addr.eq(self.step.address), write.addr.eq(storing.address)]
        m.d.comb += write.en.eq(storing.action != Action.NONE)
        # Never reading what is being written spares the logic for a collision.
        m.d.comb += read.en.eq(~write.en | (read.addr != write.addr))
        with m.If(self.busy):
            m.d.sync += Cat(steps).eq(Cat(self.step, steps))
            m.d.sync += [write.data.eq(new), last.eq(write.data), old.eq(read.data)]
            # Lines that share a sum may follow one another before the memory has it.
            for step, value in ((stored, last), (storing, write.data), (working, new)):
                with m.If((step.action != Action.NONE) & (step.address == fetched.address)):
                    m.d.sync += old.eq(value)

        m.d.comb += self.result.valid.eq(working.action >= Action.READ_NARROW)
        with m.If(working.action == Action.READ_NARROW):
            upper = old[CODE_BITS - 1 :]
            m.d.comb += self.result.code.eq(Mux(upper.all() | ~upper.any(), old, TOO_WIDE))
        with m.Else():
            half = old.word_select(working.action == Action.READ_HIGH, CODE_BITS)
            m.d.comb += self.result.code.eq(half)
        return m


class Sums(Block):
    """Sends each captured code to its sum or to the results, and sweeps ranges of sums.

    An instruction's `target` lines are noted after a cycle of `new_targets`, while the instruction
    before may still be summing. `is_summing`, `first` and `end` are taken at `product_start`: the
    vector's sums are from `first` to `end` - 1, the last of them for its clipped codes. A `sweep`
    other than NONE begins, on the same range, and only while `busy` is low.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._memory = SumMemory(design)
        bound = range(design.info.sum_count + 2)
        super().__init__(
            {
                "new_targets": In(1),
                "target": In(walked_line(design)),
                "product_start": In(1),
                "is_summing": In(1),
                "first": In(bound),
                "end": In(bound),
                "captured": In(captured_code(design)),
                "sweep": In(range(len(Action))),
                "result": Out(RESULT),
                "busy": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.memory = memory = self._memory
        is_summing = Signal()
        with m.If(self.product_start):
            m.d.sync += is_summing.eq(self.is_summing)
        m.d.sync += memory.step.action.eq(Action.NONE)
        is_adding, is_sweeping = self._add(m, is_summing), self._sweep(m)

        m.d.sync += self.result.eq(memory.result)
        with m.If(self.captured.valid & ~is_summing):
            m.d.sync += [self.result.valid.eq(1), self.result.code.eq(self.captured.code)]
        parts = self.captured.valid, is_adding, is_sweeping, memory.busy, self.result.valid
        m.d.comb += self.busy.eq(Cat(parts).any())
        return m

    def _add(self, m: Module, is_summing: Signal) -> Value:
        """Return whether codes are on their way to the sums."""
        design, step = self._design, self._memory.step
        layout = data.StructLayout({"entry": _address(design), "is_idle": 1, "negative": 1})
        line_bits = ceil_log2(design.max_lines)
        m.submodules.targets = targets = Memory(shape=layout, depth=2 << line_bits, init=[])
        note, noted = targets.write_port(), targets.read_port()
        noting_half, half = Signal(), Signal()
        first, counter, clip_address = (Signal(_address(design)) for _ in range(3))
        m.d.sync += noting_half.eq(noting_half ^ self.new_targets)
        with m.If(self.product_start):
            m.d.sync += [half.eq(noting_half), first.eq(self.first), counter.eq(self.end - 1)]
        m.d.comb += [note.data[name].eq(self.target[name]) for name in layout.members]
        m.d.comb += [
            note.addr.eq(Cat(self.target.index, noting_half)),
            note.en.eq(self.target.valid),
            noted.addr.eq(Cat(self.captured.line, half)),
        ]

        code, target = Signal.like(self.captured), noted.data
        clips, has_ended = Signal(range(design.max_lines + 1)), Signal()
        m.d.sync += [code.eq(self.captured), code.valid.eq(self.captured.valid & is_summing)]
        m.d.sync += has_ended.eq(code.valid & code.is_last)
        with m.If(code.valid):
            m.d.sync += clip_address.eq(counter)  # the next product may start before it is used
            with m.If(~target.is_idle):
                m.d.sync += [step.action.eq(Action.ADD), step.address.eq(first + target.entry)]
                m.d.sync += step.amount.eq(Mux(target.negative, -code.code, code.code))
                limit = design.info.max_adc_code
                m.d.sync += clips.eq(clips + code.code.matches(limit, -limit))
        with m.If(has_ended):
            m.d.sync += [step.action.eq(Action.ADD), step.address.eq(clip_address)]
            m.d.sync += [step.amount.eq(clips), clips.eq(0)]
        return code.valid | has_ended

    def _sweep(self, m: Module) -> Value:
        """Return whether a sweep is under way."""
        step = self._memory.step
        action, address, end = Signal.like(self.sweep), Signal.like(self.end), Signal.like(self.end)
        with m.If(self.sweep != Action.NONE):
            m.d.sync += [action.eq(self.sweep), address.eq(self.first), end.eq(self.end)]
        with m.Elif(action != Action.NONE):
            m.d.sync += [step.action.eq(action), step.address.eq(address)]
            with m.If(action == Action.READ_LOW):
                m.d.sync += action.eq(Action.READ_HIGH)
            with m.Elif(address + 1 == end):
                m.d.sync += action.eq(Action.NONE)
            with m.Else():
                m.d.sync += address.eq(address + 1)
                with m.If(action == Action.READ_HIGH):
                    m.d.sync += action.eq(Action.READ_LOW)
        return action != Action.NONE
