"""The paper's chip experiment: classify points in a cube from a 76x76 sketch with 19 replicas.

`SKETCH_SIZE` is the rows of that sketch.
"""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_protocol.pulses import SLOT_COUNTS
from hwlink.algorithms.sketching.sketcher import sketch
from hwlink.connection import Device
from hwlink_base.checks import Floats
from hwlink_base.errors import HwlinkWarning
from hwlink_base.progress import track
from hwlink_base.streams import Stream

__all__ = ["SKETCH_SIZE", "CubeTask", "Trial", "cube_task", "run_trial"]

POINTS = 8192
REPLICAS = 19
SKETCH_SIZE = 76
RECIPES = {"paper_recipe": True, "default": False}
# As printed in "Multi-Function Multi-Way Analog Technology for Sustainable Machine Intelligence
# Computation": the accuracy of its chip by slots, its digital sketch and exact least squares.
PRINTED_CHIP_ACCURACY = {15: 0.647, 31: 0.70, 63: 0.936}
PRINTED_DIGITAL_ACCURACY = 0.9631
PRINTED_EXACT_ACCURACY = 0.9833


@dataclass(frozen=True, eq=False)
class CubeTask:
    """The paper's points. `train` and `test` are 4096 rows of x, y, z and the sign of x."""

    train: Floats
    test: Floats

    @property
    def matrix(self) -> Floats:
        """The 4096x76 matrix to sketch: the training rows, 19 times side by side."""
        return np.tile(self.train, REPLICAS)

    @property
    def exact_regressor(self) -> Floats:
        """The least-squares solution on all the training rows."""
        return regressors(self.train).ravel()

    def accuracy(self, regressor: Floats) -> float:
        """Return the share of test points that `regressor` classifies right."""
        return float(np.mean(np.sign(self.test[:, :3] @ regressor) == self.test[:, 3]))


@dataclass(frozen=True, eq=False)
class Trial:
    """One run of the experiment, beside the digital sketch with the same S.

    - `accuracy`, `digital_accuracy`, `exact_accuracy`: the share of test points classified right by
      the device's sketch, by the digital sketch and by exact least squares.
    - `sketch_error`: `|Z - SA| / |SA|`, where Z is the device's sketch.
    - `products_per_row`: the array's reads for each row sketched.
    - `cosines`: between each replica's regressor and the exact one.
    """

    accuracy: float
    digital_accuracy: float
    exact_accuracy: float
    sketch_error: float
    products_per_row: float
    cosines: Floats


def cube_task(seed: int = 0) -> CubeTask:
    """Draw the 8192 points of this `seed`, half with positive x, and split them in two."""
    stream = Stream(seed, "cube")
    points = stream.uniform((POINTS, 3)) - 0.5
    labels = np.repeat([1.0, -1.0], POINTS // 2)
    points[:, 0] = labels * np.abs(points[:, 0])
    rows = np.column_stack([points, labels])[stream.permutation(POINTS)]
    return CubeTask(rows[: POINTS // 2], rows[POINTS // 2 :])


def regressors(matrix: Floats) -> Floats:
    """Solve each replica's four columns by themselves, as the paper does (replicas x 3)."""
    parts = np.hsplit(matrix, matrix.shape[1] // 4)
    return np.array([np.linalg.lstsq(part[:, :3], part[:, 3])[0] for part in parts])


def run_trial(
    device: Device = None, *, seed: int = 0, slots: int = 63, paper_recipe: bool = False
) -> Trial:
    """Run the experiment once on `device`, a Crossbar or a URL, and return the `Trial`.

    - `seed`: fixes the points and S.
    - `slots`: the length of a pulse train; 15, 31 or 63, or else InputError is raised.
    - `paper_recipe`: sum all the rows on the array at once, as the paper does, and do not drain it.
      The array must then have at least 76x76 cells, or InputError is raised.
    """
    task = cube_task(seed)
    with warnings.catch_warnings():
        if paper_recipe:
            # That this sketch is unreliable is the finding, and its error is in the result.
            warnings.simplefilter("ignore", HwlinkWarning)
        found = sketch(
            task.matrix,
            SKETCH_SIZE,
            device=device,
            seed=seed,
            slots=slots,
            replicas=1,
            drain_every=None if paper_recipe else "auto",
            details=True,
        )
    digital = sketch(task.matrix, SKETCH_SIZE, device="digital://", seed=seed)
    each, exact = regressors(found.matrix), task.exact_regressor
    return Trial(
        accuracy=task.accuracy(each.mean(axis=0)),
        digital_accuracy=task.accuracy(regressors(digital).mean(axis=0)),
        exact_accuracy=task.accuracy(exact),
        sketch_error=float(np.linalg.norm(found.matrix - digital) / np.linalg.norm(digital)),
        products_per_row=found.ledger.products / found.rows,
        cosines=each @ exact / (np.linalg.norm(each, axis=1) * np.linalg.norm(exact)),
    )


def run_experiment(device: Device, seeds: Sequence[int]) -> dict[tuple[int, str], list[Trial]]:
    """Return a trial for each seed, by the count of slots and the name of the recipe."""
    runs: dict[tuple[int, str], list[Trial]] = {}
    with track("Running the experiment", len(SLOT_COUNTS) * len(RECIPES) * len(seeds)) as advance:
        for slots, name, seed in itertools.product(SLOT_COUNTS, RECIPES, seeds):
            trial = run_trial(device, seed=seed, slots=slots, paper_recipe=RECIPES[name])
            runs.setdefault((slots, name), []).append(trial)
            advance(1)
    return runs
