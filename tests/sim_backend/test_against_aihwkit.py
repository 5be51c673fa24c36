"""The model agrees with figures kept from aihwkit 1.2.0, within 3% or three standard errors."""

import importlib
import math
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts" / "aihwkit"
RETRY = "read error after a retry"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module("compare_figures")


@pytest.mark.parametrize(
    ("kind", "count", "precision"),
    [
        ("capacitor", 43, 0.01),
        pytest.param("constant-step", 41, 0.01, marks=pytest.mark.long),
        pytest.param("ecram", 41, 0.01, marks=pytest.mark.long),
        pytest.param("reram", 42, 0.1, marks=pytest.mark.long),
        pytest.param("reram-array", 40, 0.02, marks=pytest.mark.long),
    ],
)
def test_every_figure_agrees_or_differs_as_explained(script, kind, count, precision):
    figures = {each.name: each for each in script.compare(kind)}
    assert len(figures) == count
    retry = figures.pop(RETRY)
    assert [each for each in figures.values() if not each.agrees] == []
    # Sampling error must not be what lets a figure pass, except for a mean near zero.
    assert all(
        each.standard_error < max(precision * abs(each.theirs), 0.002) for each in figures.values()
    )
    # Our retry drives 31 of 63 codes, not half, and averaging two conversions rounds twice.
    code = 20 / 255
    rounding = math.sqrt((0.1**2 + code**2 / 6) / (0.1**2 + code**2 / 12))
    # Outputs that do not clip keep their first reading: about 3% of them on `reram-array`.
    kept = math.sqrt(1 - 0.03 * 3 / 4) if kind == "reram-array" else 1
    assert retry.ours / retry.theirs == pytest.approx(63 / 62 * rounding * kept, abs=0.01)


def test_the_comparison_notices_a_wrong_model(script, monkeypatch):
    shipped = script.load_profile
    monkeypatch.setattr(script, "load_profile", lambda kind: shipped(kind).replace(asymmetry=0.055))
    differing = [each.name for each in script.compare("capacitor") if not each.agrees]
    assert "200 pairs up and down: spread" in differing
