"""The CSV writer."""

import csv

import numpy as np
import pytest

from hwlink.tables import read_table, write_csv


def test_text_stays_text(tmp_path):
    formulas = ["=1+1", "+A1", "-1+2", "@SUM(A1)", "\t=1", "\r=1", " =1"]
    harmless = ["-1", "a=b", 'say "x", é', "a\r=b"]
    write_csv(tmp_path / "out.csv", ["=name"], [[text] for text in formulas + harmless])
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        cells = [cell for (cell,) in csv.reader(file)]
    assert cells == ["'=name", *("'" + text for text in formulas), *harmless]


def test_numbers_read_back_exactly(tmp_path):
    values = np.random.default_rng(0).normal(size=(20, 2)) * [1e-300, 1e300]
    write_csv(tmp_path / "out.csv", ["a", "b"], values)
    assert np.array_equal(read_table(tmp_path / "out.csv").values, values)


def test_standard_output(capsys):
    write_csv(None, ["a", "b", "c"], [[np.int64(-3), None, np.float32(0.5)]])
    assert capsys.readouterr().out == "a,b,c\n-3,,0.5\n"


def test_a_failure_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_csv(path, ["a"], ([1 / n] for n in (1, 0)))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
