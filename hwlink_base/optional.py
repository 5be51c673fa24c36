"""Optional attributes of a user's object, whose names may mean something else to their owner."""

from hwlink_base.errors import HwlinkError


def optional_attribute(owner: object, name: str) -> object:
    """Return an attribute, or None if it is missing or fails. The caller must check its kind."""
    try:
        return getattr(owner, name)
    except HwlinkError:  # one of ours, which may have had to ask the board
        raise
    except Exception:
        return None
