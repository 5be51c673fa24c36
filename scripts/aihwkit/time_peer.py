"""aihwkit's side of scripts/benchmarks/speed.py, which starts it with aihwkit's interpreter.

For each line of JSON that names a task, it does the task and answers with the seconds for one item.
"""

import json
import sys
import time
from functools import cache
from typing import Any

import numpy as np
import torch
from aihwkit.simulator.parameters.enums import PulseType
from aihwkit.simulator.presets import CapacitorPreset
from peer_tiles import configuration, tensor, tile_of

# Its nearest to counted trains makes none: it gives each cell its rounded mean count.
PULSE_TYPES = {
    "stochastic": PulseType.STOCHASTIC_COMPRESSED,
    "counted": PulseType.DETERMINISTIC_IMPLICIT,
}


def now() -> float:
    """Read the clock that the benchmark chose."""
    return time.process_time() if sys.argv[2] == "cpu" else time.perf_counter()


@cache
def operands(lines: int) -> dict[str, Any]:
    """Return the numbers that both sides work on."""
    with np.load(f"{sys.argv[1]}/{lines}.npz") as stored:
        return dict(stored)


def update(lines: int, count: int, coincidences: int, coding: str) -> dict[str, float]:
    """Time a batch of outer products."""
    config, given = configuration("capacitor", 63), operands(lines)
    config.update.pulse_type = PULSE_TYPES[coding]
    owner = tile_of(config, np.zeros((lines, lines)))
    owner.tile.set_learning_rate(coincidences * config.device.dw_min)
    v, u = tensor(given["v"][:count]), tensor(-given["u"][:count])
    start = now()
    owner.tile.update(v, u, False)
    return {"seconds": (now() - start) / count}


def product(lines: int, count: int) -> dict[str, float]:
    """Time a batch of products, with bound management and without, and give the faster."""
    given, times = operands(lines), []
    x = tensor(given["v"][:count])
    for retry in (True, False):
        owner = tile_of(configuration("capacitor", 63, retry=retry), given["w"])
        start = now()
        owner.tile.forward(x)
        times.append(now() - start)
    return {"seconds": min(times) / count}


def write(lines: int, **options: int) -> dict[str, float]:
    """Time `program_weights` on the capacitor preset as it is shipped."""
    target = operands(lines)["w"]
    owner = tile_of(CapacitorPreset(), target)
    start = now()
    owner.program_weights(**options)
    seconds = now() - start
    error = np.sqrt(np.mean((owner.tile.get_weights().numpy() - target) ** 2))
    return {"seconds": seconds, "error": float(error)}


if __name__ == "__main__":
    torch.set_num_threads(1)
    TASKS: dict[str, Any] = {"update": update, "product": product, "write": write}
    for line in sys.stdin:
        task, arguments = json.loads(line)
        print(json.dumps(TASKS[task](**arguments)), flush=True)
