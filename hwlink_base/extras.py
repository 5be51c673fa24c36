"""Imports of optional dependencies."""

import importlib
from typing import Any

from hwlink_base.errors import MissingExtraError


def import_extra(module: str, extra: str) -> Any:
    """Import `module`, or say in one line which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, which is not installed; "
            f'in the hwlink checkout, run: pip install ".[{extra}]"'
        ) from error
