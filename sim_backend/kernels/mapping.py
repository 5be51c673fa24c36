"""The board's work in protocol 2: spreading operands over lines, and adding codes to sums.

firmware_protocol defines both in NumPy, where many short calls cost as much as the cells do.
"""

import numpy as np
from numpy.typing import NDArray

from firmware_protocol import operands
from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.operands import LineMap, OneHot, Operand
from firmware_protocol.operations import SumProduct
from firmware_protocol.sums import MAX_SUM, OVERFLOWED, Sums, sums_of
from sim_backend.kernels.compiler import kernel
from sim_backend.kernels.trains import CODES_ARGUMENT

_WIDE_TOP_BIT = LineMap.item_type(operands.MAX_ENTRIES)[1]


def spread(operand: Operand, lines: LineMap | None, negate: bool) -> InputCodes:
    """Do `firmware_protocol.operands.spread`."""
    if lines is None or isinstance(operand, OneHot):
        return operands.spread(operand, lines, negate)
    entries = np.ascontiguousarray(operands.spread(operand))
    codes = np.empty((len(entries), len(lines)), np.int8)
    _spread(codes, entries, *_items(lines), bool(negate))
    return codes


def add_codes(sums: Sums, operation: SumProduct, codes: AdcCodes, max_adc_code: int) -> None:
    """Do `firmware_protocol.sums.add_codes`."""
    outputs = operation.outputs
    lines = (
        _items(outputs)
        if isinstance(outputs, LineMap)
        else (np.arange(outputs, dtype=np.uint16), _WIDE_TOP_BIT)
    )
    table = sums_of(sums, operation).reshape(len(codes), -1)
    _add(table, codes, *lines, bool(operation.subtract), max_adc_code)


def _items(lines: LineMap) -> tuple[NDArray[np.uint16], int]:
    """Return a map's items, and the bit that negates. An idle line's entry is past the last."""
    return lines.items.astype(np.uint16), lines.item_type(lines.entries)[1]


@kernel(f"i1[:, ::1], {CODES_ARGUMENT}, u2[::1], i8, b1")
def _spread(
    codes: InputCodes, entries: InputCodes, items: NDArray[np.uint16], top_bit: int, negate: bool
) -> None:
    for line in range(len(items)):
        entry = items[line] & (top_bit - 1)
        sign = -1 if (items[line] >= top_bit) != negate else 1
        if entry >= entries.shape[1]:
            entry = sign = 0
        for k in range(len(codes)):
            codes[k, line] = sign * entries[k, entry]


@kernel("i4[:, ::1], i2[:, :], u2[::1], i8, b1, i8")
def _add(
    table: Sums,
    codes: AdcCodes,
    items: NDArray[np.uint16],
    top_bit: int,
    subtract: bool,
    max_code: int,
) -> None:
    clips = table.shape[1] - 1
    for line in range(len(items)):
        entry = items[line] & (top_bit - 1)
        sign = -1 if (items[line] >= top_bit) != subtract else 1
        for k in range(len(codes) if entry < clips else 0):
            code, before = codes[k, line], table[k, entry]
            total = before + sign * code
            table[k, entry] = OVERFLOWED if before == OVERFLOWED or abs(total) > MAX_SUM else total
            if abs(code) >= max_code and table[k, clips] != OVERFLOWED:
                table[k, clips] = table[k, clips] + 1 if table[k, clips] < MAX_SUM else OVERFLOWED
