"""The fast engine: lays an array out for the kernels, and decides when threads are worth it."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.program import Update
from firmware_protocol.pulses import Coding, Side, Words, counted_patterns
from sim_backend.cells import WIDTH_BITS, Cells
from sim_backend.engine import Events, State
from sim_backend.kernels import reads, writes
from sim_backend.kernels.compiler import kernel
from sim_backend.kernels.effects import Effects
from sim_backend.kernels.events import Schedule, fill_schedule
from sim_backend.kernels.jobs import Job
from sim_backend.kernels.simd import LANES
from sim_backend.kernels.trains import Trains, fill_trains
from sim_backend.kernels.writes import MAP_NAMES

# Work is counted in updates of one cell. Waking a thread pays from a few hundred microseconds on.
WORK_PER_THREAD = 750_000
PRODUCTS_PER_WORK = 16  # cells read in the time that one is updated
LINES_PER_BATCH = 1 << 17  # updates x lines: a batch's trains stay in the cache
_CACHE_LINE_BYTES = 64
_EFFECT_MAPS = ("write_noise", "zero_level", "leak_level")
_ROWS, _COLUMNS = int(Side.ROWS), int(Side.COLUMNS)


class Kernels(NamedTuple):
    """The compiled code for one kind of cells."""

    reset: Callable[..., int]
    pulse: Callable[..., int]
    read: Callable[..., int]


@cache
def load_kernels(effects_type: Any) -> Kernels:
    """Compile or load the kernels for the numba type of an Effects, or of None."""
    is_basic = effects_type == numba.none
    return Kernels(
        kernel(writes.RESET_ARGUMENTS, effects_type)(writes.reset_rows),
        kernel(writes.PULSE_ARGUMENTS, effects_type)(writes.pulse_rows),
        kernel(reads.READ_ARGUMENTS)(reads.read_strips)
        if is_basic
        else kernel(reads.WHOLE_READ_ARGUMENTS, effects_type)(reads.read_whole),
    )


class FastEngine:
    """One array's weights. Rows and columns are padded to whole vectors with cells that stay 0.

    A long update returns while other threads still work on it, so that the host can code the
    next one meanwhile. Whatever needs the weights joins in, and waits.
    """

    def __init__(self, cells: Cells, threads: int | None) -> None:
        rows, columns = cells.upper.shape
        shape = _padded(rows), _padded(columns)
        self._threads: int = threads or numba.config.NUMBA_NUM_THREADS
        self._weights = _aligned(shape, np.int32)
        self._keep = _aligned(shape, np.uint32)
        self._maps = _aligned((rows, len(MAP_NAMES), shape[1]), np.int16)
        views: dict[str, Any] = {n: self._maps[:, i, :columns] for i, n in enumerate(MAP_NAMES)}
        views["keep"] = self._keep[:rows, :columns]
        self._effects = None
        self._write_draws = np.zeros(shape, np.int16)  # takes no memory until it is written
        if not cells.is_basic:
            planes = {name: _aligned(shape, np.int16) for name in _EFFECT_MAPS}
            views |= {name: plane[:rows, :columns] for name, plane in planes.items()}
            fields = cells._asdict() | planes | {"write_draws": self._write_draws}
            self._effects = Effects(*(fields[name] for name in Effects._fields))
        self._kernels = load_kernels(numba.typeof(self._effects))
        for name, view in views.items():
            view[...] = getattr(cells, name)
        self.cells = cells._replace(**views)  # so that the maps are held once
        self._row_adc = _widened(np.array([cells.row_gain, cells.row_offset]), shape[0])
        self._column_adc = _widened(np.array([cells.column_gain, cells.column_offset]), shape[1])
        self._row_compression = _widened(cells.row_compression[None], shape[0])[0]
        self._column_compression = _widened(cells.column_compression[None], shape[1])[0]
        self._job: Job | None = None
        # One holds the trains of a job that is running while the other is filled.
        self._buffers = [_TrainBuffer(), _TrainBuffer()]

    @property
    def state(self) -> State:
        """The cells' state, with every operation so far applied."""
        self.wait()
        rows, columns = self.cells.upper.shape
        return State(self._weights[:rows, :columns], self._write_draws[:rows, :columns])

    def wait(self) -> None:
        """Return when every operation so far is done."""
        if self._job:
            self._job.finish()

    def reset(self, events: Events) -> None:
        """Discharge the cells."""
        arguments = self._weights, self._maps, self.cells.reset_noise, _schedule(events)
        self._start(self._weights.size // 2, self._kernels.reset, *arguments, self._effects)

    def update(self, update: Update, events: Events) -> None:
        """Make an update's trains, and apply them."""
        cells, schedule = self.cells, _schedule(events)
        rows, columns = _padded(update.u.shape[1]), _padded(update.v.shape[1])
        if cells.disturb_drift or cells.disturb_signed:
            rows, columns = self._weights.shape
        size = LINES_PER_BATCH // (rows + columns)
        for start in range(0, len(schedule), size):
            u = _widened(update.u[start : start + size], rows)
            v = _widened(update.v[start : start + size], columns)
            if update.invert:
                np.negative(u, out=u)
            self._buffers.reverse()
            buffer = self._buffers[0]
            trains = buffer.take(len(u), rows, columns)
            first_train = np.uint64((int(update.first_train) + start) % 2**64)
            slots = int(update.slots)
            row_patterns, column_patterns = _patterns(slots, update.coding)
            busy = np.empty((2, rows), np.int32)
            count = fill_trains(trains[0], busy, u, _ROWS, slots, first_train, row_patterns)
            unused = np.empty((2, columns), np.int32)
            fill_trains(trains[1], unused, v, _COLUMNS, slots, first_train, column_patterns)
            self._start(
                count * columns,
                self._kernels.pulse,
                *(self._weights, self._maps, self._keep, cells.step_shift, cells.pulse_noise),
                *(*trains, busy, schedule[start : start + size], self._effects),
                buffer=buffer,
            )

    def read(self, x: InputCodes, outputs: int, transposed: bool, events: Events) -> AdcCodes:
        """Return the averaged codes (vectors x outputs) of products."""
        cells, inputs = self.cells, x.shape[1]
        widths = _widened(x, inputs + inputs % 2, np.int16)
        widths *= 1 << WIDTH_BITS
        if cells.width_loss:
            widths -= np.clip(widths, -cells.width_loss, cells.width_loss)
        codes = np.empty((len(x), _padded(outputs)), np.int16)
        adc = self._column_adc if transposed else self._row_adc
        # Packing the weights costs about as much as a group of products.
        work = (len(x) + PRODUCTS_PER_WORK) * inputs * outputs // PRODUCTS_PER_WORK
        more: tuple[Any, ...] = ()
        if self._effects:
            compression = self._column_compression if transposed else self._row_compression
            stream, start_ns = events.drift_start(cells.drift_ns)
            work, more = (
                0,
                (compression, np.uint64(stream), start_ns, events.each_ns, self._effects),
            )
        self._start(
            work,
            self._kernels.read,
            *(codes, self._weights, self._keep, widths.view(np.int32), bool(transposed)),
            *(adc, cells.read_noise, cells.max_adc_code, _schedule(events), *more),
        ).finish()
        return codes[:, :outputs]

    def _start(
        self,
        work: int,
        function: Callable[..., int],
        *arguments: Any,
        buffer: "_TrainBuffer | None" = None,
    ) -> Job:
        """Run a short job now; leave a long one running, once the job before it is done."""
        previous = self._job
        job = self._job = Job(previous, function, *arguments)
        if buffer:
            buffer.job = job
        if self._threads == 1 or work < 2 * WORK_PER_THREAD:
            job.finish()
        else:
            job.share(self._threads - 1, min(self._threads, work // WORK_PER_THREAD * 2) - 1)
            if previous:
                previous.finish()
        return job


class _TrainBuffer:
    """Memory that is used again and again: fresh pages would cost as much as the trains do."""

    def __init__(self) -> None:
        self.job: Job | None = None  # the last to use it
        self._words: Trains = np.empty(0, np.int32)

    def take(self, count: int, rows: int, columns: int) -> tuple[Trains, Trains]:
        if self.job:
            self.job.finish()
        middle, end = 2 * count * rows, 2 * count * (rows + columns)
        if len(self._words) < end:
            self._words = _aligned((end,), np.int32)
        return (
            self._words[:middle].reshape(count, 2, rows),
            self._words[middle:end].reshape(count, 2, columns),
        )


def _padded(lines: int) -> int:
    return -(-lines // LANES) * LANES


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that start a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


def _widened(rows: NDArray[Any], width: int, dtype: DTypeLike | None = None) -> NDArray[Any]:
    """Return a copy with zeros on the right: contiguous and writable, whatever `rows` is."""
    copy = np.zeros((len(rows), width), dtype or rows.dtype)
    copy[:, : rows.shape[1]] = rows
    return copy


def _schedule(events: Events) -> Schedule:
    schedule = np.empty((events.length, 3), np.int64)
    clock = (events.elapsed_ns, events.each_ns, events.tick_ns) if events.tick_ns else (0, 0, 1)
    fill_schedule(schedule, np.uint64(events.stream), events.first, *clock)
    return schedule


@cache
def _patterns(slots: int, coding: Coding) -> list[Words]:
    if coding != "counted":
        return [np.empty(0, np.uint64)] * 2
    # An entry for every byte, since an Update's codes may have been changed since their check.
    return [np.resize(counted_patterns(side, slots), 256) for side in (Side.ROWS, Side.COLUMNS)]
