"""The board's work in protocol 2: unpacking and spreading operands, and adding codes to sums.

firmware_protocol defines these in NumPy, where many short calls cost as much as the cells do.
"""

import numpy as np
from numpy.typing import NDArray

from firmware_protocol import operands
from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.operands import MAX_NARROW_ENTRIES, Format, LineMap, OneHot, Operand, Packed
from firmware_protocol.operations import SumProduct
from firmware_protocol.sums import MAX_SUM, OVERFLOWED, Sums, sums_of
from sim_backend.kernels.compiler import kernel
from sim_backend.kernels.simd import (
    LANES,
    TracedArray,
    Value,
    Variable,
    branch,
    span,
    traced,
    where,
)

Bytes = NDArray[np.uint8]
MAX_VECTOR_BYTES = 128  # each lane looks through a whole vector for its entry
ENTRY, SIGN = 0, 1  # the rows of a decoded map; an idle line has entry 0 and sign 0
_ENTRY_BITS = {Format.SIGNS: 1, Format.NIBBLES: 4}
_NO_ITEMS, _NO_DATA = np.empty(0, np.uint8), np.empty((0, 0), np.uint8)
_ITEMS_ARGUMENT = "Array(u1, 1, 'C', True)"


def spread(operand: Operand, lines: LineMap | None, negate: bool) -> InputCodes:
    """Do `firmware_protocol.operands.spread`."""
    count, entries = operand.shape
    if isinstance(operand, Packed):
        data, bits, hot_code = operand.data, _ENTRY_BITS[operand.format], 0
    elif isinstance(operand, OneHot):
        data, bits, hot_code = _NO_DATA, 0, int(operand.magnitude)
    else:
        data, bits, hot_code = operand.view(np.uint8), 8, 0
    if data.shape[1] > MAX_VECTOR_BYTES or (bits == 8 and lines is None):
        return operands.spread(operand, lines, negate)
    width, items = (entries, _NO_ITEMS) if lines is None else (len(lines.items), _bytes(lines))
    codes = np.empty(count * width + LANES, np.int8)
    _spread(codes, np.ascontiguousarray(data), bits, hot_code, items, width, entries, bool(negate))
    return codes[:-LANES].reshape(count, width)


def add_codes(sums: Sums, operation: SumProduct, codes: AdcCodes, max_adc_code: int) -> None:
    """Do `firmware_protocol.sums.add_codes`."""
    items = _bytes(operation.outputs) if isinstance(operation.outputs, LineMap) else _NO_ITEMS
    table = sums_of(sums, operation).reshape(len(codes), -1)
    _add(table, codes, items, bool(operation.subtract), max_adc_code)


def _bytes(lines: LineMap) -> Bytes:
    return np.ascontiguousarray(lines.items).view(np.uint8)


@traced
def _decode(
    decoded: TracedArray, items: TracedArray, lines: Value, entries: Value, negate: Value
) -> None:
    """Decode a line map's bytes. With none, each line has the entry of its own number."""
    is_wide = (entries > MAX_NARROW_ENTRIES).to(np.int64)
    top_bit = entries.constant(2**7) << (is_wide * 8)
    for line in span(0, decoded.shape[1]):
        item = Variable(where(line < lines, line, top_bit - 1))
        with branch((line < lines) & (items.shape[0] > 0)):
            low, high = (items[(line << is_wide) + n].to(np.int64) for n in (0, is_wide))
            item.value = low | high << (is_wide * 8)
        entry, flips = item.value & (top_bit - 1), (item.value > top_bit - 1) ^ negate
        decoded[ENTRY, line] = where(entry < entries, entry, entry.constant(0))
        decoded[SIGN, line] = where(entry < entries, 1 - flips.to(np.int64) * 2, entry.constant(0))


@traced
def _spread_lines(
    codes: TracedArray,
    data: TracedArray,
    words: TracedArray,
    bits: Value,
    hot_code: Value,
    decoded: TracedArray,
    lines: Value,
) -> None:
    is_one_hot, is_scaled = bits < 1, bits < 8  # a scaled vector starts with its multiplier
    for k in span(0, data.shape[0]):
        words.copy_row(data, k, k)
    # The last lanes of a vector spill into the next one, which is why they are written first.
    for back in span(0, decoded.shape[1], LANES):
        line = decoded.shape[1] - LANES - back
        entry, sign = decoded.vector(ENTRY, line), decoded.vector(SIGN, line)
        place = entry * bits + is_scaled.to(np.int32) * 8
        for k in span(0, (codes.shape[0] - LANES) // lines):
            code = Variable(where((entry ^ k) > 0, 0, hot_code.to(np.int32)))
            with branch(is_one_hot ^ 1):
                word = Variable(words[k, 0].spread())
                for n in span(1, words.shape[1]):
                    word.value = where(place > (n * 32 - 1).to(np.int32), words[k, n], word.value)
                field = word.value << (32 - (place & 31) - bits) >> (32 - bits)
                scale = where(is_scaled, words[k, 0] & 0xFF, word.value.constant(1))
                code.value = (field | (bits < 2)) * scale  # a sign bit gives 1 or -1
            codes[k * lines + line] = code.value * sign


@kernel(f"i1[::1], Array(u1, 2, 'C', True), i8, i8, {_ITEMS_ARGUMENT}, i8, i8, b1")
def _spread(
    codes: InputCodes,
    data: Bytes,
    bits: int,
    hot_code: int,
    items: Bytes,
    lines: int,
    entries: int,
    negate: bool,
) -> None:
    decoded = np.empty((2, -(-lines // LANES) * LANES), np.int32)
    _decode(decoded, items, lines, entries, negate)
    words = np.empty((data.shape[0], (data.shape[1] + 3) // 4), np.int32)
    _spread_lines(codes, data, words, bits, hot_code, decoded, lines)


@kernel(f"i4[:, ::1], i2[:, :], {_ITEMS_ARGUMENT}, b1, i8")
def _add(table: Sums, codes: AdcCodes, items: Bytes, subtract: bool, max_code: int) -> None:
    count, lines = codes.shape
    decoded, clips = np.empty((2, lines), np.int32), np.uint64(table.shape[1] - 1)
    _decode(decoded, items, lines, np.int64(clips), subtract)
    for line in range(lines):
        # Unsigned indices spare numba's test for negative ones.
        entry, sign = np.uint64(decoded[ENTRY, line]), decoded[SIGN, line]
        for k in range(count if sign else 0):
            code, before = codes[k, line], table[k, entry]
            total = table[k, entry] = before + sign * code
            if abs(code) < max_code and abs(np.int64(before)) < MAX_SUM - max_code:
                continue
            if before == OVERFLOWED or abs(total) > MAX_SUM:
                table[k, entry] = OVERFLOWED
            if abs(code) >= max_code and table[k, clips] != OVERFLOWED:
                table[k, clips] = table[k, clips] + 1 if table[k, clips] < MAX_SUM else OVERFLOWED
