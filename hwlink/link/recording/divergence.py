"""Saying how a program differs from the one that was recorded."""

import dataclasses

import numpy as np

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
        ours, theirs = getattr(operation, name), getattr(recorded, name)
        if not isinstance(ours, np.ndarray):
            if ours != theirs:
                return f"{name} is {ours}, but {theirs} was recorded"
        elif ours.shape != theirs.shape:
            return f"{name} has shape {ours.shape}, but {theirs.shape} was recorded"
        elif not np.array_equal(ours, theirs):
            places = np.argwhere(ours != theirs)
            row, line = places[0]
            return (
                f"{name}[{row}, {line}] is {ours[row, line]}, but {theirs[row, line]} was "
                f"recorded ({len(places)} of its {ours.size} codes differ)"
            )
    return None
