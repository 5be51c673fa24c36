import csv
import io
import os
import subprocess
import sys

import numpy as np
import pytest

import hwlink
from hwlink.cli import COMMANDS

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.normal(size=(400, 3)) * [1, 100, 0.01] + [0, 1000, 5]
QUANTITY = POINTS @ [2, -0.03, 100] + 4 + 0.1 * RANDOM.normal(size=400)
KINDS = np.where(POINTS[:, 0] > 0, "high", "low")


def write(path, header, *columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header] * bool(header) + list(zip(*columns, strict=True)))
    return path


@pytest.fixture
def quantities(tmp_path):
    return write(tmp_path / "q.csv", ["a", "b", "c", "y"], *POINTS.T, QUANTITY)


@pytest.fixture
def kinds(tmp_path):
    return write(tmp_path / "k.csv", ["a", "b", "c", "kind"], *POINTS.T, KINDS)


def test_demo_sets_both_recipes_beside_the_paper(run, run_json, tmp_path):
    results = run_json("demo", "--report", tmp_path / "demo.html")["results"]
    assert [(r["slots"], r["printed_accuracy"]) for r in results] == [
        (15, 0.647),
        (31, 0.7),
        (63, 0.936),
    ]
    assert all(
        r["default"]["sketch_error"] < 0.22 < r["paper_recipe"]["sketch_error"] for r in results
    )
    status, out, err = run("demo", "--device", "digital://", "--out", tmp_path / "demo.csv")
    assert (status, err) == (0, "") and "0.9833" in out and "simulated" in out
    assert "digital, 63 slots" in out and "analog," not in out
    assert "one seed" in out and "--trials" in out
    table = (tmp_path / "demo.csv").read_text()
    assert len(table.splitlines()) == 6 and "analog" not in table
    _, out, _ = run("demo", "--device", "digital://", "--trials", 2)
    assert "mean of 2 seeds" in out and "one seed" not in out
    status, _, err = run("demo", "--device", "sim://?arrays=[[10,100]]")
    assert status and "needs 76x76 cells" in err


def test_classify_scores_three_ways_and_repeats_itself(run_json, kinds):
    result = run_json("classify", kinds)
    assert set(result["accuracy"]) == {"analog", "digital_sketch", "exact"}
    assert min(result["accuracy"].values()) > 0.9
    assert (result["train_rows"] + result["test_rows"], result["classes"]) == (400, ["high", "low"])
    assert result["ledger"]["updates"] > 0 and result["device"]["simulated"]
    assert run_json("classify", kinds) == result != run_json("classify", kinds, "--seed", 1)


def test_lstsq_gives_coefficients_in_the_files_order_and_units(run_json, quantities):
    exact = np.linalg.lstsq(np.column_stack([POINTS, np.ones(400)]), QUANTITY)[0]
    refined = run_json("lstsq", quantities, "--refine")
    assert [*refined["coefficients"], refined["intercept"]] == pytest.approx(exact, rel=1e-8)
    assert run_json("lstsq", quantities)["coefficients"] == pytest.approx(exact[:3], rel=0.05)
    both = run_json("lstsq", quantities, "--target", "A", "--target", 4, "--no-intercept")
    assert (np.shape(both["coefficients"]), both["intercept"]) == ((2, 2), [0, 0])


def test_predict_finds_its_columns(run, run_json, quantities, tmp_path):
    model = tmp_path / "model.npz"
    result = run_json("lstsq", quantities, "--ignore", "b", "--out", model)
    expected = POINTS[:, [0, 2]] @ result["coefficients"] + result["intercept"]
    a, b, c = POINTS.T
    for header, columns in [
        (["C ", "note", "A"], (c, KINDS, a)),
        (None, (a, b, c, QUANTITY)),
        (None, (a, b, c)),
        (None, (a, c)),
    ]:
        new = write(tmp_path / "new.csv", header, *columns)
        assert run_json("predict", model, new)["predictions"] == pytest.approx(expected)
    status, _, err = run("predict", model, write(tmp_path / "new.csv", None, a, a, a, a, a))
    assert status == 1 and "has 5 columns" in err


def test_predictions_keep_their_row_numbers(run, run_json, kinds, tmp_path):
    run_json("classify", kinds, "--out", tmp_path / "model.npz")
    new = write(tmp_path / "new.csv", ["a", "b", "c"], [2.5, "", -2.5], [1000] * 3, [5] * 3)
    status, out, err = run("predict", tmp_path / "model.npz", new)
    assert (status, out) == (0, "row,predicted kind\n1,high\n3,low\n")
    assert "left out 1 row" in err


def test_a_saved_result_is_enough_to_repeat_it(run_json, quantities, tmp_path):
    run_json(
        "sketch",
        quantities,
        "--seed",
        5,
        "--slots",
        31,
        "--device",
        "sim://?seed=9",
        "--out",
        tmp_path / "z",
    )
    saved = hwlink.Sketch.load(tmp_path / "z")
    again = hwlink.sketch(
        np.column_stack([POINTS, QUANTITY]), device=saved.device["url"], **saved.settings
    )
    assert np.array_equal(again, saved.matrix)


def test_a_sketch_can_be_sharded_over_workers(run_json, quantities):
    exact = hwlink.sketch(np.column_stack([POINTS, QUANTITY]), 100, device="digital://")
    sharded = run_json("sketch", quantities, "--workers", 2, "--device", "digital://")
    assert np.allclose(sharded["sketch"], exact)


def test_characters_that_the_font_lacks_cost_one_warning(run, tmp_path):
    table = write(tmp_path / "t.csv", ["\u96fb\u5727", "\u6d41", "c", "d"], *POINTS.T, QUANTITY)
    status, _, err = run("pca", table, "-k", "2", "--report", tmp_path / "r.html")
    assert status == 0 and err.count("\n") == 1 and "font lacks" in err


@pytest.mark.parametrize("command", ["classify", "lstsq", "sketch"])
def test_users_text_stays_text(run, tmp_path, command):
    nasty = ["<script>a</script>", r"$\frac{$ [/bold]", "\x1b[31mred", "=1+1<b>"]
    last = QUANTITY if command != "classify" else np.where(POINTS[:, 0] > 0, "=cmd()", r"$\x{$<i>")
    table, page = write(tmp_path / "<i>[red].csv", nasty, *POINTS.T, last), tmp_path / "r.html"
    status, out, err = run(command, table, "--report", page, "--out", tmp_path / "out.npz")
    assert (status, err) == (0, "") and "[/bold]" in out and "\x1b" not in out
    html = page.read_text(encoding="utf-8")
    assert not any(tag in html for tag in ("<script", "<b>", "<i>", "http:", "https:"))
    assert all(
        part in html for part in ("&lt;script&gt;", "data:image/png", "Ledger", "seed", "simulated")
    )
    if command == "classify":
        cells = {
            row[1]
            for row in csv.reader(io.StringIO(run("predict", tmp_path / "out.npz", table)[1]))
        }
        assert "'=cmd()" in cells and "=cmd()" not in cells


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["classify", "missing.csv"], "missing.csv"),
        (["classify", "{kinds}", "--label", "knd"], "did you mean 'kind'"),
        (["classify", "{quantities}"], "400 classes are too few"),
        (["classify", "{kinds}", "--test-fraction", "0.0001"], "none to hold out"),
        (["classify", "{kinds}", "--test-fraction", "nan"], "test fraction"),
        (["classify", "{kinds}", "--device", "usb://1"], "unknown kind of device"),
        (["classify", "{kinds}", "--device", "sim://?profile=nope"], "no profile"),
        (["classify", "{kinds}", "--device", "{folder}/ttyUSB9"], "ttyUSB9"),
        (["classify", "{kinds}", "--device", "sim://?stuck_fraction=1"], "stuck"),
        (["classify", "{kinds}", "--slots", "20"], "--slots"),
        (["classify", "{kinds}", "--out", "{folder}/none/m.npz"], "no folder"),
        (["classify", "{kinds}", "--out", "{kinds}"], "overwritten"),
        (["sketch", "{kinds}", "--out", "{folder}/z", "--checkpoint", "{folder}/./z"], "twice"),
        (["sketch", "{kinds}", "--workers", "2", "--device", "{folder}/ttyUSB9"], "sim://"),
        (["lstsq", "{quantities}", "--size", "2"], "cannot determine"),
        (["lstsq", "{quantities}", "--ridge", "nan"], "ridge"),
        (["lstsq", "{empty}"], "empty.csv"),
        (["lstsq", "{nan}"], "holds NaN"),
        (["sketch", "{infinite}"], "infinity"),
        (["sketch", "{kinds}", "--drain-every", "often"], "never"),
        (["predict", "{kinds}", "{kinds}"], "not a hwlink model"),
        (["clasify"], "No such command"),
    ],
)
def test_a_mistake_costs_one_line(run, tmp_path, kinds, quantities, arguments, cause):
    files = {"kinds": kinds, "quantities": quantities, "folder": tmp_path}
    for name, text in {"empty": "", "nan": "1,2\n3,nan\n4,5\n", "infinite": "1,2\n3,inf\n"}.items():
        files[name] = tmp_path / f"{name}.csv"
        files[name].write_text(text)
    status, out, err = run(*(each.format(**files) for each in arguments))
    assert status != 0 and out == ""
    assert err.startswith("Error: ") and err.count("\n") == 1 and cause in err


def test_warnings_reach_stderr_and_the_json(run, kinds):
    status, out, err = run(
        "classify", kinds, "--drain-every", "never", "--device", "sim://?asymmetry=1", "--json"
    )
    assert (
        status == 0 and err.startswith("Warning: ") and "unreliable" in err and "unreliable" in out
    )


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(run, name):
    status, out, _ = run(name, "--help")
    assert status == 0 and f"Usage: hwlink {name}" in out


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
def test_progress_is_drawn_on_a_terminal_and_not_in_a_pipe(quantities):
    command = [sys.executable, "-m", "hwlink", "sketch", quantities, "--device", "digital://"]
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
    ours, theirs = os.openpty()
    subprocess.run(
        command,
        stdout=subprocess.DEVNULL,
        stderr=theirs,
        check=True,
        env={**os.environ, "TERM": "xterm"},
    )
    assert b"Sketching rows" in os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("flags", [[], ["--workers", "1"]])
def test_a_sketch_report_has_the_true_error(run_json, quantities, tmp_path, flags):
    found = run_json("sketch", quantities, "--report", tmp_path / "r.html", *flags)
    digital = hwlink.sketch(np.column_stack([POINTS, QUANTITY]), found["size"], device="digital://")
    error = np.linalg.norm(found["sketch"] - digital) / np.linalg.norm(digital)
    assert found["error_against_digital"] == pytest.approx(error)
    assert "error against digital" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_full_disk_loses_neither_the_printed_result_nor_the_report(
    run, quantities, tmp_path, mocker
):
    mocker.patch.object(hwlink.Fit, "save", side_effect=hwlink.FileError("no space"))
    status, out, err = run("lstsq", quantities, "--out", tmp_path / "m", "--report", tmp_path / "r")
    assert (status, err) == (1, "Error: no space\n")
    assert "Coefficients for y" in out and (tmp_path / "r").exists()


def test_a_failed_standard_output_does_not_lose_the_report(run, kinds, tmp_path, mocker):
    mocker.patch("hwlink.cli.terminal.say", side_effect=OSError("no space"))
    assert run("classify", kinds, "--report", tmp_path / "r.html")[0] == 1
    assert (tmp_path / "r.html").exists()


def test_predict_prints_one_object_if_out_is_standard_output(run_json, kinds, tmp_path):
    run_json("classify", kinds, "--out", tmp_path / "m.npz")
    assert len(run_json("predict", tmp_path / "m.npz", kinds, "--out", "-")["rows"]) == 400
