"""Products, and reads of a whole matrix through probes, with the retry after the ADC clips."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import AdcCodes, InputCodes, round_codes
from firmware_protocol.lowering import fits_lowered, lowered
from firmware_protocol.operands import OneHot, Operand, Packed
from firmware_protocol.operations import ClearSums, MappedUpdate, ReadSums, SumProduct
from firmware_protocol.packing import Job, piece_size
from firmware_protocol.program import Operation, Product, Program, varied
from firmware_protocol.sums import TOO_WIDE
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS, TINY, Rounding, rounded
from hwlink.crossbar.model import Mask
from hwlink_base.checks import Floats, Indices
from hwlink_base.errors import ClippingWarning, warn
from hwlink_base.hadamard import hadamard_signs
from hwlink_base.norms import peaks
from hwlink_base.streams import Stream

Method = Literal["hadamard", "one-hot", "random"]
METHODS: tuple[Method, ...] = ("hadamard", "one-hot", "random")
RANDOM_PROBES_PER_LINE = 10
RETRIES = 3  # each halves the inputs; a fourth would leave them two bits
MIN_SUMMED_VECTORS = 16  # at a time; with fewer, the instructions outweigh the codes
ADC_HEADROOM = 6  # deviations of an output that must fit the ADC


class ClipRetry:
    """Decides which clipped vectors are read again at half the input, and counts the rest."""

    def __init__(self, info: BoardInfo) -> None:
        self._info = info
        self.still_clipped = 0

    def again(self, clips: Indices, halvings: int, top_code: int | None = None) -> Mask:
        """Say which vectors to retry, given how many outputs of each clip after `halvings`."""
        can_halve = top_code is None or top_code >> (halvings + 1) > 0
        if halvings < RETRIES and can_halve:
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
    array: Array,
    x: Floats,
    outputs: int,
    transposed: bool,
    rounding: Rounding,
    stream: Stream,
    both_signs: bool = False,
) -> Floats:
    """Return the array's products (vectors x outputs) with the rows of `x`.

    With `both_signs` or a calibration, their negatives are read too, which cancels ADC offsets.
    """
    model, info, retry = array.model, array.info, ClipRetry(array.info)
    if model.calibration:
        x = x * model.live[not transposed][: x.shape[1]]
    signs = 2 if both_signs or model.calibration else 1
    size = piece_size(info, signs * x.shape[1], signs * outputs)
    if signs == 2:
        size = min(size, info.sum_count // (outputs + 1) or size)
    result, products_before = np.empty((len(x), outputs)), np.arange(len(x))
    for start in range(0, len(x), size):
        piece = slice(start, start + size)
        count = len(x[piece])
        is_summed = signs == 2 and _can_sum(array, count, outputs, signs)
        reader = VectorReader(array, outputs, transposed, signs, 1 if is_summed else None)
        result[piece] = reader.of_any_scale(x[piece], rounding, retry, stream)
        if signs == 2:  # the negatives of the earlier pieces, and half of this one's
            products_before[piece] += start + count // 2
    retry.report()
    if model.calibration:
        correct_products(array, result, x, transposed, products_before)
    return result


def correct_products(
    array: Array, result: Floats, x: Floats, transposed: bool, products_before: Indices
) -> None:
    """Take stuck cells, dead lines and what leaked during earlier products out of `result`."""
    model = array.model
    array.count_host(model.remove_stuck(result, x, transposed) + 2 * (x.size + result.size))
    is_live = model.live[transposed][: result.shape[1]]
    result *= is_live / model.kept(products_before * array.info.product_ns)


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
    probes = probes_for(method, lines, repeats, array.info.max_input_code, stream)
    # The other methods are blind to offsets as they are.
    signs = 2 if method == "one-hot" and array.model.calibration else 1
    if method == "random":
        repeats = 1  # they are all different
    is_summed = method != "random" and _can_sum(array, len(probes), outputs, repeats * signs)
    sent = probes if is_summed else np.tile(probes, (repeats, 1))

    def code(rows: slice | Indices, top: int) -> Operand:
        if is_summed and method == "hadamard":
            return Packed.signs(top, sent[rows] < 0)
        if is_summed and isinstance(rows, slice):
            return OneHot(lines, top)
        return round_codes(sent[rows] * top)

    retry = ClipRetry(array.info)
    reader = VectorReader(array, outputs, transposed, signs, repeats if is_summed else None)
    values = reader.in_range(code, retry, before)
    retry.report()
    return weights_read(array, method, probes, values, transposed, len(probes) * repeats * signs)


def probes_for(method: Method, lines: int, repeats: int, top_code: int, stream: Stream) -> Floats:
    """Return the probes of one readout, or if they are random those of all the `repeats`."""
    if method == "random":
        count = (RANDOM_PROBES_PER_LINE * lines + 2) * repeats
        return np.rint(top_code * (2 * stream.uniform((count, lines)) - 1)) / top_code
    return hadamard_signs(lines) if method == "hadamard" else np.eye(lines)


def weights_read(
    array: Array, method: Method, probes: Floats, values: Floats, transposed: bool, products: int
) -> Floats:
    """Decode the `values` of one or more readouts by `probes`, which took so many `products`."""
    model, top = array.model, array.info.max_input_code
    lines, outputs = probes.shape[1], values.shape[1]
    if method == "random":
        widths = np.maximum(np.abs(probes) * top - model.pwm_loss_codes, 0)
        centred = np.sign(probes) * widths / (top - model.pwm_loss_codes)
        centred -= centred.mean(axis=0)  # an intercept, which takes up the ADC's offset
        weights = np.linalg.solve(centred.T @ centred, centred.T @ values)
        array.count_host(2 * probes.size * (lines + outputs))
    else:
        weights = values.reshape(-1, len(probes), outputs).mean(axis=0)
        if method == "hadamard":
            weights = probes.T @ weights / len(probes)
            array.count_host(2 * probes.size * outputs)
    found = np.ascontiguousarray(weights if transposed else weights.T, np.float64)
    if model.calibration:
        from hwlink.calibration.curve import kept_while_read

        used = np.s_[: found.shape[0], : found.shape[1]]
        duration_s = products * array.info.product_ns * 1e-9
        found *= model.works[used] / kept_while_read(duration_s, model.leak_rate_per_s[used])
    return found


def run_alike(array: Array, job: Job) -> list[AdcCodes]:
    """Run a job in the programs that an old board would need, so that all give the same bits."""
    if Program(job).protocol == 1:
        return array.runner.run(job)
    groups: list[list[Operation]] = [[]]
    for operation in job:
        if isinstance(operation, MappedUpdate) and not fits_lowered([operation], array.info):
            operation = lowered(operation)
        if groups[-1] and not fits_lowered([*groups[-1], operation], array.info):
            groups.append([])
        groups[-1].append(operation)
    return [codes for group in groups for codes in array.runner.run(group)]


def _can_sum(array: Array, vectors: int, outputs: int, reads: int) -> bool:
    """Say whether the board is to sum this many reads of each vector."""
    runner = array.runner
    # A batch that must be cut is sent plainly, so that the Runner sees that and warns.
    is_cut_batch = runner.holds_charge and vectors * outputs * reads > array.info.result_codes
    fits = min(vectors, MIN_SUMMED_VECTORS) * (outputs + 1) <= array.info.sum_count
    return fits and not is_cut_batch


class VectorReader(NamedTuple):
    """Reads vectors, and their negatives too if `signs` is 2."""

    array: Array
    outputs: int
    transposed: bool
    signs: int
    summed_repeats: int | None  # if the board is to sum the reads

    def of_any_scale(
        self, x: Floats, rounding: Rounding, retry: ClipRetry, stream: Stream
    ) -> Floats:
        """Return the products with the rows of `x`, each of which is sent at its full size."""
        model, widest = self.array.model, self.array.info.max_input_code
        peak = np.maximum(peaks(x), TINY)[:, None]
        if model.pwm_loss_codes:
            x = model.pulse_widths(x / peak, widest) / widest * peak

        def code(rows: slice | Indices, top: int) -> InputCodes:
            return rounded(x[rows] * (top / peak[rows]), rounding, stream)

        return self.in_range(code, retry) * np.where(peak > TINY, peak, 0)

    def in_range(
        self, code: Callable[[slice | Indices, int], Operand], retry: ClipRetry, before: Job = ()
    ) -> Floats:
        """Read the vectors that `code(which, top_code)` gives, as for inputs at full scale."""
        array, top = self.array, self.array.info.max_input_code
        read = self._summed if self.summed_repeats else self._plain
        is_batched, halvings = array.runner.holds_charge, 0
        values, clips = read(code(slice(None), top), before)
        while clips.any():
            again = np.flatnonzero(retry.again(clips.sum(axis=1), halvings, top))
            if not len(again):
                break
            if is_batched and not halvings:
                warn(
                    f"{np.count_nonzero(clips)} outputs of this batch clipped, and are read again "
                    "in later programs, after the cells have leaked; store smaller weights or "
                    "drive fewer lines",
                    ClippingWarning,
                )
            halvings += 1
            retried, still = read(code(again, top >> halvings), ())
            # Outputs that were in range keep their first, finer reading.
            retried *= array.model.input_gain(top >> halvings)
            values[again] = np.where(clips[again], retried, values[again])
            clips[again] &= still
        return values

    def _plain(self, x: Operand, before: Job) -> tuple[Floats, Mask]:
        assert isinstance(x, np.ndarray)
        array, transposed = self.array, self.transposed
        x = np.concatenate([x, -x]) if self.signs > 1 else x
        (codes,) = run_alike(
            array, [*before, Product(array.index, x, self.outputs, transposed=transposed)]
        )
        array.count_host(CODING_FLOPS * (x.size + codes.size))
        values = array.model.outputs(codes, transposed)
        clips = array.model.clipped(codes, transposed)
        if self.signs > 1:
            return np.subtract(*np.split(values, 2)) / 2, np.logical_or(*np.split(clips, 2))
        return values, clips

    def _summed(self, x: Operand, before: Job) -> tuple[Floats, Mask]:
        assert self.summed_repeats
        array, model, transposed = self.array, self.array.model, self.transposed
        reads, top = self.signs * self.summed_repeats, array.info.max_adc_code
        job, size = list(before), array.info.sum_count // (self.outputs + 1)
        for start in range(0, len(x), size):
            piece = x if len(x) <= size else x[start : start + size]  # a whole one stays packed
            product = SumProduct(array.index, piece, self.outputs, 0, transposed=transposed)
            once = [product]
            if self.signs == 2:
                once.append(varied(product, negate=True, subtract=True))
            job += [ClearSums(0, product.count), *once * self.summed_repeats]
            job.append(ReadSums(0, product.count, wide=reads * top >= -TOO_WIDE))
        codes, clip_counts = array.split_sums(np.concatenate(run_alike(array, job)), len(x))
        array.count_host(CODING_FLOPS * (len(x) * x.shape[1] + codes.size))
        codes /= reads
        # The board only counts a vector's clipped codes, so its largest outputs are suspected.
        sizes = np.abs(codes) * model.live[transposed][: self.outputs]
        clips = (clip_counts[:, None] > 0) & (sizes >= (top if reads == 1 else top / 2))
        if self.signs == 1:
            codes -= model.offset_codes[transposed][: self.outputs]
        if model.limit_codes < top:
            clips |= (np.abs(codes) >= model.limit_codes) & (sizes > 0)
        return model.centred_outputs(codes, transposed), clips
