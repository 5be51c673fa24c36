"""Measure tiled products on several kinds of matrix, as they come and to a tolerance.

python scripts/benchmarks/tiles.py [--seeds N] [--tolerance X] [PROFILE...]
"""

import argparse
from collections.abc import Callable

import numpy as np

import hwlink
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

SHAPE, VECTORS = (200, 200), 8
LINE = np.linspace(0, 1, SHAPE[0])
KINDS: dict[str, Callable[[Stream], Floats]] = {
    "Gaussian": lambda stream: stream.normal(SHAPE),
    "Student's t, 2 degrees": lambda s: s.normal(SHAPE) / np.sqrt(-np.log(s.uniform(SHAPE))),
    "3% filled": lambda stream: stream.normal(SHAPE) * (stream.uniform(SHAPE) < 0.03),
    "smooth kernel": lambda _: np.exp(-((LINE[:, None] - LINE) ** 2) / 0.02),
    "identity": lambda _: np.eye(SHAPE[0]),
}


def measure(kind: str, options: str, tolerance: float | None, seed: int) -> list[float]:
    """Return both directions' true error, the stated one over it, and a product's ms and kB."""
    stream = Stream(seed, "tile benchmark")
    A, x = KINDS[kind](stream), stream.normal((SHAPE[0], VECTORS))
    with hwlink.connect(f"sim://?seed={seed}&{options}") as chip:
        tiled = hwlink.TiledMatrix(A, device=chip, seed=seed, tolerance=tolerance)
        back = np.linalg.norm(tiled.T @ x - A.T @ x) / np.linalg.norm(A.T @ x)
        before = chip.ledger
        error = np.linalg.norm(tiled @ x - A @ x) / np.linalg.norm(A @ x)
        spent = chip.ledger - before
    stated = tiled.tiles.product_error / error
    return [*map(float, (error, back, stated)), spent.chip_time_ns / 1e6, spent.payload_bytes / 1e3]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("profiles", nargs="*", default=["capacitor", "rough"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tolerance", type=float, default=0.02)
    given = parser.parse_args()
    ways = {"edition 1": (1, None), "default": (2, None), "tolerance": (2, given.tolerance)}
    for profile in given.profiles:
        for kind in KINDS:
            print(f"{profile}, {kind}")
            for name, (edition, tolerance) in ways.items():
                options = f"profile={profile}&edition={edition}"
                try:
                    runs = np.array(
                        [measure(kind, options, tolerance, n) for n in range(given.seeds)]
                    )
                except hwlink.DeviceError as error:
                    print(f"  {name}: {error}")
                    continue
                errors, stated, (time_ms, size_kb) = (
                    runs[:, :2],
                    runs[:, 2],
                    runs[:, 3:].mean(axis=0),
                )
                print(
                    f"  {name}: error {errors.mean():.3f}, at most {errors.max():.3f}; stated over "
                    f"true {stated.min():.2f} to {stated.max():.2f}; {time_ms:.0f} ms of chip time "
                    f"and {size_kb:.0f} kB a product",
                    flush=True,
                )


if __name__ == "__main__":
    main()
