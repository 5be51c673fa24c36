"""What a connection has carried."""

from dataclasses import dataclass


@dataclass(kw_only=True)
class LinkStats:
    """Counts since the connection was opened."""

    bytes_sent: int = 0
    bytes_received: int = 0
    payload_bytes: int = 0  # operands, instructions and codes, each counted once
    frames: int = 0  # sent, with retries and probes
    retries: int = 0  # requests that had to be sent again
    probes: int = 0  # empty requests, sent to learn what a silence means
    reconnects: int = 0
    discarded_bytes: int = 0  # received, but part of no good frame
    runs: int = 0
