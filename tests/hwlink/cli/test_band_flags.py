"""--band and --no-decorrelate, and the S of the commands' digital baselines."""

import numpy as np
import pandas as pd
import pytest

import hwlink
from hwlink.algorithms.regression.comparison import FitComparison
from hwlink.sweep import run_sweep

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(300, 3))
B = A @ [1, -2, 3] + 0.01 * RANDOM.normal(size=300)
DIGITAL = ("--device", "digital://?rows=20&columns=20", "--size", 60)
BANDS = [([], 20), (["--band", 7], 7), (["--band", "none"], None)]
MODES = [[], ["--one-pass"]]


@pytest.fixture(autouse=True)
def _tables(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(A, columns=["a", "b", "c"])
    table.assign(y=B).to_csv("t.csv", index=False)
    table.assign(y=np.where(B > 0, "up", "down")).to_csv("kinds.csv", index=False)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("flags", "band"), BANDS)
def test_lstsq_and_its_baseline_have_the_bands_s(run_json, mode, flags, band):
    found = run_json("lstsq", "t.csv", *DIGITAL, *mode, *flags)
    expected = hwlink.lstsq(A, B, intercept=True, size=60, band=band, device="digital://").x
    assert found["settings"]["band"] == band
    for each in (found, found["baselines"]["digital_sketch"]):
        assert np.allclose(np.ravel(each["coefficients"]), expected, rtol=1e-9)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("flags", "band"), BANDS)
def test_classify_and_its_baseline_have_the_same_s(run_json, mocker, mode, flags, band):
    scored = mocker.spy(FitComparison, "of_classifiers")
    found = run_json("classify", "kinds.csv", *DIGITAL, "--no-decorrelate", *mode, *flags)
    assert (found["settings"]["band"], found["settings"]["decorrelate"]) == (band, False)
    solutions = scored.spy_return.solutions
    assert np.allclose(solutions["analog"][0], solutions["digital_sketch"][0], rtol=1e-9)


@pytest.mark.parametrize("mode", MODES)
def test_a_close_fit_tells_of_its_bands_and_its_residual_unless_that_is_turned_off(run, mode):
    arguments = ("lstsq", "t.csv", "--band", 50, *mode)
    said = " ".join(run(*arguments)[1].split())
    assert "in bands of 50" in said and "also sketched its residual" in said
    status, out, _ = run(*arguments, "--no-decorrelate")
    assert status == 0 and "also sketched" not in " ".join(out.split())


@pytest.mark.parametrize("mode", MODES)
def test_the_default_band_goes_around_dead_rows(run, run_json, mode):
    device = ("--device", "sim://?arrays=[[24,8]]&dead_rows=[3,9]")
    assert run("calibrate", *device, "--out", "c.npz")[0] == 0
    arguments = ("lstsq", "t.csv", *device, "--calibration", "c.npz", "--no-decorrelate", *mode)
    default, whole = run_json(*arguments), run_json(*arguments, "--band", 24)
    assert default["settings"]["band"] == 22
    # Bands of 24 take two panels, so all but the last band's rows go twice, in both polarities.
    assert whole["ledger"]["updates"] - default["ledger"]["updates"] > 0.9 * 2 * len(A)


@pytest.mark.parametrize("mode", [["--report", "r.html"], ["--workers", 1]])
@pytest.mark.parametrize(("flags", "band"), [([], None), (["--band", 7], 7)])
def test_sketch_is_dense_unless_asked(run_json, mode, flags, band):
    found = run_json("sketch", "t.csv", *DIGITAL, *mode, *flags)
    assert np.allclose(found["sketch"], hwlink.sketching_matrix(60, 300, band=band) @ np.c_[A, B])
    assert "--report" not in mode or found["error_against_digital"] < 1e-12


@pytest.mark.parametrize(("flags", "band"), BANDS)
def test_pca_in_one_pass_has_the_bands_s(run_json, flags, band):
    found = run_json("pca", "t.csv", "--one-pass", "-k", 2, *DIGITAL, *flags)
    sketch = hwlink.sketch(np.c_[A, B], 60, band=band, device="digital://", details=True)
    expected = hwlink.pca_from_sketch(sketch, 2).singular_values
    for side in ("analog", "digital"):
        assert np.allclose(found["singular_values"][side], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("lstsq t.csv --band 0", "a number of rows"),
        ("sketch t.csv --band wide", "a number of rows"),
        ("pca t.csv --band 8", "--one-pass"),
        ("lstsq t.csv --decorrelate --drain-every never", "cannot decorrelate"),
    ],
)
def test_a_bad_flag_is_refused(run, arguments, words):
    status, _, err = run(*arguments.split())
    assert status and words in err


def test_a_sweep_takes_both_and_its_baseline_follows(tmp_path):
    (tmp_path / "s.toml").write_text(
        'task = "lstsq"\nseeds = 1\n[data]\nfile = "t.csv"\ntarget = "y"\n'
        '[grid]\nband = [50, "none"]\ndecorrelate = [true, false]\n'
    )
    points = pd.read_csv(run_sweep(tmp_path / "s.toml", workers=1).csv)
    baselines = points.groupby("band")["digital_residual_ratio"]
    assert baselines.nunique().tolist() == [1, 1] and baselines.first().is_unique
    ratios = points.groupby("decorrelate")["residual_ratio"]
    assert ratios.max()[True] < 1.1 < 2 < ratios.min()[False]
