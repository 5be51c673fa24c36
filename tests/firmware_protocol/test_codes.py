from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_protocol import average_reads, pwm_codes
from hwlink_base.errors import InputError


def test_nearest_rounding():
    assert pwm_codes([-1, -0.5, 0, 0.007, 0.008, 1]).tolist() == [-63, -32, 0, 0, 1, 63]


@given(st.floats(-1, 1))
def test_stochastic_rounding_is_unbiased_and_stays_between_the_neighbours(value):
    codes = pwm_codes(np.full(65536, value), dither=np.arange(65536, dtype=np.uint16))
    assert abs(codes.mean() - 63 * value) <= 2**-16
    assert np.floor(63 * value) <= codes.min() <= codes.max() <= np.ceil(63 * value)


@pytest.mark.parametrize("value", [1.001, -2, np.nan, np.inf])
def test_values_out_of_range_are_refused(value):
    with pytest.raises(InputError, match="from -1 to 1"):
        pwm_codes([0, value])


@given(st.integers(-32767, 32767), st.integers(-32767, 32767))
def test_two_reads_average_with_ties_to_even(first, second):
    assert average_reads(first, second) == round(Fraction(first + second, 2))
