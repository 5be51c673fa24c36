"""The errors and warnings, here because `__init__.pyi` can list only this package's modules."""

from hwlink_base.errors import *  # noqa: F403
