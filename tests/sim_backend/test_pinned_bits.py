"""The bits are a promise: they hold from release to release, on any CPU and with any cache."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from llvmlite import binding

import sim_backend

SCRIPT = Path(__file__).with_name("samples") / "pinned_run.py"
# Never update these to make a test pass: users' recordings and papers rest on them.
PINNED = {
    "capacitor": "652a625460aecb11",
    "constant-step": "dd5dc7ab557c02a9",
    "ecram": "32df25f02ec4bf0e",
    "ideal": "c6ce38dba6b58f39",
    "reram": "ed75303df3565212",
    "reram-array": "9d1600aee6902c8e",
    "roadmap": "dd5dc7ab557c02a9",
    "rough": "f470d189b5f4222c",
    "worn": "fd02808a0b7423e0",
}
HASWELL_FEATURES = ("avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")


def run_pinned(*names, **environment):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    done = subprocess.run(
        [sys.executable, str(SCRIPT), *names],
        env={**inherited, **{key: str(value) for key, value in environment.items()}},
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, "")
    *log, digests = done.stdout.splitlines()
    return json.loads(digests), "\n".join(log)


@pytest.mark.parametrize("engine", ["fast", "reference"])
def test_the_bits_have_not_changed(engine):
    digest = runpy.run_path(str(SCRIPT))["digest"]
    assert {name: digest(name, engine) for name in sim_backend.profile_names()} == PINNED


@pytest.mark.long
@pytest.mark.parametrize("cpu", ["haswell", "generic"])
def test_the_same_bits_on_an_older_cpu(cpu, tmp_path):
    if cpu == "haswell" and not all(map(binding.get_host_cpu_features().get, HASWELL_FEATURES)):
        pytest.skip("this CPU cannot run code for Haswell")
    # Without the empty features, numba would keep those of this CPU.
    digests, _ = run_pinned(NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES="", NUMBA_CACHE_DIR=tmp_path)
    assert digests == PINNED


def test_the_same_bits_with_compilation_switched_off():
    assert run_pinned(NUMBA_DISABLE_JIT=1)[0] == PINNED


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="the home folder is found in another way")
def test_the_cache_of_a_read_only_install_without_a_home(tmp_path):
    package, temporary, no_home = tmp_path / "sim_backend", tmp_path / "tmp", tmp_path / "home"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(sim_backend.__file__).parent, package, ignore=ignored)
    temporary.mkdir()
    # A file in a folder's place stops root too, as permissions would not.
    (package / "kernels" / "__pycache__").touch()
    no_home.touch()

    def run():
        digests, log = run_pinned(
            "capacitor",
            PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path[1:]]),
            PYTHONDONTWRITEBYTECODE=1,
            HOME=no_home,
            XDG_CACHE_HOME=no_home,
            TMPDIR=temporary,
            NUMBA_DEBUG_CACHE=1,
        )
        return digests["capacitor"], log.count("data saved"), log.count("data loaded")

    assert run() == (PINNED["capacitor"], 6, 0)
    assert run() == (PINNED["capacitor"], 0, 6)
    # A constant in a file that holds no kernel must not be served from the cache.
    noise = package / "noise.py"
    noise.write_text(noise.read_text().replace("BYTE_SUM_MEAN = 510", "BYTE_SUM_MEAN = 500"))
    digest, saved, loaded = run()
    assert (saved, loaded) == (6, 0)
    assert digest != PINNED["capacitor"]
