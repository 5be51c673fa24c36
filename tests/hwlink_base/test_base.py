import zipfile

import numpy as np
import pytest

from hwlink_base.archive import load_archive, save_archive
from hwlink_base.atomic import atomic_path, write_text
from hwlink_base.errors import FileError, MissingExtraError
from hwlink_base.extras import import_extra
from hwlink_base.settings_file import read_toml
from hwlink_base.streams import Stream


def test_a_failed_write_leaves_the_old_file_and_no_scratch(tmp_path):
    path = tmp_path / "result.txt"
    write_text(path, "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as scratch:  # noqa: PT012
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("name", "cause"), [(".", "is a folder"), ("none/x", "no folder")])
def test_unusable_destinations_are_named(tmp_path, name, cause):
    with pytest.raises(FileError, match=cause):
        write_text(tmp_path / name, "text")


def test_an_archive_keeps_its_name_kind_and_version(tmp_path):
    path = tmp_path / "chip.cal"
    save_archive(path, "thing", 2, {"key": [1]}, {"values": np.arange(3)})
    header, arrays = load_archive(path, "thing", 2)
    assert (header["key"], arrays["values"].tolist()) == ([1], [0, 1, 2])
    with pytest.raises(FileError, match="version 2.*upgrade"):
        load_archive(path, "thing", 1)
    with pytest.raises(FileError, match="holds a thing, not a model"):
        load_archive(path, "model", 2)


def test_a_damaged_archive_never_gives_other_numbers(tmp_path):
    path, values = tmp_path / "a.npz", np.linspace(0, 1, 20)
    save_archive(path, "thing", 1, {}, {"values": values})
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 3):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            try:
                arrays = load_archive(path, "thing", 1)[1]
            except FileError:
                refused += 1
            else:
                assert all(np.array_equal(each, values) for each in arrays.values())
    assert refused > len(whole) // 2


def test_an_archive_runs_no_pickle_and_trusts_no_shape(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, hwlink=np.array([{}], object))
    with pytest.raises(FileError, match="damaged"):
        load_archive(path, "thing", 1)
    with zipfile.ZipFile(path, "w") as archive, archive.open("a.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(FileError, match="more than it holds"):
        load_archive(path, "thing", 1)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_toml_as_people_save_it(tmp_path, encoding, line_end):
    path = tmp_path / "a.toml"
    path.write_bytes(f"a = 1  # \u00b5s{line_end}b = 'x'{line_end}".encode(encoding))
    assert read_toml(path, "profile") == {"a": 1, "b": "x"}


def test_streams_are_frozen_and_independent():
    # Recordings and checkpoints depend on these very numbers.
    assert Stream(7, "a", 1).word() == 13012155101014790285
    assert Stream(7, "a").normal((1,))[0] == pytest.approx(-0.5711919277108268, abs=1e-12)
    assert len({Stream(*key).word() for key in [(7, "a"), (8, "a"), (7, "b"), (7, "a", 0)]}) == 4


def test_a_missing_extra_gives_a_hint():
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[video\]"'):
        import_extra("no_such_module", "video")
