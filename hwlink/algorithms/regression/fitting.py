"""From rows to a judged Fit: the one path of the functions, the commands and the estimators."""

import copy
import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np

from hwlink.algorithms.regression import judging
from hwlink.algorithms.regression.examples import Examples
from hwlink.algorithms.regression.labels import ClassCodes
from hwlink.algorithms.regression.models import Fit
from hwlink.algorithms.regression.noise import ColumnNoise
from hwlink.algorithms.regression.refine import refined
from hwlink.algorithms.regression.related import Decorrelating, Progress
from hwlink.algorithms.regression.solve import NO_NOISE, Problem, System
from hwlink.algorithms.regression.summary import Fold, Reduction, Summary
from hwlink.algorithms.regression.uncertainty import uncertainty
from hwlink.algorithms.regression.wild import WildRows, most_wild_rows
from hwlink.algorithms.sketching.embedding import default_size
from hwlink.algorithms.sketching.result import Sketch, sketch_from_plain, sketch_to_plain
from hwlink.algorithms.sketching.settings import SketchSettings, matrix_of
from hwlink.algorithms.sketching.sketcher import Sketcher, feed
from hwlink.connection import Device, using
from hwlink.crossbar import Crossbar, Ledger
from hwlink_base.checks import Floats, one_of, real_number, whole_number
from hwlink_base.errors import InputError, warn
from hwlink_base.norms import column_norms

DEFAULT_BAND = 100  # the usual array's height, on every device, so that S is the same on all


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The arguments of `lstsq`, apart from the data and the device."""

    seed: int = 0
    size: int | None = None
    intercept: bool = False
    ridge: float = 0.0
    refine: bool = False
    correct_noise: bool = True
    decorrelate: bool | None = None  # None until `on` has chosen
    is_classifier: bool = False
    options: dict[str, Any] = field(default_factory=dict)  # the sketch's

    @classmethod
    def of(cls, **given: Any) -> "Recipe":
        """Sort keyword arguments into those of the fit and those of its sketch."""
        ours = {each.name for each in dataclasses.fields(cls)} - {"options"}
        return cls(**{key: given.pop(key) for key in ours & given.keys()}, options=given)

    def on(self, chip: Crossbar, band: int = DEFAULT_BAND) -> "Recipe":
        """Return the recipe with its defaults filled in. `band` is today's default for that."""
        if self.options.get("drain_every", "auto") is None:  # the paper's recipe has neither
            if self.decorrelate:
                raise InputError(
                    "drain_every=None accumulates the columns once and as they are, so it cannot "
                    "decorrelate them; omit one of the two"
                )
            return dataclasses.replace(
                self, decorrelate=False, options={"band": None, **self.options}
            )
        options = {"band": chip.edition.default("band", band), **self.options}
        decorrelate = self.decorrelate
        if decorrelate is None:
            decorrelate = chip.edition.default("decorrelate", True)
        return dataclasses.replace(self, decorrelate=bool(decorrelate), options=options)

    def checked(self, features: int) -> tuple[Problem, int]:
        """Return the problem and the sketch's size. A bad value raises InputError."""
        size = default_size(features + 1) if self.size is None else self.size
        if whole_number(size, "the sketch size", 1) <= features:
            raise InputError(
                f"a sketch of {size} rows cannot determine {features} coefficients; "
                f"use a size of {default_size(features + 1)} or so"
            )
        return Problem(features, bool(self.intercept), real_number(self.ridge, "ridge", 0)), size


class Training:
    """What a fit keeps of the rows that have gone by. More rows may follow a fit.

    With `codes`, the rows' last column numbers their classes. A stream's classes are not known
    until it ends, so the array sketches the features alone, and the host sums the columns of S
    for each class, as it sums them all for the means.
    """

    def __init__(self, features: int, recipe: Recipe, codes: ClassCodes | None = None) -> None:
        self.recipe, self.codes = recipe, codes
        self.problem, self.size = recipe.checked(features)
        self._settings = SketchSettings.checked(size=self.size, seed=recipe.seed, **recipe.options)
        if recipe.decorrelate is not None:
            one_of(np.asarray(recipe.decorrelate).tolist(), "decorrelate", (True, False))
        self._progress = Progress()
        self._latest: tuple[Floats, System] | None = None  # a tame sketch, and its system
        self.fold = Fold(features, recipe.seed)
        self.observers: list[Reduction] = [self.fold]
        self.wild = WildRows(0)
        self._tame: Sketch | None = None
        self._class_sums, self._flops = np.zeros((self.size, 0)), 0
        self.sketch: Sketch

    def to_plain(self) -> dict[str, Any]:
        """Return what more rows will need, as builtins and arrays. This is a stored format."""
        assert self._tame is not None and self.codes is None  # as in an estimator
        return {
            "features": self.problem.features,
            "recipe": dataclasses.asdict(self.recipe),
            "sketch": sketch_to_plain(self._tame),
            "fold": self.fold.to_plain(),
            "wild": self.wild.to_plain(),
            "flops": self._flops,
            "progress": dataclasses.asdict(self._progress),
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """Return a Training to add rows to. `fold` and `wild` are None if none were kept."""
        # A recipe that was stored without these two was followed without them.
        recipe = {"decorrelate": False, **plain["recipe"]}
        recipe["options"] = {"band": None, **recipe["options"]}
        training = cls(plain["features"], Recipe(**recipe))
        training._flops = plain.get("flops", 0)
        if progress := plain.get("progress"):
            noise = ColumnNoise(**progress["noise"]) if progress["noise"] else None
            training._progress = Progress(noise, progress["guess"], progress["residual_passes"])
        training._tame = sketch_from_plain(plain["sketch"])
        if plain["fold"]:
            training.fold.take_plain(plain["fold"])
        if plain["wild"]:
            training.wild = WildRows.from_plain(plain["wild"])
        return training

    def changed(self, **choices: Any) -> Self:
        """Return a copy to add rows to, with other choices for solving. This one stays whole."""
        other = copy.deepcopy(self)
        other.recipe = dataclasses.replace(self.recipe, **choices)
        other.problem = other.recipe.checked(self.problem.features)[0]
        return other

    def add(self, device: Device, examples: Examples) -> Self:
        """Sketch the next rows."""
        if self.recipe.refine and examples.held is None:
            raise InputError(
                "refinement passes over the rows many times, and a stream goes by once; "
                "give the whole table, or set a tolerance instead"
            )
        count = len(examples.held[1]) if examples.held else None
        with using(device) as chip:
            if self._tame is None:
                self.recipe = self.recipe.on(chip)
                self._settings = dataclasses.replace(
                    self._settings, band=self.recipe.options["band"]
                )
                self.wild = WildRows(chip.edition.part(most_wild_rows)(self.problem.features))
                sketcher = Sketcher(chip, self.size, self.recipe.seed, **self.recipe.options)
            else:
                sketcher = Sketcher.continuing(chip, self._tame)
            if self.recipe.decorrelate:
                # A residual is not worth more chip time where only signs count, or LSQR follows.
                is_plain = self.codes or self.recipe.is_classifier or self.recipe.refine
                system_of = None if is_plain else self._system_so_far
                sketcher.make_method = partial(
                    Decorrelating, self.problem.features, self._progress, system_of
                )
            self._tame = feed(sketcher, self._for_array(examples.windows), count)
        self.sketch = self.wild.restored(self._tame)
        return self

    def system(self, found: Sketch | Reduction, noise: ColumnNoise | None = None) -> System:
        """Return the problem on any sketch of these rows with the same S, or on an observer."""
        if isinstance(found, Sketch):
            summary = Summary.of_sketch(found, self.problem.features, noise)
        else:
            summary = found.summary()
        if self.codes is None:
            return System(summary, self.problem)
        if isinstance(found, Sketch):
            shares = self.fold.summary().mean[self.problem.features :]
            centred = (self._class_sums - np.outer(found.ones, shares)) / math.sqrt(self.size)
            summary = dataclasses.replace(
                summary,
                rows=np.hstack([summary.rows, centred]),
                mean=np.append(summary.mean, shares),
            )
        return System(self.codes.as_targets(summary, self.problem.features), self.problem)

    def _system_so_far(self, tame: Sketch, noise: ColumnNoise | None) -> System:
        """Return the problem on the array's sketch. The same sketch is not solved twice."""
        if self._latest is not None:
            if self._latest[0] is tame.centred:
                return self._latest[1]
            self._flops += self._latest[1].flops
        self._latest = tame.centred, self.system(self.wild.restored(tame), noise)
        return self._latest[1]

    def fit(self, examples: Examples, is_judged: bool = True) -> Fit:
        """Solve for all the rows so far, of which `examples` were the last."""
        assert self._tame is not None
        system = self._system_so_far(self._tame, self._progress.noise)
        features, self._latest = self.problem.features, None
        if self.codes:
            examples = dataclasses.replace(examples, is_vector=len(system.lengths) == features + 1)
        spreads = None
        if self.wild.numbers:
            spreads = column_norms(Summary.of_sketch(self._tame, features).rows)
        folded = self.system(self.fold)
        check = folded if self.fold.count == self.sketch.rows else None  # it must have seen all
        fit = solved(self.sketch, system, self.recipe, examples, check, spreads, is_judged)
        flops = self._flops + self.wild.flops + 6 * self.fold.count * len(folded.summary.mean)
        return dataclasses.replace(
            fit,
            settings={
                **fit.settings,
                "decorrelate": self.recipe.decorrelate,
                "residual_passes": self._progress.residual_passes,
            },
            wild_rows=tuple(sorted(self.wild.numbers)),
            ledger=fit.ledger + Ledger(host_flops=flops),
        )

    def _for_array(self, windows: Iterable[Floats]) -> Iterator[Floats]:
        for window in windows:
            rows, sketched = window, window
            if self.codes:
                sketched, codes = window[:, :-1], window[:, -1].astype(np.intp)
                self._add_classes(codes)
                is_member = codes[:, None] == np.arange(self._class_sums.shape[1])
                rows = np.hstack([sketched, is_member])
            elif self._tame and rows.shape[1] != len(self._tame.mean):
                raise InputError("y has another number of targets than before; call fit anew")
            yield self.wild.tamed(sketched)  # first, since the sketch refuses what would overflow
            for observer in self.observers:
                observer.add(rows)

    def _add_classes(self, codes: Any) -> None:
        gained = max(int(codes.max()) + 1 - self._class_sums.shape[1], 0)
        self._class_sums = np.pad(self._class_sums, [(0, 0), (0, gained)])
        matrix = matrix_of(vars(self._settings))
        for piece in matrix.pieces(len(codes)):
            some = codes[piece]
            for band in matrix.bands(self.fold.count + piece.start, len(some)):
                own = some[band.rows]
                for code in np.unique(own):
                    sums = band.u[own == code].sum(axis=0)
                    self._class_sums[band.place, code] += band.scale * sums
        self._flops += matrix.height * len(codes)


def fitted(device: Device, examples: Examples, recipe: Recipe) -> Fit:
    """Sketch the examples on a device, and solve."""
    return Training(examples.features, recipe).add(device, examples).fit(examples)


def solved(
    sketch: Sketch,
    system: System,
    recipe: Recipe,
    examples: Examples,
    check: System | None = None,
    spreads: Floats | None = None,
    is_judged: bool = True,
) -> Fit:
    """Solve a sketch's system, state the errors, and warn if the fit is poor.

    check: the same problem on the fold of the rows, if they were seen.
    spreads: the centred columns' lengths without the wild rows, if there were any.
    """
    problem = system.problem
    x, rank = system.solve(recipe.correct_noise)
    errors, iterations, both_flops = np.zeros((len(x) + 1, x.shape[1])), 0, 0
    fault = _fault_of_bands(sketch, system, check, recipe.refine) if check else None
    if recipe.refine and examples.held and check:
        x, iterations, both_flops = refined(system, check, *examples.held, x)
    elif system.summary.relative_noise > NO_NOISE:
        spreads = (system.lengths if spreads is None else spreads)[: len(x)]
        corrected = x if recipe.correct_noise else system.solve()[0]
        true_rank = judging.centred_rank(check) if check else int(np.count_nonzero(spreads))
        found = uncertainty(system, corrected, true_rank, spreads)
        shrinkage = np.vstack([x - corrected, system.intercept(x) - system.intercept(corrected)])
        errors = found.errors + np.abs(shrinkage)
        can_refine = examples.held is not None
        if check and not fault:
            fault = judging.poor_residual(check, x, can_refine)
        if not fault:
            fault = judging.poor_coefficients(system, found, corrected, true_rank, sketch, examples)
    if not fault and not check:
        fault = judging.unchecked_bands(sketch)
    if fault and is_judged:
        warn(fault)
    target: Any = 0 if examples.is_vector else slice(None)
    flags = {key: bool(getattr(recipe, key)) for key in ("intercept", "correct_noise", "refine")}
    ledger = Ledger(
        host_flops=both_flops + system.flops + (check.flops if check else 0),
        digital_flops=both_flops + 4 * system.summary.rows.size * problem.features,
    )
    return Fit(
        x=x[:, target],
        intercept=_plain(system.intercept(x)[target]),
        coefficient_errors=errors[:-1, target],
        intercept_error=_plain(errors[-1, target]),
        rank=rank,
        iterations=iterations,
        feature_names=examples.names,
        centred_error_estimate=sketch.centred_error_estimate,
        settings={**sketch.settings, **flags, "ridge": problem.ridge},
        device=sketch.device,
        ledger=sketch.ledger + ledger,
    )


def _fault_of_bands(sketch: Sketch, system: System, check: System, is_refined: bool) -> str | None:
    band = matrix_of(sketch.settings).height
    if band == len(sketch.centred):
        return None
    if is_refined:
        return judging.lost_direction(system, check, band, judging.LEAST_KEPT_TO_REFINE)
    return judging.narrow_bands(system, check, system.solve()[0], band)


def _plain(value: Any) -> Any:
    return value if np.ndim(value) else float(value)
