"""Edition 1's Crossbar: it reads each vector once, with plain products, and writes row by row."""

import math

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import AdcCodes, InputCodes, round_codes
from firmware_protocol.operations import Operation
from firmware_protocol.packing import Job, piece_size
from firmware_protocol.program import Program, check_program
from hwlink.crossbar import reading, writing
from hwlink.crossbar.accumulate.plan import AccumulationPlan
from hwlink.crossbar.analog import AnalogCrossbar
from hwlink.crossbar.coding import Rounding
from hwlink.crossbar.model import Pair
from hwlink.crossbar.runner import Runner
from hwlink.crossbar.tiles.interface import Matrix, Tiles
from hwlink.crossbar.tracking import CurveTracker, GainTracker
from hwlink.editions.first.tiles import SpreadTiles, row_updates
from hwlink.random_matrix import Distribution
from hwlink_base.checks import Floats, Indices
from hwlink_base.errors import warn
from hwlink_base.hadamard import hadamard_order


class FirstRunner(Runner):
    """A raw program does not wait for a batch, and codes are taken as the Backend gives them."""

    def run_raw(self, program: Program) -> AdcCodes:
        check_program(program, self.info)
        with self.lock:
            if self.held:
                warn(
                    "in this edition, a raw program runs before the updates that batch() holds "
                    "back; run it after the batch, or leave edition= out of the URL"
                )
            return self._send(program)

    def _codes_of(self, program: Program) -> AdcCodes:
        return self.backend.run(program)


class FirstCrossbar(AnalogCrossbar):
    """It runs no trials, and leaves reset levels and drifting offsets in."""

    def reset(self) -> None:
        self._runner.run([self._array.reset(self._stream)])

    def _tuned(
        self, plan: AccumulationPlan, size: Pair[int], entries: Distribution, keeps_length: bool
    ) -> AccumulationPlan:
        return plan

    def _tile(self, matrix: Matrix, seed: int, tolerance: float | None) -> Tiles:
        if tolerance or not isinstance(matrix, np.ndarray):  # these came with edition 2
            return super()._tile(matrix, seed, tolerance)
        return SpreadTiles(self._like_arrays(), self._shape, matrix, seed)

    def _multiply(self, rows: Floats, transposed: bool, rounding: Rounding) -> Floats:
        array, outputs, retry = self._array, self._shape[transposed], reading.ClipRetry(self.info)
        if array.model.calibration:
            rows = rows * array.model.live[not transposed][: rows.shape[1]]
        reader = reading.VectorReader(array, outputs, transposed, 1, None)
        size = piece_size(self.info, rows.shape[1], outputs)
        pieces = [rows[start : start + size] for start in range(0, len(rows), size)]
        result = np.vstack([reader.of_any_scale(x, rounding, retry, self._stream) for x in pieces])
        retry.report()
        if array.model.calibration:
            reading.correct_products(array, result, rows, transposed, np.arange(len(rows)))
        self._tell_of_dead_cells()
        return result

    def _read_matrix(self, method: reading.Method, repeats: int, transposed: bool) -> Floats:
        weights = self._read(method, repeats, transposed, ())
        self._tell_of_dead_cells()
        return weights

    def _read(self, method: reading.Method, repeats: int, transposed: bool, before: Job) -> Floats:
        lines, outputs = self._shape if transposed else self._shape[::-1]
        probes = reading.probes_for(method, lines, repeats, self.info.max_input_code, self._stream)
        sent = probes if method == "random" else np.tile(probes, (repeats, 1))

        def code(rows: slice | Indices, top: int) -> InputCodes:
            return round_codes(sent[rows] * top)

        retry = reading.ClipRetry(self.info)
        reader = reading.VectorReader(self._array, outputs, transposed, 1, None)
        values = reader.in_range(code, retry, before)
        retry.report()
        return reading.weights_read(self._array, method, probes, values, transposed, len(sent))

    def _write_matrix(
        self, target: Floats, tolerance: float, max_rounds: int
    ) -> writing.WriteReport:
        array, order = self._array, hadamard_order(target.shape[1])
        repeats = writing.verifying_reads(array.model.output_noise**2 / order, tolerance)
        read_variance = array.model.output_noise**2 / order / repeats
        read_s = repeats * order * self.info.product_ns * 1e-9
        tracker = (
            _FirstCurveTracker(array, target, read_variance, read_s)
            if array.model.calibration
            else _FirstGainTracker(array, target, read_variance)
        )
        job: list[Operation] = [array.reset(self._stream)]
        error = math.inf
        for rounds in range(1, max_rounds + 1):
            job += row_updates(array, tracker.next_pulses(), self._stream)
            seen = self._read("hadamard", repeats, False, job)
            array.count_host(writing.WRITE_FLOPS * target.size)
            job, previous = [], error
            error = writing.rms_error(array, seen, target, read_variance)
            if error <= tolerance or (error > 0.97 * previous and rounds >= tracker.least_rounds):
                break
            tracker.learn(seen)
        writing.warn_if_missed(error, target, tolerance, read_variance, 0)
        return writing.write_report(array, error, seen, target, tolerance, rounds)


class _FirstGainTracker(GainTracker):
    def _take_background(self, surprise: Floats, move: Floats) -> None:
        """Leave what all cells share to their gains."""


class _FirstCurveTracker(CurveTracker):
    def _row_by_row(self) -> NDArray[np.int32]:
        return self._pulses
