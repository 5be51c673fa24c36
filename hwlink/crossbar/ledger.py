"""The count of what a run has used."""

import dataclasses
from dataclasses import dataclass


@dataclass
class Ledger:
    """What has been spent. `after - before` is the cost of whatever ran in between."""

    updates: int = 0
    products: int = 0
    resets: int = 0
    programs: int = 0
    clipped_codes: int = 0  # those that a retry made good too
    chip_time_ns: int = 0  # operations only; the gaps between programs depend on the link
    payload_bytes: int = 0  # programs and their codes, as if no operand were on the board yet
    link_bytes: int = 0  # what really crossed a link, both ways
    host_flops: int = 0  # coding, decoding, checks and solves; a multiply-add is two
    # The same work done digitally, one outer or matrix-vector product at a time:
    digital_flops: int = 0
    digital_cells: int = 0  # matrix entries that those products pass over
    board_additions: int = 0  # of codes to sums, which the board does in the host's place
    # Those of the operations above that the host made from single cells of a rig: not analog.
    composed_updates: int = 0
    composed_products: int = 0
    composed_resets: int = 0

    def __repr__(self) -> str:
        counts = ", ".join(f"{key}={n:_}" for key, n in self.as_dict().items() if n)
        return f"Ledger({counts})"

    def __add__(self, other: "Ledger") -> "Ledger":
        return Ledger(**{key: n + getattr(other, key) for key, n in self.as_dict().items()})

    def __sub__(self, other: "Ledger") -> "Ledger":
        return Ledger(**{key: n - getattr(other, key) for key, n in self.as_dict().items()})

    def as_dict(self) -> dict[str, int]:
        """Return the counts by name."""
        return dataclasses.asdict(self)
