import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_protocol import SLOT_COUNTS, coincidences, pulse_trains
from firmware_protocol.pulses import CODINGS, Side, code_product_per_coincidence, threefry

UPDATES = 4000
every_coding = pytest.mark.parametrize("coding", CODINGS)
every_length = pytest.mark.parametrize("slots", SLOT_COUNTS)


def trains(codes, side, slots, coding, first=12345):
    return pulse_trains(np.tile(np.array(codes, np.int8), (UPDATES, 1)), side, slots, coding, first)


def slot_bits(words, slots):
    return ((words[..., None] >> np.arange(slots, dtype=np.uint64)) & np.uint64(1)).astype(float)


def test_the_generator_is_threefry():
    # The known answer for threefry2x64-13 that its authors publish with Random123.
    words = threefry(np.zeros(1, np.uint64), np.zeros(1, np.uint64))
    assert [int(w[0]) for w in words] == [0xF167B032C3B480BD, 0xE91F9FEE4B7A6FB5]


def train_by_the_spec(code, side, line, number, slots, coding):
    """docs/protocol.md, in Python's own integers."""
    mask = 2**64 - 1
    words = []
    for pair in range(3):
        x0, x1, key = number, side << 32 | pair << 16 | line, [0, 0, 0x1BD11BDAA9FC1A22]
        for r in range(13):
            turn = [16, 42, 12, 31, 16, 32, 24, 21][r % 8]
            x0 = (x0 + x1) & mask
            x1 = ((x1 << turn | x1 >> 64 - turn) & mask) ^ x0
            if r % 4 == 3:
                s = (r + 1) // 4
                x0, x1 = (x0 + key[s % 3]) & mask, (x1 + key[(s + 1) % 3] + s) & mask
        words += [x0, x1]
    c, bits, train = abs(code), {15: 4, 31: 5, 63: 6}[slots], 0
    if coding == "stochastic":
        for b in range(bits):
            train = train | words[b] if c >> b & 1 else train & words[b]
    else:
        fires = [(t + 1) * c // slots > t * c // slots if side else t < c for t in range(slots)]
        pattern, low = sum(bit << t for t, bit in enumerate(fires)), words[0] & 0xFFFFFFFF
        turn = ((low << bits) - low) >> 32
        train = pattern << turn | pattern >> slots - turn
    return train & 2**slots - 1


@given(
    st.sampled_from(SLOT_COUNTS), st.sampled_from(CODINGS), st.sampled_from(Side),
    st.integers(0, 2**64 - 1), st.data(),
)  # fmt: skip
def test_trains_follow_the_specification(slots, coding, side, first, data):
    codes = data.draw(st.lists(st.integers(-slots, slots), min_size=1, max_size=6))
    made = pulse_trains(np.array([codes, codes], np.int8), side, slots, coding, first)
    assert made.tolist() == [
        [
            train_by_the_spec(c, side, line, (first + k) % 2**64, slots, coding)
            for line, c in enumerate(codes)
        ]
        for k in range(2)
    ]


@every_length
@pytest.mark.parametrize("side", Side)
def test_counted_trains_have_exactly_their_count(slots, side):
    codes = np.arange(-slots, slots + 1)
    assert np.all(np.bitwise_count(trains(codes, side, slots, "counted")) == np.abs(codes))


@every_coding
@every_length
@pytest.mark.parametrize("side", Side)
def test_every_slot_fires_with_the_coded_probability(slots, coding, side):
    codes = np.arange(slots + 1)
    chance = codes / (slots + (coding == "stochastic"))
    rates = slot_bits(trains(codes, side, slots, coding), slots).mean(axis=0)
    sigma = np.sqrt(chance * (1 - chance) / UPDATES)[:, None]
    assert np.all(np.abs(rates - chance[:, None]) <= 5 * sigma)  # five deviations


@every_coding
@every_length
def test_coincidences_are_unbiased(slots, coding):
    codes = np.unique(np.linspace(1, slots, 12).astype(int))
    counts = coincidences(*(trains(codes, side, slots, coding) for side in Side))
    expected = np.outer(codes, codes) / code_product_per_coincidence(slots, coding)
    sigma = counts.std(axis=0) / np.sqrt(UPDATES)
    assert np.all(np.abs(counts.mean(axis=0) - expected) <= 5 * sigma)  # five deviations
    if coding == "counted":
        assert np.all(np.abs(counts - expected) < 1)


@every_coding
@every_length
def test_lines_are_uncorrelated_at_every_shift(slots, coding):
    lines = np.hstack([trains([slots // 3] * 12, side, slots, coding) for side in Side])
    bits = slot_bits(lines, slots)
    bits = (bits - bits.mean()) / bits.std()
    # Shifted copies of one LFSR would show as a correlation of 1 at some lag, or between updates.
    same_update = np.einsum("ka,kbt->abt", bits[:, :, 0], bits) / UPDATES
    next_update = np.einsum("ka,kbt->abt", bits[:-1, :, 0], bits[1:]) / UPDATES
    others = ~np.eye(24, dtype=bool)
    limit = 5.5 / np.sqrt(UPDATES)  # 5.5 deviations, for 70,000 comparisons
    assert np.abs(same_update[others]).max() < limit
    assert np.abs(next_update).max() < limit
    if coding == "stochastic":
        assert np.abs(same_update[~others][:, 1:]).max() < limit
