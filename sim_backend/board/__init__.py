"""The virtual board: the emulator behind the real codec, on a pty or a socket."""

from sim_backend.board.faults import Faults
from sim_backend.board.server import Server, serve, visa_url
from sim_backend.board.virtual import ByteBoard, VirtualBoard

__all__ = ["ByteBoard", "Faults", "Server", "VirtualBoard", "serve", "visa_url"]
