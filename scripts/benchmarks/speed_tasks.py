"""The emulator's side of speed.py, which starts it.

For each line of JSON that names a task, it does the task and answers with the seconds for one item.
"""

import json
import sys
import time
import warnings
import zlib
from functools import cache
from typing import Any

import numpy as np

import hwlink
from firmware_protocol.codes import pwm_codes
from firmware_protocol.program import Product, Reset, Update
from firmware_protocol.pulses import Coding
from hwlink_base.errors import ClippingWarning
from sim_backend import Emulator, Profile

STEP = 1 / Profile().steps_to_full_scale


def now() -> float:
    """Read the clock that the benchmark chose."""
    return time.process_time() if sys.argv[2] == "cpu" else time.perf_counter()


@cache
def operands(lines: int) -> dict[str, Any]:
    """Return the numbers that both sides work on."""
    with np.load(f"{sys.argv[1]}/{lines}.npz") as stored:
        return dict(stored)


@cache
def emulator(lines: int, threads: int, engine: str, charged: bool) -> Emulator:
    """Return a capacitor array; a `charged` one resets to the matrix `w`."""
    maps = {"reset_level": operands(lines)["w"]} if charged else {}
    profile = Profile().replace(arrays=[(lines, lines)], maps=maps)
    if lines > 100:  # a large array comes with a board to match
        profile = profile.replace(memory_bytes=1 << 26, result_codes=1 << 25)
    return Emulator(profile, threads=threads, engine=engine)


def fresh_chip(
    lines: int, threads: int = 1, engine: str = "fast", *, charged: bool = False
) -> tuple[hwlink.Crossbar, Emulator]:
    """Return a chip that has just been reset, and the emulator under it."""
    backend = emulator(lines, threads, engine, charged)
    chip = hwlink.connect(backend)
    chip.reset()
    backend.true_weights()
    return chip, backend


def update(
    lines: int, count: int, coincidences: int, coding: Coding, **options: Any
) -> dict[str, float]:
    """Time a batch of outer products."""
    chip, backend = fresh_chip(lines, **options)
    u, v = operands(lines)["u"][:count], operands(lines)["v"][:count] * (coincidences * STEP)
    start = now()
    chip.update(u, v, coding=coding)
    chip.close()  # waits for the emulator's other threads, if it has any
    seconds = now() - start
    return {"seconds": seconds / count, "digest": zlib.crc32(backend.true_weights().tobytes())}


def product(lines: int, count: int, threads: int = 1) -> dict[str, float]:
    """Time a batch of products twice, as aihwkit's side does, and give the faster."""
    x, times = operands(lines)["v"][:count].T, []
    for _ in range(2):
        chip, _backend = fresh_chip(lines, threads, charged=True)
        start = now()
        y = chip.matvec(x)
        times.append(now() - start)
    return {"seconds": min(times) / count, "digest": zlib.crc32(y.tobytes())}


def raw(lines: int, count: int, profile: str, reads: bool) -> dict[str, float]:
    """Time a batch of updates or of products on a shipped profile, without the Crossbar."""
    backend = Emulator(profile, threads=1)
    u, v = (pwm_codes(operands(lines)[name][:count]) for name in "uv")
    operation = Product(1, v, lines) if reads else Update(1, u, v)
    backend.execute([Reset(1), operation])
    start = now()
    backend.execute([operation])
    return {"seconds": (now() - start) / count}


def write(lines: int) -> dict[str, float]:
    """Time writing a matrix, three times: so short a task would mostly measure cold caches."""
    target, times = operands(lines)["w"], []
    for _ in range(3):
        chip, backend = fresh_chip(lines)
        start = now()
        chip.write_matrix(target)
        times.append(now() - start)
    error = np.sqrt(np.mean((backend.true_weights() - target) ** 2))
    return {"seconds": min(times), "error": float(error)}


def numpy_loop(lines: int, count: int) -> dict[str, float]:
    """Time the cell model in single precision. Its trains are made for it, and nothing leaks."""
    _, backend = fresh_chip(lines)
    up, down, upper, lower = (
        backend.true_map(key).astype(np.float32)
        for key in ("up_step", "down_step", "upper_bound", "lower_bound")
    )
    profile, random = backend.profile, np.random.default_rng(0)
    up_slope, down_slope = profile.step_shrink / upper, profile.step_shrink / lower
    u, v = (pwm_codes(operands(lines)[name][:count]) for name in "uv")
    rows, columns = Update(0, u, v).trains()
    w, down = np.zeros((lines, lines), np.float32), -down
    start = now()
    for k in range(count):
        n = np.bitwise_count(rows[k, :, None] & columns[k]).astype(np.float32)
        is_down = (u[k, :, None] < 0) ^ (v[k] < 0)
        noise = profile.pulse_spread * np.sqrt(n) * random.standard_normal(w.shape, np.float32)
        room = 1 - np.where(is_down, down_slope, up_slope) * w
        w += np.where(is_down, down, up) * (n * room + noise)
        np.clip(w, lower, upper, out=w)
    return {"seconds": (now() - start) / count}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ClippingWarning)  # cells saturate on both sides, at no cost
    TASKS: dict[str, Any] = {f.__name__: f for f in (update, product, raw, write, numpy_loop)}
    for line in sys.stdin:
        task, arguments = json.loads(line)
        print(json.dumps(TASKS[task](**arguments)), flush=True)
