"""Print how much of a written pattern is left after each of several waits.

python scripts/bench/retention.py URL
"""

import sys

import numpy as np

import hwlink

WAITS_S = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
LEVEL = 0.4  # of full scale
READS = 8


def main(url: str) -> None:
    with hwlink.connect(url) as chip:
        pulses = max(round(LEVEL * chip.info.steps_to_full_scale), 1)
        # Few enough columns at a time to keep the ADC within half of its range.
        width = int(np.clip(chip.info.adc_range / 2 / LEVEL, 1, chip.shape[1]))
        x = np.tile((np.arange(chip.shape[1]) < width)[:, None], READS)

        def left_after(wait_s: float) -> float:
            held = 0.0
            for sign in (1, -1):  # offsets and stuck cells drop out of the difference
                with chip.batch():  # the wait is then the board's, whatever the link's delay
                    chip.reset()
                    chip.pulse(slice(None), slice(width), sign * pulses)
                    chip.wait(wait_s)
                    held += sign * float(chip.raw_product(x).mean())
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
