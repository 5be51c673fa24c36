"""What an instruction asks for, and whether its fields are valid."""

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import data
from amaranth.lib.wiring import In, Out

from firmware_protocol.gateware.design import Design
from firmware_protocol.gateware.memories import READ_BYTES
from firmware_protocol.gateware.shapes import INSTRUCTION, MAGNITUDE_BITS, PORT_OPCODE, Block, times
from firmware_protocol.instructions import (
    COLUMN_FORMAT_SHIFT,
    ROW_FORMAT_SHIFT,
    WIDE,
    Flag,
    MappedFlag,
    Opcode,
)
from firmware_protocol.operands import MAX_ENTRIES, MAX_NARROW_ENTRIES, Format
from firmware_protocol.operations import MAX_WAIT_NS
from firmware_protocol.pulses import SLOT_COUNTS, Side

WORDS = len(Format)  # the format of a PATTERN's operands, which no flag names
ENTRY_BITS = MAX_ENTRIES.bit_length()

_UPDATES = (Opcode.UPDATE, Opcode.MAPPED_UPDATE, Opcode.PATTERN)
_PRODUCTS = (Opcode.PRODUCT, Opcode.SUM_PRODUCT)
_TRANSPOSED = (Opcode.TRANSPOSED, Opcode.SUM_TRANSPOSED)
_SUMMING = (Opcode.SUM_PRODUCT, Opcode.SUM_TRANSPOSED)
_MAPPED = (Opcode.MAPPED_UPDATE, *_SUMMING)
_SWEEPS = (Opcode.CLEAR_SUMS, Opcode.READ_SUMS)

# Each side's fields, bit of the flags for its map, and place in them of its format.
_SIDES = {
    Side.ROWS: ("rows", "row_address", MappedFlag.ROW_MAP, ROW_FORMAT_SHIFT),
    Side.COLUMNS: ("columns", "column_address", MappedFlag.COLUMN_MAP, COLUMN_FORMAT_SHIFT),
}

PLAN = data.StructLayout(
    {
        "opcode": PORT_OPCODE,  # as the array port shows it; 0 if the chip takes no part
        "has_vectors": 1,
        "is_update": 1,
        "is_pattern": 1,
        "is_summing": 1,
        "is_sweep": 1,  # a CLEAR_SUMS or a READ_SUMS
        "reads_sums": 1,
        "is_wide": 1,
        "is_counted": 1,
        "inverts": 1,
        "max_code": MAGNITUDE_BITS,
    }
)


def side_plan(design: Design) -> data.StructLayout:
    """Return how the rows, or the columns, take part in an instruction."""
    address = range(design.info.memory_bytes + 1)
    return data.StructLayout(
        {
            "is_driven": 1,
            "lines": range(design.max_lines + 1),
            "entries": ENTRY_BITS,
            "negates": 1,  # the codes of a side that is driven, or that is read
            "is_mapped": 1,
            "has_wide_map": 1,
            "map_address": address,
            "format": range(WORDS + 1),
            "one_hot_code": 8,
            "address": address,  # of the vector in hand
            "stride": range(max(MAX_ENTRIES, READ_BYTES * design.max_lines) + 1),
        }
    )


class Decoder(Block):
    """After a cycle of `decode`, the outputs stand for `instruction`.

    `advance` moves each side's address on to the next vector, and `rewind` forgets the maps.
    `is_valid` covers all but what takes a walk: the codes, the maps' items, and where the operands
    and a product's sums end.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        super().__init__(
            {
                "instruction": In(INSTRUCTION),
                "decode": In(1),
                "advance": In(1),
                "rewind": In(1),
                "plan": Out(PLAN),
                "sides": Out(side_plan(design)).array(len(Side)),
                "is_valid": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        maps = Signal(INSTRUCTION)  # the latest MAPS
        with m.If(self.decode):
            self._plan(m)
            valid_sides = [self._plan_side(m, side, maps) for side in Side]
            m.d.sync += self.is_valid.eq(self._has_valid_fields(Cat(valid_sides).all()))
            with m.If(self._is(Opcode.MAPS)):
                m.d.sync += maps.eq(self.instruction)
        with m.Elif(self.advance):
            m.d.sync += [side.address.eq(side.address + side.stride) for side in self.sides]
        with m.If(self.rewind):
            m.d.sync += maps.eq(0)
        return m

    def _is(self, *opcodes: Opcode) -> Value:
        return self.instruction.opcode.matches(*opcodes)

    def _has_flag(self, flag: int) -> Value:
        return (self.instruction.flags & int(flag)).any()

    def _plan(self, m: Module) -> None:
        plan, instruction, is_update = self.plan, self.instruction, self._is(*_UPDATES)
        m.d.sync += plan.opcode.eq(0)
        for group in ((Opcode.RESET,), _UPDATES, _PRODUCTS, _TRANSPOSED, (Opcode.WAIT,)):
            with m.If(self._is(*group)):
                m.d.sync += plan.opcode.eq(group[0])
        m.d.sync += [
            plan.has_vectors.eq(self._is(*_UPDATES, *_PRODUCTS, *_TRANSPOSED)),
            plan.is_update.eq(is_update),
            plan.is_pattern.eq(self._is(Opcode.PATTERN)),
            plan.is_summing.eq(self._is(*_SUMMING)),
            plan.is_sweep.eq(self._is(*_SWEEPS)),
            plan.reads_sums.eq(self._is(Opcode.READ_SUMS)),
            plan.is_wide.eq(self._has_flag(WIDE)),
            plan.is_counted.eq(self._has_flag(Flag.COUNTED)),
            plan.inverts.eq(
                self._is(Opcode.UPDATE, Opcode.MAPPED_UPDATE) & self._has_flag(Flag.INVERT)
            ),
            plan.max_code.eq(Mux(is_update, instruction.slots, self._design.info.max_input_code)),
        ]

    def _plan_side(self, m: Module, side: Side, maps: data.View) -> Value:
        """Return whether the side's fields are valid."""
        plan, memory_bytes = self.sides[side], self._design.info.memory_bytes
        lines_field, address_field, map_flag, format_shift = _SIDES[side]
        lines, address = self.instruction[lines_field], self.instruction[address_field]
        map_entries, map_address = maps[lines_field], maps[address_field]

        is_driven = self._is(*_UPDATES, *(_TRANSPOSED if side == Side.ROWS else _PRODUCTS))
        is_mapped, entries, form = Signal(), Signal.like(lines), Signal.like(plan.format)
        has_wide_map = map_entries > MAX_NARROW_ENTRIES
        m.d.comb += is_mapped.eq(self._is(*_MAPPED) & self._has_flag(map_flag))
        m.d.comb += entries.eq(Mux(is_mapped, map_entries, lines))
        stated_form = Mux(self._is(*_MAPPED), self.instruction.flags[format_shift:][:2], 0)
        m.d.comb += form.eq(Mux(self._is(Opcode.PATTERN), WORDS, stated_form))
        negates = Mux(
            is_driven, self._has_flag(MappedFlag.NEGATE), self._has_flag(MappedFlag.SUBTRACT)
        )
        m.d.sync += [
            plan.is_driven.eq(is_driven),
            plan.lines.eq(lines),
            plan.entries.eq(entries),
            plan.negates.eq(self._is(*_SUMMING) & negates),
            plan.is_mapped.eq(is_mapped),
            plan.has_wide_map.eq(has_wide_map),
            plan.map_address.eq(map_address),
            plan.format.eq(form),
            plan.one_hot_code.eq(address),
            plan.address.eq(address),
        ]
        strides = {
            Format.BYTES: entries,
            Format.SIGNS: (entries + 15)[3:],  # with the magnitude, and rounded up
            Format.NIBBLES: (entries + 3)[1:],
            WORDS: times(lines, READ_BYTES),
        }
        with m.Switch(form):
            for case, stride in strides.items():
                with m.Case(case):
                    m.d.sync += plan.stride.eq(stride)
            with m.Default():
                m.d.sync += [plan.stride.eq(0), plan.address.eq(0)]

        short_address = map_address[: len(plan.map_address)]
        map_end = short_address + Mux(has_wide_map, lines.shift_left(1), lines)
        has_map = (
            map_entries.any()
            & (map_entries <= MAX_ENTRIES)
            & (map_address < memory_bytes)
            & (map_end <= memory_bytes)
        )
        has_operand = Mux(
            form == Format.ONE_HOT, self.instruction.vectors == entries, address < memory_bytes
        )
        return lines.any() & (~is_mapped | has_map) & (~is_driven | has_operand)

    def _has_valid_fields(self, has_valid_sides: Value) -> Value:
        info, instruction = self._design.info, self.instruction
        fits_array = Cat(
            (instruction.array == index)
            & (instruction.rows <= rows)
            & (instruction.columns <= columns)
            for index, (rows, columns) in enumerate(info.arrays)
        ).any()
        has_lines = fits_array & has_valid_sides & instruction.vectors.any()
        has_slots = instruction.slots.matches(*SLOT_COUNTS)
        has_first_sum = instruction.number < info.sum_count
        bits = info.sum_count.bit_length()
        has_sums = (
            has_first_sum
            & instruction.vectors.any()
            & (instruction.vectors <= info.sum_count)
            & (instruction.number[:bits] + instruction.vectors[:bits] <= info.sum_count)
        )
        rules = {
            (Opcode.RESET,): instruction.array < len(info.arrays),
            (Opcode.WAIT,): instruction.number <= MAX_WAIT_NS,
            (Opcode.UPDATE,): has_lines & has_slots & (instruction.flags <= sum(Flag)),
            (Opcode.PRODUCT, Opcode.TRANSPOSED): has_lines,
            (Opcode.MAPS,): 1,
            (Opcode.MAPPED_UPDATE, Opcode.PATTERN): has_lines & has_slots,
            _SUMMING: has_lines & has_first_sum,
            _SWEEPS: has_sums,
        }
        return Cat(self._is(*opcodes) & rule for opcodes, rule in rules.items()).any()
