"""The cell model, in plain NumPy. This file is its definition; the kernels must equal it."""

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import AdcCodes, InputCodes, average_reads
from firmware_protocol.program import Update
from firmware_protocol.pulses import coincidences
from sim_backend.cells import (
    COARSE_BITS,
    GAIN_BITS,
    KEEP_BITS,
    LEVEL_BITS,
    MAX_PULSES,
    NOISE_BITS,
    PULSE_BITS,
    TO_COARSE,
    WIDTH_BITS,
    Cells,
)
from sim_backend.engine import Events, Pulses, Weights
from sim_backend.noise import noise

Integers = NDArray[np.int64]


def _rounded(values: Integers, bits: int) -> Integers:
    """Drop `bits` fraction bits, to nearest."""
    return (values + (1 << bits >> 1)) >> bits


def _wide(values: NDArray[np.integer]) -> Integers:
    return values.astype(np.int64)


def leak(cells: Cells, weights: Weights, ticks: int) -> None:
    """Multiply each weight by its `keep` to the power `ticks`, found by squaring."""
    if not ticks:
        return
    factor, square = np.full(weights.shape, 1 << KEEP_BITS, np.int64), _wide(cells.keep)
    while ticks:
        if ticks & 1:
            factor = _rounded(factor * square, KEEP_BITS)
        square, ticks = _rounded(square * square, KEEP_BITS), ticks >> 1
    weights[...] = _rounded(weights * factor, KEEP_BITS)


def reset(cells: Cells, weights: Weights, key: np.uint32) -> None:
    """Put each cell near its reset level."""
    level = (_wide(cells.reset_level) << TO_COARSE) + cells.reset_noise * noise(key, *weights.shape)
    weights[...] = np.clip(level, _wide(cells.lower) << TO_COARSE, _wide(cells.upper) << TO_COARSE)


def pulse(cells: Cells, weights: Weights, pulses: Pulses, events: Events) -> None:
    """For n coincidences, move a cell by step (n (1 - shrink w / bound) + spread sqrt(n) xi)."""
    rows, columns = pulses.row_trains.shape[1], pulses.column_trains.shape[1]
    used = np.s_[:rows, :columns]
    lower, upper = _wide(cells.lower[used]) << TO_COARSE, _wide(cells.upper[used]) << TO_COARSE
    for k, (key, ticks) in enumerate(zip(events.keys(), events.ticks(), strict=True)):
        leak(cells, weights, ticks)
        w = _wide(weights[used])
        n = _wide(coincidences(pulses.row_trains[k], pulses.column_trains[k]))
        is_down = pulses.row_negative[k, :, None] ^ pulses.column_negative[k]
        step = np.where(is_down, -cells.down_step[used], cells.up_step[used])
        slope = np.where(is_down, -cells.down_slope[used], cells.up_slope[used])
        room = (1 << COARSE_BITS) - ((w >> TO_COARSE) * slope >> COARSE_BITS)
        sigma = _wide((np.sqrt(n.astype(np.float32)) * cells.pulse_noise).astype(np.int32))
        mean = n * room << (PULSE_BITS + NOISE_BITS - COARSE_BITS)
        count = np.minimum(
            _rounded(mean + sigma * noise(key, rows, columns), NOISE_BITS), MAX_PULSES
        )
        weights[used] = np.clip(w + _rounded(count * step, cells.step_shift), lower, upper)


def convert(
    cells: Cells, weights: Weights, x: InputCodes, outputs: int, transposed: bool, events: Events
) -> AdcCodes:
    """Return both conversions (vectors x 2 x outputs) of adc(gain W dac(x) + offset + noise)."""
    gain = (cells.column_gain if transposed else cells.row_gain)[:outputs]
    offset = (cells.column_offset if transposed else cells.row_offset)[:outputs]
    seen = (weights.T if transposed else weights)[:outputs, : x.shape[1]]
    codes = np.empty((len(x), 2, outputs), np.int16)
    for k, (key, ticks) in enumerate(zip(events.keys(), events.ticks(), strict=True)):
        leak(cells, weights, ticks)
        widths = np.maximum((np.abs(_wide(x[k])) << WIDTH_BITS) - cells.width_loss, 0)
        total = _rounded(_wide(seen), TO_COARSE) @ (np.sign(x[k]) * widths)
        level = (total * gain >> GAIN_BITS) + offset + cells.read_noise * noise(key, 2, outputs)
        codes[k] = np.clip(_rounded(level, LEVEL_BITS), -cells.max_adc_code, cells.max_adc_code)
    return codes


class ReferenceEngine:
    """The functions above, as an Engine."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.weights: Weights = np.zeros(cells.upper.shape, np.int32)

    def wait(self) -> None:
        """Return at once: nothing is ever left running."""

    def reset(self, events: Events) -> None:
        """Discharge the cells."""
        reset(self.cells, self.weights, events.keys()[0])

    def update(self, update: Update, events: Events) -> None:
        """Make an update's trains, and apply them."""
        row_trains, column_trains = update.trains()
        pulses = Pulses(row_trains, (update.u < 0) ^ update.invert, column_trains, update.v < 0)
        pulse(self.cells, self.weights, pulses, events)

    def read(self, x: InputCodes, outputs: int, transposed: bool, events: Events) -> AdcCodes:
        """Return the averaged codes (vectors x outputs) of products."""
        codes = convert(self.cells, self.weights, x, outputs, transposed, events)
        return average_reads(codes[:, 0], codes[:, 1])
