"""Runs of the commands that send programs. As with the scenarios, never change a recorded one."""

import io
import json
from contextlib import chdir, redirect_stderr, redirect_stdout
from tempfile import TemporaryDirectory

import numpy as np

from hwlink.cli import main
from tests.released.later_scenarios import chain
from tests.released.scenarios import numbers

# Each has its chip, and its words.
COMMANDS = {
    "lstsq_command": ("tall", "lstsq table.csv --ignore kind"),
    "lstsq_one_pass_command": ("tall", "lstsq table.csv --ignore kind --one-pass --seed 1"),
    "classify_command": ("tall", "classify table.csv --ignore y"),
    "classify_one_pass_command": ("tall", "classify table.csv --ignore y --one-pass"),
    "pca_command": ("healthy+", "pca table.csv --label kind -k 2 --scale --size 3"),
    "pca_one_pass_command": ("tall", "pca table.csv --ignore kind -k 2 --one-pass"),
    "sketch_command": ("tall", "sketch table.csv --ignore kind --out sketch.npz"),
    "solve_command": ("healthy", "solve matrix.csv --rtol 1e-4"),
    "demo_command": ("paper", "demo"),
}
# What the chip's codes do not decide, or a later release may know better.
_NOT_PINNED = (
    "device",
    "ledger",
    "link_time",
    "options",
    "projection",
    "settings",
    "table",
    "warnings",
)


def _write_inputs():
    A = numbers(1, 50, 5)
    A[:, 1] += 3 * A[:, 0]
    y = A[:, 1] - A[:, 2] + 0.2 * numbers(2, 50)
    cells = np.c_[np.char.mod("%.4f", np.c_[A, y]), np.where(y > 0, "up", "down")]
    np.savetxt("table.csv", cells, "%s", ",", header="a,b,c,d,e,y,kind", comments="")
    np.savetxt("matrix.csv", chain(8, 3), "%g", ",")


def _numbers_in(value, name=""):
    if isinstance(value, dict):
        for key in value.keys() - _NOT_PINNED:
            yield from _numbers_in(value[key], f"{name} {key}".strip())
    elif isinstance(value, list) and any(isinstance(each, dict) for each in value):
        yield from _numbers_in(dict(enumerate(value)), name)
    elif np.asarray(value).dtype.kind in "if":
        yield name, value


def run(name, url, calibration, record):
    """Run a command, and return the numbers in its JSON by name."""
    words = [*COMMANDS[name][1].split(), "--json", "--device", url]
    for flag, path in (("--calibration", calibration), ("--record", record)):
        words += [flag, str(path)] if path else []
    with TemporaryDirectory() as folder, chdir(folder):
        _write_inputs()
        with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as told:
            status = main(words)
    assert status == 0, told.getvalue()
    return dict(_numbers_in(json.loads(printed.getvalue())))
