import gzip
import json

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import hwlink
from hwlink.files.matrices import read_matrix_file
from hwlink.tables import TableOptions
from scripts.benchmarks.solve import grid_problem

A, B = grid_problem(5, 0.3).toarray(), np.arange(25.0) ** 2 / 8
SMALL = ("--device", "sim://?arrays=[[25,25]]&threads=1")
EXACT = ("--device", "digital://")
GENERAL = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("a.mtx", sparse.coo_array(A))
    scipy.io.mmwrite("b.mtx", B[:, None])
    np.savetxt("a.csv", A, delimiter=",")
    np.savetxt("ab.csv", np.c_[A, B], delimiter=",")
    np.savetxt("b.txt", B, header="load", comments="")


def dense(path):
    return read_matrix_file(str(path), TableOptions()).values.toarray()


@pytest.mark.parametrize("files", ["a.mtx b.mtx", "a.mtx b.txt", "a.csv b.mtx", "ab.csv"])
def test_every_kind_of_file_gives_the_solution(run_json, files):
    data = run_json("solve", *files.split(), *EXACT)
    np.testing.assert_allclose(data["x"], np.linalg.solve(A, B))


def test_the_iterations_stand_beside_their_baselines(run, run_json, tmp_path):
    counts = run_json("solve", "a.mtx", *SMALL)["iterations"]
    assert counts["digital"] < counts["analog"] < counts["none"]
    status, out, err = run("solve", "a.mtx", "b.mtx", *SMALL, "--out=x.csv", "--report=r.html")
    assert (status, err) == (0, "") and "analog" in out and "did not help" not in out
    np.testing.assert_allclose(np.loadtxt("x.csv", skiprows=1), np.linalg.solve(A, B), rtol=1e-8)
    assert "Flexible GMRES" in (tmp_path / "r.html").read_text()
    _, out, _ = run("solve", "a.mtx", *EXACT)
    assert "analog" not in out.lower() and "b is all ones" in out


def test_a_useless_preconditioner_is_said_to_be(run):
    np.savetxt("m.csv", np.eye(25), delimiter=",")
    status, out, err = run("solve", "a.mtx", "b.mtx", *SMALL, "--preconditioner", "m.csv")
    assert status == 0 and "The array did not help" in " ".join(out.split()) and "Warning" in err


def test_no_convergence_fails_and_saves_nothing(run, tmp_path):
    status, out, err = run("solve", "a.mtx", *SMALL, "--max-iterations=2", "--out=x.csv", "--json")
    assert status == 1 and not json.loads(out)["converged"] and "did not converge" in err
    assert not (tmp_path / "x.csv").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GENERAL + "2 2 2\n1 1 1,5\n2 2 1\n", "line 3 of"),
        (GENERAL + "2 2 3\n1 1 1\n2 2 1\n", "states 3 entries, but has 2"),
        (GENERAL + "2 2 1\n1 1 1\n2 2 1\n", "has more"),
        (GENERAL + "2 2 2\n0 0 1\n1 1 1\n", "count from 1"),
        (GENERAL + "2 2 2\n1 1 nan\n2 2 1\n", "not finite"),
        (GENERAL + "2 2 2\n1 1\n2 2\n", "a row, a column and a value"),
        (GENERAL + "2 2 0\n", "singular"),
        (GENERAL + "2 2\n", "and the entries"),
        (GENERAL + "99999999999 2 1\n1 1 1\n", "limits"),
        (GENERAL + "3 2 1\n1 1 1\n", "square"),
        (GENERAL + "1" * 70000, "characters"),
        (GENERAL.replace("real", "complex") + "1 1 1\n1 1 1 0\n", "real numbers"),
        (GENERAL.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        ("%%MatrixMarket matrix\n", "must read like"),
        ("2 2 2\n1 1 1\n2 2 1\n", "does not start with"),
    ],
    ids=lambda value: value[:30] if " " in value[:12] or len(value) < 30 else "",
)
def test_a_bad_file_costs_one_line(run, tmp_path, text, cause):
    (tmp_path / "bad.mtx").write_text(text)
    status, out, err = run("solve", "bad.mtx", *EXACT)
    assert (status, out) == (1, "") and cause in " ".join(err.split())


def test_no_part_of_a_table_is_dropped(run, run_json, tmp_path):
    np.savetxt("counts.csv", np.c_[A, np.arange(1, 26)], delimiter=",", fmt="%g")
    assert "--keep 26" in " ".join(run("solve", "counts.csv", *EXACT)[2].split())
    found = run_json("solve", "counts.csv", "--keep", 26, *EXACT)["x"]
    np.testing.assert_allclose(found, np.linalg.solve(A, np.arange(1, 26)))
    (tmp_path / "gap.csv").write_text("1.5,2,3\n4,,6\n7,8,9.5\n")
    status, _, err = run("solve", "gap.csv", *EXACT)
    assert status == 1 and "--missing" not in err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding):
    text = f"\n{GENERAL.upper()}% in µm\n\n 2\t2 3\n1 1 1.5D+00\n% more\n2 2 1\n2 2 +1e0\n\n"
    (tmp_path / "a.gz").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode(encoding)))
    np.testing.assert_array_equal(dense(tmp_path / "a.gz"), [[1.5, 0], [0, 2]])


@given(
    st.integers(1, 6), st.sampled_from(["general", "symmetric", "skew-symmetric"]), st.booleans()
)
def test_what_scipy_writes_is_read(tmp_path_factory, size, symmetry, is_sparse):
    values = np.random.default_rng(size).normal(size=(size, size))
    values += {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry] * values.T
    path = tmp_path_factory.mktemp("matrix") / "m.mtx"
    scipy.io.mmwrite(path, sparse.coo_array(values) if is_sparse else values, symmetry=symmetry)
    np.testing.assert_allclose(dense(path), values)


def test_a_missing_file_is_named():
    with pytest.raises(hwlink.FileError, match=r"none\.mtx"):
        dense("none.mtx")
