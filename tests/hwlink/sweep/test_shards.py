from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hwlink
from calibration import calibrate
from hwlink.sweep import sketch_in_shards

A = np.random.default_rng(2).normal(5, 2, size=(500, 6))
SMALL = {"device": "sim://?arrays=[[16,16]]", "shard_rows": 96, "seed": 3}


def test_shards_add_up_to_the_sketch_of_the_whole():
    exact = hwlink.sketching_matrix(12, 500, seed=3, first_row=7) @ A
    digital = sketch_in_shards(A, 12, **SMALL | {"device": "digital://"}, first_row=7, workers=1)
    np.testing.assert_allclose(digital.matrix, exact, atol=1e-9)
    analog = sketch_in_shards(A, 12, **SMALL, first_row=7, workers=1)
    assert 0 < np.linalg.norm(analog.matrix - exact) / np.linalg.norm(exact) < 0.1
    assert analog.row_spans == ((7, 507),) and analog.ledger.digital_cells == 12 * A.size
    assert analog.ledger.updates > 2 * 500  # both polarities of each row, and each shard's trial
    assert analog.device["url"] == SMALL["device"]


def test_neither_the_source_nor_the_executor_changes_a_bit(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(A))
    serial = sketch_in_shards(A, 12, **SMALL, workers=1)
    with ThreadPoolExecutor(3) as executor:
        for source in (A, tmp_path / "a.npy", iter(np.array_split(A, 7))):
            found = sketch_in_shards(source, 12, **SMALL, executor=executor)
            assert found.matrix.tobytes() == serial.matrix.tobytes()
            assert found.ledger == serial.ledger


def test_only_a_few_shards_are_drawn_ahead(midway):
    drawn, seen = [], []
    blocks = (drawn.append(n) or A[:96] for n in range(20))
    with ThreadPoolExecutor(2) as executor, midway(lambda: seen.append(len(drawn))):
        sketch_in_shards(blocks, 12, **SMALL, executor=executor, workers=2)
    assert seen == [2 + 4]  # two merged, and room for four


def test_default_bounds_follow_the_width_alone():
    for columns, rows in ((6, 12288), (1000, 2016), (50_000, 96)):
        found = sketch_in_shards(np.eye(2, columns), 2, device="digital://")
        assert found.settings["shard_rows"] == rows


def test_a_profile_file_is_found(tmp_path, monkeypatch):
    (tmp_path / "a&b").mkdir()
    monkeypatch.chdir(tmp_path / "a&b")
    (tmp_path / "a&b" / "mine.toml").write_text("arrays = [[16, 16]]")
    mine = sketch_in_shards(A, 12, **SMALL | {"device": "sim://?profile=mine.toml"}, workers=1)
    assert np.array_equal(mine.matrix, sketch_in_shards(A, 12, **SMALL, workers=1).matrix)


def test_a_calibration_reaches_the_shards(tmp_path):
    url = "sim://?arrays=[[16,16]]&dead_rows=[0]"
    with hwlink.connect(url) as chip:
        calibrate(chip.backend).save(tmp_path / "chip.npz")
    plain, calibrated = (
        sketch_in_shards(A, 12, device=url, calibration=each, shard_rows=96, workers=1)
        for each in (None, tmp_path / "chip.npz")
    )
    assert calibrated.error_estimate < plain.error_estimate / 2


def test_a_shards_error_and_warnings_reach_the_caller():
    with pytest.raises(hwlink.DeviceError, match="shard from row 0"):
        sketch_in_shards(A, 12, device="sim://?stuck_fraction=1", shard_rows=96, workers=1)
    with pytest.warns(hwlink.HwlinkWarning, match="unreliable") as caught:
        sketch_in_shards(A, 50, device="sim://?stuck_fraction=0.85", shard_rows=96, workers=1)
    assert len(caught) == 1


@pytest.mark.parametrize("url", ["COM7", "socket://127.0.0.1:1", "replay://run"])
def test_a_board_is_refused_unopened(url, mocker, monkeypatch):
    connect = mocker.patch("hwlink.sweep.shards.connect")
    monkeypatch.setenv("HWLINK_DEVICE", url)
    for device in (url, None):
        with pytest.raises(hwlink.InputError, match="cannot share"):
            sketch_in_shards(A, 12, device=device)
    connect.assert_not_called()


@pytest.mark.parametrize(
    ("rows", "arguments", "cause"),
    [
        (np.vstack([A, np.full(6, np.nan)]), {}, r"NaN at index \[500, 0\]"),
        ("absent.npy", {}, "no file"),
        (__file__, {}, "not a whole .npy"),
        (A, {"shard_rows": 0}, "shard_rows"),
        (A, {"slot": 15}, "did you mean"),
        (A, {"workers": 0}, "workers"),
        (A, {"executor": 2}, "get_executor"),
        (A, {"workers": 2, "scheduler": "unused"}, "one or the other"),
    ],
)
def test_bad_input_starts_no_worker(rows, arguments, cause, mocker):
    pool = mocker.patch("hwlink.sweep.shards.open_pool")
    with pytest.raises(hwlink.InputError, match=cause):
        sketch_in_shards(rows, 12, **arguments)
    pool.assert_not_called()
