"""aihwkit's tiles, set up to do the emulator's work. This needs aihwkit's own interpreter."""

from typing import Any

import numpy as np
import torch
from aihwkit.simulator import presets
from aihwkit.simulator.configs import ConstantStepDevice, SingleRPUConfig
from aihwkit.simulator.parameters.enums import BoundManagementType
from aihwkit.simulator.tiles import AnalogTile
from numpy.typing import NDArray

CONFIGURATIONS = {
    "capacitor": presets.CapacitorPreset,
    "constant-step": lambda: SingleRPUConfig(ConstantStepDevice()),
    "ecram": presets.EcRamPreset,
    "reram": presets.ReRamSBPreset,
    "reram-array": lambda: presets.ReRamSBPreset(device=presets.ReRamArrayOMPresetDevice()),
}


def configuration(kind: str, slots: int, *, retry: bool = True) -> Any:
    """Return aihwkit's defaults for a cell, with trains of a fixed length.

    With both update managements off, a learning rate of `g * dw_min` gives `g` coincidences for a
    product of 1. `retry` is its bound management, which reads again where the ADC clips.
    """
    config = CONFIGURATIONS[kind]()
    config.update.desired_bl = slots
    config.update.update_management = config.update.update_bl_management = False
    for way in (config.forward, config.backward):
        way.bound_management = BoundManagementType.ITERATIVE if retry else BoundManagementType.NONE
    return config


def tile_of(config: Any, weights: NDArray[np.float64]) -> Any:
    """Return an AnalogTile that holds `weights`. Keep it for as long as its `.tile` is used."""
    tile = AnalogTile(*weights.shape, config)
    tile.tile.set_weights(tensor(weights))
    return tile


def tensor(values: NDArray[np.float64]) -> Any:
    """Return `values` in aihwkit's number format."""
    return torch.from_numpy(np.ascontiguousarray(values, np.float32))
