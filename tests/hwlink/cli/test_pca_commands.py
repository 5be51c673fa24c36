import json
import sys

import numpy as np
import pytest
from bed_reader import to_bed

import hwlink
from hwlink.cli.tasks import background
from hwlink.files import read_video

RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(120, 2)) @ RNG.normal(size=(2, 5)) + 0.2 * RNG.normal(size=(120, 5))
FRAMES = (np.indices((12, 9, 11, 3)).sum(axis=0) * 6 + RNG.integers(0, 9, (12, 9, 11, 3))).astype(
    "u1"
)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [",".join([*map(str, row), "$\\bad{$" if row[0] > 0 else "_b"]) for row in VALUES]
    (tmp_path / "t.csv").write_text("\n".join(["<i>a</i>,$\\b{$,[red]c,d,e,kind", *rows]))
    np.save("clip.npy", FRAMES)


def test_the_saved_result_is_the_librarys(run):
    status, out, _ = run("pca", "t.csv", "-k", 2, "--seed", 4, "--out", "r.npz")
    assert status == 0
    for text in ("analog", "digital", "exact", "used 120 of 120 rows", "kind (text", "[red]c"):
        assert text in out
    saved, found = np.load("r.npz"), hwlink.pca(VALUES, 2, seed=4)
    for name in ("components", "scores", "singular_values", "mean"):
        np.testing.assert_array_equal(saved[name], getattr(found, name))
    header = json.loads(str(saved["hwlink"]))
    assert (header["settings"]["seed"], header["device"]["url"]) == (4, "sim://")
    assert header["notes"]["run"]["options"]["file"] == "t.csv"


def test_json_sets_the_three_results_side_by_side(run_json):
    data = run_json("pca", "t.csv", "-k", 2, "--scale")
    lengths = np.linalg.svd((VALUES - VALUES.mean(axis=0)) / VALUES.std(axis=0))[1]
    for key in ("analog", "digital", "exact"):
        assert data["singular_values"][key] == pytest.approx(lengths[:2], rel=1e-3)
        assert data["variance_over_exact"][key] == pytest.approx(1, abs=1e-3)
    error = np.linalg.norm(lengths[2:]) / np.linalg.norm(lengths)
    assert data["reconstruction_error"]["exact"] == pytest.approx(error)
    assert data["ledger"]["resets"] >= data["tiles"]["loads"] > 0
    assert np.shape(data["components"]) == (2, 5)


@pytest.mark.parametrize("k", [1, 4])
def test_users_text_stays_text_in_plots_and_reports(run, tmp_path, k):
    status, _, err = run("pca", "t.csv", "-k", k, "--label=kind", "--plot=p.png", "--report=r.html")
    assert (status, err) == (0, "")
    page = (tmp_path / "r.html").read_text()
    assert page.count("<img") == 3
    assert "<i>" not in page
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_saved_scores_say_which_rows_they_are(run, tmp_path):
    (tmp_path / "gap.csv").write_text("a,b\n1,2.5\n,3\n4,1\n7,9\n")
    assert run("pca", "gap.csv", "-k", 1, "--out", "r.npz")[0] == 0
    assert json.loads(str(np.load("r.npz")["hwlink"]))["notes"]["row_numbers"] == [1, 3, 4]


def test_one_pass(run_json):
    data = run_json("pca", "t.csv", "-k", 2, "--one-pass", "--out", "r.npz")
    lengths = np.linalg.svd(VALUES - VALUES.mean(axis=0))[1]
    assert data["singular_values"]["exact"] == pytest.approx(lengths[:2])
    assert 0.98 < data["variance_over_exact"]["analog"] < 1
    assert hwlink.PrincipalComponents.load("r.npz").scores.shape == (0, 2)


@pytest.mark.parametrize("command", [("pca", "flat.csv"), ("background", "flat.npy", "--out=o")])
def test_the_output_leads_with_what_a_spoilt_array_did(run, run_json, tmp_path, command):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(90, 2)) @ rng.normal(size=(2, 96)) + 2 * rng.normal(size=(90, 96))
    np.savetxt("flat.csv", A, delimiter=",")
    np.save("flat.npy", A.reshape(90, 8, 12))
    spoilt = (*command, "-k", 1, "--device", "sim://?step_spread=0.6")
    healthy, data = run_json(*command, "-k", 1), run_json(*spoilt)
    assert healthy["product_error"] < 0.15 < 0.25 < data["product_error"] < 0.5
    assert data["cosine_to_exact"]["analog"][0] > 0.99  # which shows nothing of the fault
    score, without = (data["variance_over_exact"][key] for key in ("analog", "no_array"))
    assert without == healthy["variance_over_exact"]["no_array"] < 0.9 < score
    _, out, _ = run(*spoilt, "--report=r.html")
    for text in (out, (tmp_path / "r.html").read_text()):
        parts = f"{data['product_error']:.1%}", f"{score:.2%}", f"{without:.2%}", "singular value"
        places = [text.index(part, text.index("What the array did")) for part in parts]
        assert places == sorted(places)


def test_one_pass_leads_with_the_sketchs_error(run, run_json):
    command = ("pca", "t.csv", "-k", 2, "--one-pass")
    error, (_, out, _) = run_json(*command)["sketch_error"], run(*command)
    assert error > 0.01 and out.index(f"{error:.1%}") < out.index("singular value")


def test_genotypes(run_json, tmp_path):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.uniform(0.1, 0.9, (2, 80)).repeat(20, axis=0)).astype(float)
    to_bed(tmp_path / "g.bed", calls, properties={"iid": [f"s{n}" for n in range(40)]})
    (tmp_path / "l.tsv").write_text("".join(f"s{n}\tp{n // 20}\n" for n in range(39, -1, -1)))
    flags = ["--scale-alleles", "--labels=l.tsv", "--plot=p.svg", "--out=r.npz"]
    assert run_json("pca", "g.bed", "-k", 2, *flags)["genotypes"]["snps"] == 80
    saved, frequency = np.load("r.npz"), calls.mean(axis=0) / 2
    np.testing.assert_allclose(saved["scale"] ** 2, 2 * frequency * (1 - frequency))
    assert saved["scores"][:20, 0].mean() * saved["scores"][20:, 0].mean() < -10
    assert "p1" in (tmp_path / "p.svg").read_text()


def test_the_default_k_suits_a_narrow_table(run_json):
    data = run_json("pca", "t.csv", "--ignore", 1, "--ignore", 2, "--tolerance", 0.05)
    assert len(data["components"]) < 5 and data["tiles"]["product_error"] < 0.05


def test_wdbc(run_json, data_dir):
    data = run_json("pca", data_dir / "wdbc.data", "--ignore", 1, "--ignore", 2, "-k", 5)
    assert min(data["cosine_to_exact"]["analog"]) > 0.99


def test_background_writes_its_files(run_json, tmp_path):
    data = run_json("background", "clip.npy", "-k", 1, "--out", "a/b", "--report", "r.html")
    assert data["error_over_optimum"]["analog"] < 1.01
    assert {path.name for path in (tmp_path / "a/b").iterdir()} == set(background.OUTPUTS.values())
    assert np.abs(read_video("a/b/background.mp4").frames - FRAMES.astype(int)).mean() < 6
    assert read_video("a/b/foreground.mp4").frames.shape == FRAMES.shape
    assert np.load("a/b/pca.npz")["components"].shape == (1, 9 * 11 * 3)
    assert (tmp_path / "r.html").read_text().count("<img") == 2


def test_a_failed_write_leaves_the_old_files(run, tmp_path, monkeypatch):
    def encode(path, frames, fps):
        if "foreground" in path.name:
            raise OSError(28, "No space left on device")
        path.write_bytes(b"new")

    (tmp_path / "o").mkdir()
    (tmp_path / "o/background.mp4").write_bytes(b"old")
    monkeypatch.setattr("hwlink.reports.background.encode_video", encode)
    status, _, err = run("background", "clip.npy", "-k", 1, "--out", "o")
    assert status == 1 and "No space" in err
    assert [path.read_bytes() for path in (tmp_path / "o").iterdir()] == [b"old"]


def test_background_without_its_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    status, _, err = run("background", "clip.npy", "--out", "o")
    assert status == 1 and "[video]" in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("pca t.csv -k 6", "k=6 is too large"),
        ("pca t.csv -k 6 --one-pass", "from 1 to 5"),
        ("pca t.csv -k 0", "k must be"),
        ("pca none.csv", "none.csv"),
        ("pca none.bed", "none.bed"),
        ("pca t.csv --plot p.txt", "picture format"),
        ("pca t.csv --out t.csv", "t.csv"),
        ("pca t.csv --labels t.csv", "for a .bed"),
        ("pca t.csv --one-pass --scale", "--one-pass"),
        ("pca t.csv --device sim://?stuck_fraction=1 --out r.npz", "does not follow"),
        ("background none.mp4 --out o", "none.mp4"),
        ("background t.csv --out o", "t.csv"),
        ("background clip.npy -k 13 --out o", "k=13 is too large"),
        ("background clip.npy --out t.csv", "cannot make the folder"),
        ("background . --out .", "another folder"),
    ],
)
def test_mistakes_cost_one_line_and_write_nothing(run, tmp_path, line, cause):
    status, out, err = run(*line.split())
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert cause in err
    assert len(list(tmp_path.iterdir())) == 2
