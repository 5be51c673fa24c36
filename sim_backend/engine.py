"""What the emulator asks of the code that does its arithmetic."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.program import Update
from firmware_protocol.pulses import Words
from sim_backend.cells import Cells
from sim_backend.noise import Keys

Weights = NDArray[np.int32]


class Pulses(NamedTuple):
    """What the lines carry in a run of updates; each field is updates x lines."""

    row_trains: Words
    row_negative: NDArray[np.bool_]
    column_trains: Words
    column_negative: NDArray[np.bool_]


class Events(NamedTuple):
    """For each update or product of a run: its noise key, and the leak ticks just before it."""

    keys: Keys
    ticks: NDArray[np.int64]


class Engine(Protocol):
    """The model's arithmetic, on weights in place. Every engine gives the reference's bits."""

    def reset(self, cells: Cells, weights: Weights, key: np.uint32) -> None:
        """Discharge the cells."""

    def update(self, cells: Cells, weights: Weights, update: Update, events: Events) -> None:
        """Make an update's trains, and apply them."""

    def read(
        self,
        cells: Cells,
        weights: Weights,
        x: InputCodes,
        outputs: int,
        transposed: bool,
        events: Events,
    ) -> AdcCodes:
        """Return the averaged codes (vectors x outputs) of products."""
