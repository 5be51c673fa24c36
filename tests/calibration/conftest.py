import numpy as np
import pytest

from sim_backend import Emulator, load_profile


class BackendOnly:
    """What a real board offers, and no more: the routines cannot reach the emulator's truth."""

    def __init__(self, emulator):
        self.info, self.close, self.programs = emulator.info, emulator.close, []
        self._run = emulator.run

    def run(self, program):
        self.programs.append(program)
        return self._run(program)


@pytest.fixture(scope="session")
def emulate():
    """Make a chip whose cells are empty by the time that the next program starts."""

    def make(name="worn", seed=0, shape=(20, 24), **changes):
        changes |= {"arrays": [shape]} if shape else {}
        return Emulator(load_profile(name).replace(program_gap_s=10, **changes), seed, threads=1)

    return make


@pytest.fixture(scope="session")
def backend_only():
    return BackendOnly


@pytest.fixture(scope="session")
def step_error():
    """Return the rms relative error of a calibration's steps."""

    def error(found, chip):
        ratios = [
            getattr(found, key).values[found.usable] / chip.true_map(key, found.array)[found.usable]
            for key in ("up_step", "down_step")
        ]
        return np.sqrt(np.mean((np.array(ratios) - 1) ** 2))

    return error
