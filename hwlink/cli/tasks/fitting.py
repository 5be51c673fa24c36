"""What `classify` and `lstsq` both say and save of a fit."""

from typing import Any

from hwlink.algorithms.regression.models import Fit
from hwlink.cli.common import Task
from hwlink.crossbar.base import Crossbar
from hwlink.tables import Usage

METHOD_NAMES = {"analog": "analog", "digital_sketch": "digital sketch", "exact": "exact"}


def fit_facts(fit: Fit, usage: Usage) -> dict[str, Any]:
    """Return the entries that both commands' JSON has."""
    return {
        "features": usage.features,
        "rank": fit.rank,
        "centred_error_estimate": fit.centred_error_estimate,
        "settings": fit.settings,
        "table": usage.as_dict(),
    }


def sketch_note(fit: Fit) -> str:
    """Return a sentence on the sketch behind a fit."""
    size, error = fit.settings["size"], fit.centred_error_estimate
    note = f"The sketch has {size:,} rows and an error of about {error:.2g} in each centred column"
    if fit.rank < len(fit.x):
        note += f", and resolves {fit.rank} of the {len(fit.x)} features' directions"
    return note + "."


def model_notes(task: Task, chip: Crossbar, usage: Usage) -> dict[str, Any]:
    """Return what a saved model needs to be repeated, and to find its columns in a new table."""
    return {"run": task.provenance(chip), "table": usage.as_dict()}
