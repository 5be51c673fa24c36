"""Batches, raw programs, threads and editions: what shares one connection."""

import copy
import threading
from contextlib import suppress
from unittest import mock

import numpy as np
import pytest

import hwlink
from firmware_protocol import Product, Program
from hwlink.link import Replay
from sim_backend import Emulator

SMALL = "sim://?profile=ideal&arrays=[[8,8]]&default_array=0"
ONES = np.ones(8)
READ = Program([Product(0, np.full((1, 8), 63, np.int8), 8)])


def test_a_raw_program_follows_the_updates_that_a_batch_holds():
    with hwlink.connect(SMALL) as chip, chip.batch():
        chip.update(ONES, 0.5 * ONES)
        assert np.allclose(chip.backend.run(READ), 4 * 255 / 20, atol=2)
        assert chip.ledger.programs == 1


def test_the_first_edition_keeps_its_order_and_says_so():
    with hwlink.connect(f"{SMALL}&edition=1") as chip, chip.batch():
        chip.update(ONES, 0.5 * ONES)
        with pytest.warns(hwlink.HwlinkWarning, match="runs before the updates"):
            assert not chip.backend.run(READ).any()


def test_raw_programs_count_and_the_backend_is_still_itself():
    emulator = Emulator("ideal")
    chip = hwlink.connect(emulator)
    chip.backend.run(READ)
    assert (chip.ledger.products, chip.ledger.programs) == (1, 1)
    assert isinstance(chip.backend, Emulator) and chip.backend == emulator


@pytest.mark.parametrize("url", [SMALL, "digital://?rows=8&columns=8"])
def test_a_batch_that_raises_keeps_only_what_was_read(url):
    chip = hwlink.connect(url)
    with suppress(KeyError), chip.batch():
        chip.update(ONES, 0.25 * ONES)
        chip.matvec(ONES)
        chip.update(ONES, 0.5 * ONES)
        raise KeyError
    assert np.allclose(chip.read_matrix(), 0.25, atol=0.02)


@pytest.mark.parametrize("url", [SMALL, "digital://?rows=8&columns=8"])
@pytest.mark.parametrize(
    "use",
    [
        lambda chip: chip.reset(),
        lambda chip: chip.wait(0),
        lambda chip: chip.update(ONES, ONES / 9),
        lambda chip: chip.region(2, 2).matvec([1, 1]),
        lambda chip: chip.read_matrix(),
        lambda chip: chip.write_matrix(np.eye(8) / 2),
        lambda chip: hwlink.sketch(np.eye(8), 4, device=chip),
        lambda chip: hwlink.pca(np.eye(8), 1, device=chip),
    ],
)
def test_a_closed_connection_says_so(url, use):
    chip = hwlink.connect(url)
    chip.close()
    with pytest.raises(hwlink.InputError, match="closed"):
        use(chip)


def interrupted(chip, during):
    """Give another thread time to reset `chip` in the middle of `during`."""
    other = threading.Thread(target=chip.reset)

    def interrupt():
        other.start()
        other.join(0.1)

    try:
        return during(interrupt)
    finally:
        other.join()


def test_another_thread_waits_for_a_batch():
    chip = hwlink.connect(SMALL)

    def write_and_read(interrupt):
        with chip.batch():
            chip.update(ONES, 0.5 * ONES)
            interrupt()
            return chip.read_matrix()

    assert np.allclose(interrupted(chip, write_and_read), 0.5, atol=0.02)


@pytest.mark.filterwarnings("ignore:this sketch is unreliable")
@pytest.mark.parametrize("url", [SMALL, "digital://"])
def test_another_thread_waits_for_an_undrained_sketch(url):
    chip, rows = hwlink.connect(url), np.random.default_rng(0).normal(size=(8300, 2))

    def sketched(interrupt):
        def blocks():
            yield rows[:8200]
            interrupt()
            yield rows[8200:]

        return hwlink.sketch(blocks(), 8, device=chip, drain_every=None)

    assert np.array_equal(interrupted(chip, sketched), sketched(lambda: None))


def test_a_recording_replays_in_its_own_edition(tmp_path):
    path = tmp_path / "run.jsonl"
    with hwlink.connect(f"{SMALL}&edition=1", record=path) as chip:
        first = hwlink.sketch(np.eye(8), 4, device=chip)
    with hwlink.connect(f"replay://{path}") as chip:
        assert chip.edition.number == 1
        assert np.array_equal(hwlink.sketch(np.eye(8), 4, device=chip), first)
    with pytest.raises(hwlink.InputError, match="recorded in edition 1"):
        hwlink.connect(f"replay://{path}?edition=2")


@pytest.mark.parametrize("text", ["0", "4", "one", "1&edition=1"])
def test_an_unknown_edition_is_refused(text):
    with pytest.raises(hwlink.InputError, match="edition"):
        hwlink.connect(f"digital://?edition={text}")


ROWS = np.random.default_rng(0).normal(size=(50, 3))


class Wrapper:
    """A user's Backend, which knows nothing of editions or of protocol 2."""

    def __init__(self, inner, dtype=np.int16):
        self.inner, self.info, self.dtype = inner, inner.info, dtype

    def run(self, program):
        return self.inner.run(program).astype(self.dtype)


def test_a_replaced_run_sees_every_program_once():
    chip, plain = hwlink.connect("sim://"), hwlink.sketch(ROWS, 5)
    with mock.patch.object(chip.backend, "run", side_effect=chip.backend.run) as run:
        np.testing.assert_array_equal(hwlink.sketch(ROWS, 5, device=chip), plain)
        chip.backend.run(Program([]))
    chip.reset()
    assert run.call_count == chip.ledger.programs - 1
    assert {call.args[0].protocol for call in run.call_args_list} == {1}
    assert type(copy.copy(chip.backend)) is Emulator


@pytest.mark.parametrize("dtype", [np.int64, np.float64])
def test_a_users_backend_may_give_any_type_of_code(dtype):
    chip = hwlink.connect(Wrapper(hwlink.connect("sim://").backend, dtype))
    np.testing.assert_array_equal(hwlink.sketch(ROWS, 5, device=chip), hwlink.sketch(ROWS, 5))
    with chip.batch():
        assert chip.backend.run(Program([Product(1, np.ones((1, 4), np.int8), 3)])).shape == (3,)


def test_a_wrapper_keeps_the_edition_of_what_it_holds(tmp_path):
    with hwlink.connect("sim://?edition=1", record=tmp_path / "run.jsonl") as chip:
        recorded = hwlink.sketch(ROWS, 5, device=chip)
    with Replay(tmp_path / "run.jsonl") as replay:
        replayed = hwlink.sketch(ROWS, 5, device=Wrapper(Wrapper(replay)))
    np.testing.assert_array_equal(replayed, recorded)
