"""Random programs of every kind of operation, for tests, fuzzers and soak runs of any board."""

import numpy as np

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.operands import LineMap, OneHot, Operand, Packed
from firmware_protocol.operations import (
    ClearSums,
    MappedUpdate,
    Operation,
    Pattern,
    Product,
    ReadSums,
    Reset,
    SumProduct,
    Update,
    Wait,
)
from firmware_protocol.program import Program
from firmware_protocol.pulses import CODINGS, SLOT_COUNTS

MAX_VECTORS = 4
WIDE_ENTRIES = 130  # enough for maps of two bytes a line


def random_program(
    info: BoardInfo, seed: int, *, length: int = 8, patterns: bool = True
) -> Program:
    """Return up to `length` operations that suit the board, and a read of their sums."""
    draw = _Drawing(info, seed)
    kinds = [draw.reset, draw.wait, draw.update, draw.product, draw.clear, draw.read]
    kinds += [draw.mapped_update, draw.sum_product] * 3 + [draw.pattern] * patterns
    operations: list[Operation] = []
    last = ReadSums(0, draw.sum_count)
    for _ in range(length):
        operation = kinds[draw.below(len(kinds))]()
        if Program([*operations, operation, last]).fits(info):
            operations.append(operation)
    return Program([*operations, last])


class _Drawing:
    def __init__(self, info: BoardInfo, seed: int) -> None:
        self.info, self.random = info, np.random.default_rng(seed)
        self.array = self.below(len(info.arrays))
        self.shape = info.arrays[self.array]
        self.sum_count = min(info.sum_count, 2 * WIDE_ENTRIES)

    def below(self, end: int) -> int:
        return int(self.random.integers(end))

    def up_to(self, most: int) -> int:
        return 1 + self.below(most)

    def flag(self) -> bool:
        return bool(self.below(2))

    def word(self) -> int:
        return int(self.random.integers(2**64, dtype=np.uint64))

    def line_map(self, lines: int, entries: int) -> LineMap:
        count = self.up_to(lines)
        return LineMap(
            self.random.integers(-1, entries, count), entries, self.random.random(count) < 0.5
        )

    def side(self, vectors: int, lines: int, limit: int) -> tuple[Operand, LineMap | None]:
        packing, is_mapped = self.below(4), self.flag()
        entries = WIDE_ENTRIES if is_mapped and not self.below(4) else self.up_to(lines)
        shape = vectors, entries
        operand: Operand
        if packing == 0 and (is_mapped or vectors <= lines):
            operand = OneHot(vectors, self.below(2 * limit + 1) - limit)
        elif packing == 1:
            operand = Packed.signs(
                self.random.integers(0, limit + 1, vectors), self.random.random(shape) < 0.5
            )
        elif packing == 2:
            operand = Packed.nibbles(
                self.random.integers(0, limit // 8 + 1, vectors), self.random.integers(-8, 8, shape)
            )
        else:
            operand = self.random.integers(-limit, limit + 1, shape, np.int8)
        return operand, self.line_map(lines, operand.shape[1]) if is_mapped else None

    def reset(self) -> Operation:
        return Reset(self.array, self.word())

    def wait(self) -> Operation:
        return Wait(self.below(2000))

    def update(self) -> Operation:
        vectors = self.up_to(MAX_VECTORS)
        u, v = (
            self.random.integers(-63, 64, (vectors, self.up_to(n)), np.int8) for n in self.shape
        )
        return Update(self.array, u, v, first_train=self.word())

    def product(self) -> Operation:
        top, (rows, columns) = self.info.max_input_code, self.shape
        x = self.random.integers(-top, top + 1, (self.up_to(MAX_VECTORS), columns), np.int8)
        return Product(self.array, x, self.up_to(rows))

    def mapped_update(self) -> Operation:
        vectors, slots = self.up_to(MAX_VECTORS), SLOT_COUNTS[self.below(3)]
        (u, rows), (v, columns) = (self.side(vectors, lines, slots) for lines in self.shape)
        return MappedUpdate(
            self.array,
            u,
            v,
            rows=rows,
            columns=columns,
            slots=slots,
            coding=CODINGS[self.flag()],
            first_train=self.word(),
            invert=self.flag(),
        )

    def sum_product(self) -> Operation:
        transposed = self.flag()
        read, driven = self.shape[::-1] if transposed else self.shape
        is_mapped = self.flag()
        entries = WIDE_ENTRIES if is_mapped and not self.below(4) else self.up_to(read)
        entries = min(entries, self.sum_count - 1)
        vectors = self.up_to(min(MAX_VECTORS, self.sum_count // (entries + 1)))
        x, inputs = self.side(vectors, driven, self.info.max_input_code)
        return SumProduct(
            self.array,
            x,
            self.line_map(read, entries) if is_mapped else entries,
            self.below(min(8, self.sum_count - vectors * (entries + 1)) + 1),
            inputs=inputs,
            transposed=transposed,
            negate=self.flag(),
            subtract=self.flag(),
        )

    def span(self) -> tuple[int, int]:
        first = self.below(min(16, self.sum_count))
        return first, self.up_to(min(16, self.sum_count - first))

    def clear(self) -> Operation:
        return ClearSums(*self.span())

    def read(self) -> Operation:
        return ReadSums(*self.span(), wide=self.flag())

    def pattern(self) -> Operation:
        vectors, slots = self.up_to(2), SLOT_COUNTS[self.below(3)]
        mask = np.uint64(2**63 + 2**slots - 1)
        rows, columns = (
            self.random.integers(2**64, size=(vectors, self.up_to(lines)), dtype=np.uint64) & mask
            for lines in self.shape
        )
        return Pattern(self.array, rows, columns, slots=slots)
