"""Sweep a few cells up and down, and print a CSV for `hwlink calibrate --pulse-response`.

python scripts/bench/pulse_response.py URL > curve.csv
"""

import sys

import numpy as np

import hwlink
from hwlink.tables import write_csv

CELLS = 8  # of row 0
SWEEP = 3  # times the stated steps to full scale: from one bound to past the other


def main(url: str) -> None:
    with hwlink.connect(url) as chip:
        pulses, curves = round(SWEEP * chip.info.steps_to_full_scale), []
        for column in range(min(CELLS, chip.shape[1])):
            with chip.batch():  # one program, so that nothing leaks while the link talks
                chip.reset()
                chip.pulse(0, column, -pulses)
                curves.append(chip.sweep_cell(0, column, pulses))
    weights = np.transpose([curve.readings for curve in curves]).round(4)
    rows = ([count, *row] for count, row in zip(curves[0].pulses, weights, strict=True))
    write_csv("-", ["pulses", *(f"cell {curve.column}" for curve in curves)], rows)


if __name__ == "__main__":
    try:
        main(sys.argv[1] if len(sys.argv) > 1 else sys.exit(__doc__))
    except hwlink.HwlinkError as error:
        sys.exit(f"Error: {error}")
