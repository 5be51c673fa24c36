"""Saying how a program differs from the one that was recorded."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.operands import LineMap, Packed
from firmware_protocol.program import Operation, Program


def first_difference(program: Program, recorded: Program) -> str | None:
    """Describe the first difference, counting operations from 1; None if there is none."""
    for number, (ours, theirs) in enumerate(zip(program, recorded, strict=False), start=1):
        if type(ours) is not type(theirs):
            return f"operation {number} is {_name(ours)}, but {_name(theirs)} was recorded"
        if difference := _field_difference(ours, theirs):
            return f"in operation {number} ({_name(ours)}), {difference}"
    if len(program) != len(recorded):
        return f"it has {len(program)} operations, but {len(recorded)} were recorded"
    return None


def _name(operation: Operation) -> str:
    return type(operation).__name__


def _field_difference(operation: Operation, recorded: Operation) -> str | None:
    for name in (field.name for field in dataclasses.fields(operation)):
        if difference := _difference(name, getattr(operation, name), getattr(recorded, name)):
            return difference
    return None


def _difference(name: str, ours: Any, theirs: Any) -> str | None:
    if isinstance(ours, Packed | LineMap) and repr(ours) == repr(theirs):  # same kind and shape
        if ours.tobytes() == theirs.tobytes():
            return None
        if isinstance(ours, Packed):
            return _array_difference(name, ours.codes(), theirs.codes())
        return _array_difference(f"the entry of {name}", ours.entry, theirs.entry) or (
            _array_difference(f"the sign of {name}", ours.signs, theirs.signs)
        )
    arrays = [isinstance(each, np.ndarray) for each in (ours, theirs)]
    if all(arrays):
        return _array_difference(name, ours, theirs)
    if any(arrays) or ours != theirs:
        ours, theirs = (
            "an array" if isinstance(each, np.ndarray) else each for each in (ours, theirs)
        )
        return f"{name} is {ours}, but {theirs} was recorded"
    return None


def _array_difference(name: str, ours: NDArray[Any], theirs: NDArray[Any]) -> str | None:
    if ours.shape != theirs.shape:
        return f"{name} has shape {ours.shape}, but {theirs.shape} was recorded"
    if np.array_equal(ours, theirs):
        return None
    places = np.argwhere(ours != theirs)
    place = tuple(places[0])
    return (
        f"{name}{places[0].tolist()} is {ours[place]}, but {theirs[place]} was "
        f"recorded ({len(places)} of its {ours.size} codes differ)"
    )
