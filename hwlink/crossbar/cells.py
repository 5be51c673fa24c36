"""A Crossbar's calls for the bench: single cells, given trains, and products as they come."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_protocol.board_info import BoardInfo
from firmware_protocol.codes import InputCodes, pwm_codes
from hwlink.crossbar.cell_access import CellAccess
from hwlink_base.checks import Floats, real_array, whole_number
from hwlink_base.errors import ClippingWarning, InputError, warn

MAX_PULSES = 10**6
MAX_REPEATS = 1000
MAX_READINGS = 10**5
SWEEP_RANGES = 3  # times the stated steps to full scale: from one bound to past the other

Lines = int | slice | Iterable[int]
Trains = Mapping[int, Sequence[int]] | ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class CellCurve:
    """The curve of the cell at `row` and `column`, from `Crossbar.sweep_cell`.

    - `pulses`: the signed count given before each reading. The first is 0.
    - `readings`: in weights, or in ADC codes if those were asked for.

    `hwlink.calibration.fit_pulse_response(curve.pulses, curve.readings)` fits a profile to it.
    """

    row: int
    column: int
    pulses: NDArray[np.int64]
    readings: Floats

    def __repr__(self) -> str:
        return (
            f"<CellCurve of cell ({self.row}, {self.column}): {len(self.readings)} readings from "
            f"{self.readings.min():.3g} to {self.readings.max():.3g}, "
            f"over {np.abs(self.pulses).sum():,} pulses>"
        )


class CellCalls(ABC):
    """The part of a Crossbar that scales nothing and retries nothing. Lines count from 0.

    Bad arguments raise InputError. On `digital://`, a pulse is exactly one stated step, and codes
    are neither rounded nor clipped.
    """

    _shape: tuple[int, int]
    _info: BoardInfo

    def pulse(self, rows: Lines, columns: Lines, count: int = 1) -> None:
        """Give `count` pulses to each cell where `rows` cross `columns`: down, if it is negative.

        Each of the two is a line's number, a list of them, or a slice. On a board of protocol 1,
        the rows also fire up to 30 times alone, which matters only if that disturbs cells.
        """
        count = whole_number(count, "count", -MAX_PULSES, MAX_PULSES)
        driven = _lines(rows, "row", self._shape[0]), _lines(columns, "column", self._shape[1])
        self._cell_access().pulse(*driven, count)

    def pulse_pattern(self, rows: Trains, columns: Trains) -> None:
        """Play given trains on the `rows` and the `columns`.

        A train has 1, 0 or -1 for each slot, and all are of one length. Each side is a dict from
        lines to trains, or a matrix with a train in each row, from line 0. In a slot in which both
        its lines fire, a cell takes one step: up if their signs agree, and down if not. A board of
        protocol 1 raises ProtocolError.
        """
        sides = _trains(rows, "row", self._shape[0]), _trains(columns, "column", self._shape[1])
        lengths = sorted({len(train) for side in sides for train in side.values()})
        if len(lengths) != 1:
            found = f"have from {lengths[0]} to {lengths[-1]} slots" if lengths else "are missing"
            raise InputError(f"the trains {found}; give each the same number of slots")
        matrices = [np.zeros((1 + max(side, default=0), *lengths), np.int8) for side in sides]
        for matrix, side in zip(matrices, sides, strict=True):
            for line, train in side.items():
                matrix[line] = train
        self._cell_access().play(*matrices)

    def read_cell(self, row: int, column: int, *, repeats: int = 16, codes: bool = False) -> float:
        """Return the weight of the cell at `row` and `column`, or its mean ADC code if `codes`.

        Lines count from 0. The cell's column alone is driven at full width, `repeats` times with
        each sign, so the ADC's offset cancels. A calibration corrects weights, and never codes.
        Clipping warns.
        """
        return float(self._curve(row, column, np.zeros(1, np.int64), repeats, codes).readings[0])

    def sweep_cell(
        self,
        row: int,
        column: int,
        pulses: int | None = None,
        *,
        points: int = 30,
        cycles: int = 1,
        repeats: int = 16,
        codes: bool = False,
    ) -> CellCurve:
        """Pulse the cell at `row` and `column` up and then down, and return its `CellCurve`.

        - `pulses`: how many each way; by default three times the stated steps to full scale. A
          negative count goes down first.
        - `points`: the readings each way. One more is taken at the start.
        - `cycles`: how often the sweep is made.
        - `repeats`, `codes`: as for `read_cell`.

        It starts from the cell's present weight, and warns if the cell leaks between programs.
        """
        if pulses is None:
            pulses = min(round(SWEEP_RANGES * self._info.steps_to_full_scale), MAX_PULSES)
        if not (pulses := whole_number(pulses, "pulses", -MAX_PULSES, MAX_PULSES)):
            raise InputError("a sweep needs at least one pulse; use read_cell to read without any")
        points = min(whole_number(points, "points", 1, MAX_READINGS // 2), abs(pulses))
        most_cycles = min(MAX_READINGS // (2 * points), MAX_PULSES // abs(pulses))
        cycles = whole_number(cycles, "cycles", 1, most_cycles)
        one_way = np.diff(np.arange(points + 1) * pulses // points)
        bursts = np.concatenate([[0], *[one_way, -one_way] * cycles])
        return self._curve(row, column, bursts, repeats, codes)

    def raw_product(
        self, x: ArrayLike, *, transposed: bool = False, codes: bool = False
    ) -> NDArray[Any]:
        """Return `W @ x`, or `W.T @ x` if `transposed`, with no scaling, retry or calibration.

        `x` is a vector, or a matrix of columns. Its entries go from -1 to 1, and are rounded to the
        nearest pulse width; the result is in weights, and warns if it is clipped. With `codes`, `x`
        holds whole input codes, and the result is ADC codes.
        """
        transposed = bool(transposed)
        info, given = self._info, self._checked_inputs(x, "x", transposed)
        vectors, top = np.atleast_2d(given.T), info.max_input_code if codes else 1
        if (peak := np.abs(vectors).max()) > top:
            raise InputError(f"x reaches {peak:g}, but inputs end at +-{top}; scale it down")
        if codes and (vectors % 1).any():
            raise InputError("with codes=True, x must hold whole numbers; round it")
        widths = (
            vectors.astype(np.int8) if codes else pwm_codes(vectors, max_code=info.max_input_code)
        )
        result = self._cell_access().product(widths, self._shape[transposed], transposed)
        if not codes:
            is_rounded = result.dtype.kind == "i"
            if is_rounded and (count := np.count_nonzero(np.abs(result) >= info.max_adc_code)):
                warn(
                    f"{count:,} of {result.size:,} outputs are clipped at +-{info.adc_range:g}; "
                    "use smaller inputs, or codes=True to look at clipping itself",
                    ClippingWarning,
                )
            result = result * (info.adc_range / info.max_adc_code)
        return result.T if given.ndim == 2 else result.ravel()

    @abstractmethod
    def _cell_access(self) -> CellAccess: ...

    def _checked_inputs(self, given: ArrayLike, name: str, transposed: bool) -> Floats:
        x, inputs = real_array(given, name, (1, 2)), self._shape[0 if transposed else 1]
        if len(x) != inputs:
            raise InputError(
                f"{name} must have shape ({inputs},), or ({inputs}, n) for a batch of columns, "
                f"not {x.shape}; for a smaller matrix use chip.region(rows, columns)"
            )
        return x

    def _curve(
        self, row: int, column: int, bursts: NDArray[np.int64], repeats: int, codes: bool
    ) -> CellCurve:
        row = whole_number(row, "row", 0, self._shape[0] - 1)
        column = whole_number(column, "column", 0, self._shape[1] - 1)
        repeats = whole_number(repeats, "repeats", 1, MAX_REPEATS)
        readings = self._cell_access().curve(row, column, bursts.tolist(), repeats, bool(codes))
        return CellCurve(row, column, bursts, readings)


def _lines(given: Lines, name: str, size: int) -> InputCodes:
    """Return 1 for each chosen line and 0 for the others, up to the last that is chosen."""
    if isinstance(given, slice):
        try:
            given = range(size)[given]
        except (TypeError, ValueError) as error:
            raise InputError(f"{given} is not a slice of {name}s: {error}") from error
    listed = list(given) if np.iterable(given) else [given]
    chosen = [whole_number(line, name, 0, size - 1) for line in listed]
    if not chosen:
        raise InputError(f"no {name} is given; name at least one")
    if len(set(chosen)) < len(chosen):
        raise InputError(f"a {name} is given twice; name each once, and raise the count")
    driven = np.zeros(1 + max(chosen), np.int8)
    driven[chosen] = 1
    return driven


def _trains(given: Trains, name: str, size: int) -> dict[int, Floats]:
    if not isinstance(given, Mapping):
        given = dict(enumerate(real_array(given, f"the {name}s' trains (lines x slots)", (2,))))
    trains = {}
    for line, slots in given.items():
        train = real_array(slots, f"the train of {name} {line!r}", (1,))
        if not np.isin(train, (-1, 0, 1)).all():
            raise InputError(f"the train of {name} {line} must hold only 1, 0 and -1")
        if len(train) > MAX_PULSES:
            raise InputError(f"a train may have {MAX_PULSES:,} slots; play a longer one in parts")
        trains[whole_number(line, name, 0, size - 1)] = train
    return trains
