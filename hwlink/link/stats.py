"""What a connection has carried."""

from dataclasses import dataclass


@dataclass(kw_only=True)
class LinkStats:
    """Counts since the connection was opened.

    - `runs`: programs completed.
    - `bytes_sent`, `bytes_received`: all the traffic.
    - `payload_bytes`: operands, instructions and codes, each counted once.
    - `frames`: those sent, with retries and probes.
    - `retries`, `reconnects`: requests that had to be sent again, and reopenings of the port.
    - `probes`: empty requests, sent to learn what a silence means.
    - `discarded_bytes`: received, but part of no good frame.
    """

    bytes_sent: int = 0
    bytes_received: int = 0
    payload_bytes: int = 0
    frames: int = 0
    retries: int = 0
    probes: int = 0
    reconnects: int = 0
    discarded_bytes: int = 0
    runs: int = 0
