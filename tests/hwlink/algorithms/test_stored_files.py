"""Files written by format version 1 must open in every later release. Never regenerate them."""

import shutil
from pathlib import Path

import numpy as np

import hwlink
from hwlink.cli import main

SAMPLES = Path(__file__).with_name("samples")
TIMES = np.arange(2000.0)
ROWS = np.column_stack([TIMES % 7, TIMES % 11, 2 * (TIMES % 7) - TIMES % 11 + 1])


def error(matrix, rows):
    true = hwlink.sketching_matrix(8, len(rows)) @ rows
    return np.linalg.norm(matrix - true) / np.linalg.norm(true)


def test_a_sketch_opens_and_merges_with_a_new_one():
    old = hwlink.Sketch.load(SAMPLES / "sketch-v1.npz")
    assert (old.rows, old.device["chip_id"]) == (200, "capacitor-0") and old.ledger.updates > 0
    merged = old.merge(hwlink.sketch(ROWS[200:400], 8, first_row=200, details=True))
    assert error(old.matrix, ROWS[:200]) < 0.05 and error(merged.matrix, ROWS[:400]) < 0.05


def test_a_checkpoint_resumes(tmp_path):
    checkpoint = shutil.copy(SAMPLES / "checkpoint-v1.npz", tmp_path)
    with hwlink.connect() as chip:
        assert error(hwlink.sketch(ROWS, 8, device=chip, checkpoint=checkpoint), ROWS) < 0.05
        assert chip.ledger.updates < len(ROWS)


def test_models_open_and_predict(tmp_path, capsys):
    fit = hwlink.load_model(SAMPLES / "regression-v1.npz")
    assert np.allclose([*fit.x, fit.intercept], [2, -1, 1]) and fit.settings["refine"]
    assert fit.coefficient_errors is None and repr(fit).startswith("Fit(x=[2, -1], intercept=1")
    assert hwlink.load_model(SAMPLES / "classifier-v1.npz").fit.feature_names == ("a", "b")
    table = tmp_path / "new.csv"
    table.write_text("b,a\n5,6\n5,0\n")
    assert main(["predict", str(SAMPLES / "classifier-v1.npz"), str(table)]) == 0
    assert capsys.readouterr().out == "row,predicted kind\n1,high\n2,low\n"
