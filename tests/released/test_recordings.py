"""What a release recorded must replay, and give that release's results."""

import json
import zlib
from base64 import b64decode

import numpy as np
import pytest

import hwlink
from tests.released import scenarios
from tests.released.scenarios import CASES, STORED


def assert_released_results(case, results, folder=STORED):
    with np.load(folder / f"{case}.npz") as released:
        for name, expected in released.items():
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            np.testing.assert_allclose(results[name], expected, 1e-7, 1e-9 * size, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_a_released_recording_replays_to_the_released_results(case):
    assert_released_results(case, scenarios.run(case, f"replay://{STORED / case}.jsonl"))


@pytest.mark.parametrize("case", scenarios.LATER_CASES)
def test_a_recording_of_edition_2_replays_to_its_results(case):
    folder = STORED / "edition-2"
    assert_released_results(case, scenarios.run(case, f"replay://{folder / case}.jsonl"), folder)


@pytest.mark.parametrize("case", [case for case in CASES if not case.startswith("resume")])
def test_edition_1_sends_the_released_programs_to_the_emulator(case, tmp_path):
    results = scenarios.run(case, f"{scenarios.url_of(case)}&edition=1", tmp_path / "now.jsonl")
    assert_released_results(case, results)
    assert runs_of(tmp_path / "now.jsonl") == runs_of(STORED / f"{case}.jsonl")


@pytest.mark.parametrize("case", [case for case in CASES if case.startswith("resume")])
@pytest.mark.parametrize("option", ["", "&edition=1"])
def test_a_half_finished_checkpoint_resumes_to_the_released_result(case, option):
    assert_released_results(case, scenarios.run(case, scenarios.url_of(case) + option))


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


def runs_of(path):
    """Return each run's count of instructions, and the bytes of its program and of its codes."""
    lines = (json.loads(line) for line in path.read_text().splitlines())
    return [
        (run["instructions"], *(zlib.decompress(b64decode(run[k])) for k in ("memory", "codes")))
        for run in lines
        if "run" in run
    ]
