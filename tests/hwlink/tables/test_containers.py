"""HDF5, MATLAB v7.3 and Parquet."""

import io
import sys
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from hwlink import FileError, MissingExtraError
from hwlink.tables import open_table
from hwlink.tables.formats import arrays, parquet
from hwlink_base import limits

X = np.random.default_rng(0).normal(size=(50, 3))
KINDS = np.array(["a", "é"] * 25, object)


def hdf5(fill=None, block=0, **datasets):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=block) as file:
        file.update(datasets)
        if fill:
            fill(file)
    return buffer.getvalue()


def matlab(kind="double", **variables):
    def fill(file):
        file["#refs#/a"] = np.zeros(2)
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                item = file.create_group(name)
                item.update(data=value.data, ir=value.indices, jc=value.indptr)
                item.attrs["MATLAB_sparse"] = value.shape[0]
            else:
                item = file.create_dataset(name, data=value.T, compression="gzip")
            item.attrs["MATLAB_class"] = np.bytes_(kind)

    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + hdf5(fill, 512)[128:]


def saved(frame, **options):
    buffer = io.BytesIO()
    pq.write_table(frame if isinstance(frame, pa.Table) else pa.table(frame), buffer, **options)
    return buffer.getvalue()


def chunked(file):
    file.create_dataset("run/x", data=X, chunks=(7, 2), compression="gzip")


FILES = {
    "plain": (hdf5(x=X, gain=2.0), ()),
    "in chunks": (hdf5(chunked), ()),
    "by path": (hdf5(chunked, other=X + 1), "/run/x"),
    "a group": (hdf5(**{f"run/{name}": X[:, n] for n, name in enumerate("abc")}), "run"),
    "records": (hdf5(t=np.rec.fromarrays(X.T, names="a,b,c")), ()),
    "matlab": (matlab(A=X), ()),
    "matlab, joined": (matlab(A=X[:, :2], y=X[:, 2:].T), ("A", "y")),
    "matlab, a struct": (matlab(**{"s/A": X, "s/B": X + 1}), "s.A"),
    "matlab, sparse": (matlab(A=scipy.sparse.csc_array(X)), ()),
    "parquet": (saved(pd.DataFrame(X, columns=list("abc")), row_group_size=11), ()),
}


@pytest.mark.parametrize("form", FILES)
def test_a_container_gives_its_numbers_exactly(read, monkeypatch, form):
    for module in (arrays, parquet):
        monkeypatch.setattr(module, "BATCH_CELLS", 30)
    content, variable = FILES[form]
    np.testing.assert_array_equal(read(content, variable=variable).values, X)


def test_hdf5_strings_are_labels(read):
    table = read(hdf5(X=X, kind=KINDS), variable=("X", "kind"), target=(), labels=True)
    assert table.names == ("X1", "X2", "X3") and table.labels.tolist() == KINDS.tolist()


def test_parquet_columns_are_judged_as_those_of_text_are(read):
    frame = pd.DataFrame({"id": range(50), "a": X[:, 0].astype(np.float32), "b": X[:, 1]})
    frame["when"] = pd.date_range("2024-01-01", periods=50, freq="1001ns")
    frame["kind"] = pd.Categorical(KINDS)
    frame.loc[4, "b"] = None
    table = read(saved(frame.set_axis(np.arange(50) ** 2)), target=(), labels=True)
    assert table.names == ("a", "b") and table.usage.rows_left_out == (5,)
    assert table.values[0].tolist() == [float(np.float32(X[0, 0])), X[0, 1]]
    assert table.labels[:2].tolist() == ["a", "é"]


def elsewhere(file):
    file.create_dataset("x", (4, 2), "f8", external=[("other.bin", 0, 64)])


def virtual(file):
    layout = h5py.VirtualLayout((4, 2), "f8")
    layout[:] = h5py.VirtualSource("other.h5", "x", (4, 2))
    file.create_virtual_dataset("x", layout)


def half_written(file):
    file.create_dataset("x", (10**12, 2), "f8", chunks=(4, 2))[:4] = 1


REFUSED = {
    "several variables; pass --variable": hdf5(a=X, b=X),
    "holds no table": hdf5(link=h5py.ExternalLink("other.h5", "x")),
    "values in other files": hdf5(elsewhere),
    "keeps its values in other files": hdf5(virtual),
    "never written": hdf5(half_written),
    r"shape \(2, 2, 2\)": hdf5(x=np.ones((2, 2, 2))),
    "complex128": hdf5(x=X * 1j),
    "MATLAB table": matlab("table", T=np.ones((6, 1), np.uint32)),
    "row 2: column 'a' holds NaN": saved({"a": [1.0, np.nan]}),
    "row 2: column 'a' holds 'x'": saved({"a": ["1", "x", "3"]}),
    "overload": hdf5(x=np.float32([[1, 9.91e37]])),
    "no rows": saved({"a": pa.array([], pa.float64())}),
    "damaged or cut short": hdf5(x=X)[:-100],
    "damaged or cut": saved({"a": X[:, 0]})[:-100],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(FileError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize(
    ("form", "limit", "value", "message"),
    [
        ("parquet", "MAX_COLUMNS", 2, "3 columns, over the limit"),
        ("parquet", "MAX_DECOMPRESSED_BYTES", 99, "unpacks to more than the limit"),
        ("in chunks", "MAX_DECOMPRESSED_BYTES", 99, "unpacks to more than the limit"),
    ],
)
def test_a_container_past_a_limit_is_refused_unread(form, limit, value, message, read, mocker):
    mocker.patch.object(limits, limit, value)
    readers = mocker.spy(pq.ParquetFile, "iter_batches"), mocker.spy(h5py.Dataset, "__getitem__")
    with pytest.raises(FileError, match=message):
        read(FILES[form][0])
    assert not any(each.called for each in readers)


@pytest.mark.parametrize(
    ("module", "form", "extra"),
    [("h5py", "matlab", "hdf5"), ("pyarrow.parquet", "parquet", "parquet")],
)
def test_a_missing_extra_is_named(read, monkeypatch, module, form, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=rf"\[{extra}\]"):
        read(FILES[form][0])


@pytest.mark.parametrize("kind", ["hdf5", "matlab", "parquet"])
def test_a_container_is_not_held_whole(kind, tmp_path):
    values = np.ones((500_000, 4))
    makers = {
        "hdf5": lambda: hdf5(x=values),
        "matlab": lambda: matlab(x=values),
        "parquet": lambda: saved(dict(zip("abcd", values.T, strict=True))),
    }
    (path := tmp_path / "table").write_bytes(makers[kind]())
    with open_table(path) as stream:
        tracemalloc.start()
        total = sum(block.sum() for block in stream)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert total == values.size and peak_bytes < values.nbytes / 2
