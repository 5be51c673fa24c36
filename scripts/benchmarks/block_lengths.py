"""Set a sketch's own choice of block length beside fixed ones, and try a tolerance.

python scripts/benchmarks/block_lengths.py [PROFILE...]     by default, all that are shipped
"""

import sys
import warnings
from typing import Any

import numpy as np

import hwlink
from hwlink_base.streams import Stream
from sim_backend import profile_names

ROWS, SIZE, TOLERANCE = 192, 50, 0.15
WIDTHS = (8, 60)
FIXED_ROWS = (1, 4, 16, 96)


def line(profile: str, columns: int) -> str:
    rows = Stream(0, "block lengths").normal((ROWS, columns))
    true = hwlink.sketch(rows, SIZE, device="digital://", details=True).centred
    chip = hwlink.connect(f"sim://?profile={profile}&arrays=[[100,100]]&copies=1&default_array=0")

    def sketched(**options: Any) -> tuple[float, int]:
        found = hwlink.sketch(rows, SIZE, device=chip, details=True, **options)
        error = np.linalg.norm(found.centred - true) / np.linalg.norm(true)
        return float(error), found.settings["drain_every"]

    error, length = sketched()
    least, best = min(sketched(drain_every=each) for each in FIXED_ROWS)
    try:
        reached = f"{sketched(tolerance=TOLERANCE)[0]:.3f}"
    except hwlink.InputError as refusal:
        reached = str(refusal)
    return (
        f"{profile}, {columns} columns: error {error:.3f} with blocks of {length}, "
        f"{error / least:.2f} times that with {best}; tolerance={TOLERANCE}: {reached}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hwlink.HwlinkWarning)  # the errors are what is printed
    for name in sys.argv[1:] or profile_names():
        for width in WIDTHS:
            print(line(name, width), flush=True)
