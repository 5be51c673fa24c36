"""Workbooks, NumPy files and MATLAB files."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from hwlink.tables import LAST
from hwlink_base import limits
from hwlink_base.errors import FileError

A = np.random.default_rng(0).normal(size=(6, 3))


def saved(save, *args, **keywords):
    file = io.BytesIO()
    save(file, *args, **keywords)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def zipped(name, content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, content)
    return file.getvalue()


def claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


FORMS = {
    "npy": lambda: saved(np.save, A),
    "npy by columns": lambda: saved(np.save, np.asfortranarray(A)),
    "npy big-endian": lambda: saved(np.save, A.astype(">f8")),
    "npy records": lambda: saved(np.save, np.rec.fromarrays(A.T, names="a,b,c")),
    "npz": lambda: saved(np.savez_compressed, A=A, seed=1),
    "mat": lambda: saved(scipy.io.savemat, {"A": A, "n": 6}, do_compression=True),
    "mat sparse": lambda: saved(scipy.io.savemat, {"A": scipy.sparse.csc_matrix(A)}),
    "savetxt": lambda: saved(np.savetxt, A, header="a b c"),
}


@pytest.mark.parametrize("form", FORMS)
def test_arrays_read_exactly(read, form):
    content = FORMS[form]()
    assert np.array_equal(read(content).values, A)
    assert np.array_equal(read(gzip.compress(content)).values, A)


@pytest.mark.parametrize("form", ["npy", "npy by columns", "npz", "mat"])
def test_a_file_cut_short_is_refused(read, form):
    with pytest.raises(FileError, match="damaged or cut short"):
        read(FORMS[form]()[:-60])


def test_a_long_array_comes_in_blocks_and_loses_only_its_nan_rows(read):
    values = np.arange(300_000.0).reshape(-1, 3)
    values[70_000, 1] = np.nan
    with pytest.raises(FileError, match="row 70001: column 2 holds NaN.*--missing drop"):
        read(saved(np.save, values))
    table = read(saved(np.save, values), missing="drop")
    assert np.array_equal(table.values, np.delete(values, 70_000, axis=0))
    assert table.usage.rows_left_out == (70_001,)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        (saved(np.savez, X=A, y=np.array(list("ababab"))), "ababab"),
        (saved(scipy.io.savemat, {"X": A, "y": np.arange(6.0) % 2}), "010101"),
    ],
    ids=["npz", "mat"],
)
def test_variables_are_chosen_and_joined(read, content, labels):
    with pytest.raises(FileError, match=r"several variables; pass --variable.*X \(6, 3\)"):
        read(content)
    with pytest.raises(FileError, match="no variable 'Z'"):
        read(content, variable="Z")
    table = read(content, variable=["X", "y"], target=LAST, labels=True)
    assert np.array_equal(table.values, A)
    assert (table.names, table.labels.tolist()) == (("X1", "X2", "X3"), list(labels))


def test_workbook(read):
    day = datetime.datetime(2024, 1, 2)
    first = [["Title"], [], [None, "day", "a", "b"], [None, day, 0.1, " 2 "], [None, day, 3]]
    content = workbook(Empty=[], First=first, Second=[[1, 5], [2, "#REF!"], [3, 1]])
    table = read(content)
    assert (table.names, table.values.tolist()) == (("a", "b"), [[0.1, 2]])
    assert table.usage.rows_left_out == (2,)
    assert "sheet 'First' of 3" in table.usage.notes[0]
    assert read(gzip.compress(content), sheet="3", ignore=2).values.tolist() == [[1], [2], [3]]
    with pytest.raises(FileError, match="row 2: column 2 holds '#REF!'"):
        read(content, sheet="second")
    with pytest.raises(FileError, match="no sheet 'Third'.*First, Second"):
        read(content, sheet="Third")


REFUSED = {
    "Python objects": saved(np.save, np.array([{}], object)),
    "complex128": saved(np.save, A + 1j),
    r"shape \(2, 2, 2\)": saved(np.save, np.ones((2, 2, 2))),
    r"shape \(0, 3\)": saved(np.save, np.ones((0, 3))),
    "row 1: column 1 holds infinity": saved(np.save, A * np.inf),
    "one array per file": saved(np.save, A) * 2,
    "more than it holds": claiming((10**12, 5)),
    "claims shape": zipped("a.npy", claiming((10**9, 5))),
    "columns, over the limit": claiming((2, 10**9)),
    "entries, over the limit": gzip.compress(claiming((10**12, 5)) + bytes(1 << 20)),
    "50,000 x 50,000": saved(scipy.io.savemat, {"A": scipy.sparse.csc_matrix((50_000, 50_000))}),
    "MATLAB char": saved(scipy.io.savemat, {"A": ["ab", "cd"]}),
    "signature": b"MATLAB 7.3 MAT-file" + bytes(600),
    "save it as .xlsx": b"\xd0\xcf\x11\xe0" + bytes(600),
    "unpack it": zipped("a.csv", "1,2\n"),
    "damaged": zipped("[Content_Types].xml", "<"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(FileError, match=message):
        read(REFUSED[message])


def test_an_archive_that_unpacks_to_too_much(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DECOMPRESSED_BYTES", 1000)
    with pytest.raises(FileError, match="unpacks to more"):
        read(workbook(First=[[1, 5]]))
