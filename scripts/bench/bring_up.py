"""First contact with a chip: what the board states, its ADCs, its dead cells and one product.

python scripts/bench/bring_up.py URL
"""

import sys

import numpy as np

import hwlink
from hwlink import calibration


def main(url: str) -> None:
    with hwlink.connect(url) as chip:
        print(chip.describe())
        bench = calibration.Bench(chip.backend, array=chip.describe()["array"], repeats=2)
        results = zip(bench.adc_offsets(), bench.read_noise(), bench.live_lines(), strict=True)
        for side, (offset, noise, live) in zip(("rows", "columns"), results, strict=True):
            print(
                f"{side}: offsets up to {np.abs(offset.values).max():.2f} codes, "
                f"read noise {np.median(noise.values):.3f}, dead {np.flatnonzero(~live.passed)}"
            )
        print(f"stuck cells: {np.count_nonzero(~bench.stuck_cells().passed)}")

        pulses = max(round(0.1 * chip.info.steps_to_full_scale), 1)
        with chip.batch():  # one program, so that nothing leaks while the link talks
            chip.reset()
            chip.pulse(slice(None), slice(None), pulses)
            width = min(chip.shape[1], 32)
            y = chip.raw_product(np.arange(chip.shape[1]) < width) / width
        stated = pulses / chip.info.steps_to_full_scale
        print(f"mean weight after {pulses} pulses: {y.mean():.3f}, where {stated:.3f} is stated")


if __name__ == "__main__":
    try:
        main(sys.argv[1] if len(sys.argv) > 1 else sys.exit(__doc__))
    except hwlink.HwlinkError as error:
        sys.exit(f"Error: {error}")
