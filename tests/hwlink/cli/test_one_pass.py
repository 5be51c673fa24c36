import io
import json

import numpy as np
import pandas as pd
import pytest

import hwlink
from hwlink.algorithms.regression import examples, one_pass

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(900, 3)) * [1, 100, 0.01] + [0, 1000, 5]
B = A @ [2, -0.03, 100] + 0.5 * RANDOM.normal(size=900)
INDEX = np.sort(RANDOM.integers(3, size=900))
POINTS = 4 * np.eye(3)[INDEX] + RANDOM.normal(size=(900, 3))
KINDS = np.array(["z", "a", "m"])[INDEX]


@pytest.fixture(autouse=True)
def _small_windows(monkeypatch, tmp_path):
    monkeypatch.setattr(examples, "WINDOW_ROWS", 200)
    monkeypatch.chdir(tmp_path)


def write(rows, last):
    pd.DataFrame(rows, columns=["a", "b", "c"]).assign(y=last).to_csv("t.csv", index=False)
    return "t.csv"


@pytest.mark.parametrize("flags", ["", "--no-intercept --ridge 2", "--target a --target y"])
def test_lstsq_gives_the_same_in_one_pass(run_json, flags):
    arguments = ("lstsq", write(A, B), "--device", "digital://", *flags.split())
    held, streamed = run_json(*arguments), run_json(*arguments, "--one-pass")
    assert held.keys() == streamed.keys() and held["table"] == streamed["table"]
    assert streamed["residual"] == pytest.approx(held["residual"])
    for ours, theirs in zip(
        (streamed, *streamed["baselines"].values()),
        (held, *held["baselines"].values()),
        strict=True,
    ):
        assert np.allclose(ours["coefficients"], theirs["coefficients"])
        assert np.allclose(ours["intercept"], theirs["intercept"])


def test_a_pipe_sorted_by_class_is_classified_and_its_model_predicts(
    run_json, monkeypatch, tmp_path
):
    text = (tmp_path / write(POINTS, KINDS)).read_bytes()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text)))
    found = run_json("classify", "-", "--one-pass", "--out", "m.npz", "--report", "r.html")
    assert found["classes"] == ["a", "m", "z"] and min(found["accuracy"].values()) > 0.97
    assert found["train_rows"] + found["test_rows"] == 900
    assert found["test_rows"] == pytest.approx(225, abs=45)  # 3.5 deviations
    assert np.mean(run_json("predict", "m.npz", "t.csv")["predictions"] == KINDS) > 0.97
    assert "Coefficients for the score of m" in (tmp_path / "r.html").read_text("utf-8")


def test_rows_that_leave_the_sample_are_trained_on_and_the_sample_is_uniform(monkeypatch, mocker):
    monkeypatch.setattr(one_pass, "MAX_TEST_ROWS", 90)
    scored = mocker.spy(one_pass.FitComparison, "of_classifiers")
    rows = np.column_stack([POINTS, np.arange(900)])
    recipe = one_pass.Recipe(intercept=True)
    run = one_pass.OnePass(hwlink.connect("digital://"), 4, recipe, None)
    found = run.classify([(rows, KINDS, np.arange(900))], 0.5)
    held = scored.call_args.args[3][0][:, 3].astype(int)
    assert (len(set(held)), found.train_rows) == (90, 810) and np.all(found.truth == KINDS[held])
    assert held.mean() == pytest.approx(450, abs=90)  # 3.5 deviations
    exact = hwlink.classify(np.delete(rows, held, 0), np.delete(KINDS, held), refine=True)
    assert np.allclose(found.solutions["exact"][0], exact.fit.x)


@pytest.mark.parametrize("flags", [[], ["--one-pass"]])
def test_wild_rows_have_the_files_numbers_and_errors_are_shown(run, run_json, flags):
    rows, b = A.copy(), B.copy()
    rows[700] *= 1000
    b[700] *= 1000
    rows[3, 0] = np.nan  # an empty cell, so that row is left out
    found = run_json("lstsq", write(rows, b), *flags)
    assert found["wild_rows"] == [701] and not found["warnings"]
    gaps = np.subtract(found["coefficients"], found["baselines"]["digital_sketch"]["coefficients"])
    assert np.all(np.abs(gaps) < 2 * np.array(found["coefficient_errors"]))
    out = run("lstsq", "t.csv", *flags)[1]
    assert "1 wild row" in out and f"+-{found['coefficient_errors'][0]:.2g}" in out


@pytest.mark.parametrize("command", ["lstsq", "classify"])
def test_the_warning_names_the_columns_and_refining_ends_it(run, command):
    rows = np.column_stack([A[:, 0], A[:, 0] + 1e-3 * POINTS[:, 0], A[:, 1]])
    table = write(rows, A[:, 0] + POINTS[:, 1] if command == "lstsq" else A[:, 0] > 0)
    assert "unknown" not in run(command, table)[1]
    _, out, err = run(command, table, "--no-decorrelate")
    assert "'a', 'b'" in err and "--refine" in err and "unknown" in out
    assert run(command, table, "--refine")[::2] == (0, "")
    status, _, err = run(command, table, "--refine", "--one-pass")
    assert status == 2 and "omit it or --one-pass" in err


@pytest.mark.parametrize("flags", [[], ["--one-pass"]])
def test_a_class_of_one_row_is_trained_on_and_warned_of(run, flags):
    kinds = KINDS.copy()
    kinds[500] = "A"
    status, out, _ = run("classify", write(POINTS, kinds), "--device=digital://", "--json", *flags)
    (warning,) = json.loads(out)["warnings"]
    assert status == 0 and "only by case" in warning and "'A' has only one row" in warning
    status, _, err = run("classify", write(A, B), "--device=digital://", *flags)
    assert status == 1 and "too few" in err


@pytest.mark.parametrize("command", ["lstsq", "classify", "sketch"])
def test_a_digital_run_is_not_called_analog(run, command):
    table = write(POINTS, KINDS == "a" if command == "classify" else B)
    assert "analog" not in run(command, table, "--device", "digital://")[1].replace("no analog", "")


def test_a_resumed_sketch_says_so(run, run_json):
    arguments = ("sketch", write(A, B), "--device", "digital://", "--checkpoint", "c")
    assert run_json(*arguments)["resumed_rows"] == 0 and run_json(*arguments)["resumed_rows"] == 900
    assert "Resumed from c, which held 900 rows" in run(*arguments)[1]


def test_names_pass_between_python_and_the_commands(run_json):
    frame = pd.read_csv(write(A, B))[["c", "a", "b"]]
    run_json("lstsq", "t.csv", "--refine", "--device", "digital://", "--out", "m.npz")
    expected = hwlink.load_model("m.npz").predict(frame)
    hwlink.lstsq(frame, B, intercept=True, refine=True, device="digital://").save("m.npz")
    assert run_json("predict", "m.npz", "t.csv")["predictions"] == pytest.approx(expected)
