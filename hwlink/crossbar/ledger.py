"""The count of what a run has used."""

import dataclasses
from dataclasses import dataclass

# What a byte weighs in a plan: between a UART and a FIFO. The real link must not decide a plan.
BYTE_NS = 1000


@dataclass
class Ledger:
    """What has been spent. `after - before` is the cost of whatever ran in between.

    - `updates`, `products`, `resets`, `programs`: what the board ran.
    - `clipped_codes`: ADC readings at the limit, including those that a retry made good.
    - `chip_time_ns`: of the operations, without the gaps between programs.
    - `payload_bytes`: programs and their codes, as if no operand were on the board yet.
    - `link_bytes`: what really crossed a link, both ways.
    - `host_flops`: coding, decoding, checks and solves; a multiply-add is two.
    - `digital_flops`, `digital_cells`: the same work done digitally, one outer or matrix-vector
      product at a time, and the matrix entries that those products pass over.
    - `board_additions`: of codes to sums, which the board does in the host's place.
    - `composed_updates`, `composed_products`, `composed_resets`: those of the operations that the
      host made from single cells of a rig, and so were not analog.
    """

    updates: int = 0
    products: int = 0
    resets: int = 0
    programs: int = 0
    clipped_codes: int = 0
    chip_time_ns: int = 0
    payload_bytes: int = 0
    link_bytes: int = 0
    host_flops: int = 0
    digital_flops: int = 0
    digital_cells: int = 0
    board_additions: int = 0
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
