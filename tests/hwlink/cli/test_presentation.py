"""What the commands say of cost and link time, and how the terminal and pages show it."""

import re
from collections import Counter

import numpy as np
import pytest

from hwlink.cli import terminal
from hwlink.reports.outcome import Grid, Outcome
from hwlink.reports.page import write_report
from sim_backend import Emulator, load_profile
from sim_backend.board import serve


@pytest.fixture
def table(tmp_path):
    rows = np.random.default_rng(0).normal(size=(400, 4)) * [5, 3, 1, 1]
    np.savetxt(tmp_path / "t.csv", np.c_[rows, rows[:, 0] > 0], delimiter=",")
    return tmp_path / "t.csv"


@pytest.mark.parametrize(("command", "edition"), [("sketch", 1), ("classify", 2), ("pca", 2)])
def test_the_link_time_on_the_emulator_is_of_the_bytes_that_a_board_gets(
    run_json, table, command, edition
):
    planned = run_json(command, table, "--device", f"sim://?arrays=[[32,32]]&edition={edition}")
    with serve(Emulator(load_profile("capacitor").replace(arrays=[(32, 32)]))) as url:
        real = run_json(command, table, "--device", f"{url}?edition={edition}")
    time = planned["link_time"]
    assert time["bytes"] == pytest.approx(real["ledger"]["link_bytes"], rel=0.1)
    assert time["uart_s"] == pytest.approx(time["bytes"] * 10 / 921_600) and time["fifo_s"] > 0
    assert "link_time" not in real


@pytest.mark.parametrize("command", ["selftest", "calibrate --repeats 2"])
def test_the_bench_commands_give_their_link_time_too(run, command):
    out = run(*command.split(), "--device", "sim://?arrays=[[8,8]]")[1]
    assert re.search(r"about [\d,]+ bytes: [\d.]+ m?s on a UART, [\d.]+ m?s on the FIFO", out)


@pytest.mark.parametrize("command", ["classify", "lstsq", "pca", "sketch", "demo"])
def test_a_digital_run_is_not_labelled_analog(run, table, command):
    status, out, _ = run(command, *[table] * (command != "demo"), "--device", "digital://")
    assert status == 0 and "analog" not in out.replace(str(table), "").lower()


def test_the_projection_takes_one_line_unless_more_is_asked_for(run, table):
    *_, last = run("sketch", table)[1].splitlines()
    assert last.startswith("Analog") and "not measured" in last and len(last) <= 80
    assert re.search(r"analog: .*J.*\n +digital: .*J", run("sketch", table, "--cost")[1])


@pytest.mark.parametrize("width", [40, 80])
def test_prose_and_tables_wrap_at_words(monkeypatch, capsys, width):
    monkeypatch.setenv("COLUMNS", str(width))
    prose = "A well-conditioned fit of 1,234,567 rows stays quiet, whatever its width. " * 3
    header = ["coefficient", *(f"measurement_{n} uncertainty" for n in range(7)), "found"]
    terminal.say(prose)
    terminal.say_grid(Grid("Title", header, [["intercept", *range(1000, 1007), prose]]))
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= width
    assert not Counter(f"{prose} {prose} {' '.join(header)} 1,006".split()) - Counter(out.split())


def test_a_page_has_labels_and_units_for_keys(run, table, tmp_path):
    run("sketch", table, "--report", tmp_path / "r.html")
    cells = re.findall("<td[^>]*>(.*?)</td>", (tmp_path / "r.html").read_text(encoding="utf-8"))
    assert re.fullmatch(r"[\d.]+ [mu]s", cells[cells.index("chip time") + 1])
    assert "device: chip ID" in cells and not [
        each for each in cells if re.match(r"[\w: ]+_", each)
    ]


def test_control_characters_stay_out_of_a_page(tmp_path):
    text = "a\x1b[31m\x00\x9b\u202e\udcff<b>"
    outcome = Outcome(text, {}, [Grid(text, [text], [[text]])], [text])
    write_report(tmp_path / "r.html", outcome, {"warnings": [text], "options": {text: text}})
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.replace("\n", "").isprintable() and "<b>" not in page and r"a\x1b[31m" in page
