"""Print how long hwlink takes to start, with a cold kernel cache and with a warm one.

python scripts/benchmarks/startup.py [--rounds N]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

from machine import describe_machine

NUMPY = 'python -c "import numpy"'
PRODUCT = "import hwlink; chip = hwlink.connect({!r}); chip.matvec([1] * chip.shape[1])"
COMMANDS = {
    NUMPY: ["-c", "import numpy"],
    "hwlink --help": ["-m", "hwlink", "--help"],
    "first product, cold": ["-c", PRODUCT.format("sim://")],
    "first product, cached": ["-c", PRODUCT.format("sim://")],
    "first product, cached, 2048x2048": ["-c", PRODUCT.format("sim://?profile=roadmap")],
    "first product on rough, cold": ["-c", PRODUCT.format("sim://?profile=rough")],
    "hwlink demo, cold": ["-m", "hwlink", "demo"],
    "hwlink demo, cached": ["-m", "hwlink", "demo"],
}


def seconds(arguments: list[str], cache: str) -> float:
    """Return the wall time of a new interpreter whose kernels are cached in a given folder."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "HWLINK_DEVICE": "sim://"}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], env=environment, check=True, stdout=subprocess.DEVNULL
    )
    return time.perf_counter() - start


def main() -> None:
    """Run the commands in turn, and print each one's best time."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    times: dict[str, list[float]] = {label: [] for label in COMMANDS}
    with tempfile.TemporaryDirectory() as folder:
        cache = folder
        for _ in range(parser.parse_args().rounds):
            for label, arguments in COMMANDS.items():
                if label.endswith("cold"):  # it fills the cache for those after it
                    cache = tempfile.mkdtemp(dir=folder)
                times[label].append(seconds(arguments, cache))
    print(describe_machine())
    print(f"{'':36}{'seconds':>10}{'over numpy':>12}")
    for label, taken in times.items():
        print(f"{label:36}{min(taken):10.3f}{min(taken) / min(times[NUMPY]):12.1f}")


if __name__ == "__main__":
    main()
