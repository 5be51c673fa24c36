import numpy as np
import pytest

import hwlink
from hwlink.checksums import Audit, folded
from sim_backend import Emulator, load_profile

EDITIONS = pytest.mark.parametrize("edition", [1, 2])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


SIZES = np.exp(3 * normal(100, 1, seed=2))
CASES = {
    "unrelated": (normal(300, 30), normal(300, 20, seed=1)),
    "larger than the array": (normal(40, 130), normal(40, 110, seed=1)),
    "a Gram matrix": (normal(300, 20), normal(300, 20)),
    "all positive": (np.abs(normal(300, 9)), 5 + normal(300, 7, seed=1)),
    "heavy tails": (np.exp(2 * normal(300, 9)), normal(300, 7, seed=1) ** 3),
    "rows of unlike sizes": (normal(100, 9) * SIZES, normal(100, 7, seed=1) / SIZES),
    "odd units": (normal(200, 3) * [1e-120, 1, 0], normal(200, 3, seed=1) * [1e150, 1e-9, 0]),
}


@EDITIONS
@pytest.mark.parametrize("case", CASES)
def test_any_two_matrices_are_accumulated(case, edition):
    U, V = CASES[case]
    units = np.outer(*(np.abs(each).max(axis=0) for each in (U, V)))
    units[units == 0] = 1
    found = hwlink.connect(f"sim://?edition={edition}").accumulate(U, V)
    assert error(found / units, U.T @ V / units) < 0.2
    assert error(hwlink.connect("digital://").accumulate(U, V) / units, U.T @ V / units) < 1e-12


def test_accumulate_refuses_unpaired_rows_and_a_dead_array():
    U, V = CASES["unrelated"]
    with pytest.raises(hwlink.InputError, match="pair them up"):
        hwlink.connect("sim://").accumulate(U, V[1:])
    with pytest.raises(hwlink.DeviceError, match="does not follow"):
        hwlink.connect("sim://?stuck_fraction=1").accumulate(U, V)


def test_accumulate_refuses_an_overflow_and_what_is_no_plan():
    U, V = CASES["unrelated"]
    with pytest.raises(hwlink.InputError, match="overflow"):
        hwlink.connect("sim://").accumulate(1e200 * U, 1e200 * V)
    with pytest.raises(hwlink.InputError, match="plan_accumulation"):
        hwlink.connect("sim://").accumulate(U, V, plan=3)


@EDITIONS
def test_a_sum_whose_terms_cancel_warns(edition):
    U, V = 100 + normal(200, 20), normal(200, 10, seed=1)
    V -= V.mean(axis=0)
    chip = hwlink.connect(f"sim://?edition={edition}")
    with pytest.warns(hwlink.HwlinkWarning, match="terms cancel"):
        chip.accumulate(U, V)
    found = chip.accumulate(U, V, details=True)
    assert found.audit.relative_error() == pytest.approx(error(found.matrix, U.T @ V), rel=0.5)
    assert error(chip.accumulate(U - 100, V), U.T @ V) < 0.1  # the remedy


def test_a_sum_that_misses_its_tolerance_warns():
    chip, U, V = hwlink.connect("sim://"), 3 + normal(200, 20), normal(200, 10, seed=1)
    plan = chip.plan_accumulation(20, 10, tolerance=0.1)
    with pytest.warns(hwlink.HwlinkWarning, match="unreliable"):
        chip.accumulate(U, V - V.mean(axis=0), plan=plan)


def test_checksums_see_an_error_that_all_rows_share():
    signs = np.sign(normal(20, 100))
    lengths = [np.sqrt(np.mean(folded(np.ones((100, 1)), 25, each) ** 2)) for each in signs]
    assert min(lengths) > 5 and max(lengths) < 15  # of a column whose length is 10


def test_a_board_with_few_result_codes_takes_fewer_replicas():
    A, url = normal(100, 6), "sim://?result_codes="
    true = hwlink.sketch(A, 20, device="digital://")
    assert error(hwlink.sketch(A, 20, device=f"{url}2048", drain_every=96), true) < 0.2
    with pytest.raises(hwlink.DeviceError, match="edition=1"):
        hwlink.sketch(A, 20, device=f"{url}16")


def test_the_ledger_counts_decoding():
    chip = hwlink.connect("sim://?edition=1")
    hwlink.sketch(normal(2, 100), 100, device=chip)
    assert chip.ledger.host_flops > 2 * 104 * 100 * 100  # 104 probes of 100 x 100 cells


def test_a_gain_error_that_blocks_share_adds_up():
    true = np.array([[1.0], [-1.0], [1.0], [-1.0]])
    audit = sum([Audit.of_checksums(true, 0.8 * true, np.ones(1))] * 25, Audit.empty(1))
    assert audit.relative_error() >= 0.2 * 0.999
    assert audit.column_errors()[0] > 1.3 * audit.scatter[0]


@EDITIONS
def test_a_weak_row_of_cells_is_shared_among_the_sketchs_rows(edition):
    steps = np.ones((16, 8)) / 200
    steps[3] /= 4
    profile = load_profile("ideal").replace(arrays=[[16, 8]], default_array=0)
    emulator = Emulator(profile.replace(maps={"up_step": steps, "down_step": steps}))
    emulator.edition = hwlink.connect(f"digital://?edition={edition}").edition
    rows = normal(1500, 8)
    found = hwlink.sketch(rows, 16, device=emulator, drain_every=30)
    true = hwlink.sketch(rows, 16, device="digital://")
    assert max(map(error, found, true)) < 0.5  # the weak row alone would be off by 0.75


@pytest.mark.parametrize(("edition", "seeds"), [(1, 200), (2, 40)])
def test_a_sketch_of_one_row_is_not_taken_for_a_dead_array(edition, seeds):
    chip, rows = hwlink.connect(f"sim://?edition={edition}"), normal(50, 1)
    found = [hwlink.sketch(rows, 1, device=chip, seed=seed)[0, 0] for seed in range(seeds)]
    true = [hwlink.sketch(rows, 1, device="digital://", seed=seed)[0, 0] for seed in range(seeds)]
    assert error(np.array(found), true) < 0.1


@EDITIONS
@pytest.mark.parametrize("unit", [1e-295, 1e-305, 1e-310])
@pytest.mark.parametrize("url", ["sim://", "digital://"])
def test_vanishingly_small_data_are_taken(url, unit, edition):
    A = normal(300, 3)
    found = hwlink.sketch(A * unit, 20, device=f"{url}?edition={edition}")
    assert error(found / unit, hwlink.sketch(A, 20, device="digital://")) < 0.1
    found = hwlink.pca(A * [5, 1, 1] * unit, 1, device=f"{url}?edition={edition}")
    assert found.components[0, 0] > 0.99


def test_a_merged_sketch_names_every_device():
    rows = normal(200, 3)
    shards = [
        hwlink.sketch(rows, 8, device=f"sim://?seed={n % 2}", first_row=200 * n, details=True)
        for n in range(3)
    ]
    device = shards[0].merge(*shards[1:]).device
    assert device["url"] == "sim://?seed=0 + sim://?seed=1"
    assert device["shards"] == [shards[0].device, shards[1].device]
    assert shards[0].merge(shards[2]).device == shards[0].device
