"""Plays the golden conversations to simulated gateware."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from firmware_protocol import BoardInfo, Reset, Wait, golden_vectors
from firmware_protocol.codes import AdcCodes, InputCodes
from sim_backend.cosim.adapter import Cells
from sim_backend.cosim.simulation import Simulation
from sim_backend.engine import Pulses

Record = dict[str, Any]
CONVERSATIONS = ("conversation", "conversation_2")


class ScriptedCells:
    """Gives out `reads` over and over, and notes what it sees in the golden vectors' form."""

    def __init__(self, reads: list[list[int]]) -> None:
        self._reads = itertools.cycle(reads)
        self.events: list[Record] = []

    def begin_program(self) -> None:
        pass

    def apply(self, operation: Reset | Wait) -> None:
        if isinstance(operation, Reset):
            self.events.append({"event": "reset", "array": operation.array, "tag": operation.tag})
        else:
            self.events.append({"event": "wait", "duration_ns": operation.duration_ns})

    def apply_pulses(self, array: int, slots: int, pulses: Pulses) -> None:
        event: Record = {"event": "update", "array": array, "slots": slots}
        for name, (values,) in pulses._asdict().items():
            is_train = name.endswith("trains")
            event[name] = [f"{value:016x}" if is_train else int(value) for value in values]
        self.events.append(event)

    def convert(self, array: int, x: InputCodes, outputs: int, *, transposed: bool) -> AdcCodes:
        self.events.append(
            {
                "event": "transposed" if transposed else "product",
                "array": array,
                "widths": np.abs(x[0]).tolist(),
                "negative": (x[0] < 0).astype(int).tolist(),
                "outputs": outputs,
            }
        )
        return np.array([next(self._reads) for _ in range(outputs)], np.int16).T[None]


def play_conversation(
    simulate: Callable[[BoardInfo, Cells], Simulation], name: str = CONVERSATIONS[0]
) -> Iterator[tuple[Record, Record]]:
    """Yield each exchange of a conversation as it went, and as it should have gone."""
    vectors = golden_vectors()
    arrays = tuple(map(tuple, vectors["board"]["arrays"]))
    cells = ScriptedCells([vector["reads"] for vector in vectors["averages"]])
    board = simulate(BoardInfo(**{**vectors["board"], "arrays": arrays}), cells)
    for exchange in vectors[name]:
        cells.events = []
        reply = board.feed(bytes.fromhex(exchange["request"]))
        yield {**exchange, "reply": reply.hex(), "port": cells.events}, exchange
