"""The fast engine: lays an array out for the kernels, and decides when threads are worth it."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.program import Update
from sim_backend.cells import Cells
from sim_backend.engine import Events, State
from sim_backend.kernels import mapping, reads, writes
from sim_backend.kernels.compiler import kernel
from sim_backend.kernels.effects import Effects, ReadState
from sim_backend.kernels.events import Schedule
from sim_backend.kernels.jobs import KernelCall, new_queue
from sim_backend.kernels.simd import LANES
from sim_backend.kernels.trains import Trains, prepare_updates
from sim_backend.kernels.writes import MAP_NAMES

# Work is counted in updates of one cell. Waking a thread pays from a few hundred microseconds on.
WORK_PER_THREAD = 750_000
PRODUCTS_PER_WORK = 16  # cells read in the time that one is updated
LINES_PER_BATCH = 1 << 17  # updates x lines: a batch's trains stay in the cache
_CACHE_LINE_BYTES = 64
_Prepared = tuple[Trains, Trains, NDArray[np.int32], Schedule]
_EFFECT_MAPS = ("write_noise", "zero_level", "leak_level")


class FastEngine:
    """One array's weights. Rows and columns are padded to whole vectors with cells that stay 0.

    A long update returns while other threads still work on it, so that the host can code the
    next one meanwhile. Whatever needs the weights joins in, and waits.
    """

    spread = staticmethod(mapping.spread)
    add_codes = staticmethod(mapping.add_codes)

    def __init__(self, cells: Cells, threads: int | None) -> None:
        rows, columns = cells.upper.shape
        shape = _padded(rows), _padded(columns)
        self._threads: int = threads or numba.config.NUMBA_NUM_THREADS
        self._weights = _aligned(shape, np.int32)
        self._keep = _aligned(shape, np.uint32)
        self._maps = _aligned((rows, len(MAP_NAMES), shape[1]), np.int16)
        # Zeros take no memory until they are written.
        planes = {name: _aligned(shape, np.int16) for name in (*_EFFECT_MAPS, "write_draws")}
        self._write_draws = planes["write_draws"]
        views: dict[str, Any] = {n: self._maps[:, i, :columns] for i, n in enumerate(MAP_NAMES)}
        views["keep"] = self._keep[:rows, :columns]
        if not cells.has_basic_reads:
            views |= {name: planes[name][:rows, :columns] for name in _EFFECT_MAPS}
        for name, view in views.items():
            view[...] = getattr(cells, name)
        self.cells = cells._replace(**views)  # so that the maps are held once
        self._adc = [
            _widened(np.array([cells.row_gain, cells.row_offset]), shape[0]),
            _widened(np.array([cells.column_gain, cells.column_offset]), shape[1]),
        ]
        self._compression = [
            _widened(cells.row_compression[None], shape[0])[0],
            _widened(cells.column_compression[None], shape[1])[0],
        ]

        effects = Effects(*map((cells._asdict() | planes).get, Effects._fields))
        self._write_effects = None if cells.has_basic_writes else effects
        self._read_effects = None if cells.has_basic_reads else effects
        sizes = () if cells.has_basic_reads else (shape, shape, shape[::-1], shape[::-1])
        self._scratch = [_aligned(size, np.int32) for size in sizes]
        write_type = numba.typeof(self._write_effects)
        self._reset = _compiled(writes.reset_rows, writes.RESET_ARGUMENTS, write_type)
        self._pulse = _compiled(writes.pulse_rows, writes.PULSE_ARGUMENTS, write_type)
        read_types = map(numba.typeof, (self._read_effects, self._reading(False, Events(*[0] * 7))))
        self._read = _compiled(reads.read_strips, reads.READ_ARGUMENTS, *read_types)
        self._job: KernelCall | None = None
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
            self._job = None

    def reset(self, events: Events) -> None:
        """Discharge the cells."""
        arguments = (
            self._weights,
            self._maps,
            self.cells.reset_noise,
            np.uint64(events.stream),
            events.first,
        )
        self._start(self._weights.size // 2, self._reset, *arguments, self._write_effects)

    def update(self, update: Update, events: Events) -> None:
        """Make an update's trains, and apply them."""
        cells, u, v = self.cells, np.ascontiguousarray(update.u), np.ascontiguousarray(update.v)
        rows, columns = _padded(u.shape[1]), _padded(v.shape[1])
        if cells.disturb_drift or cells.disturb_signed:
            rows, columns = self._weights.shape
        coding = int(update.slots), update.coding == "counted"
        size = LINES_PER_BATCH // (rows + columns)
        for start in range(0, len(u), size):
            batch = u[start : start + size], v[start : start + size]
            first_train = np.uint64((int(update.first_train) + start) % 2**64)
            buffer = self._buffers[0]
            trains = buffer.take(len(batch[0]), rows, columns)
            timing = _timing(events.after(start) if start else events)
            arguments = *trains, *batch, *coding, bool(update.invert), first_train, *timing
            count = prepare_updates(*arguments)
            self._start(
                count * columns,
                self._pulse,
                *(self._weights, self._maps, self._keep, cells.step_shift, cells.pulse_noise),
                *(*trains, *coding, self._write_effects),
                buffer=buffer,
            )

    def read(self, x: InputCodes, outputs: int, transposed: bool, events: Events) -> AdcCodes:
        """Return the averaged codes (vectors x outputs) of products."""
        cells, side = self.cells, bool(transposed)
        codes = np.empty((len(x), _padded(outputs)), np.int16)
        # Packing the weights costs about as much as a group of products.
        work = (len(x) + PRODUCTS_PER_WORK) * x.shape[1] * outputs // PRODUCTS_PER_WORK
        self._start(
            0 if self._read_effects else work,
            self._read,
            *(codes, self._weights, self._keep, np.ascontiguousarray(x), side, self._adc[side]),
            *(cells.width_loss, cells.read_noise, cells.max_adc_code, *_timing(events)),
            *(self._read_effects, self._reading(side, events)),
        )
        self.wait()
        return codes[:, :outputs]

    def _reading(self, transposed: bool, events: Events) -> ReadState | None:
        if not self._read_effects:
            return None
        stream, start_ns = events.drift_start(self.cells.drift_ns)
        drift = np.empty((events.length if self.cells.drift else 0, 2, 2), np.int64)
        side = int(transposed), self._compression[transposed]
        return ReadState(*side, np.uint64(stream), start_ns, drift, *self._scratch)

    def _start(
        self,
        work: int,
        function: Callable[..., int],
        *arguments: Any,
        buffer: "_TrainBuffer | None" = None,
    ) -> None:
        """Run a short job now; leave a long one running, once the job before it is done."""
        if self._threads == 1 or work < 2 * WORK_PER_THREAD:
            self.wait()
            function(new_queue(), *arguments)
            return
        previous = self._job
        job = self._job = KernelCall(previous, function, *arguments)
        if buffer:
            buffer.job = job
            self._buffers.reverse()
        job.share(self._threads - 1, min(self._threads, work // WORK_PER_THREAD * 2) - 1)
        if previous:
            previous.finish()


@cache
def _compiled(function: Callable[..., int], arguments: str, *more: Any) -> Callable[..., int]:
    return kernel(arguments, *more)(function)


class _TrainBuffer:
    """Memory that is used again and again: fresh pages would cost as much as the trains do."""

    def __init__(self) -> None:
        self.job: KernelCall | None = None  # the last to use it
        self._words: Trains = np.empty(0, np.int32)
        self._sizes = 0, 0, 0
        self._arrays: _Prepared

    def take(self, count: int, rows: int, columns: int) -> _Prepared:
        """Return the arrays that `prepare_updates` fills."""
        if self.job:
            self.job.finish()
        if self._sizes != (count, rows, columns):
            middle, end = 2 * count * rows, 2 * count * (rows + columns)
            if len(self._words) < end:
                self._words = _aligned((end,), np.int32)
            arrays = (
                self._words[:middle].reshape(count, 2, rows),
                self._words[middle:end].reshape(count, 2, columns),
                np.empty((2, rows), np.int32),
                np.empty((count, 3), np.int64),
            )
            self._arrays, self._sizes = arrays, (count, rows, columns)
        return self._arrays


def _padded(lines: int) -> int:
    return -(-lines // LANES) * LANES


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that start a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


def _widened(rows: NDArray[Any], width: int) -> NDArray[Any]:
    """Return a copy with zeros on the right."""
    return np.pad(rows, ((0, 0), (0, width - rows.shape[1])))


def _timing(events: Events) -> tuple[np.uint64, int, int, int, int]:
    """Return the values of EVENTS_ARGUMENTS."""
    return np.uint64(events.stream), events.first, events.elapsed_ns, events.each_ns, events.tick_ns
