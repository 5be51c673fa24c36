"""Learning from a trial tile how an array takes tiles.

The trial's weights and vectors are random, so the host knows what their products should be. What
comes back shows the cells' gain and curve. Some of its rows are empty, and show the background:
whatever a reset, half-selecting pulses or stuck cells leave. A chip that is as stated needs one
trial.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from firmware_protocol.program import Product
from hwlink.crossbar.array import Array
from hwlink.crossbar.checksums import NOISY_ERROR, no_response
from hwlink.crossbar.model import Indices, Pair
from hwlink.crossbar.placement import shuffled
from hwlink.crossbar.reading import ClipRetry
from hwlink.crossbar.tiles.layout import CALIBRATED_PEAK, MAX_COPIED_LINES, PEAK, Edge, cuts
from hwlink.crossbar.tiles.mapped import MappedTile
from hwlink.crossbar.tiles.pulsing import TABLE_STEPS, Pulses, Response, knots
from hwlink.crossbar.tiles.tile import Effort, Visit
from hwlink.crossbar.writing import SLOTS
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

VECTORS = 8
EMPTY_ROWS = 4  # one in so many
SIGNIFICANT = 3  # standard errors
STRETCH = 1.08  # the most by which the drive is raised to fill a write's last round
MAX_BACKGROUND = 0.02  # of the peak; more is worth a second write
MAX_ERROR_RATIO = 0.6  # of two polarities to one; two copies would give 0.71
GOOD_ERROR = 0.16  # the search for a better drive ends here
GOOD_CALIBRATED_ERROR = 0.1
DRIVE_STEP = 1.5
MAX_DRIVE_STEPS = 4
WORTH_IT = 0.94  # a change must cut the error to this share
MIN_SLOPE = 0.25  # of the curve's at zero; beyond it the cells count as saturated
DEAD_ERROR = 2.0
MIN_GAIN = 0.15
CURVE_SHARE = 0.25  # of a tolerance, for what the trial cannot tell of the curve
MAX_TRIAL_COPIES = 256


class _Trial(NamedTuple):
    response: Response
    error: float  # relative, of products with that response
    doubt: float  # relative, of its curve
    saturates: bool = False

    @property
    def is_good(self) -> bool:
        return self.error <= GOOD_ERROR and not self.saturates


def answering_lines(array: Array, usable: Pair[Indices], stream: Stream) -> Pair[Indices]:
    """Return those of the `usable` lines whose ADCs are not at their limit without any input."""
    nothing = np.zeros((1, 1), np.int8)
    reads = [
        Product(array.index, nothing, int(lines[-1]) + 1, transposed=bool(side))
        for side, lines in enumerate(usable)
    ]
    rows, columns = (
        lines[np.abs(codes[0, lines]) < array.info.max_adc_code]
        for lines, codes in zip(
            usable, array.runner.run([array.reset(stream), *reads]), strict=True
        )
    )
    if not (len(rows) and len(columns)):
        raise no_response(f"array {array.index}", "every ADC is at its limit")
    return rows, columns


class Probe:
    """Tries tiles of `shape` on an array's `usable` lines."""

    def __init__(
        self, array: Array, usable: Pair[Indices], shape: Pair[int], stream: Stream
    ) -> None:
        self._array, self._usable, self._stream = array, usable, stream
        # A tile's copies fill the first lines. What disturbs a cell grows with the rows alone.
        rows = min(len(usable[0]), max(shape[0], MAX_COPIED_LINES))
        columns = min(len(usable[1]), MAX_COPIED_LINES)
        self._is_empty = np.arange(rows) % EMPTY_ROWS == EMPTY_ROWS - 1
        self._shares = self._bell((rows, columns)) * ~self._is_empty[:, None]
        self._shares = np.rint(self._shares * (TABLE_STEPS / np.abs(self._shares).max()))
        self._shares /= TABLE_STEPS
        self._x = 2 * stream.uniform((VECTORS * math.ceil(32 / rows), columns)) - 1
        self._edges = self._edge(usable[0], rows), self._edge(usable[1], columns)

    def response(self, tolerance: float | None) -> Response:
        """Return the way of writing that errs least, with its curve fine enough for `tolerance`."""
        # Copies share their pulses, which therefore cannot suit each cell.
        per_cell = bool(self._array.model.calibration) and tolerance is None
        best = self._searched(per_cell)
        if per_cell and best.error > GOOD_CALIBRATED_ERROR:  # it may be stale, or miss what matters
            best = _better(best, self._searched(per_cell=False))
        is_faint = best.response.peak < MIN_GAIN * best.response.top and best.error > NOISY_ERROR
        if is_faint or best.error > DEAD_ERROR:
            raise no_response(f"array {self._array.index}", "a trial tile did not come back")
        if tolerance and (ratio := best.doubt / (CURVE_SHARE * tolerance)) > 1:
            copies = min(math.ceil(ratio**2), MAX_TRIAL_COPIES)
            response = best.response
            seen = self._products(response, response.polarities, copies)
            if math.isfinite((finer := self._fitted(response, seen)[0]).error):
                best = best._replace(response=finer.response)
        return replace(best.response, error=round(best.error, 4))

    def _searched(self, per_cell: bool) -> _Trial:
        model = self._array.model
        top = (CALIBRATED_PEAK if per_cell else PEAK) * model.reach
        if not per_cell:
            top, pair = float(model.travel(np.array(top))), 2 * SLOTS * model.step
            stretch = CALIBRATED_PEAK / PEAK if model.calibration else STRETCH
            top = min(stretch * top, math.ceil(top / pair) * pair)
        best = start = self._trial(top, per_cell)
        for step in (DRIVE_STEP, 1 / DRIVE_STEP)[start.saturates :]:
            tried = start
            for _ in range(MAX_DRIVE_STEPS):
                if best.is_good or (tried is not best and not (tried.saturates and step < 1)):
                    break
                tried = self._trial(tried.response.top * step, per_cell)
                best = _better(best, tried)
            if best is not start:
                break
        return best

    def _trial(self, top: float, per_cell: bool) -> _Trial:
        start = Response(self._array, self._usable, top, knots(top), per_cell)
        plain, inverted = (self._products(start, (sign,), 1) for sign in (1, -1))
        both, fit = self._fitted(start, (plain + inverted) / 2)
        if math.isinf(both.error):
            return both
        # One reading has the error of the mean of the two, and half their difference.
        single = math.hypot(both.error, np.linalg.norm(plain - inverted) / 2 / np.linalg.norm(fit))
        # The two readings have the background with opposite signs, and unrelated noise.
        squares = -(plain * inverted)[:, self._is_empty] / np.mean(np.sum(self._x**2, axis=1))
        has_background = squares.size and squares.mean() > max(
            (MAX_BACKGROUND * both.response.peak) ** 2,
            SIGNIFICANT * squares.std() / math.sqrt(squares.size),
        )
        if has_background or both.error < MAX_ERROR_RATIO * single:
            return both._replace(response=replace(both.response, polarities=(1, -1)))
        return both._replace(error=single, doubt=both.doubt * single / both.error)

    def _products(self, response: Response, polarities: tuple[int, ...], copies: int) -> Floats:
        """Return the products of the trial's drives, taken as they are."""
        raw = replace(response, weights=knots(response.top), polarities=polarities)
        tile = MappedTile(raw, self._edges, self._shares * raw.top, self._stream)
        pieces = []
        for batch in cuts(len(self._x), tile.vectors_per_job):
            x, retry = self._x[batch], ClipRetry(self._array.info)
            visit = Visit((0, 0), np.arange(len(x)), Effort(copies), writes=True)
            while True:
                turn = tile.turn(x, False, visit, self._stream)
                *_, (reads, _) = self._array.runner.run_each((job, None) for job in turn.jobs)
                reading = turn.decode(reads[0])
                if not retry.again(reading.clips, visit.halvings).any():
                    break
                visit = visit._replace(halvings=visit.halvings + 1)
            pieces.append(reading.values)
        return np.vstack(pieces)

    def _fitted(self, response: Response, seen: Floats) -> tuple[_Trial, Floats]:
        """Bend the model's curve as far as `seen` clearly asks; also return what that predicts."""
        top, full, (sent, rounding) = response.top, ~self._is_empty, self._sent(response)
        terms = np.array([self._x @ each.T for each in self._terms(response, sent)])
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
        curve = factors @ self._terms(response, knots(1.0))
        fit, slopes = np.tensordot(factors, terms, 1), np.diff(curve)
        length = float(np.linalg.norm(fit))
        if slopes[0] <= 0 or length <= limit:
            return _Trial(response, math.inf, math.inf, saturates=True), fit
        if saturates := bool(slopes.min() < MIN_SLOPE * slopes[0]):
            top = float(knots(top)[np.argmax(slopes < MIN_SLOPE * slopes[0])])
            curve = factors @ self._terms(response, knots(top / response.top))
        error = math.hypot(np.linalg.norm(seen - fit) / length, rounding)
        found = replace(response, top=top, weights=curve)
        return _Trial(found, error, float(limit) / length, saturates), fit

    def _sent(self, response: Response) -> tuple[Floats, float]:
        """Return the trial's shares of the top drive in whole pulses, and their relative error."""
        if response.per_cell:
            return self._shares, 0.0
        most = response.top / self._array.model.step
        sent = Pulses(self._shares * most, math.inf, 0, with_coarse=False).counts() / most
        return sent, float(np.linalg.norm(sent - self._shares) / np.linalg.norm(self._shares))

    def _terms(self, response: Response, shares: Floats) -> Floats:
        """Return the model's weights for drives that are `shares` of the top, and two bends."""
        drives, size = shares * response.top, np.abs(shares)
        if not response.per_cell and (shrink := self._array.model.step_shrink):
            drives = np.copysign(np.expm1(-shrink * np.abs(drives)) / shrink, drives)
        return np.array([drives, drives * size, drives * size**2])

    def _bell(self, shape: Pair[int]) -> Floats:
        return self._stream.uniform(shape) - self._stream.uniform(shape)

    def _edge(self, lines: Indices, count: int) -> Edge:
        on = shuffled(lines, count, 1, self._stream, signed=True)
        return Edge(np.arange(count), np.ones(count), on)


def _better(best: _Trial, other: _Trial) -> _Trial:
    """Prefer a drive that does not saturate, and then a clearly smaller error."""
    if best.saturates != other.saturates and max(best.error, other.error) < DEAD_ERROR:
        return other if best.saturates else best
    return other if other.error < WORTH_IT * best.error else best
