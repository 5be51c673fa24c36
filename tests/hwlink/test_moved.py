"""Pickles that hold more than estimators and their results: functions, plans and accumulations."""

import dataclasses
import pickle

import numpy as np
import pytest

import hwlink
from hwlink.crossbar import AccumulationPlan

U, V = np.random.RandomState(0).standard_normal((2, 200, 4))


@pytest.mark.parametrize(
    ("module", "name"), [("api", "sketch"), ("api", "embedding"), ("matrix", "sketching_matrix")]
)
def test_a_function_that_a_release_pickled_loads(module, name):
    saved = f"chwlink.algorithms.sketching.{module}\n{name}\n.".encode()
    assert pickle.loads(saved) is getattr(hwlink, name)


def test_a_plan_follows_its_edition_however_it_was_rebuilt():
    url = "sim://?arrays=[[8,8]]&default_array=0&edition=1"
    with hwlink.connect(url) as chip:
        plan = chip.plan_accumulation(4, 4, distribution="gaussian", drain_every=4)
        expected, programs = chip.accumulate(U, V, plan=plan), chip.ledger.programs
    assert b"hwlink.editions" not in pickle.dumps(plan)
    rebuilt = AccumulationPlan(**dataclasses.asdict(plan))  # as the second release's pickle is
    assert rebuilt == plan
    assert rebuilt.batch_rows(4, 4) == 16 * 4
    with hwlink.connect(url) as chip:
        np.testing.assert_array_equal(chip.accumulate(U, V, plan=rebuilt), expected)
        assert chip.ledger.programs == programs


def test_an_accumulation_that_the_second_release_pickled_keeps_its_audit():
    with hwlink.connect("sim://?arrays=[[8,8]]&default_array=0") as chip:
        found = chip.accumulate(U, V, details=True)
    today = pickle.dumps(found, protocol=0)
    released = today.replace(b"chwlink.checksums\n", b"chwlink.crossbar.checksums\n")
    assert released != today
    assert pickle.loads(released).audit.relative_error() == found.audit.relative_error() > 0
