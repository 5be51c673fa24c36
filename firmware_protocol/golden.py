"""The golden vectors that pin the protocol; docs/protocol.md describes their fields."""

import json
from importlib import resources
from typing import Any


def golden_vectors() -> dict[str, Any]:
    """Return the vectors that every implementation of the protocol must reproduce."""
    vectors: dict[str, Any] = json.loads(
        resources.files(__package__).joinpath("golden.json").read_text("utf-8")
    )
    return vectors
