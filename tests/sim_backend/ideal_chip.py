"""An ideal chip with one effect switched on, and the simplest things to do with it."""

import numpy as np
import pytest

from firmware_protocol.program import Product, Update
from sim_backend import Emulator, load_profile


def close_to(value, rel=0.03):
    return pytest.approx(value, rel=rel)


def chip(shape=(100, 100), **keys):
    plain = {"arrays": [shape], "steps_to_full_scale": 200, "program_gap_s": 0}
    return Emulator(load_profile("ideal").replace(**{**plain, **keys}), seed=1)


def pulse(emulator, pulses, times=1):
    """Give every cell `pulses` coincidences, `times` over, and return how far each moved."""
    rows, columns = emulator.info.arrays[0]
    before = emulator.true_weights()
    u, v = np.full((times, rows), 63, np.int8), np.full((times, columns), pulses, np.int8)
    emulator.execute([Update(0, u, v)])
    return emulator.true_weights() - before


def read(emulator, code=63, count=100, transposed=False):
    inputs, outputs = emulator.info.arrays[0][:: 1 if transposed else -1]
    product = Product(0, np.full((count, inputs), code, np.int8), outputs, transposed=transposed)
    return emulator.execute([product]).reshape(count, outputs)
