"""Print how much of a written pattern is left after each of several waits.

python scripts/bench/retention.py URL
"""

import sys

import numpy as np

import hwlink

WAITS_S = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


def main(url: str) -> None:
    with hwlink.connect(url) as chip:
        u, v = (np.random.default_rng(0).choice([-0.6, 0.6], lines) for lines in chip.shape)

        def left_after(wait_s: float) -> float:
            held = 0.0
            for sign in (1, -1):  # offsets and stuck cells drop out of the difference
                with chip.batch():  # the wait is then the board's, whatever the link's delay
                    chip.reset()
                    chip.update(sign * u, v)
                    chip.wait(wait_s)
                    held += sign * float(u @ chip.read_matrix() @ v)
            return held

        print("wait_s,share_left")
        amounts = [left_after(wait_s) for wait_s in WAITS_S]
        for wait_s, amount in zip(WAITS_S, amounts, strict=True):
            print(f"{wait_s},{amount / amounts[0]:.4f}")


if __name__ == "__main__":
    try:
        main(sys.argv[1] if len(sys.argv) > 1 else sys.exit(__doc__))
    except hwlink.HwlinkError as error:
        sys.exit(f"Error: {error}")
