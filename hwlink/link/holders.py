"""Which ports this process holds, so that a notebook's connect cell can be run again."""

import os
import threading
import weakref
from pathlib import Path
from typing import NamedTuple, Protocol

from hwlink.link.address import Address
from hwlink.link.wire import Wire


class Holder(Protocol):
    """A Driver, or the Recorder around one."""

    def give_up(self, reason: str, next_recording: Path | None) -> None:
        """Close, and from now on raise `reason`. `next_recording` is about to be written."""


class _Hold(NamedTuple):
    place: str
    process: int  # a forked child must leave its parent's recording alone
    holder: "weakref.ref[Holder]"


# Weak, so that a connection which nobody refers to still lets go of its port.
_holds: "weakref.WeakKeyDictionary[Wire, _Hold]" = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def hold(wire: Wire, holder: Holder) -> None:
    """Note that `holder` has the wire's port, for as long as the wire is open."""
    with _lock:
        _holds[wire] = _Hold(wire.address.place, os.getpid(), weakref.ref(holder))


def pass_on(backend: object, holder: Holder) -> None:
    """Note that `holder` now owns `backend`, and with it any port that it has."""
    with _lock:
        for wire, held in list(_holds.items()):
            if held.holder() is backend:
                _holds[wire] = held._replace(holder=weakref.ref(holder))


def holder_of(address: Address) -> Holder | None:
    """Return what has this port open in this process, if anything."""
    wanted = address.place, os.getpid()
    with _lock:
        found = [held for wire, held in _holds.items() if wire.is_open and held[:2] == wanted]
    return found[-1].holder() if found else None


def take_over(address: Address, next_recording: Path | None) -> None:
    """Close this process's connection to the port, if it has one, once its run in hand is over."""
    if holder := holder_of(address):
        reason = (
            f"the connection to {address} was taken over by a later hwlink.connect in this "
            "process; use the object that it returned"
        )
        holder.give_up(reason, next_recording)
