"""The reference gateware in simulation, with the emulator's cells behind its array port.

Each simulation is a board that `sim_backend.board.serve` takes. docs/gateware.md has an example.
"""

from hwlink_base.extras import import_extra

import_extra("amaranth", "gateware")

from sim_backend.cosim.amaranth_simulation import AmaranthSimulation  # noqa: E402
from sim_backend.cosim.verilator_simulation import VerilatorSimulation  # noqa: E402

__all__ = ["AmaranthSimulation", "VerilatorSimulation"]
