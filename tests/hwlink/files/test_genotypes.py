import sys

import numpy as np
import pytest
from bed_reader import to_bed

import hwlink
from hwlink.files import read_genotypes
from hwlink.files.labels import UNLABELLED, read_labels
from hwlink.tables import TableOptions
from hwlink_base import limits

NAN = np.nan
CALLS = np.array([[0, 2, NAN, 1], [1, 2, NAN, NAN], [2, 2, NAN, 0]])


def write(folder, iid=("a", "b", "c"), fid=("f", "f", "g")):
    to_bed(folder / "g.bed", CALLS, properties={"iid": list(iid), "fid": list(fid)})
    return folder / "g.bed"


def labels(folder, content, label=None, **ids):
    (folder / "labels").write_bytes(content if isinstance(content, bytes) else content.encode())
    genotypes = read_genotypes(write(folder, **ids))
    return read_labels(folder / "labels", genotypes, label, TableOptions()).values


def test_missing_calls_get_the_mean(tmp_path):
    found = read_genotypes(write(tmp_path))
    np.testing.assert_array_equal(found.values, [[0, 2, 0, 1], [1, 2, 0, 0.5], [2, 2, 0, 0]])
    assert (found.samples, found.missing_calls) == (("a", "b", "c"), 4)
    np.testing.assert_allclose(found.allele_scale, np.sqrt([0.5, 1, 1, 0.375]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_fam_file_saved_on_windows(tmp_path, encoding):
    bed, fam = write(tmp_path), tmp_path / "g.fam"
    fam.write_bytes((fam.read_text() + "\n").replace("\n", "\r\n").encode(encoding))
    assert read_genotypes(bed).families == ("f", "f", "g")


@pytest.mark.parametrize(
    ("suffix", "damage", "cause"),
    [
        (".bed", lambda data: data[:-1], "written together"),
        (".bed", lambda data: b"chr1\t5\t9\n", "not a SNP-major"),
        (".bim", lambda data: data * 2, "written together"),
        (".fam", lambda data: b"", "empty"),
        (".fam", lambda data: b"a b\n", "line 1"),
        (".fam", None, "beside it"),
        (".bed", None, "cannot read"),
    ],
)
def test_damaged_files(tmp_path, suffix, damage, cause):
    path = write(tmp_path).with_suffix(suffix)
    if damage:
        path.write_bytes(damage(path.read_bytes()))
    else:
        path.unlink()
    with pytest.raises(hwlink.FileError, match=cause):
        read_genotypes(tmp_path / "g.bed")


def test_the_limit_and_the_extra(tmp_path, monkeypatch):
    bed = write(tmp_path)
    monkeypatch.setattr(limits, "MAX_MATRIX_ENTRIES", 11)
    with pytest.raises(hwlink.FileError, match="limit"):
        read_genotypes(bed)
    monkeypatch.setitem(sys.modules, "bed_reader", None)
    with pytest.raises(hwlink.MissingExtraError, match=r"\[genetics\]"):
        read_genotypes(bed)


@pytest.mark.parametrize(
    "content",
    [
        "sample\tpop\nc\tZ\na\tX\nother\tW\nb\tY\n",
        "c,Z\na,X\nb,Y\n",
        "g c Z\nf a X\nf b Y\n",
        "pop;id\r\nZ; c\r\nX;a\r\n\r\nY;b\r\nY;b\r\n",
        "sample,pop\nb,Y\nc,Z\na,X\n".encode("utf-16"),
    ],
)
def test_labels_are_matched_by_id(tmp_path, content):
    assert labels(tmp_path, content) == ["X", "Y", "Z"]


@pytest.mark.parametrize("label", ["Home Town", "home_town", "2"])
def test_a_label_column_can_be_named(tmp_path, label):
    assert labels(tmp_path, "id,Home Town,sex\na,X,1\nb,Y,2\nc,Z,1\n", label) == ["X", "Y", "Z"]


def test_a_guessed_code_page_is_reported(tmp_path):
    (tmp_path / "labels").write_bytes("id,town\na,Zürich\nb,Genève\nc,Bern\n".encode("cp1252"))
    found = read_labels(tmp_path / "labels", read_genotypes(write(tmp_path)), None, TableOptions())
    assert found.values[0] == "Zürich" and "--encoding" in found.note


def test_numbered_samples_follow_their_heading(tmp_path):
    ids = {"iid": ("1", "2", "3")}
    assert labels(tmp_path, "FID,IID,pop\n1,3,Z\n2,1,X\n3,2,Y\n", **ids) == ["X", "Y", "Z"]
    with pytest.raises(hwlink.FileError, match="all match"):
        labels(tmp_path, "one,two,pop\n1,3,Z\n2,1,X\n3,2,Y\n", **ids)


def test_ids_that_repeat_between_families(tmp_path):
    ids = {"iid": ("a", "b", "a")}
    assert labels(tmp_path, "FID,IID,pop\ng,a,Z\nf,a,X\nf,b,Y\n", **ids) == ["X", "Y", "Z"]
    with pytest.raises(hwlink.FileError, match="family ids"):
        labels(tmp_path, "IID,pop\na,X\nb,Y\n", **ids)


def test_a_sample_without_a_label_is_named(tmp_path):
    with pytest.warns(hwlink.HwlinkWarning, match="1 of the samples: b"):
        assert labels(tmp_path, "id,pop\na,X\nc,Z\n") == ["X", UNLABELLED, "Z"]


@pytest.mark.parametrize(
    ("content", "label", "cause"),
    [
        ("pop\nX\nY\nZ\n", None, "holds the samples' ids"),
        ("id\na\nb\nc\n", None, "only ids"),
        ("id,pop\na,X\na,Y\n", None, "both 'X' and 'Y'"),
        ("id,pop\na,X\n", "pops", "did you mean 'pop'"),
    ],
)
def test_labels_are_never_guessed(tmp_path, content, label, cause):
    with pytest.raises(hwlink.FileError, match=cause):
        labels(tmp_path, content, label)


def test_hapmap3(data_dir):
    found = read_genotypes(data_dir / "hapmap3.bed")
    assert found.values.shape == (957, 14079)
    assert found.missing_calls / found.values.size == pytest.approx(0.0015, abs=1e-4)
    named = read_labels(data_dir / "hapmap3_populations.tsv", found, None, TableOptions())
    assert len(set(named.values)) == 11
