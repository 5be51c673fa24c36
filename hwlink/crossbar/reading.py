"""Products, and reads of a whole matrix through probes, with the retry after the ADC clips."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import InputCodes, round_codes
from firmware_protocol.packing import Job, piece_size
from firmware_protocol.program import Product
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS, TINY, Rounding, peaks, rounded
from hwlink.crossbar.model import Indices, Mask
from hwlink_base.checks import Floats
from hwlink_base.errors import ClippingWarning, warn
from hwlink_base.hadamard import hadamard_signs
from hwlink_base.streams import Stream

Method = Literal["hadamard", "one-hot", "random"]
METHODS: tuple[Method, ...] = ("hadamard", "one-hot", "random")
RANDOM_PROBES_PER_LINE = 10
RETRIES = 3  # each halves the inputs; a fourth would leave them two bits
ADC_HEADROOM = 6  # deviations of an output that must fit the ADC


class ClipRetry:
    """Decides which clipped vectors are read again at half the input, and counts the rest."""

    def __init__(self, info: BoardInfo) -> None:
        self._info = info
        self.still_clipped = 0

    def again(self, clips: Indices, halvings: int, top_code: int | None = None) -> Mask:
        """Say which vectors to retry, given how many outputs of each clip after `halvings`."""
        if halvings < RETRIES and (top_code is None or top_code >> halvings + 1):
            return clips > 0
        self.still_clipped += int(clips.sum())
        return np.zeros(len(clips), bool)

    def report(self) -> None:
        """Warn of outputs that no retry brought into range."""
        if self.still_clipped:
            warn(
                f"{self.still_clipped} outputs still clip at the ADC's range of "
                f"+-{self._info.adc_range:g} at the lowest input gain, and are too small; "
                "store smaller weights or drive fewer lines at once",
                ClippingWarning,
            )


def multiply(
    array: Array, x: Floats, outputs: int, transposed: bool, rounding: Rounding, stream: Stream
) -> Floats:
    """Return the array's products (vectors x outputs) with the rows of `x`."""
    model, info, retry = array.model, array.info, ClipRetry(array.info)
    if model.calibration:
        x = x * model.live[not transposed][: x.shape[1]]
    result = np.empty((len(x), outputs))

    def multiply_part(part: Floats, out: Floats) -> None:
        peak = np.maximum(peaks(part), TINY)[:, None]
        if model.pwm_loss_codes:
            part = model.pulse_widths(part / peak, info.max_input_code) / info.max_input_code * peak

        def code(rows: slice | Indices, top: int) -> InputCodes:
            return rounded(part[rows] * (top / peak[rows]), rounding, stream)

        values = _read_in_range(array, code, outputs, transposed, retry)
        np.multiply(values, np.where(peak > TINY, peak, 0), out=out)

    size = piece_size(info, x.shape[1], outputs)
    for start in range(0, len(x), size):
        multiply_part(x[start : start + size], result[start : start + size])
    retry.report()
    if model.calibration:
        array.count_host(model.remove_stuck(result, x, transposed) + 2 * (x.size + result.size))
        result *= model.live[transposed][:outputs] / model.kept(np.arange(len(x)) * info.product_ns)
    return result


def read_matrix(
    array: Array,
    shape: tuple[int, int],
    method: Method,
    repeats: int,
    transposed: bool,
    stream: Stream,
    before: Job = (),
) -> Floats:
    """Return the weights of the array's first `shape` cells, after the operations `before`.

    With a calibration they are as the read found them at its start, and a dead cell's is 0.
    """
    lines, outputs = shape if transposed else shape[::-1]
    model, top, retry = array.model, array.info.max_input_code, ClipRetry(array.info)
    if method == "random":
        count = (RANDOM_PROBES_PER_LINE * lines + 2) * repeats
        probes = np.rint(top * (2 * stream.uniform((count, lines)) - 1)) / top
    else:
        once = hadamard_signs(lines) if method == "hadamard" else np.eye(lines)
        probes = np.tile(once, (repeats, 1))

    def code(rows: slice | Indices, top: int) -> InputCodes:
        return round_codes(probes[rows] * top)

    values = _read_in_range(array, code, outputs, transposed, retry, before)
    retry.report()
    if method == "random":
        widths = np.maximum(np.abs(probes) * top - model.pwm_loss_codes, 0)
        centred = np.sign(probes) * widths / (top - model.pwm_loss_codes)
        centred -= centred.mean(axis=0)  # an intercept, which takes up the ADC's offset
        weights = np.linalg.solve(centred.T @ centred, centred.T @ values)
        array.count_host(2 * probes.size * (lines + outputs))
    else:
        weights = values.reshape(repeats, -1, outputs).mean(axis=0)
        if method == "hadamard":
            weights = once.T @ weights / len(once)
            array.count_host(2 * once.size * outputs)
    found = np.ascontiguousarray(weights if transposed else weights.T, np.float64)
    if model.calibration:
        from hwlink.calibration.curve import kept_while_read

        used = np.s_[: shape[0], : shape[1]]
        duration_s = len(probes) * array.info.product_ns * 1e-9
        found *= model.works[used] / kept_while_read(duration_s, model.leak_rate_per_s[used])
    return found


def _read_in_range(
    array: Array,
    code: Callable[[slice | Indices, int], InputCodes],
    outputs: int,
    transposed: bool,
    retry: ClipRetry,
    before: Job = (),
) -> Floats:
    """Read the vectors that `code(which, top_code)` gives, as for inputs at full scale."""
    model, top = array.model, array.info.max_input_code

    def read(x: InputCodes, first: Job = ()) -> tuple[Floats, Mask]:
        (codes,) = array.runner.run(
            [*first, Product(array.index, x, outputs, transposed=transposed)]
        )
        array.count_host(CODING_FLOPS * (x.size + codes.size))
        return model.outputs(codes, transposed), model.clipped(codes, transposed)

    is_batched, halvings = array.runner.holds_charge, 0
    values, clips = read(code(slice(None), top), before)
    while clips.any() and len(again := np.flatnonzero(retry.again(clips.sum(1), halvings, top))):
        if is_batched and not halvings:
            warn(
                f"{np.count_nonzero(clips)} outputs of this batch clipped, and are read again in "
                "later programs, after the cells have leaked; store smaller weights or drive fewer "
                "lines",
                ClippingWarning,
            )
        halvings += 1
        retried, still = read(code(again, top >> halvings))
        # Outputs that were in range keep their first, finer reading.
        retried *= model.input_gain(top >> halvings)
        values[again] = np.where(clips[again], retried, values[again])
        clips[again] &= still
    return values
