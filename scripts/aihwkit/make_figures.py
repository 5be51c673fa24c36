"""Run the device experiments on aihwkit, and write figures.json beside this file.

    AIHWKIT_PYTHON scripts/aihwkit/make_figures.py [PROFILE ...]

It measures the cells of the named profiles, or of all, and keeps the other figures.
aihwkit seeds its cells but not its pulses or its read noise, so each run differs a little.
"""

import json
import sys
from functools import partial
from pathlib import Path

import aihwkit
import numpy as np
from aihwkit.simulator.configs import ConstantStepDevice
from device_experiments import LINES, SLOTS, STEPS, Floats, measure
from peer_tiles import configuration, tensor, tile_of

LEAK_STEPS = 1000  # aihwkit counts a time constant in mini-batches


class PeerDevice:
    """An aihwkit tile as a Device. Its ConstantStep cell ends at 0.6, so weights are rescaled."""

    def __init__(
        self, kind: str, seed: int, *, burst: int = SLOTS, resets: bool = False, leaks: bool = False
    ) -> None:
        config = configuration(kind, burst)
        cell = config.device
        cell.construction_seed, cell.lifetime = seed, LEAK_STEPS if leaks else 0
        self._burst, self._step = burst, cell.dw_min
        self._scale = cell.w_max if kind == "constant-step" else 1
        self._owner = tile_of(config, np.zeros((LINES, LINES)))
        self._readers = [configuration(kind, burst, retry=retry) for retry in (False, True)]
        for config in self._readers:  # they must hold the weights as given, without write noise
            config.device = ConstantStepDevice(w_max=10, w_min=-10, w_max_dtod=0, w_min_dtod=0)
        self._tile = self._owner.tile

    def weights(self) -> Floats:
        return np.asarray(self._tile.get_weights().numpy() / self._scale, np.float64)

    def pulse(self, updates: int) -> None:
        ones = np.ones((abs(updates), LINES))
        self.update(np.sign(updates) * ones, ones, self._burst)

    def update(self, u: Floats, v: Floats, coincidences: float) -> None:
        self._tile.set_learning_rate(coincidences * self._step)
        self._tile.update(tensor(v), tensor(-u), False)  # it subtracts

    def read(self, x: Floats, transposed: bool, retry: bool) -> Floats:
        owner = tile_of(self._readers[retry], self.weights() * self._scale)
        tile = owner.tile
        outputs = tile.backward(tensor(x)) if transposed else tile.forward(tensor(x))
        return np.asarray(outputs.numpy() / self._scale, np.float64)

    def reset(self) -> None:
        self._tile.reset_columns(0, LINES, 1.0)

    def leak(self) -> None:
        for _ in range(LEAK_STEPS):
            self._tile.decay_weights(1.0)


def main() -> None:
    """Write each figure as its mean and standard error, one to a line."""
    lines = ['  "format_version": 1', f'  "aihwkit": "{aihwkit.__version__}"']
    path, kinds = Path(__file__).with_name("figures.json"), sys.argv[1:] or STEPS
    kept = json.loads(path.read_text())
    for kind in STEPS:
        figures = measure(kind, partial(partial, PeerDevice, kind)) if kind in kinds else kept[kind]
        rows = ",\n".join(f"    {json.dumps(k)}: {json.dumps(v)}" for k, v in figures.items())
        lines.append(f'  "{kind}": {{\n{rows}\n  }}')
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
