"""An estimator's attributes as plain, versioned data, which names no class of ours.

docs/formats.md describes it. The first two releases pickled their objects as they were. Those
arrive through `hwlink.moved`, and only the `vars` of a private one are read.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from hwlink import Ledger, PrincipalComponents, Sketch, TileReport
from hwlink.algorithms.regression.fitting import Training
from hwlink.algorithms.sketching.result import sketch_from_plain, sketch_to_plain
from hwlink_base.archive import refuse_newer

FORMAT_VERSION = 1
VERSION_KEY = "_hwlink_format_version"
State = dict[str, Any]


def _components_from_plain(plain: State) -> PrincipalComponents:
    reports: State = {"ledger": Ledger(**plain["ledger"]), "tiles": TileReport(**plain["tiles"])}
    return PrincipalComponents(**(plain | reports))


# The attributes that hold our objects, each with its way to plain data and back.
_CONVERSIONS: dict[str, tuple[Callable[[Any], State], Callable[[State], Any]]] = {
    "sketch_": (sketch_to_plain, sketch_from_plain),
    "ledger_": (Ledger.as_dict, lambda plain: Ledger(**plain)),
    "_found": (dataclasses.asdict, _components_from_plain),
    "_training": (Training.to_plain, Training.from_plain),
}


def to_plain(attributes: State) -> State:
    """Return the state to pickle."""
    state = attributes | {VERSION_KEY: FORMAT_VERSION}
    for name, (convert, _) in _CONVERSIONS.items():
        if state.get(name) is not None:
            state[name] = convert(state[name])
    return state


def from_plain(state: State) -> State:
    """Return the attributes in a state of any release. One of a later release raises FileError."""
    attributes = dict(state) if VERSION_KEY in state else _of_unversioned(state)
    version = attributes.pop(VERSION_KEY)
    refuse_newer("this pickle", "hwlink estimator", version, FORMAT_VERSION)
    for name, (_, convert) in _CONVERSIONS.items():
        if attributes.get(name) is not None:
            attributes[name] = convert(attributes[name])
    return attributes


def _of_unversioned(attributes: State) -> State:
    """Return the plain state of an estimator of the first or the second release."""
    training: object = attributes.get("_training")
    state = to_plain({k: v for k, v in attributes.items() if k != "_training"})
    if training:
        state["_training"] = _second_training(vars(training))
    elif "coef_" in attributes:
        state |= {"coef_errors_": None, "wild_rows_": ()}
        if attributes.get("sketch_"):
            state["_training"] = _first_training(attributes["sketch_"], attributes["coef_"])
    return state


def _first_training(sketch: Sketch, coefficients: Any) -> State:
    """The first release kept the sketch alone: no checksums of the rows, and no wild rows."""
    return {
        "features": coefficients.shape[-1],
        "recipe": {
            "seed": sketch.settings["seed"],
            "size": sketch.settings["size"],
            "options": {key: sketch.settings[key] for key in ("slots", "tolerance")},
        },
        "sketch": sketch_to_plain(sketch),
        "fold": None,
        "wild": None,
    }


def _second_training(old: State) -> State:
    fold, wild = (
        {name.removeprefix("_"): value for name, value in vars(old[part]).items()}
        for part in ("fold", "wild")
    )
    return {
        "features": vars(old["problem"])["features"],
        "recipe": vars(old["recipe"]),
        "sketch": sketch_to_plain(old["_tame"]),
        "fold": fold,
        "wild": wild,
    }
