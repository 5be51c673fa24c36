"""`adapt`: a Backend that runs programs on a lab's own rig."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from firmware_protocol.board_info import CHIP_ID_BYTES, BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.operations import Operation, Product, Reset, Update, Wait
from firmware_protocol.program import Program, check_program
from hwlink.rigs.access import Calls, Rig, RigAccess, checked_shape
from hwlink.rigs.measuring import measure_scale
from hwlink.rigs.scale import Scale
from hwlink.rigs.stand_in import ASSUMED_SCALE, StandIn
from hwlink.rigs.weights import Weights
from hwlink.unfinished import RecordedRig, recorded_scale
from hwlink_base.atomic import PathLike
from hwlink_base.checks import whole_number
from hwlink_base.closing import Closing
from hwlink_base.errors import FileError, InputError, ProtocolError, PulseBudgetError
from hwlink_base.progress import track

ADC_BITS = 16
RANGE_PER_LINE = 1.5  # cells may reach beyond the typical one's range
MAX_RANGE = 64.0  # in weights; this keeps a code finer than most cells' steps
TIMED_CALLS = 3
TIMED_SLOTS = 4
# The optional methods that spare the host from composing each operation.
_OPERATIONS = {
    "update": {"pulse_lines", "pulse_trains"},
    "product": {"product"},
    "transposed product": {"transposed_product"},
    "reset": {"reset_cells"},
}


def adapt(
    rig: Rig,
    *,
    scale: Scale | None = None,
    differential: bool = False,
    max_pulses: int | None = None,
    max_pulses_per_cell: int | None = None,
    name: str | None = None,
    dry_run: bool = False,
    resume: PathLike | None = None,
) -> "RigBackend":
    """Make a Backend, for `hwlink.connect`, of a lab's own hardware.

    - `rig`: needs `shape`, `pulse(row, column, count)` and `read(row, column)`. docs/rigs.md lists
      the optional methods.
    - `scale`: a typical cell's range. By default it is measured now, by sweeping up to eight cells.
    - `differential`: make each weight the difference of two neighbouring columns.
    - `max_pulses`: limits the pulses of all cells together.
    - `max_pulses_per_cell`: limits those of each cell.
    - `name`: the chip's id, to which calibrations are tied; by default the name of the rig's class.
    - `dry_run`: modelled cells take the rig's place, and none of its methods is called, so that
      `.calls` and `.duration_s` tell what a job would cost.
    - `resume`: the recording that is to be resumed. If it exists, its scale is not measured again.

    An unusable argument raises InputError. A rig that fails raises DeviceError, with the rig's own
    exception as its cause, and a budget that would be passed raises PulseBudgetError.
    """
    shape = checked_shape(rig)
    if not isinstance(scale, Scale | None):
        raise InputError(f"scale must be a hwlink.rigs.Scale(low, high, steps), not {scale!r}")
    if differential and shape[1] < 2:
        raise InputError("differential pairs need two columns, and the rig has one")
    if name is None:
        name = type(rig).__name__.encode()[:CHIP_ID_BYTES].decode(errors="ignore")
    if not (isinstance(name, str) and name.isprintable() and len(name.encode()) <= CHIP_ID_BYTES):
        raise InputError(
            f"name must be printable text of up to {CHIP_ID_BYTES} bytes, not {name!r}"
        )
    if scale is None and resume is not None and (stored := recorded_scale(resume)):
        scale = _stored_scale(stored)
    stand_in = StandIn(rig, scale or ASSUMED_SCALE) if dry_run else None
    limit = _checked_budget(max_pulses_per_cell, "max_pulses_per_cell")
    access = RigAccess(stand_in or rig, _checked_budget(max_pulses, "max_pulses"), limit)
    if scale is None:
        scale = measure_scale(access)
        if dry_run:  # the model's times say nothing of the rig's
            scale = dataclasses.replace(scale, call_times_s={})
    twin = partial(adapt, rig, differential=differential, name=name, dry_run=True)
    return RigBackend(access, scale, differential, name, stand_in, twin)


class RigBackend(Closing):
    """A lab's rig as a Backend, made by `adapt`. Threads may share it.

    `scale` is the Scale in use. `composed` names the operations that the host makes from single
    cells, whose results are therefore not analog. `is_dry_run` says if the rig is left alone.
    """

    def __init__(
        self,
        rig: RigAccess,
        scale: Scale,
        is_differential: bool,
        name: str,
        stand_in: StandIn | None,
        make_dry_run: Callable[..., "RigBackend"],
    ) -> None:
        """@private Internal to hwlink. Use `adapt`."""
        self.is_dry_run = stand_in is not None
        self.make_dry_run = make_dry_run
        """@private Internal to hwlink: returns a fresh dry run of this rig, given a `scale`."""
        self.clock = rig.clock
        """@private Internal to hwlink."""
        self._stand_in = stand_in
        self.composed = tuple(what for what, by in _OPERATIONS.items() if not by & rig.methods)
        self._rig = rig
        self._lock = threading.RLock()
        self._is_differential, self._name = is_differential, name
        self._use(scale)
        self.recorded_rig = _RecordedRig(self, rig, self._use)
        """@private Internal to hwlink."""

    def _use(self, scale: Scale) -> None:
        rig, name = self._rig, self._name
        self.scale = scale
        self._weights = weights = Weights(rig, scale, self._is_differential)
        lines = max(weights.shape)
        noise = scale.product_noise
        if not {"product", "transposed_product"} <= rig.methods or not noise:
            noise = max(noise, scale.read_noise * math.sqrt(lines / weights.cells_per_weight))
        self._info = BoardInfo(
            chip_id=name,
            arrays=(weights.shape,),
            simulated=self.is_dry_run,
            adc_bits=ADC_BITS,
            adc_range=min(RANGE_PER_LINE * lines, MAX_RANGE),
            update_ns=0,  # a rig's times are not known
            product_ns=0,
            reset_ns=0,
            steps_to_full_scale=scale.steps / 2,
            step_shrink=scale.step_shrink,
            read_noise=noise / abs(scale.reading_per_weight),
        )

    def __repr__(self) -> str:
        rows, columns = self._weights.shape
        what = "dry run" if self.is_dry_run else "RigBackend"
        composed = ", ".join(self.composed) or "nothing"
        return f"<{what} of {self.info.chip_id}, {rows}x{columns}; the host composes: {composed}>"

    @property
    def info(self) -> BoardInfo:
        """The rig, described as a board would describe itself."""
        return self._info

    @property
    def calls(self) -> Calls:
        """What has been asked of the rig so far, the measuring of its scale included."""
        return self._rig.calls

    @property
    def max_pulses(self) -> int | None:
        """The budget of pulses, counted from `adapt`; None for no limit. It can be set."""
        return self._rig.max_pulses

    @max_pulses.setter
    def max_pulses(self, pulses: int | None) -> None:
        self._rig.max_pulses = _checked_budget(pulses, "max_pulses")

    @property
    def max_pulses_per_cell(self) -> int | None:
        """The limit for each cell, counted from `adapt`; None for no limit. It can be set."""
        return self._rig.max_pulses_per_cell

    @max_pulses_per_cell.setter
    def max_pulses_per_cell(self, pulses: int | None) -> None:
        self._rig.max_pulses_per_cell = _checked_budget(pulses, "max_pulses_per_cell")

    @property
    def duration_s(self) -> float | None:
        """The time of the calls so far. For a dry run it comes from the scale's `call_times_s`,
        and is None if one of those is missing.
        """
        times_s = self.scale.call_times_s if self.is_dry_run else self.clock.call_times_s()
        return self.clock.duration_s(times_s)

    def call_times_s(self, methods: Iterable[str] = ()) -> dict[str, float]:
        """Return the times of the rig's calls. Those of `methods` that are not known are timed.

        @private Internal to hwlink.
        """
        with self._lock, suppress(PulseBudgetError):
            for method in methods:
                if method not in self.scale.call_times_s and method not in self.clock.calls:
                    self._try_out(method)
        return self.scale.call_times_s | self.clock.call_times_s()

    def run(self, program: Program) -> AdcCodes:
        """Run `program` once, and return its products' codes in order, flat.

        If its updates alone would pass the budget, none of it runs.
        """
        check_program(program, self.info)
        for operation in program:
            if not isinstance(operation, Reset | Update | Product | Wait):
                raise ProtocolError(
                    f"a rig cannot run {type(operation).__name__}; use Reset, Update, Product and "
                    "Wait, or call the rig's own methods"
                )
        codes = [np.empty(0, np.int16)]
        with self._lock, track("Driving the rig", len(program)) as advance:
            self._rig.require_working()
            updates = [each for each in program if isinstance(each, Update)]
            if updates and (self.max_pulses, self.max_pulses_per_cell) != (None, None):
                self._rig.require_budget(sum(map(self._weights.pulses_in, updates)))
            self._rig.forget_readings()  # the lab's own code may have moved cells meanwhile
            for operation in program:
                if isinstance(operation, Product):
                    codes.append(self._codes(operation))
                else:
                    self._carry_out(operation)
                advance(1)
        return np.concatenate(codes)

    def close(self) -> None:
        """Call the rig's own `close()`, if it has one. Closing twice is harmless."""
        with self._lock:
            self._rig.close()

    def _carry_out(self, operation: Operation) -> None:
        if isinstance(operation, Update):
            self._weights.update(operation)
        elif isinstance(operation, Reset):
            self._weights.reset()
            if self._stand_in:
                self._stand_in.clear()  # a simulated array must repeat itself after a reset
                is_known = ~np.isnan(self._rig.last_readings)
                self._rig.last_readings[is_known] = self.scale.zero_reading
        elif isinstance(operation, Wait):
            self._rig.forget_readings()
            self.clock.waited_s += operation.duration_ns * 1e-9
            if not self.is_dry_run:
                time.sleep(operation.duration_ns * 1e-9)

    def _try_out(self, method: str) -> None:
        """Call a method a few times. Pulses go to the first cell, as many down as up."""
        rig = self._rig
        counts = (1, -1, TIMED_SLOTS, -TIMED_SLOTS) if "pulse" in method else (0,) * TIMED_CALLS
        for count in counts:
            if method == "pulse":
                rig.pulse(0, 0, count)
            elif method == "pulse_lines":
                rig.pulse_lines([0], [0], count)
            elif method == "pulse_trains":
                rows, columns = (np.eye(1, n, dtype=bool).repeat(abs(count), 0) for n in rig.shape)
                rig.pulse_trains(rows, columns, 1 if count > 0 else -1)
            elif method in ("product", "transposed_product"):
                transposed = method == "transposed_product"
                rig.product(np.zeros(rig.shape[not transposed]), transposed)
            elif method == "reset_cells":
                rig.reset_cells()
            else:
                rig.read(0, 0)

    def _codes(self, product: Product) -> AdcCodes:
        info, top = self.info, self.info.max_adc_code
        x = product.x / info.max_input_code
        outputs = self._weights.products(x, product.outputs, product.transposed)
        return np.clip(np.rint(outputs * top / info.adc_range), -top, top).astype(np.int16).ravel()


class _RecordedRig(RecordedRig):
    def __init__(self, backend: RigBackend, rig: RigAccess, use: Callable[[Scale], None]) -> None:
        self._backend, self._rig, self._use = backend, rig, use

    def scale(self) -> dict[str, float | None]:
        fields = vars(self._backend.scale).items()
        return {k: v if v is None else float(v) for k, v in fields if k != "call_times_s"}

    def most_pulses(self) -> int:
        return self._rig.earlier_pulses + self._rig.calls.most_pulses_on_a_cell

    def go_on_with(self, scale: dict[str, Any], pulses: int) -> None:
        times_s = self._backend.scale.call_times_s
        self._use(dataclasses.replace(_stored_scale(scale), call_times_s=times_s))
        self._rig.earlier_pulses = pulses


def _stored_scale(fields: dict[str, Any]) -> Scale:
    try:
        return Scale(**fields)
    except (InputError, TypeError) as error:
        raise FileError(f"the recording's scale is damaged ({error}); record it again") from error


def _checked_budget(pulses: int | None, name: str) -> int | None:
    if isinstance(pulses, float) and pulses.is_integer():  # such as 1e6
        pulses = int(pulses)
    return None if pulses is None else whole_number(pulses, name, 0)
