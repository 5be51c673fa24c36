"""Operations on parts of 32-bit lanes, and across lanes.

Each is right on any CPU, and is written so that x86 needs only one or two instructions for it.
"""

import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.registry import cpu_target

from sim_backend.kernels.simd import LANES, Value

LOW_HALF = 0xFFFF
BOTH_HALVES = 0x10001  # times a 16-bit number, puts it in both halves of a lane
# By the size of a register. LLVM does not reliably find these two instructions by itself.
_MULTIPLY_BYTES = {32: "x86.avx2.pmadd.ub.sw", 64: "x86.avx512.pmaddubs.w.512"}
_MULTIPLY_HALVES = {32: "x86.avx2.pmadd.wd", 64: "x86.avx512.pmaddw.d.512"}
_WIDE_ADDITION = """define void @twice(<64 x i8>* %p) {
    %a = load <64 x i8>, <64 x i8>* %p
    %b = add <64 x i8> %a, %a
    store <64 x i8> %b, <64 x i8>* %p
    ret void
}"""


def _vector(bits: int, count: int) -> Any:
    return ir.VectorType(ir.IntType(bits), count)


def _parts(value: Value, bits: int) -> Any:
    return value.builder.bitcast(value.raw, _vector(bits, LANES * 32 // bits))


def _lanes(like: Value, parts: Any) -> Value:
    return like.like(like.builder.bitcast(parts, _vector(32, LANES)), np.int32)


def _shuffle(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, _vector(32, len(picks))(list(picks)))


def _even_and_odd(builder: Any, parts: Any) -> list[Any]:
    return [_shuffle(builder, parts, parts, range(n, parts.type.count, 2)) for n in (0, 1)]


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), arguments
    )


@cache
def _x86_register_bytes() -> int:
    """Return 64 if the target has AVX-512, 32 if it has AVX2, and otherwise 0.

    A CPU may be given by its name alone, so LLVM is asked which registers it would use.
    """
    triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features)
    code = machine.emit_assembly(binding.parse_assembly(_WIDE_ADDITION))
    return 64 if re.search("vpaddb.*zmm", code) else 32 if re.search("vpaddb.*ymm", code) else 0


def _x86(names: dict[int, str], bits: int, *operands: Value) -> Value:
    """Apply an instruction that joins pairs of `bits`-bit parts, to one register or to two."""
    builder, size = operands[0].builder, _x86_register_bytes()
    count, parts = 8 * size // bits, [_parts(each, bits) for each in operands]
    results = [
        _call(
            *(builder, names[size], _vector(2 * bits, count // 2)),
            *(_shuffle(builder, each, each, range(at, at + count)) for each in parts),
        )
        for at in range(0, parts[0].type.count, count)
    ]
    return _lanes(
        operands[0], _shuffle(builder, results[0], results[-1], range(16 * LANES // bits))
    )


def multiply_pairs(a: Value, b: Value | int) -> Value:
    """Take each lane as two signed 16-bit numbers; multiply them, and add the two."""
    if _x86_register_bytes():
        return _x86(_MULTIPLY_HALVES, 16, *a.matched(b))
    builder, wide = a.builder, _vector(32, 2 * LANES)
    products = builder.mul(*(builder.sext(_parts(each, 16), wide) for each in a.matched(b)))
    return _lanes(a, builder.add(*_even_and_odd(builder, products)))


def multiply_high(a: Value, b: Value, *, signed: bool) -> Value:
    """Take each lane as two 16-bit numbers; multiply them, and keep the top half of each."""
    builder, wide = a.builder, _vector(32, 2 * LANES)
    widen = builder.sext if signed else builder.zext
    products = builder.mul(*(widen(_parts(each, 16), wide) for each in a.matched(b)))
    return _lanes(a, builder.trunc(builder.lshr(products, wide(16)), _vector(16, 2 * LANES)))


def bits_in_bytes(a: Value) -> Value:
    """Replace each byte by the count of its set bits."""
    parts = _parts(a, 8)
    return _lanes(a, _call(a.builder, f"ctpop.v{4 * LANES}i8", parts.type, parts))


def sum_bytes(a: Value, factor: int = 1) -> Value:
    """Return the sum of each lane's four unsigned bytes, times a 16-bit factor."""
    if _x86_register_bytes():
        halves = _x86(_MULTIPLY_BYTES, 8, *a.matched(0x01010101))
    else:
        halves = (a & 0x00FF00FF) + ((a >> 8) & 0x00FF00FF)
    return multiply_pairs(halves, factor * BOTH_HALVES)


def tabulated(function: Callable[[Value], Value], x: Value, shift: int) -> Value:
    """Return `function(x)`, from a table where the CPU can hold one in its registers.

    `x` is below 64 times 2**`shift`, and a multiple of that power. The function gives 0 for 0, and
    fits 16 bits. LLVM fills the table outside any loop in which the function stays the same.
    """
    if _x86_register_bytes() < 4 * LANES:
        return function(x)
    builder = x.builder
    quarters = [
        builder.trunc(function(x.constant(first).counting() << shift).raw, _vector(16, LANES))
        for first in range(0, 4 * LANES, LANES)
    ]
    low, high = (
        _shuffle(builder, quarters[at], quarters[at + 1], range(2 * LANES)) for at in (0, 2)
    )
    places = _parts(x >> shift, 16)
    return _lanes(x, _call(builder, "x86.avx512.vpermi2var.hi.512", low.type, low, places, high))


def transpose(rows: list[Value]) -> list[Value]:
    """Return the columns of a square of LANES vectors."""
    half = LANES // 2
    zips = [[n // 2 + start + n % 2 * LANES for n in range(LANES)] for start in (0, half)]
    for _ in range(half.bit_length()):
        rows = [
            a.like(_shuffle(a.builder, a.raw, b.raw, picks))
            for a, b in zip(rows[:half], rows[half:], strict=True)
            for picks in zips
        ]
    return rows
