import subprocess
import sys
import time

import numpy as np
import pytest

import hwlink
from hwlink.cli import main

A = np.random.default_rng(0).normal(size=(5000, 6))


def failing_after(count):
    yield A[:count]
    raise KeyboardInterrupt


@pytest.fixture
def checkpoint(tmp_path):
    path = tmp_path / "run.ckpt"
    with pytest.raises(KeyboardInterrupt):
        hwlink.sketch(failing_after(2000), 20, checkpoint=path)
    return path


def test_a_resumed_sketch_has_the_bits_and_the_ledger_of_an_unbroken_one(checkpoint):
    whole = hwlink.sketch(A, 20, details=True)
    with hwlink.connect() as chip:
        resumed = hwlink.sketch(
            np.split(A, 50), 20, device=chip, checkpoint=checkpoint, details=True
        )
        assert 0 < chip.ledger.updates < whole.ledger.updates
    assert np.array_equal(resumed.matrix, whole.matrix)
    assert (resumed.ledger, resumed.error_estimate) == (whole.ledger, whole.error_estimate)


def test_a_finished_checkpoint_gives_its_result_without_the_chip(checkpoint):
    first = hwlink.sketch(A, 20, checkpoint=checkpoint)
    with hwlink.connect() as chip:
        assert np.array_equal(hwlink.sketch(A, 20, device=chip, checkpoint=checkpoint), first)
        assert chip.ledger.programs == 0
    with pytest.raises(hwlink.InputError, match="ended after 5000 rows"):
        hwlink.sketch([A, A], 20, checkpoint=checkpoint)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"A": A + np.eye(5000, 6) * 1e-12}, "other data"),
        ({"A": A[:100]}, "other data"),
        ({"A": A[:, :5]}, "6 columns, not 5"),
        ({"size": 21}, "size 20, not 21"),
        ({"seed": 1}, "seed 0, not 1"),
        ({"slots": 31}, "slots 63, not 31"),
        ({"device": "sim://?seed=1"}, "chip_id"),
        ({"device": "sim://?stuck_fraction=0.1"}, "the device sim://, not"),
        ({"drain_every": None}, "no checkpoint"),
    ],
)
def test_other_data_or_settings_are_refused_and_the_file_is_kept(checkpoint, change, cause):
    before = checkpoint.read_bytes()
    with pytest.raises(hwlink.InputError, match=cause):
        hwlink.sketch(**{"A": A, "size": 20, "checkpoint": checkpoint, **change})
    assert checkpoint.read_bytes() == before


def test_the_same_emulated_chip_may_be_named_another_way(checkpoint):
    device = "sim://?profile=capacitor&seed=0&threads=1"
    resumed = hwlink.sketch(A, 20, device=device, checkpoint=checkpoint)
    assert np.array_equal(resumed, hwlink.sketch(A, 20))


def test_a_file_that_is_no_checkpoint_is_not_overwritten(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("a day's notes")
    with pytest.raises(hwlink.FileError, match="not a hwlink sketch checkpoint"):
        hwlink.sketch(A, 20, checkpoint=path)
    assert path.read_text() == "a day's notes"


@pytest.mark.long
def test_the_command_resumes_after_a_kill(tmp_path, capsys):
    rows = np.random.default_rng(1).normal(size=(60_000, 6))
    data, checkpoint, out = (tmp_path / name for name in ("a.npy", "run.ckpt", "z.npz"))
    np.save(data, rows)
    arguments = [
        "sketch",
        str(data),
        "--size",
        "100",
        "--checkpoint",
        str(checkpoint),
        "--out",
        str(out),
    ]
    with subprocess.Popen([sys.executable, "-m", "hwlink", *arguments]) as process:
        while not checkpoint.exists():
            assert process.poll() is None
            time.sleep(0.002)
        process.kill()
    assert not out.exists()

    # A change beyond the rows already sketched is other data too.
    np.save(data, np.vstack([rows[:-1], rows[:1]]))
    assert main(arguments) == 1 and "other data" in capsys.readouterr().err
    np.save(data, rows)
    assert main(arguments) == 0
    assert np.array_equal(np.load(out)["sketch"], hwlink.sketch(rows, 100))
