"""A board's sums: what SumProduct, ClearSums and ReadSums do to them."""

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.operands import IDLE, LineMap
from firmware_protocol.operations import ClearSums, ReadSums, SumProduct

MAX_SUM = 2**31 - 1
OVERFLOWED = -(2**31)  # a sum that passed +-MAX_SUM; it stays so until it is cleared
TOO_WIDE = -(2**15)  # what a narrow read gives for a sum that does not fit

Sums = NDArray[np.int32]


def new_sums(info: BoardInfo) -> Sums:
    """Return the sums of a new session."""
    return np.zeros(info.sum_count, np.int32)


def sums_of(sums: Sums, operation: SumProduct | ClearSums | ReadSums) -> Sums:
    """Return a view of the sums that an operation uses."""
    return sums[operation.first : operation.first + operation.count]


def read_sums(sums: Sums, operation: ReadSums) -> AdcCodes:
    """Return the codes of a ReadSums."""
    values = sums_of(sums, operation)
    if operation.wide:
        return values.astype("<i4").view("<i2")
    codes = values.astype(np.int16)
    codes[codes != values] = TOO_WIDE
    return codes


def add_codes(sums: Sums, operation: SumProduct, codes: AdcCodes, max_adc_code: int) -> None:
    """Add the codes (vectors x lines) of a SumProduct to its sums."""
    table, outputs = sums_of(sums, operation).reshape(len(codes), -1), operation.outputs
    peak = max(int(codes.max()), -int(codes.min()))
    if max(int(table.max()), -int(table.min())) + peak * codes.shape[1] > MAX_SUM:
        add_line_by_line(table, operation, codes, max_adc_code)
        return
    add = np.subtract if operation.subtract else np.add
    if not isinstance(outputs, LineMap):
        add(table[:, :-1], codes, out=table[:, :-1])
    else:
        lines, signs, starts, entries = outputs.groups
        by_line = codes.T[lines]
        totals, codes = by_line * signs, by_line.T
        if len(entries) < len(lines):
            totals = np.add.reduceat(totals, starts, dtype=np.int32)
        if len(entries) == outputs.entries:
            add(table[:, :-1], totals.T, out=table[:, :-1])
        else:
            table[:, entries] = add(table[:, entries], totals.T)
    if peak >= max_adc_code:
        table[:, -1] += ((codes >= max_adc_code) | (codes <= -max_adc_code)).sum(axis=1)


def add_line_by_line(
    table: Sums, operation: SumProduct, codes: AdcCodes, max_adc_code: int
) -> None:
    """Add as a board does. The order matters only when a sum is near its limit."""
    outputs = operation.outputs
    for line, column in enumerate(codes.T.astype(np.int64)):
        entry, sign = (
            (outputs.entry[line], outputs.signs[line])
            if isinstance(outputs, LineMap)
            else (line, 1)
        )
        if entry != IDLE:
            _add(table[:, entry], column * (-sign if operation.subtract else sign))
            _add(table[:, -1], (np.abs(column) >= max_adc_code).astype(np.int64))


def _add(sums: Sums, amounts: NDArray[np.int64]) -> None:
    totals = sums + amounts
    sums[:] = np.where((sums == OVERFLOWED) | (np.abs(totals) > MAX_SUM), OVERFLOWED, totals)
