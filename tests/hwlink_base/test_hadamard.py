import numpy as np
import pytest

from hwlink_base import hadamard
from hwlink_base.hadamard import hadamard_decoded, hadamard_order, hadamard_signs


def decodes_fast(readings, lines, used):
    """Assert the dense product's bits, and say whether other flops than its were spent."""
    found, flops = hadamard_decoded(readings, lines, used)
    assert found.tobytes() == (hadamard_signs(lines)[:, :used].T @ readings).tobytes()
    return flops != 2 * used * readings.size


def test_the_transform_gives_the_bits_of_the_dense_product(monkeypatch):
    monkeypatch.setattr(hadamard, "MIN_FAST_LINES", 1)
    random = np.random.default_rng(0)
    for lines in [1, 2, 3, 4, *random.integers(5, 300, 100).tolist()]:
        used, outputs = int(random.integers(1, lines + 1)), random.integers(1, 40)
        most = 1 << random.integers(0, 26)
        readings = random.integers(-most, most + 1, (hadamard_order(lines), outputs)).astype(float)
        readings[:, 1::5] = 0  # their results must not be -0
        assert decodes_fast(readings, lines, used)


def test_the_largest_readings_that_a_full_tile_transforms_are_exact():
    signs = hadamard_signs(2048)
    most = hadamard.MAX_EXACT // 4320**1.5
    wave = np.sign(np.cos(np.arange(len(signs))))
    readings = most * np.column_stack([signs[:, :3], np.ones(len(signs)), wave])
    assert decodes_fast(readings, 2048, 2048)
    assert hadamard_decoded(readings, 2048, 2048)[1] < 2 * signs.size * 5 / 25


@pytest.mark.parametrize(("lines", "odd_one"), [(100, 1), (1024, 0.5), (1024, 2.0**50)])
def test_few_lines_fractions_and_huge_readings_take_the_dense_product(lines, odd_one):
    readings = np.random.default_rng(0).integers(-9, 9, (hadamard_order(lines), 3)).astype(float)
    readings[5, 1] = odd_one
    assert not decodes_fast(readings, lines, lines)
