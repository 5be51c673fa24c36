"""What the first release recorded must replay, and give that release's results."""

import numpy as np
import pytest

from tests.released import scenarios
from tests.released.scenarios import CASES, STORED


def assert_released_results(case, results):
    with np.load(STORED / f"{case}.npz") as released:
        for name, expected in released.items():
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            np.testing.assert_allclose(results[name], expected, 1e-7, 1e-9 * size, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_a_released_recording_replays_to_the_released_results(case):
    assert_released_results(case, scenarios.run(case, f"replay://{STORED / case}.jsonl"))
