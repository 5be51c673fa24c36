"""What a sweep can run at each point, and the figures that each task gives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from firmware_protocol.pulses import SLOT_COUNTS
from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.pca.exact import compare
from hwlink.algorithms.pca.subspace import PcaSettings
from hwlink.algorithms.regression.baselines import baseline_url, sketch_errors
from hwlink.algorithms.regression.comparison import compare_classify, compare_lstsq
from hwlink.algorithms.regression.fitting import Recipe
from hwlink.algorithms.sketching.embedding import default_size
from hwlink.algorithms.sketching.settings import SketchOptions, SketchSettings
from hwlink.algorithms.sketching.sketcher import sketch
from hwlink.calibration import calibrate
from hwlink.connection import connect
from hwlink.crossbar import Crossbar
from hwlink.edition import Edition
from hwlink.paper import run_trial
from hwlink.sweep.data import Data
from hwlink_base.checks import one_of, real_number, whole_number
from hwlink_base.errors import InputError
from hwlink_base.limits import MAX_MATRIX_ENTRIES
from sim_backend import Emulator, Profile

Options = Mapping[str, Any]
COUNTS = ("updates", "products", "clipped_codes")
DEFAULT_K = 5
_DIGITS = 9  # of a metric; the last bits of a solve differ from one CPU to another
_SKETCH_KEYS = ("size", *SketchOptions.__annotations__)
_WORDS_FOR_NONE = {"drain_every": "never", "replicas": "auto", "band": "none"}  # TOML has no null


@dataclass(frozen=True, eq=False)
class Point:
    """One run: `seed` draws both the chip and the algorithm's random numbers."""

    task: str
    profile: Profile
    seed: int
    options: Options
    data: Data | None
    is_calibrated: bool
    edition: Edition


class _Chip(Emulator):
    edition: Edition  # where `edition_of` looks; a point has a Profile, and no URL to say it in


@dataclass(frozen=True)
class SweepTask:
    """`run` returns the `metrics`, in their order; the first is plotted by default."""

    options: tuple[str, ...]
    metrics: tuple[str, ...]
    check: Callable[[Options, Any], None]
    run: Callable[[Crossbar, int, Options, Any], tuple[float, ...]]


def run_point(point: Point) -> dict[str, float | None]:
    """Return a point's metrics, with None for one that has no value, and its ledger's counts."""
    task = TASKS[point.task]
    emulator = _Chip(point.profile, point.seed, threads=1)
    emulator.edition = point.edition
    measured = calibrate(emulator, seed=point.seed) if point.is_calibrated else None
    with connect(emulator, calibration=measured, seed=point.seed) as chip:
        found = task.run(chip, point.seed, point.options, point.data)
    metrics = {
        name: float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None
        for name, value in zip(task.metrics, found, strict=True)
    }
    return {**metrics, **{name: getattr(chip.ledger, name) for name in COUNTS}}


def check_flags(options: Options, *keys: str) -> None:
    """Refuse a value of these keys that is not true or false."""
    for key in keys:
        if not isinstance(options.get(key, False), bool):
            raise InputError(f"{key} must be true or false, not {options[key]!r}")


def _arguments(options: Options) -> dict[str, Any]:
    return {k: None if v == _WORDS_FOR_NONE.get(k) else v for k, v in options.items()}


def _check_paper(options: Options, _data: None) -> None:
    check_flags(options, "paper_recipe")
    one_of(options.get("slots", 63), "slots", SLOT_COUNTS)


def _run_paper(chip: Crossbar, seed: int, options: Options, _data: None) -> tuple[float, ...]:
    trial = run_trial(chip, seed=seed, **options)
    return trial.sketch_error, trial.accuracy, trial.digital_accuracy, trial.exact_accuracy


def _check_sketch(options: Options, data: Data) -> None:
    columns = data.values.shape[1]
    settings = SketchSettings.checked(
        **{"size": default_size(columns), "seed": 0, **_arguments(options)}
    )
    whole_number(settings.size, "size", 1, MAX_MATRIX_ENTRIES // columns)


def _run_sketch(chip: Crossbar, seed: int, options: Options, data: Data) -> tuple[float, ...]:
    arguments = {"size": default_size(data.values.shape[1]), **_arguments(options)}
    analog, digital = (
        sketch(data.values, device=device, seed=seed, details=True, **arguments)
        for device in (chip, baseline_url(chip))
    )
    return *sketch_errors(analog, digital), analog.error_estimate


def _recipe(options: Options, seed: int) -> Recipe:
    return Recipe.of(**{"seed": seed, "intercept": True, **_arguments(options)})


def _check_fit(options: Options, data: Data) -> None:
    real_number(options.get("ridge", 0), "ridge", 0)
    check_flags(options, "intercept", "decorrelate")
    _check_sketch({key: options[key] for key in _SKETCH_KEYS if key in options}, data)
    if options.get("size", math.inf) <= (features := data.values.shape[1]):
        raise InputError(f"size must be above the {features} features, not {options['size']}")


def _run_classify(chip: Crossbar, seed: int, options: Options, data: Data) -> tuple[float, ...]:
    assert data.targets is not None and data.is_test is not None
    found = compare_classify(chip, data.values, data.targets, data.is_test, _recipe(options, seed))
    return *found.scores.values(), found.fit.centred_error_estimate


def _run_lstsq(chip: Crossbar, seed: int, options: Options, data: Data) -> tuple[float, ...]:
    assert data.targets is not None
    found = compare_lstsq(chip, data.values, data.targets, _recipe(options, seed))
    ours, theirs, best = found.scores.values()
    rms, best = ours / math.sqrt(data.targets.size), best or math.nan
    return ours / best, theirs / best, rms, found.fit.centred_error_estimate


def _pca_settings(options: Options, data: Data, seed: int) -> PcaSettings:
    shape = data.values.shape
    given = {"k": min(DEFAULT_K, max(min(shape) // 2, 1)), **options}
    given.pop("scale", None)
    return PcaSettings.checked(shape, seed=seed, **given)


def _check_pca(options: Options, data: Data) -> None:
    check_flags(options, "scale", "qr")
    _pca_settings(options, data, seed=0)


def _run_pca(chip: Crossbar, seed: int, options: Options, data: Data) -> tuple[float, ...]:
    centred = Centred.of(data.values, options.get("scale", False))
    found = compare(chip, centred, _pca_settings(options, data, seed))
    return tuple(
        found.figures(side)[name] or math.nan
        for name in ("variance_over_exact", "error_over_optimum")
        for side in ("analog", "digital")
    )


TASKS = {
    "paper": SweepTask(
        ("slots", "paper_recipe"),
        ("sketch_error", "accuracy", "digital_accuracy", "exact_accuracy"),
        _check_paper,
        _run_paper,
    ),
    "sketch": SweepTask(
        _SKETCH_KEYS,
        ("sketch_error", "centred_sketch_error", "sketch_error_estimate"),
        _check_sketch,
        _run_sketch,
    ),
    "classify": SweepTask(
        (*_SKETCH_KEYS, "ridge", "decorrelate"),
        ("accuracy", "digital_accuracy", "exact_accuracy", "centred_error_estimate"),
        _check_fit,
        _run_classify,
    ),
    "lstsq": SweepTask(
        (*_SKETCH_KEYS, "ridge", "intercept", "decorrelate"),
        ("residual_ratio", "digital_residual_ratio", "residual_rms", "centred_error_estimate"),
        _check_fit,
        _run_lstsq,
    ),
    "pca": SweepTask(
        ("k", "scale", "size", "passes", "qr"),
        (
            "variance_over_exact",
            "digital_variance_over_exact",
            "error_over_optimum",
            "digital_error_over_optimum",
        ),
        _check_pca,
        _run_pca,
    ),
}
