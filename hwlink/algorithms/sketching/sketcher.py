"""A sketch in one pass. Rows are recut into chunks, centred, and given to `Crossbar.accumulate`."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, Protocol, Unpack, overload

import numpy as np

from hwlink.algorithms.sketching.checkpoint import Checkpoint
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.rows import (
    RowBuffer,
    Rows,
    checked_blocks,
    is_stream,
    peek_names,
    running_mean,
)
from hwlink.algorithms.sketching.settings import SketchOptions, SketchSettings, matrix_of
from hwlink.algorithms.sketching.undrained import Undrained
from hwlink.checksums import TOLERANCE_SLACK, Audit
from hwlink.connection import Device, using
from hwlink.crossbar import AccumulationPlan, Crossbar
from hwlink.edition import edition_numbered
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError, warn
from hwlink_base.limits import MAX_COLUMNS, MAX_MATRIX_ENTRIES
from hwlink_base.progress import track

MAX_VALUE = 1e300
EARLY_ENTRIES = 1 << 12
FIRST_CHUNK_ROWS = 1920
BAND_CHUNK_ROWS = 4096  # that one band gets at a time, if all the bands' rows fit these two:
MAX_HELD_ROWS = 1 << 14
MAX_HELD_ENTRIES = 1 << 21
LEAST_HELD_RUNS = 2  # of as many rows as the sketch has; else its download outweighs their upload
FIRST_HELD_RUNS = 8
RIG_CHECKPOINT_ROWS = 96  # a rig may take minutes for these, and short chunks cost it nothing
AUDIT_EARLY_CHUNKS = 8
_PROGRESS_ROWS = 1024
_DEVICE_IDENTITY = ("chip_id", "array", "shape", "calibration")


@overload
def sketch(
    A: Rows, size: int, *, device: Device = None, seed: int = 0, first_row: int = 0,
    checkpoint: PathLike | None = None, details: Literal[False] = False,
    **options: Unpack[SketchOptions],
) -> Floats: ...  # fmt: skip
@overload
def sketch(
    A: Rows, size: int, *, device: Device = None, seed: int = 0, first_row: int = 0,
    checkpoint: PathLike | None = None, details: Literal[True],
    **options: Unpack[SketchOptions],
) -> Sketch: ...  # fmt: skip
def sketch(
    A: Rows,
    size: int,
    *,
    device: Device = None,
    seed: int = 0,
    first_row: int = 0,
    checkpoint: PathLike | None = None,
    details: bool = False,
    **options: Unpack[SketchOptions],
) -> Floats | Sketch:
    """Return about `S @ A` for a random S, formed on the array in one pass over the rows.

    - `A`: an array, a DataFrame, a SciPy sparse matrix, or an iterable of such blocks of rows. How
      the rows are cut does not change a bit. DataFrames are matched to the first by name.
    - `size`: the rows of S, and so of the result.
    - `device`: a URL, a Crossbar or a Backend; by default what `connect()` opens. The array's
      weights are overwritten.
    - `seed`: fixes S, which is the same on every device.
    - `first_row`: where these rows start in the whole, if they are a shard to be merged.
    - `checkpoint`: a file for progress. Run the same call again, from the first row, to resume; the
      Sketch's `resumed_rows` then says how many rows came from the file.
    - `details`: return a `Sketch`, which has an error estimate and a ledger, and can be merged.

    The further `options` are:

    - `band`: cut the sketch into bands of this many rows, and send each row of `A` to one of them.
      With bands that fit the array, a row costs the same for any `size`. By default S is dense.
    - `distribution`: "rademacher" (+-1, the default) or "gaussian". S is not scaled by its size.
    - `slots`, `coding`: as for `Crossbar.update`.
    - `drain_every`: rows between readouts; by default they suit the chip. None is the paper's
      recipe, a single accumulation.
    - `repeats`: runs of each block, on different cells. The error falls as their square root.
    - `replicas`: copies of the columns side by side; by default as many as fit, up to 32.
    - `tolerance`: a relative sketch error to reach, from 0.001 to 1, by choosing `drain_every` and
      `repeats`.

    Bad input, or a tolerance that is out of reach, raises InputError. An array that ignores its
    inputs raises DeviceError, and a very noisy one warns.
    """
    names, A = peek_names(A)
    source, row_count = None, None
    if not is_stream(A):
        # All of it is checked before any chip time is spent.
        digest, row_count = hashlib.sha256(), 0
        for block in checked_blocks(A):
            row_count += len(block)
            if checkpoint is not None:
                digest.update(block.tobytes())
        source = f"rows:{digest.hexdigest()}"
    with using(device) as chip:
        sketcher = Sketcher(chip, size, seed, first_row, **options)
        if checkpoint is not None:
            sketcher.keep_checkpoint(checkpoint, source)
        result = feed(sketcher, checked_blocks(A), row_count)
    return dataclasses.replace(result, column_names=names) if details else result.matrix


def feed(sketcher: "Sketcher", blocks: Iterable[Floats], row_count: int | None) -> Sketch:
    """Give `sketcher` all the blocks, with progress shown, and return its sketch."""
    with sketcher.running(), track("Sketching rows", row_count) as advance:
        for block in blocks:
            for start in range(0, len(block), _PROGRESS_ROWS):
                part = block[start : start + _PROGRESS_ROWS]
                sketcher.add(part)
                advance(len(part))
        return sketcher.finish()


class Method(Protocol):
    """A way to put chunks of rows into a sketch."""

    def next_rows(self, done: int) -> int:
        """Return how many rows to add after those that are `done`."""

    def add(self, total: Sketch, rows: Floats, is_last: bool) -> Sketch:
        """Return `total` with `rows` added."""

    def finish(self, total: Sketch) -> Sketch:
        """Return the finished sketch, once it has been judged."""


MakeMethod = Callable[[Crossbar, SketchSettings, AccumulationPlan, int], Method]


class Sketcher:
    """Takes checked blocks of rows, of any lengths, and gives their Sketch."""

    def __init__(
        self,
        chip: Crossbar,
        size: int,
        seed: int,
        first_row: int = 0,
        **options: Unpack[SketchOptions],
    ) -> None:
        self._chip = chip
        self._settings = SketchSettings.checked(
            size=size, seed=seed, first_row=first_row, **options
        )
        self._early, self._buffer, self._columns = RowBuffer(), RowBuffer(), 0
        self._checkpoint: Checkpoint | None = None
        self._method: Method | None = None
        self.make_method: MakeMethod = drained  # unless it is never to be drained
        self._start: Sketch | None = None
        self._total: Sketch
        self._ledger_at_zero = chip.ledger

    def running(self) -> AbstractContextManager[object]:
        """Return the block in which to add rows: one accumulation must have the array to itself."""
        return self._chip.reserved() if self._settings.drain_every is None else nullcontext()

    def keep_checkpoint(self, path: PathLike, source: str | None) -> None:
        """Save progress to `path`, and resume from it if it exists. Call this before `add`."""
        if self._settings.drain_every is None:
            raise InputError(
                "with drain_every=None the sketch lives on the array and dies with the run, "
                "so it has no checkpoint; leave drain_every at its default"
            )
        device = self._chip.describe()
        identity = dataclasses.asdict(self._settings) | {k: device.get(k) for k in _DEVICE_IDENTITY}
        self._checkpoint = Checkpoint(path, identity, source, device["url"])
        self._start = self._checkpoint.saved

    @classmethod
    def continuing(cls, chip: Crossbar, sketch: Sketch) -> "Sketcher":
        """Return a Sketcher that adds rows to the end of a drained sketch."""
        settings: dict[str, Any] = {**sketch.settings, "tolerance": None}
        sketcher = cls(chip, **settings)
        sketcher._start = sketch
        return sketcher

    def add(self, block: Floats) -> None:
        """Take the next rows."""
        if (peak := float(np.abs(block).max())) > MAX_VALUE:
            raise InputError(
                f"the data hold {peak:.3g}, and sums of values over {MAX_VALUE:g} may overflow; "
                "use larger units, or remove the rows in which it stands for a gap"
            )
        new = self._checkpoint.pass_over(block) if self._checkpoint else block
        self._columns = self._checked_width(block.shape[1])
        if self._method is None:
            # Planning uses the chip, so it waits until a stream's first rows have proved sound.
            if (self._early.count + len(new)) * self._columns < EARLY_ENTRIES:
                self._early.add(new)
                return
            self._begin()
        self._take(new)

    def alongside(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        """Take each block as it goes by, on its way to another Sketcher."""
        for block in blocks:
            self.add(block)
            yield block

    def finish(self) -> Sketch:
        """Return the sketch of all the rows. At least one must have been added."""
        if self._checkpoint:
            self._checkpoint.require_caught_up()
        method = self._method or self._begin()
        if self._buffer.count:
            self._spend(method, self._buffer.take(), is_last=True)
        sketch = self._with_ledger(method.finish(self._total))
        if self._checkpoint:
            self._checkpoint.save(sketch, is_finished=True)
            sketch = dataclasses.replace(
                sketch, resumed_rows=self._start.rows if self._start else 0
            )
        tolerance = self._settings.tolerance
        if tolerance is not None and sketch.error_estimate > TOLERANCE_SLACK * tolerance:
            warn(
                f"the sketch error is about {sketch.error_estimate:.3f}, above "
                f"tolerance={tolerance:g}; ask for a lower tolerance, or calibrate the chip"
            )
        return sketch

    def _checked_width(self, columns: int) -> int:
        size = self._settings.size
        if columns > MAX_COLUMNS or size * columns > MAX_MATRIX_ENTRIES:
            raise InputError(
                f"a sketch of {size}x{columns} is over the limit of {MAX_COLUMNS:,} "
                f"columns or {MAX_MATRIX_ENTRIES:,} entries; use a smaller size or fewer columns"
            )
        return columns

    def _begin(self) -> Method:
        chip, settings, columns = self._chip, self._settings, self._columns
        if self._start:
            self._ledger_at_zero -= self._start.ledger
        self._total = self._start or self._empty(columns)
        if plan := self._total.plan:
            self._method = self.make_method(chip, settings, plan, columns)
        else:
            self._method = Undrained(chip, settings, columns)
        if self._early.count:
            self._take(self._early.take())
        return self._method

    def _take(self, rows: Floats) -> None:
        method = self._method
        assert method is not None
        for chunk in self._buffer.pieces(rows, lambda: method.next_rows(self._total.rows)):
            self._spend(method, chunk, is_last=False)

    def _empty(self, columns: int) -> Sketch:
        used, plan = dataclasses.asdict(self._settings), None
        if used["drain_every"] is not None:
            options = {key: used[key] for key in used.keys() - {"first_row", "band"}}
            options["size"] = matrix_of(used).height
            if options["drain_every"] == "auto":
                del options["drain_every"]
            plan = self._chip.plan_accumulation(columns=columns, **options)
            if self._checkpoint and not self._chip.info.update_ns:  # a rig, which states no times
                most_rows = self._chip.edition.default("rig_checkpoint_rows", RIG_CHECKPOINT_ROWS)
                plan = dataclasses.replace(plan, most_chunk_rows=most_rows)
            used |= {"drain_every": plan.block_rows, "repeats": plan.repeats}
        return Sketch.empty(columns, used, self._chip.describe(), plan)

    def _spend(self, method: Method, rows: Floats, is_last: bool) -> None:
        self._total = method.add(self._total, rows, is_last)
        if self._checkpoint:
            self._checkpoint.note(rows)
            if not is_last and self._checkpoint.is_due():
                self._checkpoint.save(self._with_ledger(self._total), is_finished=False)

    def _with_ledger(self, sketch: Sketch) -> Sketch:
        return dataclasses.replace(sketch, ledger=self._chip.ledger - self._ledger_at_zero)


def drained(
    chip: Crossbar, settings: SketchSettings, plan: AccumulationPlan, columns: int
) -> "Drained":
    """Return the method that suits the settings' S."""
    if matrix_of(vars(settings)).height < settings.size:
        return Banded(chip, settings, plan, columns)
    return edition_numbered(plan.edition).part(Drained)(chip, settings, plan, columns)


class Drained:
    """Adds chunks to a sketch through `Crossbar.accumulate`, which leaves nothing on the array.

    The host centres the columns, so that the array spends its range on what varies, and puts the
    means back exactly.
    """

    def __init__(
        self, chip: Crossbar, settings: SketchSettings, plan: AccumulationPlan, columns: int
    ) -> None:
        self._chip, self._settings, self._plan = chip, settings, plan
        self._matrix = matrix_of(vars(settings))
        self._chunk_rows = plan.chunk_rows(settings.size, columns)

    def next_rows(self, done: int) -> int:
        """Return how many rows to add next. The first are fewer, for an early checkpoint."""
        if done:
            return self._chunk_rows
        return min(self._chunk_rows, max(FIRST_CHUNK_ROWS, self._plan.block_rows))

    def add(self, total: Sketch, rows: Floats, is_last: bool) -> Sketch:
        """Return `total` with `rows` added. If this raises, `total` is still good."""
        first_row = self._settings.first_row + total.rows
        u = self._matrix.columns(first_row, len(rows)).T
        total, v = self._centred(total, u, rows)
        found = self._chip.accumulate(u, v, plan=self._plan, first_row=first_row, details=True)
        audit = total.audit + found.audit
        self.judge_early(audit)
        return dataclasses.replace(total, centred=total.centred + found.matrix, audit=audit)

    def judge_early(self, audit: Audit) -> None:
        """Raise DeviceError as soon as it is beyond doubt that the array does not answer."""
        if audit.blocks >= AUDIT_EARLY_CHUNKS:
            audit.require_response()

    def finish(self, total: Sketch) -> Sketch:
        """Return the finished sketch, once it has been judged."""
        total.audit.require_response()
        total.audit.warn_if_noisy("drain more often, add repeats, or calibrate the chip")
        return total

    def _centred(self, total: Sketch, u: Floats, rows: Floats) -> tuple[Sketch, Floats]:
        """Return the sketch moved to the mean that takes in `rows`, and those rows centred."""
        self._chip.count(host_flops=u.size)
        moved = self._moved(total, rows)
        return dataclasses.replace(moved, ones=total.ones + u.sum(axis=0)), rows - moved.mean

    def _moved(self, total: Sketch, rows: Floats) -> Sketch:
        mean, first_row = running_mean(total.mean, total.rows, rows), self._settings.first_row
        self._chip.count(host_flops=3 * total.centred.size + 5 * rows.size)
        return dataclasses.replace(
            total,
            centred=total.centred + np.outer(total.ones, total.mean - mean),
            mean=mean,
            row_spans=((first_row, first_row + total.rows + len(rows)),),
        )


class Banded(Drained):
    """Holds enough rows for a chunk of every band, and accumulates one band after the other."""

    def __init__(
        self, chip: Crossbar, settings: SketchSettings, plan: AccumulationPlan, columns: int
    ) -> None:
        super().__init__(chip, settings, plan, columns)
        size, height = settings.size, self._matrix.height
        most_rows = min(MAX_HELD_ROWS, MAX_HELD_ENTRIES // (columns + height))
        most_rows = min(most_rows, plan.most_chunk_rows or most_rows)
        # In whole runs of `size` rows, of which each band gets `height`.
        self._runs = max(min(BAND_CHUNK_ROWS // height, most_rows // size), LEAST_HELD_RUNS)
        self._plan = dataclasses.replace(plan, most_chunk_rows=(self._runs + 1) * height)

    def next_rows(self, done: int) -> int:
        size = self._settings.size
        first_runs = max(FIRST_HELD_RUNS, FIRST_CHUNK_ROWS // size)
        return size * (self._runs if done else min(self._runs, first_runs))

    def add(self, total: Sketch, rows: Floats, is_last: bool) -> Sketch:
        first_row = self._settings.first_row + total.rows
        moved, sent_rows = self._moved(total, rows), 0
        centred, ones, audit = moved.centred, total.ones.copy(), total.audit
        for band in self._matrix.bands(first_row, len(rows)):
            v = rows[band.rows] - moved.mean
            place = first_row + sent_rows  # gives each band its own noise
            found = self._chip.accumulate(band.u, v, plan=self._plan, first_row=place, details=True)
            centred[band.place] += band.scale * found.matrix
            ones[band.place] += band.scale * band.u.sum(axis=0)
            self._chip.count(host_flops=band.u.size + found.matrix.size)
            audit += found.audit.scaled(band.scale)
            self.judge_early(audit)
            sent_rows += len(v)
        return dataclasses.replace(moved, centred=centred, ones=ones, audit=audit)
