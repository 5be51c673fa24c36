"""Run the paper's experiment with 15, 31 and 63 slots, and print the accuracy and the sketch error.

python scripts/bench/accuracy_against_slots.py URL [CALIBRATION]
"""

import sys

import hwlink
from hwlink.paper import run_trial


def main(url: str, calibration: str | None = None) -> None:
    with hwlink.connect(url, calibration=calibration) as chip:
        print("slots,accuracy,digital_sketch_accuracy,sketch_error")
        for slots in (15, 31, 63):
            trial = run_trial(chip, seed=0, slots=slots)
            figures = (trial.accuracy, trial.digital_accuracy, trial.sketch_error)
            print(slots, *(f"{each:.4f}" for each in figures), sep=",")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:3] or sys.exit(__doc__))
    except hwlink.HwlinkError as error:
        sys.exit(f"Error: {error}")
