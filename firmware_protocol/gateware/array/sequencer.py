"""Walks a program twice: a dry pass that checks all of it, and then the pass that runs it.

For each vector it loads the lines' words, then hands the operation to the player. It loads the next
vector while the player is still timing that one.
"""

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib.memory import ReadPort
from amaranth.lib.wiring import In, Out, PureInterface, Signature

from firmware_protocol.gateware.array.player import Player
from firmware_protocol.gateware.array.words import LATENCY, WordMaker
from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.shapes import Block
from firmware_protocol.instructions import Flag, Opcode
from firmware_protocol.program import INSTRUCTION_BYTES, MAX_WAIT_NS
from firmware_protocol.pulses import SLOT_COUNTS, Side

READ_LATENCY = 2  # the memory, and a register for its long wires


def run_control(design: Design) -> Signature:
    """Return how a run is asked for: `request` stands until a cycle of `done` or `refused`."""
    instructions = range(design.info.memory_bytes // INSTRUCTION_BYTES + 1)
    return Signature(
        {
            "request": In(1),
            "address": In(range(design.info.memory_bytes + 1)),
            "count": In(instructions),
            "done": Out(1),
            "codes": Out(range(design.info.result_codes + design.max_lines + 1)),
            "refused": Out(1),
            "index": Out(instructions),
        }
    )


class Sequencer(Block):
    """Runs programs from `memory`. It drives `running` and the `load` signals of `port`."""

    def __init__(
        self, design: Design, memory: ReadPort, player: Player, port: PureInterface
    ) -> None:
        self._design, self._memory, self._player, self._port = design, memory, player, port
        self._instruction = instruction = player.instruction
        self._is_update = instruction.opcode == Opcode.UPDATE
        self._drives_rows = instruction.opcode.matches(Opcode.UPDATE, Opcode.TRANSPOSED)
        self._drives_columns = instruction.opcode.matches(Opcode.UPDATE, Opcode.PRODUCT)

        # The operand code that is being read in this cycle.
        self._reading = Signal(name="reading")
        self._side = Signal(name="side")
        self._line = Signal(range(design.max_lines), name="line")
        self._invalid = Signal(name="invalid")
        super().__init__({"run": Out(run_control(design))})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        info, run, player, port = self._design.info, self.run, self._player, self._port
        instruction, side, line, invalid = self._instruction, self._side, self._line, self._invalid
        has_operands = self._drives_rows | self._drives_columns
        self._make_words(m)

        next_instruction, next_row, next_column = (
            Signal.like(run.address, name=f"next_{name}")
            for name in ("instruction", "row", "column")
        )
        countdown = Signal(range(max(INSTRUCTION_BYTES, READ_LATENCY + LATENCY)))
        fetched = Signal()
        m.d.sync += fetched.eq(0)
        with m.If(fetched):
            m.d.sync += instruction.eq(Cat(instruction.as_value()[8:], self._memory.data))

        def rewind() -> None:
            m.d.sync += [run.index.eq(0), next_instruction.eq(run.address)]
            m.next = "NEXT"

        def hand_over() -> None:
            with m.If(invalid | (run.codes > info.result_codes)):
                m.next = "REFUSE"
            with m.Elif(port.running):
                m.next = "HAND_OVER"
            with m.Else():
                m.next = "STEP"

        with m.FSM():
            with m.State("IDLE"), m.If(run.request):
                m.d.sync += run.codes.eq(0)
                rewind()

            with m.State("NEXT"):
                with m.If(run.index != run.count):
                    m.d.sync += countdown.eq(INSTRUCTION_BYTES - 1)
                    m.next = "FETCH"
                with m.Elif(~port.running):
                    m.d.sync += port.running.eq(1)
                    rewind()
                with m.Else():
                    m.next = "FINISH"

            with m.State("FETCH"):
                m.d.comb += self._memory.addr.eq(next_instruction)
                m.d.sync += [next_instruction.eq(next_instruction + 1), fetched.eq(1)]
                m.d.sync += countdown.eq(countdown - 1)
                with m.If(countdown == 0):
                    m.next = "DECODE"

            with m.State("DECODE"), m.If(~fetched):
                m.d.sync += [
                    invalid.eq(~self._has_valid_fields()),
                    next_row.eq(instruction.row_address),
                    next_column.eq(instruction.column_address),
                ]
                m.next = "VECTOR"

            with m.State("VECTOR"):
                with m.If(invalid | ~has_operands):
                    hand_over()
                with m.Elif(~(port.running & port.load_hold)):
                    m.d.sync += [line.eq(0), side.eq(~self._drives_rows)]
                    with m.If(~port.running & ~self._is_update):
                        outputs = Mux(self._drives_rows, instruction.columns, instruction.rows)
                        m.d.sync += run.codes.eq(run.codes + outputs)
                    m.next = "LINES"

            with m.State("LINES"):
                address = Mux(side, next_column, next_row)
                m.d.comb += [self._memory.addr.eq(address), self._reading.eq(1)]
                m.d.sync += [
                    next_row.eq(next_row + ~side),
                    next_column.eq(next_column + side),
                    line.eq(line + 1),
                    countdown.eq(Mux(port.running, READ_LATENCY + LATENCY - 1, READ_LATENCY)),
                ]
                with m.If(address >= info.memory_bytes):
                    m.d.sync += invalid.eq(1)
                with m.If(line + 1 == Mux(side, instruction.columns, instruction.rows)):
                    with m.If((side == Side.ROWS) & self._drives_columns):
                        m.d.sync += [line.eq(0), side.eq(Side.COLUMNS)]
                    with m.Else():
                        m.next = "DRAIN"

            with m.State("DRAIN"):
                m.d.sync += countdown.eq(countdown - 1)
                with m.If(countdown == 0):
                    hand_over()

            with m.State("HAND_OVER"):
                m.d.comb += player.valid.eq(1)
                with m.If(~port.active):
                    m.next = "STEP"

            with m.State("STEP"):
                m.d.sync += instruction.vectors.eq(instruction.vectors - 1)
                m.d.sync += instruction.number.eq(instruction.number + 1)
                with m.If(has_operands & (instruction.vectors != 1)):
                    m.next = "VECTOR"
                with m.Else():
                    m.d.sync += run.index.eq(run.index + 1)
                    m.next = "NEXT"

            with m.State("FINISH"), m.If(~port.active):
                m.d.comb += run.done.eq(1)
                m.d.sync += port.running.eq(0)
                m.next = "IDLE"

            with m.State("REFUSE"):
                m.d.comb += run.refused.eq(1)
                m.next = "IDLE"
        return m

    def _make_words(self, m: Module) -> None:
        """Check each code that is read and, in the real pass, load its word."""
        instruction, port = self._instruction, self._port
        m.submodules.words = words = WordMaker(self._design)
        asked = Signal.like(words.line)
        magnitude = Signal(8)  # wide enough for the codes that are too large
        has_code = Signal()

        def has_flag(flag: Flag) -> Value:
            return (instruction.flags & flag.value).any()

        m.d.sync += [
            asked.valid.eq(self._reading),
            has_code.eq(asked.valid),
            words.line.valid.eq(asked.valid & port.running),
        ]
        with m.If(self._reading):
            m.d.sync += [asked.side.eq(self._side), asked.index.eq(self._line)]
        with m.If(asked.valid):
            code = self._memory.data.as_signed()
            is_inverted = self._is_update & has_flag(Flag.INVERT) & (asked.side == Side.ROWS)
            m.d.sync += magnitude.eq(abs(code))
            with m.If(port.running):
                m.d.sync += [
                    words.line.side.eq(asked.side),
                    words.line.index.eq(asked.index),
                    words.line.magnitude.eq(abs(code)),
                    words.line.negative.eq((code < 0) ^ is_inverted),
                ]
        limit = Mux(self._is_update, instruction.slots, self._design.info.max_input_code)
        with m.If(has_code & (magnitude > limit)):
            m.d.sync += self._invalid.eq(1)

        m.d.sync += [
            words.pwm.eq(~self._is_update),
            words.counted.eq(has_flag(Flag.COUNTED)),
            words.slots.eq(instruction.slots),
        ]
        m.d.comb += [
            words.number.eq(instruction.number),
            port.load.eq(words.made.valid),
            port.load_side.eq(words.made.side),
            port.load_line.eq(words.made.index),
            port.load_width.eq(words.made.magnitude),
            port.load_negative.eq(words.made.negative),
            port.load_word.eq(words.word),
        ]

    def _has_valid_fields(self) -> Value:
        """Check all of an instruction but its operands' ends and codes, which take a walk."""
        info, instruction = self._design.info, self._instruction
        fits_array = Cat(
            (instruction.array == index)
            & (instruction.rows <= rows)
            & (instruction.columns <= columns)
            for index, (rows, columns) in enumerate(info.arrays)
        ).any()
        has_lines = (
            fits_array
            & instruction.rows.any()
            & instruction.columns.any()
            & instruction.vectors.any()
            & (~self._drives_rows | (instruction.row_address < info.memory_bytes))
            & (~self._drives_columns | (instruction.column_address < info.memory_bytes))
        )
        has_coding = instruction.slots.matches(*SLOT_COUNTS) & (instruction.flags <= sum(Flag))
        return (
            (instruction.opcode == Opcode.RESET) & (instruction.array < len(info.arrays))
            | (instruction.opcode == Opcode.WAIT) & (instruction.number <= MAX_WAIT_NS)
            | instruction.opcode.matches(Opcode.PRODUCT, Opcode.TRANSPOSED) & has_lines
            | self._is_update & has_lines & has_coding
        )
