"""The kernels spread and sum as firmware_protocol defines it."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_protocol import operands, sums
from firmware_protocol.operands import LineMap, OneHot, Packed
from firmware_protocol.operations import SumProduct
from sim_backend.kernels import mapping

SEEDS = st.integers(0, 2**32)
ENTRIES = st.sampled_from([1, 5, 24, 25, 126, 127, 128, 129, 300])


def random_map(random, entries):
    lines = random.integers(1, 40)
    entry = random.choice([-1, 0, entries - 1, *random.integers(0, entries, 4)], lines)
    return LineMap(entry, entries, random.random(lines) < 0.5)


@settings(max_examples=60)
@given(SEEDS, ENTRIES, st.booleans())
def test_spreading(seed, entries, negate):
    random = np.random.default_rng(seed)
    values, lines = random.integers(-8, 8, (entries, 3)).T, random_map(random, entries)
    for operand in (
        (7 * values).astype(np.int8),  # not contiguous
        Packed.signs(63, values < 0),
        Packed.nibbles([1, 7, 0], values),
        OneHot(entries, -63),
    ):
        for chosen in (lines, None):
            expected = operands.spread(operand, chosen, negate)
            np.testing.assert_array_equal(mapping.spread(operand, chosen, negate), expected)


@settings(max_examples=100)
@given(SEEDS, ENTRIES, st.booleans(), st.booleans())
def test_summing_up_to_and_past_the_limits(seed, entries, is_mapped, subtract):
    random = np.random.default_rng(seed)
    outputs = random_map(random, entries) if is_mapped else entries
    operation = SumProduct(0, np.ones((3, 1), np.int8), outputs, 2, subtract=subtract)
    padded = random.choice([-255, -254, -1, 0, 7, 254, 255], (3, 320)).astype(np.int16)
    codes = padded[:, : operation.output_lines]
    starts = [0, 1000, sums.MAX_SUM, sums.MAX_SUM - 255, 254 - sums.MAX_SUM, sums.OVERFLOWED]
    ours = random.choice(starts[: random.choice([2, 6])], operation.count + 4).astype(np.int32)
    expected = ours.copy()
    mapping.add_codes(ours, operation, codes, 255)
    sums.add_codes(expected, operation, codes, 255)
    np.testing.assert_array_equal(ours, expected)
