"""Matrix-vector products: input scaling, and retries at lower gain while the ADC clips."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import InputCodes
from firmware_protocol.program import Product
from hwlink.crossbar.operations.coding import CODING_FLOPS, TINY, Rounding, peaks, rounded
from hwlink.crossbar.port import Port
from hwlink.crossbar.runner import Job
from hwlink_base.checks import Floats
from hwlink_base.errors import ClippingWarning, warn
from hwlink_base.streams import Stream

RETRIES = 3  # each halves the inputs; a fourth would leave them two bits


def lower_tops(top_code: int) -> list[int]:
    """Return the top input codes to try in turn, from `top_code` down."""
    return [top_code >> halvings for halvings in range(RETRIES + 1) if top_code >> halvings]


def report_clipping(count: int, info: BoardInfo) -> None:
    """Warn of outputs that no retry brought into range."""
    if count:
        warn(
            f"{count} outputs still clip at the ADC's range of +-{info.adc_range:g} at the lowest "
            "input gain, and are too small; store smaller weights or drive fewer lines at once",
            ClippingWarning,
        )


def multiply(
    port: Port, x: Floats, outputs: int, transposed: bool, rounding: Rounding, stream: Stream
) -> Floats:
    """Return the array's products (vectors x outputs) with the rows of `x`."""
    result = np.empty((len(x), outputs))
    size = port.runner.vectors_per_program(x.shape[1], outputs)
    clipped = 0
    for start in range(0, len(x), size):
        part = x[start : start + size]
        peak = np.maximum(peaks(part), TINY)[:, None]

        def code(
            rows: slice | NDArray[np.intp], top: int, part: Floats = part, peak: Floats = peak
        ) -> InputCodes:
            return rounded(part[rows] * (top / peak[rows]), rounding, stream)

        values, still_clipped = read_in_range(port, code, outputs, transposed)
        np.multiply(values, np.where(peak > TINY, peak, 0), out=result[start : start + size])
        clipped += still_clipped
    report_clipping(clipped, port.info)
    return result


def read_in_range(
    port: Port,
    code: Callable[[slice | NDArray[np.intp], int], InputCodes],
    outputs: int,
    transposed: bool,
    before: Job = (),
) -> tuple[Floats, int]:
    """Read the vectors that `code(which, top_code)` gives, after the operations `before`.

    Return their outputs as for inputs at full scale, and how many of those still clip.
    """
    info = port.info

    def read(x: InputCodes, top: int, first: Job = ()) -> tuple[Floats, NDArray[np.bool_]]:
        job = [*first, Product(port.array, x, outputs, transposed=transposed)]
        (codes,) = port.runner.run(job)
        port.runner.ledger.host_flops += CODING_FLOPS * (x.size + codes.size)
        values = port.outputs(codes, transposed)
        if top != info.max_input_code:
            values *= port.input_gain(top)
        return values, port.clipped(codes, transposed)

    top, *lower = lower_tops(info.max_input_code)
    with port.runner.lock:
        is_batched = port.runner.holds_charge
        values, clips = read(code(slice(None), top), top, before)
    if is_batched and lower and clips.any():
        warn(
            f"{np.count_nonzero(clips)} outputs of this batch clipped, and are read again in later "
            "programs, after the cells have leaked; store smaller weights or drive fewer lines",
            ClippingWarning,
        )
    for top in lower:
        if not clips.any():
            break
        again = np.flatnonzero(clips.any(axis=1))
        retried, still = read(code(again, top), top)
        # Outputs that were in range keep their first, finer reading.
        values[again] = np.where(clips[again], retried, values[again])
        clips[again] &= still
    return values, int(np.count_nonzero(clips))
