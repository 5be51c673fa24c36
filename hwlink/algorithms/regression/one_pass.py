"""One pass over a table, with the digital and the exact fit gathered and scored in that pass."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.columns import Names
from hwlink.algorithms.regression.comparison import FitComparison, Solutions, fitted_values
from hwlink.algorithms.regression.examples import Examples, windows_of
from hwlink.algorithms.regression.fitting import Recipe, Training
from hwlink.algorithms.regression.labels import ClassCodes, warn_of_slips
from hwlink.algorithms.regression.models import Fit
from hwlink.algorithms.regression.summary import Triangle
from hwlink.algorithms.sketching.sketcher import Sketcher
from hwlink.connection import connect
from hwlink.crossbar import Crossbar
from hwlink_base.checks import Floats, real_number
from hwlink_base.errors import InputError
from hwlink_base.streams import Stream

MAX_TEST_ROWS = 20_000  # they measure an accuracy to 0.35% or better
MAX_PLOTTED_ROWS = 5000
MAX_SAMPLE_ENTRIES = 1 << 22
Part = tuple[Floats, NDArray[np.generic], NDArray[np.int64]]  # features, targets, row numbers


class _Sample:
    """A uniform sample of bounded size: the rows that drew the smallest keys."""

    def __init__(self, most_rows: int, width: int, seed: int) -> None:
        most_rows = min(most_rows, max(MAX_SAMPLE_ENTRIES // width, 100))
        self._rows, self._keys = np.empty((most_rows, width)), np.empty(most_rows)
        self._count, self._stream = 0, Stream(seed, "one-pass sample")

    @property
    def rows(self) -> Floats:
        return self._rows[: self._count]

    def draw(self, window: Floats, chances: Floats | float) -> Floats:
        """Keep rows with these chances while there is room; return those that are not kept."""
        keys, count = self._stream.uniform((len(window),)), self._count
        drawn = np.flatnonzero(keys < chances)
        ranked = np.argsort(np.append(self._keys[:count], keys[drawn]), kind="stable")
        stay, leave = ranked[: len(self._keys)], ranked[len(self._keys) :]
        entering, freed = drawn[stay[stay >= count] - count], leave[leave < count]
        others = np.vstack([np.delete(window, entering, axis=0), self._rows[freed]])
        places = np.append(freed, np.arange(count, len(stay)))
        self._rows[places], self._keys[places] = window[entering], keys[entering]
        self._count = len(stay)
        return others


class OnePass:
    """The three fits of a table that goes by once. Use it for one `lstsq` or one `classify`."""

    def __init__(self, chip: Crossbar, features: int, recipe: Recipe, names: Names | None) -> None:
        self.wild_numbers: list[int] = []  # the parts' own numbers of the rows that the host took
        self._chip, self._features, self._names = chip, features, names
        self._recipe = recipe.on(chip, band=chip.live_rows())
        self._triangle = Triangle()

    def lstsq(self, parts: Iterable[Part], targets: int) -> FitComparison:
        """Compare regressions by their residuals on all rows, which the QR factors give."""
        features = self._features
        sample = _Sample(MAX_PLOTTED_ROWS, features + targets + 1, self._recipe.seed)

        def windows() -> Iterator[Floats]:
            for window in windows_of(map(np.column_stack, parts), features):
                sample.draw(window, 1)
                yield window

        training = Training(features, self._recipe)
        fit, solutions = self._solved(training, windows(), targets == 1)
        exact = training.system(self._triangle)
        residuals = {
            key: math.hypot(*exact.residuals(x.reshape(features, -1)))
            for key, (x, _) in solutions.items()
        }
        truth, predicted = (
            sample.rows[:, features:-1],
            fitted_values(solutions, sample.rows[:, :features]),
        )
        return FitComparison(fit, solutions, residuals, truth, predicted, self._triangle.count)

    def classify(self, parts: Iterable[Part], test_fraction: float) -> FitComparison:
        """Compare classifiers on a sample of rows that is held out, and trained on by none."""
        fraction = real_number(test_fraction, "the test fraction", 0, 1)
        features, codes = self._features, ClassCodes()
        sample = _Sample(MAX_TEST_ROWS, features + 2, self._recipe.seed)

        def windows() -> Iterator[Floats]:
            coded = (np.column_stack([a, codes.encode(labels), n]) for a, labels, n in parts)
            newest = -1.0
            for window in windows_of(coded, features):
                # Codes rise by one with each new class, whose first row is always trained on.
                highest = np.maximum.accumulate(np.append(newest, window[:, -2]))
                newest = highest[-1]
                if len(others := sample.draw(window, fraction * (np.diff(highest) == 0))):
                    yield others
            classes, _, counts = codes.sorted()
            if 2 * len(classes) > counts.sum() or not len(sample.rows):
                raise InputError(
                    f"{counts.sum():,} rows in {len(classes):,} classes are too few to train on "
                    "and to hold out; bring more rows, or check --label and --test-fraction"
                )
            warn_of_slips(classes, counts)

        fit, solutions = self._solved(Training(features, self._recipe, codes), windows(), False)
        classes, order, _ = codes.sorted()
        truth = classes[np.argsort(order)[sample.rows[:, -2].astype(np.intp)]]
        test = sample.rows[:, :features], truth
        return FitComparison.of_classifiers(fit, solutions, classes, test, self._triangle.count)

    def _solved(
        self, training: Training, numbered: Iterable[Floats], is_vector: bool
    ) -> tuple[Fit, Solutions]:
        options = self._recipe.options
        same_s = {key: options[key] for key in options.keys() & {"band", "distribution"}}
        digital = Sketcher(connect("digital://"), training.size, self._recipe.seed, **same_s)
        training.observers.append(self._triangle)

        def windows() -> Iterator[Floats]:
            for window in numbered:
                before = self._triangle.count
                yield window[:, :-1]
                digital.add(window[:, : -2 if training.codes else -1])
                for row in training.wild.numbers[len(self.wild_numbers) :]:
                    self.wild_numbers.append(int(window[row - before, -1]))

        examples = Examples(windows(), self._features, self._names, is_vector)
        fit = training.add(self._chip, examples).fit(examples)
        solutions = {"analog": (fit.x, fit.intercept)}
        for key, found in (("digital_sketch", digital.finish()), ("exact", self._triangle)):
            system = training.system(found)
            x = system.solve()[0]
            solutions[key] = (
                x.reshape(fit.x.shape),
                system.intercept(x).reshape(fit.x.shape[1:])[()],
            )
        return fit, solutions
