"""Time the decoding of a square array's probes, beside the dense product.

python scripts/benchmarks/decoding.py
"""

import time
import timeit
from functools import partial

import numpy as np

from hwlink_base.hadamard import hadamard_decoded, hadamard_signs

LINES = (1024, 2048, 4096)


def main() -> None:
    for lines in LINES:
        signs = hadamard_signs(lines)
        sums = np.random.default_rng(0).integers(-2000, 2000, signs.shape).astype(float)
        ways = partial(np.matmul, signs.T, sums), partial(hadamard_decoded, sums, lines, lines)
        dense_s, fast_s = (
            min(timeit.repeat(way, timer=time.process_time, number=1, repeat=3)) for way in ways
        )
        saving = 2 * signs.size / hadamard_decoded(sums[:, :1], lines, lines)[1]
        print(
            f"{lines} lines: {dense_s * 1e3:.0f} ms dense, {fast_s * 1e3:.0f} ms by FFT; "
            f"{dense_s / fast_s:.1f} times as fast, with {saving:.0f} times fewer flops"
        )


if __name__ == "__main__":
    main()
