"""One seed gives the same arrays in-process and over every link; another seed gives others."""

from functools import cache

import numpy as np
import pytest

import hwlink
from sim_backend import Emulator


def results(url, seed=0):
    random = np.random.default_rng(1)
    rows = random.normal(size=(200, 12)) * np.geomspace(8, 1, 12)
    with hwlink.connect(url, seed=seed) as whole:
        chip = whole.region(20, 12)
        chip.reset()
        chip.update(random.uniform(-0.3, 0.3, (5, 20)), random.uniform(-0.3, 0.3, (5, 12)))
        found = {"matvec": chip.matvec(rows[0]), "rmatvec": chip.rmatvec(rows[:20])}
        found |= {method: chip.read_matrix(method) for method in ("hadamard", "one-hot", "random")}
        chip.write_matrix(random.uniform(-0.5, 0.5, (20, 12)), tolerance=0.05)
        found["written"] = chip.read_matrix()
        found["sketch"] = hwlink.sketch(rows, 30, device=whole, seed=seed)
        found["lstsq"] = hwlink.lstsq(rows[:, 1:3], rows[:, 0], device=chip, seed=seed).x
        found["pca"] = hwlink.pca(rows[:60], 2, device=chip, seed=seed).components
    return found


in_process = cache(results)


def test_every_link_and_every_connection_gives_the_emulators_arrays(serve_on_link):
    with serve_on_link(Emulator(seed=7)) as url:
        for _ in range(2):
            np.testing.assert_equal(results(url), in_process("sim://?seed=7"))


@pytest.mark.parametrize(("chip_seed", "seed"), [(8, 0), (7, 1)])
def test_another_seed_gives_other_arrays(chip_seed, seed):
    other = results(f"sim://?seed={chip_seed}", seed)
    for name, array in in_process("sim://?seed=7").items():
        assert not np.array_equal(other[name], array), name
