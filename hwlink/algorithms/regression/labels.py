"""From the labels of classes to the targets of a regression."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink.algorithms.columns import some_of
from hwlink.algorithms.regression.summary import Summary
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError, warn

MAX_CLASSES = 1000


def classes_of(labels: ArrayLike) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Return the sorted classes, and each label's place among them."""
    classes, indices = _distinct(labels)
    if len(classes) < 2:
        raise InputError(f"the labels hold {len(classes)} class; classification needs two or more")
    _check_count(len(classes), "")
    return classes, indices


def class_targets(indices: NDArray[np.intp], classes: int) -> Floats:
    """Return targets of +-1: a vector for two classes, else a column for each class."""
    targets = np.where(indices[:, None] == np.arange(classes), 1.0, -1.0)
    return targets[:, 1] if classes == 2 else targets


def warn_of_slips(classes: NDArray[Any], counts: NDArray[np.intp]) -> None:
    """Warn of classes that look like slips of the keyboard, given each one's count of rows."""
    spellings: dict[str, list[str]] = {}
    for name in classes.tolist():
        if isinstance(name, str):
            spellings.setdefault(name.strip().casefold(), []).append(name)
    faults = []
    if alike := [name for each in spellings.values() if len(each) > 1 for name in each]:
        faults.append(f"the labels {some_of(alike)} differ only by case or spaces")
    if counts.max() > 1 and (single := classes[counts == 1].tolist()):
        subject = "classes {} have" if len(single) > 1 else "class {} has"
        faults.append(f"the {subject.format(some_of(single))} only one row")
    if faults:
        warn(
            f"{', and '.join(faults)}; correct any slip, or each counts as a class. The classes "
            f"are {some_of(classes.tolist(), most=20)}"
        )


class ClassCodes:
    """Numbers the classes of a stream in the order in which they first appear."""

    def __init__(self) -> None:
        self._codes: dict[Any, int] = {}
        self._counts = np.zeros(MAX_CLASSES, np.intp)

    def encode(self, labels: ArrayLike) -> Floats:
        """Return the code of each of the stream's next labels."""
        classes, indices = _distinct(labels if np.ndim(labels) else np.reshape(labels, 1))
        names = classes.tolist()
        for place in np.argsort(np.unique(indices, return_index=True)[1]):
            self._codes.setdefault(names[place], len(self._codes))
        _check_count(len(self._codes), " or more")
        codes = np.array([self._codes[name] for name in names], np.intp)[indices]
        self._counts += np.bincount(codes, minlength=MAX_CLASSES)
        return codes.astype(np.float64)

    def sorted(self) -> tuple[NDArray[Any], NDArray[np.intp], NDArray[np.intp]]:
        """Return the sorted classes, with each one's code and its count of rows."""
        classes, places = classes_of(list(self._codes))
        codes = np.argsort(places)
        return classes, codes, self._counts[codes]

    def as_targets(self, summary: Summary, features: int) -> Summary:
        """Turn a summary's columns of 0 or 1, one for each code, into `class_targets`."""
        codes = self.sorted()[1]
        if len(codes) == 2:
            codes = codes[1:]
        order = np.append(np.arange(features), features + codes)
        is_target = order >= features
        factors, offsets = np.where(is_target, 2, 1), np.where(is_target, -1, 0)
        return dataclasses.replace(
            summary,
            rows=summary.rows[:, order] * factors,
            mean=summary.mean[order] * factors + offsets,
            noise=summary.noise.with_exact_targets(len(codes)) if summary.noise else None,
        )


def _distinct(labels: ArrayLike) -> tuple[NDArray[Any], NDArray[np.intp]]:
    given = np.asarray(labels)
    if given.ndim != 1:
        raise InputError(f"labels must be 1-D, one for each row, but have shape {given.shape}")
    try:
        if given.dtype.kind == "U" and not isinstance(labels, np.ndarray):
            np.unique(np.asarray(labels, object))  # or a NaN among words would become a word
        classes, indices = np.unique(given, return_inverse=True)
    except TypeError as error:
        raise InputError("labels mix text with numbers or gaps; use one kind") from error
    if any(isinstance(each, float) and not math.isfinite(each) for each in classes.tolist()):
        raise InputError("labels hold NaN or infinity; remove those rows")
    return classes, indices


def _check_count(classes: int, qualifier: str) -> None:
    if classes > MAX_CLASSES:
        raise InputError(
            f"the labels hold {classes} classes{qualifier}, over the limit of {MAX_CLASSES}; "
            "choose another label, or use lstsq for a quantity"
        )
