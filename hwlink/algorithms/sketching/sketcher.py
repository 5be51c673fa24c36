"""A sketch in the making."""

import dataclasses
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Unpack

import numpy as np

from hwlink.algorithms.sketching.accumulators import Drained, Undrained
from hwlink.algorithms.sketching.checkpoint import Checkpoint
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.rows import RowBuffer
from hwlink.algorithms.sketching.settings import Settings, SketchOptions
from hwlink.crossbar.base import Crossbar
from hwlink.crossbar.checksums import TOLERANCE_SLACK, Audit
from hwlink.crossbar.ledger import Ledger
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError, warn
from hwlink_base.limits import MAX_COLUMNS, MAX_MATRIX_ENTRIES

MAX_VALUE = 1e300
EARLY_ENTRIES = 1 << 12
_DEVICE_IDENTITY = ("chip_id", "array", "shape", "calibration")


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
        self._settings = Settings.checked(size=size, seed=seed, first_row=first_row, **options)
        self._early, self._buffer, self._columns = RowBuffer(), RowBuffer(), 0
        self._checkpoint: Checkpoint | None = None
        self._accumulator: Drained | Undrained | None = None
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
                "with drain_every=None the sum lives on the array and dies with the run, "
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
        if self._accumulator is None:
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
        accumulator = self._accumulator or self._begin()
        if self._buffer.count:
            self._spend(accumulator, self._buffer.take(), is_last=True)
        sketch = self._with_ledger(accumulator.finish(self._total))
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

    def _begin(self) -> Drained | Undrained:
        chip, settings, columns = self._chip, self._settings, self._columns
        if self._start:
            self._ledger_at_zero -= self._start.ledger
        self._total = self._start or self._empty(columns)
        if plan := self._total.plan:
            self._accumulator = Drained(chip, settings, plan, columns)
        else:
            self._accumulator = Undrained(chip, settings, columns)
        if self._early.count:
            self._take(self._early.take())
        return self._accumulator

    def _take(self, rows: Floats) -> None:
        assert self._accumulator is not None
        while len(rows):
            room = self._accumulator.batch_rows(self._total.rows) - self._buffer.count
            self._buffer.add(rows[:room])
            if len(rows) >= room:
                self._spend(self._accumulator, self._buffer.take(), is_last=False)
            rows = rows[room:]

    def _empty(self, columns: int) -> Sketch:
        used, plan = dataclasses.asdict(self._settings), None
        if used["drain_every"] is not None:
            options = {key: used[key] for key in used.keys() - {"first_row"}}
            if options["drain_every"] == "auto":
                del options["drain_every"]
            plan = self._chip.plan_accumulation(columns=columns, **options)
            used |= {"drain_every": plan.block_rows, "repeats": plan.repeats}
        return Sketch(
            centred=np.zeros((used["size"], columns)),
            mean=np.zeros(columns),
            row_spans=(),
            settings=used,
            device=self._chip.describe(),
            ledger=Ledger(),
            ones=np.zeros(used["size"]),
            audit=Audit.empty(columns),
            plan=plan,
        )

    def _spend(self, accumulator: Drained | Undrained, rows: Floats, is_last: bool) -> None:
        self._total = accumulator.add(self._total, rows, is_last)
        if self._checkpoint:
            self._checkpoint.note(rows)
            if not is_last and self._checkpoint.is_due():
                self._checkpoint.save(self._with_ledger(self._total), is_finished=False)

    def _with_ledger(self, sketch: Sketch) -> Sketch:
        return dataclasses.replace(sketch, ledger=self._chip.ledger - self._ledger_at_zero)
