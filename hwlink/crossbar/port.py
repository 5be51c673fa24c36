"""One array of one board, as the analog routines see it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import AdcCodes
from firmware_protocol.program import Reset
from hwlink.crossbar.model import ArrayModel
from hwlink.crossbar.runner import Runner
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream


@dataclass(frozen=True)
class Port:
    """The way to an array, and what is known of it."""

    runner: Runner
    array: int
    model: ArrayModel

    @property
    def info(self) -> BoardInfo:
        """What the board states."""
        return self.runner.info

    @property
    def output_noise(self) -> float:
        """The standard deviation of one output in weights, its rounding included."""
        return math.hypot(self.model.read_noise, self.info.adc_range / self.info.max_adc_code / 2.5)

    @property
    def output_range(self) -> float:
        """The largest output, in weights, that no usable line clips."""
        measured = self.model.measured
        return measured.output_range if measured else self.info.adc_range

    def input_gain(self, top_code: int) -> float:
        """Return how many times wider the widest input pulse is than that of `top_code`."""
        loss = self.model.measured.pwm_loss_codes if self.model.measured else 0
        return (self.info.max_input_code - loss) / max(top_code - loss, 0.5)

    def clipped(self, codes: AdcCodes, transposed: bool) -> NDArray[np.bool_]:
        """Say which codes (vectors x outputs) are at the ADC's limit, on lines that are alive."""
        clips: NDArray[np.bool_] = np.abs(codes) >= self.info.max_adc_code
        if measured := self.model.measured:
            clips &= (measured.live_columns if transposed else measured.live_rows)[: codes.shape[1]]
        return clips

    def reset(self, stream: Stream) -> Reset:
        """Return a reset after which an emulated array's noise depends on `stream` alone."""
        return Reset(self.array, tag=stream.word() | 1)

    def outputs(self, codes: AdcCodes, transposed: bool) -> Floats:
        """Turn codes (vectors x outputs) into weights times full-scale inputs."""
        model, count = self.model, codes.shape[1]
        offset = model.column_offset_codes if transposed else model.row_offset_codes
        gain = model.column_gain if transposed else model.row_gain
        values: Floats = codes - offset[:count]
        values *= self.info.adc_range / self.info.max_adc_code / gain[:count]
        return values
