"""Learning from a trial tile how an array takes tiles.

The trial's weights and vectors are random, so the host knows what their products should be. What
comes back shows the cells' gain and curve. Some of its rows are empty, and show the background:
whatever a reset, half-selecting pulses or stuck cells leave. A chip that is as stated needs one
trial.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from firmware_protocol.packing import Job
from firmware_protocol.program import Product
from hwlink.checksums import NOISY_ERROR, no_response
from hwlink.crossbar.array import Array
from hwlink.crossbar.model import WORTH_IT, Pair
from hwlink.crossbar.placement import shuffled
from hwlink.crossbar.reading import ClipRetry
from hwlink.crossbar.tiles.mapping import (
    CALIBRATED_PEAK,
    MAX_REPLICATED_LINES,
    PEAK,
    TABLE_STEPS,
    Edge,
    PulseCounts,
    WriteCurve,
    knots,
)
from hwlink.crossbar.tiles.tile import Effort, Tile, Visit
from hwlink.crossbar.writing import SLOTS
from hwlink_base.checks import Floats, Indices
from hwlink_base.cutting import cuts
from hwlink_base.norms import SIGNIFICANT
from hwlink_base.streams import Stream

VECTORS = 8
EMPTY_ROWS = 4  # one in so many
STRETCH = 1.08  # the most by which the drive is raised to fill a write's last round
MAX_BACKGROUND = 0.02  # of the peak; more is worth a second write
MAX_ERROR_RATIO = 0.6  # of two polarities to one; two copies would give 0.71
GOOD_TILE_ERROR = 0.16  # the search for a better drive ends here
GOOD_CALIBRATED_ERROR = 0.1
TILE_DRIVE_STEP = 1.5
MAX_DRIVE_STEPS = 4
SATURATED_SLOPE = 0.25  # of the curve's at zero; beyond it the cells count as saturated
DEAD_ERROR = 2.0
MIN_TILE_GAIN = 0.15
CURVE_SHARE = 0.25  # of a tolerance, for what the trial cannot tell of the curve
MAX_TRIAL_COPIES = 256


class _TileTrial(NamedTuple):
    curve: WriteCurve
    error: float  # relative, of products with that curve
    doubt: float  # relative, of its curve
    saturates: bool = False

    @property
    def is_good(self) -> bool:
        return self.error <= GOOD_TILE_ERROR and not self.saturates

    def beats(self, other: "_TileTrial") -> bool:
        """Prefer a drive that does not saturate, and then a clearly smaller error."""
        if self.saturates != other.saturates and max(self.error, other.error) < DEAD_ERROR:
            return other.saturates
        return self.error < WORTH_IT * other.error


def answering_lines(array: Array, usable: Pair[Indices], stream: Stream) -> Pair[Indices]:
    """Return those of the `usable` lines whose ADCs are not at their limit without any input."""
    nothing = np.zeros((1, 1), np.int8)
    rows, columns = usable
    job: Job = [
        array.reset(stream),
        Product(array.index, nothing, int(rows[-1]) + 1),
        Product(array.index, nothing, int(columns[-1]) + 1, transposed=True),
    ]
    row_codes, column_codes = array.runner.run(job)
    rows = rows[np.abs(row_codes[0, rows]) < array.info.max_adc_code]
    columns = columns[np.abs(column_codes[0, columns]) < array.info.max_adc_code]
    if not (len(rows) and len(columns)):
        raise no_response(f"array {array.index}", "every ADC is at its limit")
    return rows, columns


class CurveFinder:
    """Tries tiles of `shape` on an array's `usable` lines."""

    def __init__(
        self, array: Array, usable: Pair[Indices], shape: Pair[int], stream: Stream
    ) -> None:
        self._array, self._usable, self._stream = array, usable, stream
        # A tile's replicas fill the first lines. What disturbs a cell grows with the rows alone.
        rows = min(len(usable[0]), max(shape[0], MAX_REPLICATED_LINES))
        columns = min(len(usable[1]), MAX_REPLICATED_LINES)
        self._is_empty = np.arange(rows) % EMPTY_ROWS == EMPTY_ROWS - 1
        self._shares = self._bell((rows, columns)) * ~self._is_empty[:, None]
        self._shares = np.rint(self._shares * (TABLE_STEPS / np.abs(self._shares).max()))
        self._shares /= TABLE_STEPS
        self._x = 2 * stream.uniform((VECTORS * math.ceil(32 / rows), columns)) - 1
        self._edges = self._edge(usable[0], rows), self._edge(usable[1], columns)

    def best(self, tolerance: float | None) -> WriteCurve:
        """Return the way of writing that errs least, with its curve fine enough for `tolerance`."""
        # Copies share their pulses, which therefore cannot suit each cell.
        per_cell = bool(self._array.model.calibration) and tolerance is None
        best = self._searched(per_cell)
        if per_cell and best.error > GOOD_CALIBRATED_ERROR:  # it may be stale, or miss what matters
            alike = self._searched(per_cell=False)
            if alike.beats(best):
                best = alike
        is_faint = best.curve.peak < MIN_TILE_GAIN * best.curve.top and best.error > NOISY_ERROR
        if is_faint or best.error > DEAD_ERROR:
            raise no_response(f"array {self._array.index}", "a trial tile did not come back")
        if tolerance and best.doubt > CURVE_SHARE * tolerance:
            copies = min(math.ceil((best.doubt / (CURVE_SHARE * tolerance)) ** 2), MAX_TRIAL_COPIES)
            seen = self._products(best.curve, best.curve.polarities, copies)
            finer, _ = self._fitted(best.curve, seen)
            if math.isfinite(finer.error):
                best = best._replace(curve=finer.curve)
        return replace(best.curve, error=round(best.error, 4))

    def _searched(self, per_cell: bool) -> _TileTrial:
        model = self._array.model
        top = (CALIBRATED_PEAK if per_cell else PEAK) * model.reach
        if not per_cell:
            top, pair = float(model.travel(np.array(top))), 2 * SLOTS * model.step
            stretch = CALIBRATED_PEAK / PEAK if model.calibration else STRETCH
            top = min(stretch * top, math.ceil(top / pair) * pair)
        start = self._trial(top, per_cell)
        harder = None if start.saturates else self._harder(start)
        return harder or self._gentler(start)

    def _harder(self, start: _TileTrial) -> _TileTrial | None:
        """Raise the drive for as long as that helps. Return None if it never does."""
        helped = [start]
        for _ in range(MAX_DRIVE_STEPS):
            best = helped[-1]
            if best.is_good:
                break
            tried = self._trial(best.curve.top * TILE_DRIVE_STEP, best.curve.per_cell)
            if not tried.beats(best):
                break
            helped.append(tried)
        return helped[-1] if len(helped) > 1 else None

    def _gentler(self, start: _TileTrial) -> _TileTrial:
        """Lower the drive for as long as that helps, or the cells still saturate."""
        best = tried = start
        for _ in range(MAX_DRIVE_STEPS):
            if best.is_good:
                break
            tried = self._trial(tried.curve.top * (1 / TILE_DRIVE_STEP), start.curve.per_cell)
            if tried.beats(best):
                best = tried
            elif not tried.saturates:
                break
        return best

    def _trial(self, top: float, per_cell: bool) -> _TileTrial:
        start = WriteCurve(self._array, self._usable, top, knots(top), per_cell)
        plain, inverted = (self._products(start, (sign,), 1) for sign in (1, -1))
        both, fit = self._fitted(start, (plain + inverted) / 2)
        if math.isinf(both.error):
            return both
        # One reading has the error of the mean of the two, and half their difference.
        single = math.hypot(both.error, np.linalg.norm(plain - inverted) / 2 / np.linalg.norm(fit))
        # The two readings have the background with opposite signs, and unrelated noise.
        squares = -(plain * inverted)[:, self._is_empty] / np.mean(np.sum(self._x**2, axis=1))
        has_background = squares.size and squares.mean() > max(
            (MAX_BACKGROUND * both.curve.peak) ** 2,
            SIGNIFICANT * squares.std() / math.sqrt(squares.size),
        )
        if has_background or both.error < MAX_ERROR_RATIO * single:
            return both._replace(curve=replace(both.curve, polarities=(1, -1)))
        return both._replace(error=single, doubt=both.doubt * single / both.error)

    def _products(self, curve: WriteCurve, polarities: tuple[int, ...], copies: int) -> Floats:
        """Return the products of the trial's drives, taken as they are."""
        raw = replace(curve, weights=knots(curve.top), polarities=polarities)
        tile = Tile(raw, self._edges, self._shares * raw.top, self._stream)
        pieces = []
        for some in cuts(len(self._x), tile.room.vectors):
            x, retry = self._x[some], ClipRetry(self._array.info)
            for halvings in itertools.count():
                visit = Visit(
                    tile, (0, 0), np.arange(len(x)), Effort(copies), halvings, writes=True
                )
                jobs, decode = tile.turn(x, False, visit, self._stream)
                (sums,) = self._array.runner.run_all(jobs)
                found = decode(sums)
                if not retry.again(found.clips, halvings).any():
                    break
            pieces.append(found.values)
        return np.vstack(pieces)

    def _fitted(self, curve: WriteCurve, seen: Floats) -> tuple[_TileTrial, Floats]:
        """Bend the model's curve as far as `seen` clearly asks; also return what that predicts."""
        top, full = curve.top, ~self._is_empty
        sent, rounding = self._sent(curve)
        terms = np.array([self._x @ each.T for each in self._terms(curve, sent)])
        self._array.count_host(2 * len(terms) * len(self._x) * self._shares.size)
        basis, triangle = np.linalg.qr(terms[:, :, full].reshape(len(terms), -1).T)
        missed = (seen - terms[0])[:, full].ravel()
        along = basis.T @ missed
        noise = np.linalg.norm(missed - basis @ along) / math.sqrt(len(missed) - len(terms))
        # With more vectors than columns, the cells' own errors recur.
        limit = SIGNIFICANT * noise * math.sqrt(1 + len(self._x) / self._x.shape[1])
        used = len(terms) if self._shares.size >= 32 else 1
        while used and abs(along[used - 1]) <= limit:
            used -= 1
        factors = np.eye(len(terms))[0]
        factors[:used] += np.linalg.solve(triangle[:used, :used], along[:used])
        # The last digits vary with the BLAS, and all machines must send the same codes.
        factors = factors.round(4)
        bent = factors @ self._terms(curve, knots(1.0))
        fit, slopes = np.tensordot(factors, terms, 1), np.diff(bent)
        length = float(np.linalg.norm(fit))
        if slopes[0] <= 0 or length <= limit:
            return _TileTrial(curve, math.inf, math.inf, saturates=True), fit
        is_flat = slopes < SATURATED_SLOPE * slopes[0]
        saturates = bool(is_flat.any())
        if saturates:
            top = float(knots(top)[np.argmax(is_flat)])
            bent = factors @ self._terms(curve, knots(top / curve.top))
        error = math.hypot(np.linalg.norm(seen - fit) / length, rounding)
        found = replace(curve, top=top, weights=bent)
        return _TileTrial(found, error, float(limit) / length, saturates), fit

    def _sent(self, curve: WriteCurve) -> tuple[Floats, float]:
        """Return the trial's shares of the top drive in whole pulses, and their relative error."""
        if curve.per_cell:
            return self._shares, 0.0
        most = curve.top / self._array.model.step
        sent = PulseCounts(self._shares * most, math.inf, 0, with_coarse=False).counts() / most
        return sent, float(np.linalg.norm(sent - self._shares) / np.linalg.norm(self._shares))

    def _terms(self, curve: WriteCurve, shares: Floats) -> Floats:
        """Return the model's weights for drives that are `shares` of the top, and two bends."""
        drives, size = shares * curve.top, np.abs(shares)
        if not curve.per_cell and (shrink := self._array.model.step_shrink):
            drives = np.copysign(np.expm1(-shrink * np.abs(drives)) / shrink, drives)
        return np.array([drives, drives * size, drives * size**2])

    def _bell(self, shape: Pair[int]) -> Floats:
        return self._stream.uniform(shape) - self._stream.uniform(shape)

    def _edge(self, lines: Indices, count: int) -> Edge:
        on = shuffled(lines, count, 1, self._stream, signed=True)
        return Edge(np.arange(count), np.ones(count), on)
