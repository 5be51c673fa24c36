import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from sim_backend import Emulator
from sim_backend.board import serve

ROOT = Path(__file__).parents[1]


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


@pytest.mark.long
def test_the_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    packages = {path.parent.name for path in site.glob("*/__init__.py")}
    assert packages == {path.parent.name for path in site.glob("*/py.typed")}
    entry_points = next(site.glob("*.dist-info/entry_points.txt")).read_text()
    assert "hwlink.cli:main" in entry_points and "hwlink.pytest_plugin" in entry_points
    code = f"""
import importlib, sys, hwlink.cli, firmware_protocol, sim_backend
assert all(importlib.import_module(name).__file__.startswith(sys.argv[1]) for name in {packages})
assert firmware_protocol.golden_vectors()["trains"] and len(sim_backend.profile_names()) == 9
sys.exit(hwlink.cli.main(["demo"]))
"""
    done = python(code, site, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)})
    assert done.returncode == 0 and "digital sketch" in done.stdout, done.stderr


def test_talking_to_a_board_loads_nothing_heavy():
    code = """
import sys, numpy, hwlink, hwlink.cli
assert hwlink.cli.main(["--help"]) == hwlink.cli.main(["info", "--device", sys.argv[1]]) == 0
rows = numpy.random.default_rng(0).normal(size=(50, 4))
hwlink.lstsq(rows[:, :3], rows[:, 3], device=sys.argv[1]), hwlink.pca(rows, 2, device=sys.argv[1])
sys.exit(", ".join({"numba", "pandas", "matplotlib", "scipy", "amaranth"} & set(sys.modules)) or 0)
"""
    with serve(Emulator()) as url:
        done = python(code, url)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("module", "extra", "arguments"),
    [
        ("amaranth", "gateware", "gateware --out board.v"),
        ("av", "video", "background film.mp4 -k 1 --out result"),
        ("bed_reader", "genetics", "pca people.bed -k 1"),
    ],
)
def test_a_missing_extra_costs_one_line(module, extra, arguments, tmp_path):
    for name in ("film.mp4", "people.bed", "people.bim", "people.fam"):
        (tmp_path / name).write_bytes(b"\x6c\x1b\x01")
    code = f"import sys, hwlink.cli; sys.modules['{module}'] = None; sys.exit(hwlink.cli.main())"
    done = python(code, *arguments.split(), cwd=tmp_path)
    assert done.returncode == 1 and done.stderr.count("\n") == 1
    assert f'pip install ".[{extra}]"' in done.stderr


def test_the_estimators_name_their_extra():
    done = python("import sys; sys.modules['sklearn'] = None; import hwlink.estimators")
    assert done.stderr.endswith('pip install ".[sklearn]"\n')
