"""Byte streams to a board. Every quirk of pyserial and PyVISA is handled in this package."""

from hwlink.link.address import Address
from hwlink.link.transports.base import Transport, TransportError

__all__ = ["Transport", "TransportError", "open_transport"]


def open_transport(address: Address) -> Transport:
    """Open the stream, or raise a TransportError that gives the remedy."""
    if address.scheme == "visa":
        from hwlink.link.transports.visa import VisaTransport

        return VisaTransport(address)
    from hwlink.link.transports.serial_port import SerialTransport

    return SerialTransport(address)
