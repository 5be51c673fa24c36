"""Count the solver's iterations on Poisson and convection-diffusion problems.

python scripts/benchmarks/solve.py [--seeds N] [PROFILE...]
"""

import argparse
from typing import Any

import numpy as np
from scipy import sparse

import hwlink
from hwlink_base.streams import Stream

SIDES = (10, 30)
PECLETS = {"Poisson": 0.0, "convection-diffusion": 0.5, "convection alone": 1.0}


def grid_problem(side: int, peclet: float) -> Any:
    """Return central differences on a square grid, with a flow along its diagonal."""
    line = sparse.diags_array(
        [-1 - peclet, 2.0, -1 + peclet], offsets=[-1, 0, 1], shape=(side,) * 2
    )
    return sparse.kronsum(line, line, format="csr")


def measure(profile: str, side: int, peclet: float, seeds: int) -> str:
    runs = [
        hwlink.solve(
            grid_problem(side, peclet),
            Stream(seed, "right-hand side").normal((side**2,)),
            device=f"sim://?profile={profile}&seed={seed}",
            seed=seed,
        )
        for seed in range(seeds)
    ]

    def span(name: str) -> str:
        counts = [getattr(each, name) for each in runs]
        return f"{min(counts)} to {max(counts)}" if len(set(counts)) > 1 else str(counts[0])

    first = runs[0]
    return (
        f"{span('iterations')} iterations (digital {span('digital_iterations')}, none "
        f"{span('plain_iterations')}), residual {max(each.residual for each in runs):.1e}, "
        f"tolerance {first.settings['product_tolerance']:g}, {first.tiles.copies} copies read "
        f"{first.tiles.reads} times, {np.mean([r.ledger.chip_time_ns for r in runs]) * 1e-9:.2f} s "
        f"of chip time, {np.mean([r.ledger.payload_bytes for r in runs]) / 1e6:.2f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("profiles", nargs="*", default=["capacitor", "rough"])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for profile in arguments.profiles:
        for side in SIDES:
            for name, peclet in PECLETS.items():
                found = measure(profile, side, peclet, arguments.seeds)
                print(f"{profile}, {name}, {side**2} unknowns: {found}", flush=True)


if __name__ == "__main__":
    main()
