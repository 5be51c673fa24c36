"""Trouble with the cache costs time, and nothing else."""

import os
import tempfile

import numba
import pytest

from sim_backend.kernels import compiler


def compiled():
    def double(number):
        return 2 * number

    return compiler.kernel("i8")(double)


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def damage(folder):
    files = list(folder.rglob("*.nb[ic]"))
    assert files
    for path in files:
        path.write_bytes(path.read_bytes()[:30])


def test_a_damaged_cache_is_passed_over(tmp_path):
    compiled()
    damage(tmp_path)
    assert compiled()(4) == 8
    assert compiled().stats.cache_hits  # from the temporary folder
    damage(tmp_path)
    assert compiled()(5) == 10
    assert str(tmp_path / "cache") == numba.config.CACHE_DIR


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="each user has their own temporary folder")
def test_a_temporary_folder_open_to_others_is_not_used(tmp_path):
    compiled()
    damage(tmp_path)
    folder = tmp_path / f"hwlink-kernels-{os.getuid()}"
    folder.mkdir()
    folder.chmod(0o777)
    assert compiled()(4) == 8
    assert not list(folder.iterdir())


def test_no_operand_can_cause_a_second_compilation():
    with pytest.raises(TypeError, match="No matching definition"):
        compiled()("text")
