import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hwlink
from hwlink import FileError, HwlinkWarning
from hwlink.cli import main
from hwlink.edition import NEWEST, edition_of
from hwlink.paper import run_trial
from hwlink.reports.sweep import sweep_figure
from hwlink.sweep import run_sweep, tasks
from hwlink.sweep.spec import load_spec
from hwlink.tables import write_csv

STORED = Path(__file__).with_name("version-1")
ON_TABLE = 'task = "{}"\nseeds = 1\n[data]\nfile = "table.csv"\n{}\n'


@pytest.fixture(autouse=True)
def _no_drawing(request, mocker):
    """Drawing takes longer than these sweeps, so only the command's test does it."""
    if "command" not in request.node.name:
        mocker.patch("hwlink.reports.plotting.save_figure")


def write_table(path, shift=0):
    x = np.random.default_rng(1).normal(size=(200, 4)) * [3, 1, 1, 0.2]
    rows = [(a, b, c, a - b + noise + shift, "=up" if a > 0 else "down") for a, b, c, noise in x]
    write_csv(path, ["a", "b", "c", "y", "kind"], rows)


def test_the_command_gives_what_the_library_gives(write_spec, read_rows, capsys):
    spec = write_spec()
    assert main(["sweep", str(spec), "--workers", "1", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    rows, values = read_rows(Path("spec-results.csv")), load_spec(spec).data.values
    assert len(rows) == result["points"] == 8
    assert Path(result["plot"]).read_bytes().startswith(b"\x89PNG")

    url = "sim://?arrays=[[16,16]]&read_noise=0.2&seed=1"
    analog = hwlink.sketch(values, 12, device=url, seed=1, slots=15)
    exact = hwlink.sketching_matrix(12, 100, seed=1) @ values
    errors = [float(row["sketch_error"]) for row in rows[4:6]]
    assert errors[1] == pytest.approx(np.linalg.norm(analog - exact) / np.linalg.norm(exact))
    entry = result["summary"][2]
    assert entry["values"] == {"read_noise": 0.2, "slots": 15}
    assert entry["mean"]["sketch_error"] == pytest.approx(np.mean(errors))
    assert entry["std"]["sketch_error"] == pytest.approx(np.std(errors, ddof=1))


def test_the_command_writes_a_report_with_labels_and_units(write_spec, small):
    spec = write_spec(small.replace("read_noise = [0.05, 0.2]", "leak_time_s = [0.5, 2]"))
    assert main(["sweep", str(spec), "--workers", "1", "--report", "r.html"]) == 0
    page = Path("r.html").read_text("utf-8")
    for part in ("leak time (s)", "sketch error without the means", "data:image/png", "simulated"):
        assert part in page
    assert "sketch_error" not in page and "leak_time_s" not in page
    for taken in (spec, "spec-results.csv.journal"):
        with pytest.raises(FileError, match="another of this sweep's files"):
            run_sweep(spec, report=taken)


def test_the_paper_task_is_the_papers_trial(write_spec):
    result = run_sweep(write_spec('task = "paper"\nseeds = [4]\n[settings]\nslots = 31'))
    trial = run_trial("sim://?seed=4", seed=4, slots=31)
    assert result.summary[0]["mean"]["sketch_error"] == pytest.approx(trial.sketch_error)
    assert result.summary[0]["mean"]["accuracy"] == pytest.approx(trial.accuracy)


@pytest.mark.parametrize("on_table", [False, True])
@pytest.mark.parametrize(
    ("task", "keys", "low", "high"),
    [
        ("classify", 'label = "kind"\nignore = "y"', 0.8, 1),  # y is nearly a - b
        ("lstsq", 'target = "y"', 1, 1.3),
        ("pca", "", 0.98, 1),
    ],
)
def test_a_task_comes_near_its_exact_answer(task, keys, low, high, on_table, write_spec):
    synthetic = f'task = "{task}"\nseeds = 1\n[data]\nrows = 200\ncolumns = 8\n'
    spec = write_spec(ON_TABLE.format(task, keys) if on_table else synthetic)
    write_table(spec.with_name("table.csv"))
    result = run_sweep(spec)
    for name in (result.metric, f"digital_{result.metric}"):
        assert low <= result.summary[0]["mean"][name] <= high
    assert ("Synthetic" in result.notes[0]) != on_table


def test_calibration_goes_around_dead_lines(write_spec, small):
    grid = "dead_rows = [[0, 1]]\ncalibrate = [false, true]"
    result = run_sweep(write_spec(small.split("read_noise")[0] + grid), workers=1)
    plain, calibrated = (entry["mean"]["sketch_error"] for entry in result.summary)
    assert calibrated < plain / 2


def test_failures_and_warnings_are_recorded_beside_the_rest(write_spec, small, read_rows):
    spec = write_spec(small.replace("slots = [15, 63]", "stuck_fraction = [0, 0.5, 1]"))
    with pytest.warns(HwlinkWarning) as caught:
        result = run_sweep(spec, workers=1)
    assert "4 of 12 points failed" in str(caught[0].message)
    for row in read_rows(result.csv):
        is_dead = row["stuck_fraction"] == "1"
        assert (row["status"] == "failed") == (row["sketch_error"] == "") == is_dead
        assert ("does not follow" in row["failure"]) == is_dead
        assert ("unreliable" in row["warnings"]) == (row["stuck_fraction"] == "0.5")
    with pytest.warns(HwlinkWarning):
        assert run_sweep(spec, workers=1).resumed == 8


def test_the_status_is_1_if_every_point_fails(write_spec, mocker, read_rows):
    mocker.patch("hwlink.sweep.tasks.sketch", side_effect=MemoryError("no room"))
    assert main(["sweep", str(write_spec()), "--workers", "1", "--out", "r.csv"]) == 1
    assert {row["failure"] for row in read_rows(Path("r.csv"))} == {"MemoryError: no room"}


def test_a_journal_cut_anywhere_resumes_to_the_same_csv(write_spec):
    spec = write_spec()
    result = run_sweep(spec, workers=1)
    table, lines = result.csv.read_bytes(), result.journal.read_bytes().splitlines(keepends=True)
    for torn in (b"", lines[7][:30], lines[7][:-1]):
        result.journal.write_bytes(b"".join(lines[:7]) + torn)
        assert run_sweep(spec, workers=1).resumed == 6
        assert result.csv.read_bytes() == table
        assert result.journal.read_bytes() == b"".join(lines)
    result.journal.write_bytes(b"".join([*lines[:3], b"\0\xff\n", b'{"point": 99}\n', *lines[4:]]))
    with pytest.warns(HwlinkWarning, match="2 damaged lines"):
        assert run_sweep(spec, workers=1).resumed == 7
    assert result.csv.read_bytes() == table


@pytest.mark.parametrize(
    "change", ["another spec", "other data", "other profile", "upgrade", "no "]
)
def test_a_journal_of_something_else_is_refused(change, write_spec):
    text = ON_TABLE.format("sketch", '[settings]\nprofile = "mine.toml"')
    spec = write_spec(text)
    write_table(spec.with_name("table.csv"))
    spec.with_name("mine.toml").write_text("asymmetry = 0.1")
    journal = run_sweep(spec).journal
    newer = journal.read_text().replace('"format_version": 2', '"format_version": 3')
    {
        "another spec": lambda: write_spec(text + "slots = 15"),
        "other data": lambda: write_table(spec.with_name("table.csv"), shift=1e-9),
        "other profile": lambda: spec.with_name("mine.toml").write_text("asymmetry = 0.2"),
        "upgrade": lambda: journal.write_text(newer),
        "no ": lambda: journal.write_text("my notes\n"),
    }[change]()
    before = journal.read_bytes()
    with pytest.raises(FileError, match=change):
        run_sweep(spec)
    assert journal.read_bytes() == before
    assert run_sweep(spec, restart=True).resumed == 0
    assert run_sweep(spec).resumed == 1


@pytest.mark.filterwarnings("ignore:.*was begun by hwlink")
def test_a_stored_version_1_sweep_resumes(tmp_path, read_rows):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    result = run_sweep(folder / "spec.toml", folder / "results.csv", workers=1)
    stored = json.loads((STORED / "results.csv.journal").read_text().splitlines()[1])
    assert (result.points, result.resumed, result.failed) == (4, 2, 0)
    assert float(read_rows(result.csv)[0]["residual_ratio"]) == stored["values"]["residual_ratio"]


@pytest.mark.parametrize("stated", [None, 1, 2, 99])
def test_a_journal_resumes_in_its_edition(stated, write_spec, mocker):
    spec = write_spec()
    journal = run_sweep(spec, workers=1).journal
    header, first = journal.read_text().splitlines(keepends=True)[:2]
    header = json.loads(header)
    assert header.pop("edition") == NEWEST.number
    journal.write_text(json.dumps(header | ({"edition": stated} if stated else {})) + "\n" + first)
    connect = mocker.spy(tasks, "connect")
    if stated == 99:
        with pytest.raises(FileError, match="upgrade hwlink"):
            run_sweep(spec, workers=1)
        return
    assert run_sweep(spec, workers=1).resumed == 1
    assert {edition_of(call.args[0]).number for call in connect.call_args_list} == {stated or 1}


@pytest.mark.parametrize(
    ("out", "plot"), [("specs/table.csv", None), ("r.png", None), ("r.csv", "r.txt"), ("-", None)]
)
def test_a_bad_destination_is_refused_first(out, plot, write_spec):
    spec = write_spec(ON_TABLE.format("sketch", ""))
    write_table(spec.with_name("table.csv"))
    with pytest.raises(FileError):
        run_sweep(spec, out, plot=plot)
    assert not list(Path().rglob("*.journal"))


def test_users_text_stays_text(write_spec, small, read_rows):
    name = "=$x^{$.toml"
    spec = write_spec(small.replace("slots = [15, 63]", f'profile = ["ideal", "{name}"]'))
    spec.with_name(name).write_text('base = "worn"')
    result = run_sweep(spec, workers=1)
    assert {row["profile"] for row in read_rows(result.csv)} == {"ideal", f"'{name}"}
    for x in ("profile", "read_noise"):
        # As mathtext, the name would raise.
        sweep_figure("sketch", result.summary, "sketch_error", x).draw_without_rendering()


def test_the_band_is_one_deviation_either_side():
    summary = [
        {"values": {"a": a}, "seeds": 3, "failed": 0, "mean": {"m": a}, "std": {"m": 0.5}}
        for a in (2, 1)
    ]
    band = sweep_figure("sketch", summary, "m", "a").axes[0].collections[-1]
    corners = {tuple(each) for each in band.get_paths()[0].vertices}
    assert corners == {(1, 0.5), (1, 1.5), (2, 1.5), (2, 2.5)}
