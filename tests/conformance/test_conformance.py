"""What any device must do. Tolerances are about twice the default profile's errors."""

import numpy as np
import pytest

import hwlink
from hwlink.selftest import run_selftest


def relative_error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.fixture
def chip(crossbar):
    return crossbar.region(min(crossbar.shape[0], 48), min(crossbar.shape[1], 32))


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_the_self_test_passes(crossbar):
    assert run_selftest(crossbar).failures == ()


def test_a_reset_array_reads_zero(chip):
    chip.update(np.full(chip.shape[0], 0.3), np.ones(chip.shape[1]))
    chip.reset()
    assert abs(chip.read_matrix().mean()) < 0.03


@pytest.mark.parametrize("coding", ["counted", "stochastic"])
def test_updates_add_and_both_products_read_them(chip, random, coding):
    u, v = (random.choice([-1.0, 1.0], lines) for lines in chip.shape)
    for read, exact in (
        (lambda: chip.matvec(v), 0.3 * u * len(v)),
        (lambda: chip.rmatvec(u), 0.3 * v * len(u)),
    ):
        with chip.batch():
            chip.reset()
            chip.update(0.1 * u, v, coding=coding)
            chip.update(0.2 * u, v, coding=coding)
            assert relative_error(read(), exact) < 0.2


def test_a_written_matrix_reads_back(chip, random):
    target = random.uniform(-0.5, 0.5, chip.shape)
    chip.write_matrix(target, tolerance=0.03)
    assert relative_error(chip.read_matrix(), target) < 0.25


def test_a_sketch_is_near_the_digital_one(crossbar, random):
    rows = random.normal(size=(256, 12))
    exact = hwlink.sketch(rows, 30, device="digital://")
    assert relative_error(hwlink.sketch(rows, 30, device=crossbar), exact) < 0.3
