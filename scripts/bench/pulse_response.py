"""Sweep a few cells up and down, and print a CSV for `hwlink calibrate --pulse-response`.

python scripts/bench/pulse_response.py URL > curve.csv
"""

import sys

import numpy as np

import hwlink
from firmware_protocol import Product, Program, Reset, Update
from hwlink.tables import write_csv

CELLS = 8  # of row 0
POINTS = 30  # each way
READS = 32  # averaged for each point


def main(url: str) -> None:
    with hwlink.connect(url) as chip:
        info, array, cells = chip.info, chip.describe().get("array", 0), min(CELLS, chip.shape[1])
        burst = int(np.clip(round(3 * info.steps_to_full_scale / POINTS), 1, 63))
        # The row fires in all 63 slots, so each cell gets exactly its column's pulses.
        u, v = np.full((1, 1), 63, np.int8), np.full((1, cells), burst, np.int8)
        reads = min(READS, info.result_codes // (2 * POINTS * cells)) or 1
        x = np.full((reads, 1), info.max_input_code, np.int8)
        read = Product(array, x, cells, transposed=True)
        signs = [1] * POINTS + [-1] * POINTS
        sweep = [op for sign in signs for op in (Update(array, u, v, invert=sign < 0), read)]
        to_bottom = [Update(array, u, v, invert=True)] * POINTS
        codes = chip.backend.run(Program([Reset(array, tag=1), *to_bottom, *sweep]))
    weights = codes.reshape(len(signs), -1, cells).mean(axis=1) * info.adc_range / info.max_adc_code
    rows = ([sign * burst, *row] for sign, row in zip(signs, weights.round(4), strict=True))
    write_csv("-", ["pulses", *(f"cell {n}" for n in range(cells))], rows)


if __name__ == "__main__":
    try:
        main(sys.argv[1] if len(sys.argv) > 1 else sys.exit(__doc__))
    except hwlink.HwlinkError as error:
        sys.exit(f"Error: {error}")
