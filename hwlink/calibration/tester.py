"""Experiments on one array. Each is a reset, pulses and a read within one program.

Nothing is assumed to survive from one program to the next. Where a read is too large for the
board's buffers, the cells are prepared afresh for each part of it.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from firmware_protocol.backend import Backend, BoardInfo
from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.packing import Job, vectors_that_fit
from firmware_protocol.program import INSTRUCTION_BYTES, Operation, Product, Program, Reset, Update
from hwlink.calibration.measurement import Mask
from hwlink_base.checks import Floats, whole_number
from hwlink_base.errors import CalibrationError, InputError
from hwlink_base.hadamard import hadamard_signs
from hwlink_base.progress import Advance
from hwlink_base.streams import Stream

SLOTS = 63
MIN_PROBES = 100  # so that a small array is read as finely as a large one
CREST = 3.3  # a probe's largest output, in deviations, when all the cells are alike
MAX_PULSES = 1 << 20
ROUNDING_VARIANCE = 1 / 6  # in codes squared: two conversions, and their rounded mean


@dataclass(frozen=True, eq=False)
class Reading:
    """Repeated reads of every cell (rows x columns), in weights by the ADC's stated scale."""

    mean: Floats
    scatter: Floats  # the variance from one repeat to the next
    repeats: int
    noise_gain: float  # the variance of one cell's read, for an ADC variance of one code squared
    scatter_share: float  # how much of the cells' own variance shows; under 1 in a read in parts
    duration_s: float
    transposed: bool


def board_of(backend: Backend) -> BoardInfo:
    """Return what the board states, or refuse what is no Backend."""
    if not (hasattr(backend, "run") and hasattr(backend, "info")):
        raise InputError(
            f"calibration needs a Backend, not {type(backend).__name__}; "
            "pass hwlink.connect(url).backend"
        )
    return backend.info


class ArrayTester:
    """One array of a Backend, and the count of what has been spent on it."""

    def __init__(self, backend: Backend, array: int | None, seed: int, purpose: str) -> None:
        self.backend, self.info = backend, board_of(backend)
        array = self.info.default_array if array is None else array
        self.array = whole_number(array, "array", 0, len(self.info.arrays) - 1)
        self.shape = self.info.arrays[self.array]
        self.transposed = self.shape[1] > self.shape[0]  # the way that needs the fewer probes
        self.weight_per_code = self.info.adc_range / self.info.max_adc_code
        self.payload_bytes = self.chip_time_ns = 0
        self._seed, self._purpose = seed, purpose
        self._on_bytes: Advance = lambda _count: None
        self.begin("")

    def begin(self, routine: str) -> None:
        """Start a routine's own random numbers, so that it does not depend on those before it."""
        self.stream = Stream(self._seed, f"{self._purpose} {routine}", self.array)

    @contextmanager
    def advancing(self, advance: Advance, units: float, expected_bytes: float) -> Iterator[None]:
        """Move a progress bar by `units` over this block, in step with the bytes that it moves."""
        left = units

        def on_bytes(count: float) -> None:
            nonlocal left
            step = min(units * count / expected_bytes, left)
            left -= step
            advance(step)

        self._on_bytes, before = on_bytes, self._on_bytes
        try:
            yield
        finally:
            self._on_bytes = before
        advance(left)

    def clear(self) -> None:
        """Leave the array reset."""
        self.backend.run(Program([Reset(self.array, self.stream.word() | 1)]))

    def lines(self, transposed: bool) -> tuple[int, int]:
        """Return how many inputs and outputs a product has."""
        return self.shape if transposed else self.shape[::-1]

    @property
    def most_pulses(self) -> int:
        """The longest run of pulses that leaves room in a program for another, and for a read."""
        vectors = (self.info.memory_bytes // 3) ** 2 // (8 * INSTRUCTION_BYTES * sum(self.shape))
        return min(SLOTS * max(vectors, 1), MAX_PULSES)

    def pulses(self, count: int, burst: int = SLOTS) -> list[Operation]:
        """Return updates that give every cell `count` pulses, down if negative, in bursts."""
        total, width = abs(count), sum(self.shape)
        burst = min(max(burst, math.ceil(SLOTS * total / self.most_pulses)), SLOTS)
        vectors = math.ceil(total / burst)
        leanest = round(math.sqrt(INSTRUCTION_BYTES * vectors / (2 * width)))
        block = burst * max(leanest, min(self.info.memory_bytes // (16 * width), 256), 1)

        def update(pulses: int) -> Update:
            # With the rows firing in every slot, each pulse of a column is one coincidence.
            sizes = np.diff([*range(0, pulses, burst), pulses]).astype(np.int8)
            u = np.full((len(sizes), self.shape[0]), SLOTS, np.int8)
            v = np.repeat(sizes[:, None], self.shape[1], axis=1)
            return Update(self.array, u, v, invert=count < 0)

        whole, rest = divmod(total, block)
        updates: list[Operation] = [update(block)] * whole if whole else []
        return [*updates, update(rest)] if rest else updates

    def part_size(self, preparation: Job, transposed: bool) -> int:
        """Return how many products can follow `preparation` in one program."""
        inputs, outputs = self.lines(transposed)
        size = vectors_that_fit(self.info, inputs, outputs, beside=preparation, instructions=2)
        if size < 1:
            raise CalibrationError(
                f"one measurement does not fit the board's {self.info.memory_bytes} bytes and "
                f"{self.info.result_codes} result codes; "
                "calibrate a smaller array, or enlarge the board's buffers"
            )
        return size

    def products(
        self, preparation: Job, x: InputCodes, transposed: bool, repeats: int = 1
    ) -> Iterator[AdcCodes]:
        """Yield the codes (vectors x outputs) of `x` on freshly prepared cells, `repeats` times."""
        size, outputs = self.part_size(preparation, transposed), self.lines(transposed)[1]
        parts = [
            Product(self.array, x[start : start + size], outputs, transposed=transposed)
            for start in range(0, len(x), size)
        ]
        # A repeat shares the operands, and so takes only its instructions.
        job = [Reset(self.array), *preparation, parts[0]]
        each = INSTRUCTION_BYTES * len(job), len(parts[0].x) * outputs
        together = 1 + vectors_that_fit(self.info, *each, beside=job)
        done = 0
        while done < repeats:
            # The first goes alone: if it clips, the caller will want no more.
            count = min(together, repeats - done) if done else 1
            yield from np.concatenate([self._run(preparation, each, count) for each in parts], 1)
            done += count

    def read(
        self,
        preparation: Job,
        repeats: int,
        level: float,
        watched: Mask,
        transposed: bool | None = None,
    ) -> Reading:
        """Read every cell, expecting weights of about `level`, so that no `watched` output clips.

        Inputs are always full pulses, so PWM errors cannot enter. To lower the outputs, fewer lines
        are driven at once.
        """
        transposed = self.transposed if transposed is None else transposed
        inputs = self.lines(transposed)[0]
        groups = min(max(math.ceil(inputs * (CREST * level / self.info.adc_range) ** 2), 1), inputs)
        while not (reading := self._read(preparation, repeats, groups, watched, transposed)):
            if groups == inputs:
                raise CalibrationError(
                    f"one cell alone drives the ADC beyond its range of +-{self.info.adc_range:g}, "
                    "so the cells cannot be measured; check the board's ADC range and offsets"
                )
            groups = min(math.ceil(1.4 * groups), inputs)
        return reading

    def _read(
        self, preparation: Job, repeats: int, groups: int, watched: Mask, transposed: bool
    ) -> Reading | None:
        signs = _grouped_signs(self.lines(transposed)[0], groups)
        x = (signs * self.info.max_input_code).astype(np.int8)
        order = len(signs) // groups
        total = squares = np.zeros(self.lines(transposed))
        for codes in self.products(preparation, x, transposed, repeats):
            if np.abs(codes[:, watched]).max(initial=0) >= self.info.max_adc_code:
                return None
            cells = signs.T @ codes  # whole numbers, so every BLAS gives the same bits
            total, squares = total + cells, squares + cells * cells
        unit = self.weight_per_code / order * watched
        mean = total / repeats * unit
        scatter = (squares - total**2 / repeats) / max(repeats - 1, 1) * unit**2
        size = min(self.part_size(preparation, transposed), len(x))
        share = 1.0
        if size < len(x):
            parts = (signs[start : start + size] for start in range(0, len(x), size))
            share = sum(np.sum((part @ part.T) ** 2) for part in parts) / (order**2 * x.shape[1])
        return Reading(
            mean if transposed else mean.T,
            scatter if transposed else scatter.T,
            repeats,
            self.weight_per_code**2 / order,
            float(share),
            size * self.info.product_ns * 1e-9,
            transposed,
        )

    def _run(self, preparation: Job, product: Product, count: int) -> AdcCodes:
        program = Program(
            operation
            for _ in range(count)
            for operation in (Reset(self.array, self.stream.word() | 1), *preparation, product)
        )
        codes = self.backend.run(program)
        self.payload_bytes += program.memory_bytes + codes.nbytes
        self._on_bytes(program.memory_bytes + codes.nbytes)
        self.chip_time_ns += program.duration_ns(self.info)
        return codes.reshape(count, len(product.x), product.outputs)


@lru_cache(maxsize=4)
def _grouped_signs(lines: int, groups: int) -> Floats:
    """Return orthogonal probes that each drive one group of lines. The groups take turns."""
    signs = hadamard_signs(math.ceil(max(lines, MIN_PROBES) / groups))
    probes = np.zeros((len(signs), groups, lines))
    for group in range(groups):
        probes[:, group, group::groups] = signs[:, : len(range(group, lines, groups))]
    return probes.reshape(-1, lines)
