"""What a release recorded must replay, and its edition must still send the same programs."""

import zlib

import numpy as np
import pytest

import hwlink
from tests.released import later_scenarios, pins, scenarios
from tests.released.scenarios import STORED

PINS = pins.stored_pins()
RESUMED = [pin for pin in PINS if pin.case.startswith("resume-")]
# A rig lies below the recording, so no edition promises how it is driven.
ON_RIGS = [pin for pin in PINS if pin.chip.endswith("-rig")]
ON_EMULATOR = [pin for pin in PINS if pin not in RESUMED + ON_RIGS]


def with_marks(pin):
    # Every recording replays in the short run, which runs only the plain chips anew.
    is_plain = pin.folder == STORED or pin.chip in ("healthy", "tall")
    return pytest.param(pin, marks=[] if is_plain else [pytest.mark.long])


@pytest.mark.parametrize("pin", [p for p in PINS if p.case not in pins.DIGEST_ONLY], ids=str)
def test_a_released_recording_replays_to_the_released_results(pin):
    pin.assert_results(pin.replayed())


@pytest.mark.parametrize("pin", [with_marks(pin) for pin in ON_EMULATOR], ids=str)
def test_an_edition_sends_the_released_programs_to_the_emulator(pin, tmp_path):
    pin.assert_sent_again(tmp_path / "now.jsonl")


@pytest.mark.parametrize("pin", RESUMED, ids=str)
@pytest.mark.parametrize("option", ["", "&edition=1"])
def test_a_half_finished_checkpoint_resumes_to_the_released_result(pin, option):
    pin.assert_results(scenarios.run(pin.case, scenarios.url_of(pin.case) + option))


def test_a_later_checkpoint_resumes_in_its_edition_without_being_told(tmp_path):
    for pin in (pin for pin in PINS if pin.case == "resumed-healthy"):
        copy = tmp_path / f"{pin.edition}.ckpt"
        copy.write_bytes((pin.folder / "half-done.ckpt").read_bytes())
        found = later_scenarios.half_done_sketch(scenarios.CHIPS["healthy"], copy)
        assert found.resumed_rows > 0
        with np.load(pin.results) as released:
            np.testing.assert_allclose(found.matrix, released["sketch"], 1e-7)


def test_every_case_is_pinned():
    assert {pin.case for pin in PINS} == set(pins.CASES)
    assert {path.with_suffix(".npz") for path in STORED.rglob("*.jsonl")} <= {
        pin.results for pin in PINS
    }


def test_tiled_products_keep_their_last_bits():
    # PCA of too low a rank turns them into its next vectors, so its recordings depend on them.
    half = np.rint(100 * scenarios.numbers(1, 20, 3))  # no BLAS rounds these means of 0
    url = "sim://?arrays=[[40,9]]&default_array=0&edition=1"
    with hwlink.TiledMatrix(np.vstack([half, -half]), device=url) as matrix:
        products = matrix.T @ scenarios.numbers(2, 40, 4)
    assert zlib.crc32(products.tobytes()) == 4131660199  # as the first release gives them


def test_parts_with_unequal_replicas_keep_their_released_scale():
    url = "sim://?profile=ideal&arrays=[[8,6]]&default_array=0&read_noise=0.3&edition=1"
    found = hwlink.sketch(scenarios.numbers(1, 30, 7), 8, device=url)
    assert np.linalg.norm(found[:, -1]) == pytest.approx(10.9958102445, rel=1e-9)
