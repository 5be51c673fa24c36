"""The public functions for least squares and classification."""

import dataclasses
import math
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink.algorithms.regression.models import Classifier, Fit
from hwlink.algorithms.regression.refine import refine as refine_by_lsqr
from hwlink.algorithms.regression.solve import Problem, preconditioner, solve
from hwlink.algorithms.sketching.api import default_size, sketch
from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.settings import SketchOptions
from hwlink.connection import Device, using
from hwlink.crossbar.ledger import Ledger
from hwlink_base.checks import Floats, real_array, real_number, whole_number
from hwlink_base.errors import InputError, warn
from hwlink_base.norms import column_norms

MAX_CLASSES = 1000
JUDGING_ITERATIONS = 8
JUDGED_TARGETS = 4
POOR_RESIDUAL = 1.25  # times one that is known to be within reach
POOR_EXCESS = 0.1  # of the centred target's length: twice what the noise of a full array leaves


def lstsq(
    A: ArrayLike,
    b: ArrayLike,
    *,
    device: Device = None,
    seed: int = 0,
    size: int | None = None,
    intercept: bool = False,
    ridge: float = 0.0,
    refine: bool = False,
    correct_noise: bool = True,
    **options: Unpack[SketchOptions],
) -> Fit:
    """Minimise `|A x - b|^2 + ridge |x|^2` from a sketch of `[A b]`; `b` may have several columns.

    size: the sketch's rows; by default 20 for each column, in whole hundreds.
    intercept: also fit a constant, which the ridge leaves alone.
    refine: go on to full double precision by LSQR on the host, preconditioned by the sketch.
    correct_noise: undo the shrinkage of `x` that noise in the sketch causes.
    Other options go to `sketch`. For a stream, sketch it and use `lstsq_from_sketch`.
    """
    a, given = real_array(A, "A", (2,)), real_array(b, "b", (1, 2))
    if len(given) != len(a):
        raise InputError(f"A has {len(a)} rows and b has {len(given)}; give each row its target")
    features, targets = a.shape[1], given.reshape(len(a), -1)
    problem = Problem(features, bool(intercept), real_number(ridge, "ridge", 0))
    size = default_size(features + 1) if size is None else size
    _check_size(size, features)
    with using(device) as chip:
        found = sketch(
            np.hstack([a, targets]), size, device=chip, seed=seed, details=True, **options
        )
    fit = _fit(found, problem, correct_noise)
    fit = _refined(fit, found, problem, a, targets) if refine else judged(fit, found, a, targets)
    return fit if given.ndim == 2 else _single_target(fit)


def lstsq_from_sketch(
    found: Sketch,
    *,
    targets: int = 1,
    intercept: bool = False,
    ridge: float = 0.0,
    correct_noise: bool = True,
) -> Fit:
    """Solve as `lstsq` does, from a Sketch whose last `targets` columns are b."""
    if not isinstance(found, Sketch):
        raise InputError(f"expected a Sketch, not {type(found).__name__}; sketch with details=True")
    features = len(found.mean) - whole_number(targets, "targets", 1, len(found.mean) - 1)
    _check_size(len(found.centred), features)
    fit = _fit(
        found, Problem(features, bool(intercept), real_number(ridge, "ridge", 0)), correct_noise
    )
    return fit if targets > 1 else _single_target(fit)


def classify(
    X: ArrayLike,
    labels: ArrayLike,
    *,
    device: Device = None,
    seed: int = 0,
    size: int | None = None,
    ridge: float = 0.0,
    **options: Unpack[SketchOptions],
) -> Classifier:
    """Fit a linear classifier to two or more classes, named by numbers or text, by `lstsq`."""
    classes, indices = classes_of(labels)
    rows = real_array(X, "X", (2,))
    if len(rows) != len(indices):
        raise InputError(f"X has {len(rows)} rows and labels {len(indices)}; label each row once")
    targets = class_targets(indices, len(classes))
    fit = lstsq(
        rows, targets, device=device, seed=seed, size=size, intercept=True, ridge=ridge, **options
    )
    return Classifier(classes, fit)


def classes_of(labels: ArrayLike) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Return the sorted classes, and each label's place among them."""
    given = np.asarray(labels)
    if given.ndim != 1:
        raise InputError(f"labels must be 1-D, one for each row, but have shape {given.shape}")
    try:
        if given.dtype.kind == "U" and not isinstance(labels, np.ndarray):
            np.unique(np.asarray(labels, object))  # or a NaN among words would become a word
        classes, indices = np.unique(given, return_inverse=True)
    except TypeError as error:
        raise InputError("labels mix text with numbers or gaps; use one kind") from error
    if any(isinstance(each, float) and not np.isfinite(each) for each in classes.tolist()):
        raise InputError("labels hold NaN or infinity; remove those rows")
    if len(classes) < 2:
        raise InputError(f"the labels hold {len(classes)} class; classification needs two or more")
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"the labels hold {len(classes)} classes, over the limit of {MAX_CLASSES}; "
            "choose another label, or use lstsq for a quantity"
        )
    return classes, indices


def class_targets(indices: NDArray[np.intp], classes: int) -> Floats:
    """Return targets of +-1: a vector for two classes, else a column for each class."""
    targets = np.where(indices[:, None] == np.arange(classes), 1.0, -1.0)
    return targets[:, 1] if classes == 2 else targets


def _check_size(size: int, features: int) -> None:
    if whole_number(size, "the sketch size", 1) <= features:
        raise InputError(
            f"a sketch of {size} rows cannot determine {features} coefficients; "
            f"use a size of {default_size(features + 1)} or so"
        )


def _fit(found: Sketch, problem: Problem, correct_noise: bool) -> Fit:
    x, rank = solve(found, problem, correct_noise)
    solve_flops = 4 * found.centred.size * problem.features
    asked = {
        "intercept": problem.intercept,
        "ridge": problem.ridge,
        "correct_noise": bool(correct_noise),
    }
    return Fit(
        x=x,
        intercept=_intercept(found, problem, x),
        rank=rank,
        iterations=0,
        centred_error_estimate=found.centred_error_estimate,
        settings={**found.settings, **asked, "refine": False},
        device=found.device,
        ledger=found.ledger + Ledger(host_flops=solve_flops, digital_flops=solve_flops),
    )


def _intercept(found: Sketch, problem: Problem, x: Floats) -> Floats:
    if not problem.intercept:
        return np.zeros(x.shape[1])
    return found.mean[problem.features :] - found.mean[: problem.features] @ x


def _centred(found: Sketch, problem: Problem, a: Floats, targets: Floats) -> tuple[Floats, Floats]:
    if not problem.intercept:
        return a, targets
    return a - found.mean[: problem.features], targets - found.mean[problem.features :]


def judged(fit: Fit, found: Sketch, a: Floats, targets: Floats) -> Fit:
    """Warn if a few steps of LSQR find a far lower residual. Only the fit's ledger changes.

    The sketch cannot show this by itself: what its noise hides looks like a dependent column.
    """
    if found.centred_error_estimate < 1e-9:  # a digital baseline
        return fit
    problem = Problem(a.shape[1], fit.settings["intercept"], fit.settings["ridge"])
    a, targets = _centred(found, problem, a, targets)
    n, rounding = preconditioner(found, problem)
    flops = 0
    for b, x in zip(targets.T[:JUDGED_TARGETS], fit.x.reshape(len(n), -1).T, strict=False):
        better, steps = refine_by_lsqr(a, b, problem.ridge, n, rounding, x, JUDGING_ITERATIONS)
        flops += 4 * a.size * (steps + 2)
        ours, best, spread = column_norms(
            np.column_stack([b - a @ x, b - a @ better, b - b.mean()])
        )
        if ours > max(POOR_RESIDUAL * best, math.hypot(best, POOR_EXCESS * spread)) and np.ptp(b):
            warn(
                f"this fit is poor: its residual is {ours / spread:.2g} of the target's spread, "
                f"and {best / spread:.2g} is within reach; set a tolerance or a larger size, or "
                "refine it"
            )
            break
    return dataclasses.replace(fit, ledger=fit.ledger + Ledger(host_flops=flops))


def _refined(fit: Fit, found: Sketch, problem: Problem, a: Floats, targets: Floats) -> Fit:
    a, targets = _centred(found, problem, a, targets)
    n, rounding = preconditioner(found, problem)
    solved = [
        refine_by_lsqr(a, b, problem.ridge, n, rounding, start)
        for b, start in zip(targets.T, fit.x.T, strict=True)
    ]
    x, iterations = np.column_stack([each for each, _ in solved]), sum(i for _, i in solved)
    flops = 4 * a.size * iterations
    return dataclasses.replace(
        fit,
        x=x,
        intercept=_intercept(found, problem, x),
        iterations=iterations,
        settings={**fit.settings, "refine": True},
        ledger=fit.ledger + Ledger(host_flops=flops, digital_flops=flops),
    )


def _single_target(fit: Fit) -> Fit:
    return dataclasses.replace(fit, x=fit.x[:, 0], intercept=float(fit.intercept[0]))
