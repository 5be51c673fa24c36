"""The imperfect cable: faults, baud rate and latency."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwlink_base.errors import InputError
from sim_backend.board import Faults
from sim_backend.board.faults import Damage
from sim_backend.board.line import Line

DATA = bytes(range(250)) * 400


def test_parsing():
    assert Faults.parse("") == Faults()
    assert Faults.parse(" flip = 1e-4, stall_s=2,seed=3") == Faults(flip=1e-4, stall_s=2, seed=3)
    every = Faults.parse("drop=0,all")
    assert every.drop == 0 and all([every.flip, every.repeat, every.stray, every.late, every.stall])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("flop=0.1", "did you mean 'flip'"),
        ("flip", "needs a number"),
        ("flip=2", "from 0 to 1"),
        ("drop=nan", "from 0 to 1"),
        ("seed=-1", "seed"),
        ("late_s=-1", "late_s"),
    ],
)
def test_bad_faults(text, cause):
    with pytest.raises(InputError, match=cause):
        Faults.parse(text)


@pytest.mark.parametrize("kind", ["flip", "drop", "repeat", "stray"])
def test_each_fault_does_what_it_says_as_often_as_asked(kind):
    counts = Counter()
    damage = Damage(Faults(**{kind: 0.01}), 0, counts)
    sent = [DATA[start : start + 10] for start in range(0, len(DATA), 10)]
    received = [damage.apply(each) for each in sent]
    whole = b"".join(received)
    assert counts.keys() == {kind} and abs(counts[kind] - 1000) < 130  # four sigma
    if kind == "flip":
        assert sum(a != b for a, b in zip(DATA, whole, strict=True)) == counts[kind]
    elif kind == "drop":
        assert len(whole) == len(DATA) - counts[kind]
    elif kind == "stray":
        assert counts[kind] < len(whole) - len(DATA) < 8 * counts[kind]
    else:
        assert {10, 11, 20} <= set(map(len, received))
        assert all(set(a) == set(b) for a, b in zip(sent, received, strict=True))


@given(st.integers(1, 3000), st.integers(0, 9))
def test_damage_depends_on_the_seed_and_not_on_the_transfers(step, seed):
    def received(step, seed, direction=0):
        damage = Damage(Faults(flip=0.01, drop=0.01, stray=0.01, seed=seed), direction, Counter())
        return b"".join(damage.apply(DATA[:3000][at : at + step]) for at in range(0, 3000, step))

    assert received(step, seed) == received(3000, seed)
    assert received(step, seed) not in (received(step, seed + 1), received(step, seed, 1))


def test_a_line_takes_ten_bits_a_byte_and_its_latency():
    line = Line(baud=10_000, latency_s=0.016)
    line.put(DATA[:50], now=0)
    line.put(DATA[50:100], now=0.01)
    assert line.take(0.016, 999) == b""
    assert line.take(0.0665, 999) == DATA[:50]
    line.stall(until=1)
    assert line.take(0.9, 999) == b""
    assert line.take(1, 999) == DATA[50:100]
