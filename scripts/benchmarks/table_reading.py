"""Time the table reader against pandas.read_csv on million-row CSV files, in CPU seconds."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from hwlink.tables import LAST, read_table

ROWS = 1_000_000
REPEATS = 50


def main() -> None:
    rng = np.random.default_rng(0)
    exact = pd.DataFrame(rng.normal(size=(ROWS // REPEATS, 10))).add_prefix("x")
    short = exact.round(4)
    gaps = short.mask(rng.random(short.shape) < 0.001)
    labelled = gaps.assign(kind=rng.choice(["red", "white"], len(gaps)))
    cases = {"17 digits": exact, "4 decimals": short, "gaps and text labels": labelled}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, frame in cases.items():
            header, body = frame.to_csv(index=False, lineterminator="\n").split("\n", 1)
            path.write_text(header + "\n" + body * REPEATS, encoding="utf-8")
            start_s = time.process_time()
            pd.read_csv(path)
            pandas_s = time.process_time() - start_s
            read_table(path, target=LAST, labels="kind" in frame)
            ours_s = time.process_time() - start_s - pandas_s
            print(f"{name}: {ours_s:.2f} s, pandas {pandas_s:.2f} s, {ours_s / pandas_s:.2f} times")


if __name__ == "__main__":
    main()
