"""Walks a program twice: a dry pass that checks all of it, and then the pass that runs it.

For each vector it loads the lines' words, then hands the operation to the player. It loads the next
vector while the player is still timing that one.
"""

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib.wiring import In, Out, PureInterface, Signature

from firmware_protocol.gateware.array.decoder import ENTRY_BITS, Decoder
from firmware_protocol.gateware.array.lines import LineWalker
from firmware_protocol.gateware.array.player import Player
from firmware_protocol.gateware.array.sums import Action, Sums
from firmware_protocol.gateware.array.words import LATENCY, WordMaker
from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.memories import READ_LATENCY, OperandMemory, ResultMemory
from firmware_protocol.gateware.shapes import INSTRUCTION, Block
from firmware_protocol.program import INSTRUCTION_BYTES

FETCHES = 4  # of an instruction
FETCH_BYTES = INSTRUCTION_BYTES // FETCHES


def run_control(design: Design) -> Signature:
    """Return how a run is asked for: `request` stands until a cycle of `done` or `refused`."""
    instructions = range(design.info.memory_bytes // INSTRUCTION_BYTES + 1)
    return Signature(
        {
            "new_session": In(1),
            "request": In(1),
            "address": In(range(design.info.memory_bytes + 1)),
            "count": In(instructions),
            "done": Out(1),
            "codes": Out(range(2 * design.info.result_codes + design.max_lines + 1)),
            "refused": Out(1),
            "index": Out(instructions),
        }
    )


class Sequencer(Block):
    """Runs programs from `memory` on the array `port`, and puts their codes in `results`."""

    def __init__(
        self, design: Design, memory: OperandMemory, results: ResultMemory, port: PureInterface
    ) -> None:
        self._design, self._memory, self._results, self._port = design, memory, results, port
        self._decoder, self._walker = Decoder(design), LineWalker(design, memory)
        self._player, self._sums = Player(design, port), Sums(design)
        self._instruction = Signal(INSTRUCTION, name="instruction")
        self._invalid = Signal(name="invalid")
        # Where the sums of the vector or the sweep in hand end; wide enough never to wrap.
        sum_bits = max(design.info.sum_count.bit_length(), ENTRY_BITS) + 2
        self._sums_end = Signal(sum_bits, name="sums_end")
        super().__init__({"run": Out(run_control(design))})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        self._connect(m)
        self._load_words(m)
        run, port, instruction, invalid = self.run, self._port, self._instruction, self._invalid
        decoder, walker, sums, plan = self._decoder, self._walker, self._sums, self._decoder.plan

        next_instruction = Signal.like(run.address)
        countdown = Signal(range(max(FETCHES + READ_LATENCY, LATENCY + 2)))
        # A session's sums start at 0. Each is cleared before the first run that reaches it.
        sums_cleared, sums_reached = Signal.like(sums.end), Signal.like(sums.end)
        with m.If(run.new_session):
            m.d.sync += sums_cleared.eq(0)
        with m.If(walker.is_invalid):
            m.d.sync += invalid.eq(1)

        def rewind() -> None:
            m.d.comb += decoder.rewind.eq(1)
            m.d.sync += [run.index.eq(0), next_instruction.eq(run.address)]
            m.next = "NEXT"

        with m.FSM():
            with m.State("IDLE"), m.If(run.request):
                m.d.sync += [run.codes.eq(0), sums_reached.eq(0), self._results.reads_sums.eq(0)]
                rewind()

            with m.State("NEXT"):
                m.d.sync += [countdown.eq(FETCHES + READ_LATENCY - 1), invalid.eq(0)]
                with m.If(run.index != run.count):
                    m.next = "FETCH"
                with m.Elif(port.running):
                    m.next = "FINISH"
                with m.Elif(sums_reached > sums_cleared):
                    m.d.comb += [sums.first.eq(sums_cleared), sums.end.eq(sums_reached)]
                    m.d.comb += sums.sweep.eq(Action.CLEAR)
                    m.d.sync += sums_cleared.eq(sums_reached)
                with m.Elif(~sums.busy):
                    m.d.sync += port.running.eq(1)
                    rewind()

            with m.State("FETCH"):
                m.d.comb += self._memory.operands.address.eq(next_instruction)
                arrived = self._memory.operands.data[: 8 * FETCH_BYTES]
                m.d.sync += instruction.eq(Cat(instruction.as_value()[len(arrived) :], arrived))
                m.d.sync += countdown.eq(countdown - 1)
                with m.If(countdown >= READ_LATENCY):
                    m.d.sync += next_instruction.eq(next_instruction + FETCH_BYTES)
                with m.If(countdown == 0):
                    m.next = "DECODE"

            with m.State("DECODE"):
                m.d.comb += decoder.decode.eq(1)
                m.d.sync += walker.vector.eq(0)
                m.next = "VECTOR"

            with m.State("VECTOR"):
                with m.If(~decoder.is_valid):
                    m.next = "REFUSE"
                with m.Elif(~(plan.has_vectors & port.running & port.load_hold)):
                    self._measure(m)
                    m.d.comb += walker.start.eq(plan.has_vectors)
                    m.d.comb += sums.new_targets.eq(plan.is_summing & (walker.vector == 0))
                    m.d.sync += countdown.eq(Mux(port.running & plan.has_vectors, LATENCY + 1, 0))
                    m.next = "WALK"

            with m.State("WALK"), m.If(~walker.busy):
                m.d.sync += countdown.eq(countdown - 1)
                with m.If(countdown == 0):
                    with m.If(port.running):
                        m.next = "HAND_OVER"
                    with m.Elif(invalid | self._overruns()):
                        m.next = "REFUSE"
                    with m.Else():
                        with m.If(self._sums_end > sums_reached):
                            m.d.sync += sums_reached.eq(self._sums_end)
                        m.next = "STEP"

            with m.State("HAND_OVER"):
                with m.If(plan.opcode != 0):
                    m.d.comb += self._player.valid.eq(1)
                    with m.If(~port.active):
                        m.next = "STEP"
                with m.Elif(~plan.is_sweep):
                    m.next = "STEP"
                with m.Elif(~port.active & ~sums.busy):
                    read = Mux(plan.is_wide, Action.READ_LOW, Action.READ_NARROW)
                    m.d.comb += sums.sweep.eq(Mux(plan.reads_sums, read, Action.CLEAR))
                    m.next = "SWEEP"

            with m.State("SWEEP"), m.If(~sums.busy):
                m.next = "STEP"

            with m.State("STEP"):
                m.d.comb += decoder.advance.eq(1)
                m.d.sync += [
                    walker.vector.eq(walker.vector + 1),
                    instruction.number.eq(
                        Mux(plan.is_summing, self._sums_end, instruction.number + 1)
                    ),
                ]
                with m.If(plan.has_vectors & (walker.vector + 1 != instruction.vectors)):
                    m.next = "VECTOR"
                with m.Else():
                    m.d.sync += run.index.eq(run.index + 1)
                    m.next = "NEXT"

            with m.State("FINISH"), m.If(~port.active & ~sums.busy):
                m.d.comb += run.done.eq(1)
                m.d.sync += port.running.eq(0)
                m.next = "IDLE"

            with m.State("REFUSE"):
                m.d.comb += run.refused.eq(1)
                m.next = "IDLE"
        return m

    def _measure(self, m: Module) -> None:
        """Note how far the vector in hand, or a sweep, reaches in each memory."""
        info, instruction, plan = self._design.info, self._instruction, self._decoder.plan
        rows, columns = sides = self._decoder.sides
        bits = info.sum_count.bit_length()
        entries = Mux(rows.is_driven, columns.entries, rows.entries)
        extent = Mux(plan.is_sweep, instruction.vectors[:bits], entries + 1)
        has_sums = plan.is_summing | plan.is_sweep
        m.d.sync += self._sums_end.eq(Mux(has_sums, instruction.number[:bits] + extent, 0))
        for side in sides:
            with m.If(side.is_driven & (side.address + side.stride > info.memory_bytes)):
                m.d.sync += self._invalid.eq(1)

        codes = self.run.codes
        with m.If(~self._port.running):
            with m.If(plan.reads_sums):
                m.d.sync += codes.eq(codes + (instruction.vectors[:bits] << plan.is_wide))
                m.d.sync += self._results.reads_sums.eq(1)
            with m.Elif(plan.has_vectors & ~plan.is_update & ~plan.is_summing):
                m.d.sync += codes.eq(codes + Mux(rows.is_driven, columns.lines, rows.lines))

    def _overruns(self) -> Value:
        info = self._design.info
        room = Mux(self._results.reads_sums, info.result_codes // 2, info.result_codes)
        return (self.run.codes > room) | (self._sums_end > info.sum_count)

    def _connect(self, m: Module) -> None:
        m.submodules.decoder = decoder = self._decoder
        m.submodules.walker = walker = self._walker
        m.submodules.player = player = self._player
        m.submodules.sums = sums = self._sums
        m.d.comb += [walker.sides[n].eq(side) for n, side in enumerate(decoder.sides)]
        m.d.comb += [
            self._memory.reading.eq(self.run.request),
            self._memory.operands.address.eq(walker.address),
            decoder.instruction.eq(self._instruction),
            walker.plan.eq(decoder.plan),
            player.instruction.eq(self._instruction),
            player.instruction.opcode.eq(decoder.plan.opcode),
            sums.target.eq(walker.read),
            sums.product_start.eq(self._port.start),
            sums.is_summing.eq(decoder.plan.is_summing),
            sums.first.eq(self._instruction.number),
            sums.end.eq(self._sums_end),
            sums.captured.eq(player.capture.captured),
            self._results.running.eq(self._port.running),
            self._results.append.eq(sums.result),
        ]

    def _load_words(self, m: Module) -> None:
        """In the real pass, load each driven line's word: a PATTERN's own, or one that is made."""
        m.submodules.words = words = WordMaker(self._design)
        walker, plan, port = self._walker, self._decoder.plan, self._port
        line, is_loaded = walker.driven, walker.driven.valid & port.running
        m.d.comb += [
            words.pwm.eq(~plan.is_update),
            words.counted.eq(plan.is_counted),
            words.slots.eq(plan.max_code),
            words.number.eq(self._instruction.number),
        ]

        def load(source: Value, width: Value | int, word: Value) -> None:
            m.d.sync += [
                port.load.eq(1),
                port.load_side.eq(source.side),
                port.load_line.eq(source.index),
                port.load_negative.eq(source.negative),
                port.load_width.eq(width),
                port.load_word.eq(word),
            ]

        m.d.sync += [words.line.valid.eq(0), port.load.eq(0)]
        with m.If(is_loaded & plan.is_pattern):
            load(line, 0, walker.word)
        with m.Elif(is_loaded):
            m.d.sync += [words.line[n].eq(line[n]) for n in ("valid", "side", "index", "negative")]
            m.d.sync += words.line.magnitude.eq(walker.magnitude)
        with m.If(words.made.valid):
            load(words.made, words.made.magnitude, words.word)
