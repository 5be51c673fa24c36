"""Vector code, written as Python and traced into a numba kernel.

A `traced` function runs once, while its caller is compiled, and each operator on a `Value` emits
one LLVM instruction. LLVM then splits the vectors to suit the CPU. Left to itself, numba widens
every intermediate to 64 bits, and does the end of each row one cell at a time.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike

LANES = 16
_INDEX = ir.IntType(32)


def _element(dtype: np.dtype[Any]) -> Any:
    if dtype == np.float32:
        return ir.FloatType()
    return ir.IntType(1 if dtype == np.bool_ else 8 * dtype.itemsize)


def _operator(name: str, unsigned: str = "") -> Callable[[Value, Value | float], Value]:
    def emit(self: Value, other: Value | float) -> Value:
        a, b = self.matched(other)
        instruction = {"f": f"f{name}", "u": unsigned or name}.get(a.dtype.kind, name)
        return a.like(getattr(a.builder, instruction)(a.raw, b.raw))

    return emit


class Value:
    """One number, or LANES of them. Arithmetic wraps, in the vector's or the left type."""

    def __init__(self, builder: Any, raw: Any, dtype: DTypeLike) -> None:
        self.builder, self.raw, self.dtype = builder, raw, np.dtype(dtype)
        self.is_vector = isinstance(raw.type, ir.VectorType)

    __add__ = _operator("add")
    __sub__ = _operator("sub")
    __mul__ = _operator("mul")
    __floordiv__ = _operator("sdiv", "udiv")  # for numbers that are not negative
    __truediv__ = _operator("div")  # for floats
    __and__ = _operator("and_")
    __or__ = _operator("or_")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("ashr", "lshr")

    def __neg__(self) -> Value:
        return self.constant(0) - self

    def __rsub__(self, number: float) -> Value:
        return self.constant(number) - self

    def __gt__(self, other: Value | float) -> Value:
        a, b = self.matched(other)
        return b < a

    def __lt__(self, other: Value | float) -> Value:
        a, b = self.matched(other)
        kinds = {"i": self.builder.icmp_signed, "f": self.builder.fcmp_ordered}
        compare = kinds.get(a.dtype.kind, self.builder.icmp_unsigned)
        return self.like(compare("<", a.raw, b.raw), np.bool_)

    def like(self, raw: Any, dtype: DTypeLike | None = None) -> Value:
        """Wrap an LLVM value, of this one's type by default."""
        return Value(self.builder, raw, self.dtype if dtype is None else dtype)

    def constant(self, number: float) -> Value:
        """Return a number of this value's type."""
        return self.like(ir.Constant(_element(self.dtype), number))

    def matched(self, other: Value | float) -> tuple[Value, Value]:
        """Return both operands in one type and one width."""
        if not isinstance(other, Value):
            other = self.constant(other)
        if other.is_vector and not self.is_vector:
            return self.to(other.dtype).spread(), other
        other = other.to(self.dtype)
        return self, other.spread() if self.is_vector else other

    def spread(self) -> Value:
        """Return this number in every lane."""
        if self.is_vector:
            return self
        blank = ir.Constant(ir.VectorType(self.raw.type, LANES), ir.Undefined)
        first = self.builder.insert_element(blank, self.raw, _INDEX(0))
        return self.like(
            self.builder.shuffle_vector(first, blank, ir.VectorType(_INDEX, LANES)(None))
        )

    def counting(self) -> Value:
        """Return this number, the next, and so on, one in each lane."""
        return self + self.like(ir.VectorType(self.raw.type, LANES)(list(range(LANES))))

    def to(self, dtype: DTypeLike) -> Value:
        """Convert, as NumPy's `astype` does."""
        dtype = np.dtype(dtype)
        element = _element(dtype)
        if element == _element(self.dtype):
            return self.like(self.raw, dtype)
        if "f" in (dtype.kind, self.dtype.kind):
            name = "sitofp" if dtype.kind == "f" else "fptosi"
        elif element.width < _element(self.dtype).width:
            name = "trunc"
        else:
            name = "sext" if self.dtype.kind == "i" else "zext"
        target = ir.VectorType(element, LANES) if self.is_vector else element
        return self.like(getattr(self.builder, name)(self.raw, target), dtype)

    def call(self, name: str, *flags: Any) -> Value:
        """Apply one of LLVM's functions of one number, such as "ctpop" or "sqrt"."""
        bits = 8 * self.dtype.itemsize
        suffix = f"v{LANES}" * self.is_vector + ("f" if self.dtype.kind == "f" else "i") + str(bits)
        signature = ir.FunctionType(self.raw.type, [self.raw.type, *(f.type for f in flags)])
        function = cgutils.get_or_insert_function(
            self.builder.module, signature, f"llvm.{name}.{suffix}"
        )
        return self.like(self.builder.call(function, [self.raw, *flags]))

    def bit_length(self) -> Value:
        """Return how many bits this number needs."""
        return -self.call("ctlz", cgutils.false_bit) + 8 * self.dtype.itemsize

    def count(self) -> Value:
        """Return in how many lanes a comparison holds."""
        bits = self.like(self.builder.bitcast(self.raw, ir.IntType(LANES)), f"u{LANES // 8}")
        return bits.call("ctpop")

    def rounded(self, bits: int) -> Value:
        """Drop `bits` fraction bits, to nearest."""
        return (self + (1 << bits >> 1)) >> bits

    def clip(self, low: Value | int, high: Value | int) -> Value:
        """Limit to a range."""
        return minimum(maximum(self, low), high)


def where(condition: Value, chosen: Value | int, otherwise: Value) -> Value:
    """Choose lane by lane, as NumPy's `where` does."""
    b, a = (otherwise.spread() if condition.is_vector else otherwise).matched(chosen)
    return a.like(a.builder.select(condition.raw, a.raw, b.raw))


def minimum(a: Value, b: Value | int) -> Value:
    """Return the smaller in each lane."""
    a, b = a.matched(b)
    return where(a < b, a, b)


def maximum(a: Value, b: Value | int) -> Value:
    """Return the larger in each lane."""
    a, b = a.matched(b)
    return where(a < b, b, a)


def span(start: Value | int, stop: Value, step: int = 1) -> Iterator[Value]:
    """Loop at run time, as `range` would. The body is traced once, so it must not `break`."""
    first = stop.matched(start)[1]
    with cgutils.for_range_slice(
        stop.builder, first.raw, stop.raw, stop.constant(step).raw, stop.raw.type
    ) as (index, _):
        yield stop.like(index)


def branch(condition: Value) -> Any:
    """Return a context whose body runs only where a single comparison holds."""
    return condition.builder.if_then(condition.raw)


class Variable:
    """A value that a `span` or a `branch` may change."""

    def __init__(self, first: Value) -> None:
        self._first = first
        self._place = cgutils.alloca_once(first.builder, first.raw.type)
        self.value = first

    @property
    def value(self) -> Value:
        """What it holds at this point."""
        return self._first.like(self._first.builder.load(self._place))

    @value.setter
    def value(self, new: Value) -> None:
        new.builder.store(new.raw, self._place)


Index = tuple[Value | int, ...] | Value | int


class TracedArray:
    """A C-contiguous array. Nothing checks its bounds: rows are padded to whole vectors."""

    def __init__(self, data: Any, dtype: DTypeLike, shape: list[Value]) -> None:
        self.shape = shape
        self._builder, self._dtype = shape[0].builder, np.dtype(dtype)
        self._data = self._builder.bitcast(data, _element(self._dtype).as_pointer())

    def viewed(self, dtype: DTypeLike) -> TracedArray:
        """Return the same memory as numbers of a wider type."""
        ratio = np.dtype(dtype).itemsize // self._dtype.itemsize
        return TracedArray(self._data, dtype, [*self.shape[:-1], self.shape[-1] // ratio])

    def scratch(self, *shape: int) -> TracedArray:
        """Return a small new array of this one's type, on the stack and not filled in."""
        kind = ir.ArrayType(_element(self._dtype), math.prod(shape))
        data = cgutils.alloca_once(self._builder, kind)
        data.align = LANES * self._dtype.itemsize
        return TracedArray(data, self._dtype, [self.shape[0].constant(size) for size in shape])

    def __getitem__(self, index: Index) -> Value:
        return self._value(self._builder.load(self._address(index)))

    def __setitem__(self, index: Index, value: Value) -> None:
        """Store one number, or a vector that starts at `index`."""
        raw = value.to(self._dtype).raw
        address = self._builder.bitcast(self._address(index), raw.type.as_pointer())
        self._builder.store(raw, address, align=self._dtype.itemsize)

    def vector(self, *index: Value | int) -> Value:
        """Return the LANES numbers that start at `index`."""
        kind = ir.VectorType(_element(self._dtype), LANES)
        address = self._builder.bitcast(self._address(index), kind.as_pointer())
        return self._value(self._builder.load(address, align=self._dtype.itemsize))

    def copy_row(self, source: TracedArray, row: Value, *index: Value) -> None:
        """Copy the bytes of a row of a 2-D array of bytes to the start of our row `index`."""
        start = source._address((row, 0))
        cgutils.raw_memcpy(self._builder, self._address((*index, 0)), start, source.shape[1].raw, 1)

    def add_atomically(self, index: Index, amount: Value | int) -> Value:
        """Add to an entry that threads share, and return what it held before."""
        raw = self._value(_element(self._dtype)(0)).matched(amount)[1].raw
        return self._value(self._builder.atomic_rmw("add", self._address(index), raw, "seq_cst"))

    def _value(self, raw: Any) -> Value:
        return Value(self._builder, raw, self._dtype)

    def _address(self, index: Index) -> Any:
        offset = self.shape[0].constant(0)
        for size, place in zip(
            self.shape, index if isinstance(index, tuple) else (index,), strict=True
        ):
            offset = offset * size + place
        return self._builder.gep(self._data, [offset.raw], inbounds=True)


def _wrapped(context: Any, builder: Any, kind: Any, raw: Any) -> Any:
    if kind == types.none:
        return None
    if isinstance(kind, types.BaseNamedTuple):
        fields = zip(kind.types, cgutils.unpack_tuple(builder, raw), strict=True)
        return kind.instance_class(*(_wrapped(context, builder, *each) for each in fields))
    if not isinstance(kind, types.Array):
        return Value(builder, raw, kind.name)
    parts = context.make_array(kind)(context, builder, raw)
    shape = [Value(builder, size, np.intp) for size in cgutils.unpack_tuple(builder, parts.shape)]
    return TracedArray(parts.data, kind.dtype.name, shape)


def traced(function: Callable[..., Value | None]) -> Callable[..., Any]:
    """Let kernels call `function`, which returns None or an integer.

    It sees TracedArrays, Values, named tuples of them, and None, for which it can leave code out.
    """
    signature = inspect.signature(function)
    result = types.none if signature.return_annotation in (None, "None") else types.int64

    def emit(context: Any, builder: Any, call: Any, raws: Any) -> Any:
        arguments = [
            _wrapped(context, builder, *each) for each in zip(call.args, raws, strict=True)
        ]
        returned = function(*arguments)
        return context.get_dummy_value() if returned is None else returned.to(np.int64).raw

    def declare(_context: Any, *kinds: Any) -> Any:
        return result(*map(types.unliteral, kinds)), emit

    names = ("_context", *signature.parameters)
    parameters = [inspect.Parameter(n, inspect.Parameter.POSITIONAL_OR_KEYWORD) for n in names]
    vars(declare)["__signature__"] = inspect.Signature(parameters)
    declare.__name__ = function.__name__
    declared: Callable[..., Any] = intrinsic(declare)
    return declared
