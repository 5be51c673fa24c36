"""The CSV writer."""

import csv
import io
import sys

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


@pytest.mark.parametrize(
    ("is_terminal", "expected"), [(False, "é\x1b[2J\n".encode()), (True, b"\\xe9\\x1b[2J\n")]
)
def test_standard_output_in_a_narrow_locale(monkeypatch, is_terminal, expected):
    stdout = io.TextIOWrapper(io.BytesIO(), encoding="ascii", newline="")
    stdout.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stdout", stdout)
    write_csv(None, ["é\x1b[2J"], [])
    assert stdout.buffer.getvalue() == expected


def test_a_failure_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_csv(path, ["a"], ([1 / n] for n in (1, 0)))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
