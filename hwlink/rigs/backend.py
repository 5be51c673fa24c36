"""`adapt`: a Backend that runs programs on a lab's own rig."""

import math
import threading
import time

import numpy as np

from firmware_protocol.board_info import CHIP_ID_BYTES, BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.operations import Operation, Product, Reset, Update, Wait
from firmware_protocol.program import Program, check_program
from hwlink.rigs.access import Calls, Rig, RigAccess, checked_shape, optional_methods
from hwlink.rigs.measuring import measure_scale
from hwlink.rigs.scale import Scale
from hwlink.rigs.stand_in import ASSUMED_SCALE, StandIn
from hwlink.rigs.weights import Weights
from hwlink_base.checks import whole_number
from hwlink_base.closing import Closing
from hwlink_base.errors import InputError, ProtocolError
from hwlink_base.progress import track

ADC_BITS = 16
RANGE_PER_LINE = 1.5  # cells may reach beyond the typical one's range
MAX_RANGE = 64.0  # in weights; this keeps a code finer than most cells' steps
# What each optional method spares the host from composing.
_OPERATIONS = {
    "pulse_lines": "update",
    "product": "product",
    "transposed_product": "transposed product",
    "reset_cells": "reset",
}


def adapt(
    rig: Rig,
    *,
    scale: Scale | None = None,
    differential: bool = False,
    max_pulses: int | None = None,
    name: str | None = None,
    dry_run: bool = False,
) -> "RigBackend":
    """Make a Backend, for `hwlink.connect`, of a lab's own hardware.

    - `rig`: needs `shape`, `pulse(row, column, count)` and `read(row, column)`. docs/rigs.md lists
      the optional methods.
    - `scale`: a typical cell's range. By default it is measured now, by sweeping up to eight cells.
    - `differential`: make each weight the difference of two neighbouring columns.
    - `max_pulses`: limits the pulses of all cells together.
    - `name`: the chip's id, to which calibrations are tied; by default the name of the rig's class.
    - `dry_run`: modelled cells take the rig's place, and none of its methods is called, so that
      `.calls` tells what a job would cost.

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
    stand_in = StandIn(shape, optional_methods(rig), scale or ASSUMED_SCALE) if dry_run else None
    access = RigAccess(stand_in or rig, _checked_budget(max_pulses))
    return RigBackend(access, scale or measure_scale(access), differential, name, stand_in)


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
    ) -> None:
        """@private Internal to hwlink. Use `adapt`."""
        self.scale = scale
        self.is_dry_run = stand_in is not None
        self._stand_in = stand_in
        self.composed = tuple(what for by, what in _OPERATIONS.items() if by not in rig.methods)
        self._rig = rig
        self._weights = weights = Weights(rig, scale, is_differential)
        self._lock = threading.RLock()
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
        self._rig.max_pulses = _checked_budget(pulses)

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
            if self.max_pulses is not None:
                updates = (each for each in program if isinstance(each, Update))
                self._rig.require_budget(sum(map(self._weights.pulses_in, updates)))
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
        elif isinstance(operation, Wait) and not self.is_dry_run:
            time.sleep(operation.duration_ns * 1e-9)

    def _codes(self, product: Product) -> AdcCodes:
        info, top = self.info, self.info.max_adc_code
        x = product.x / info.max_input_code
        outputs = self._weights.products(x, product.outputs, product.transposed)
        return np.clip(np.rint(outputs * top / info.adc_range), -top, top).astype(np.int16).ravel()


def _checked_budget(pulses: int | None) -> int | None:
    if isinstance(pulses, float) and pulses.is_integer():  # such as 1e6
        pulses = int(pulses)
    return None if pulses is None else whole_number(pulses, "max_pulses", 0)
