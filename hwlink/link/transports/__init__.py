"""Byte streams to a board. Every quirk of pyserial and PyVISA is handled in this package."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from hwlink.link.address import Address
from hwlink.link.transports.base import NO_ANSWER, Transport, TransportError

__all__ = ["Transport", "TransportError", "open_transport"]

MIN_OPENING_S = 1.0  # the libraries' own pauses take half of this


def open_transport(address: Address, timeout_s: float | None = None) -> Transport:
    """Open the stream, or raise a TransportError that gives the remedy.

    It takes at most `timeout_s`, which defaults to the address's.
    """
    timeout_s = max(address.timeout_s if timeout_s is None else timeout_s, MIN_OPENING_S)
    if address.scheme == "visa":
        from hwlink.link.transports.visa import open_visa, resource_manager

        opener = partial(open_visa, resource_manager(address), address, timeout_s)
        return _opened_within(opener, address, timeout_s)
    from hwlink.link.transports.serial_port import SerialTransport

    if not address.scheme:
        return SerialTransport(address, timeout_s)
    return _opened_within(partial(SerialTransport, address, timeout_s), address, timeout_s)


def _opened_within(opener: Callable[[], Transport], address: Address, seconds: float) -> Transport:
    """Open in a thread, since name look-ups and some of the libraries' waits take no time-out."""
    opening: Future[Transport] = Future()

    def work() -> None:
        try:
            opening.set_result(opener())
        except BaseException as error:
            opening.set_exception(error)

    def close_late(done: Future[Transport]) -> None:
        if not done.exception():
            done.result().close()

    thread = threading.Thread(target=work, name=f"opening {address}", daemon=True)
    thread.start()
    try:
        thread.join(seconds)
        if not opening.done():
            raise TransportError(f"cannot open {address}: {NO_ANSWER}")
    except BaseException:
        opening.add_done_callback(close_late)
        raise
    return opening.result()
