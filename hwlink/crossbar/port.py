"""One array of one board, as the analog routines see it."""

import math
from dataclasses import dataclass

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
