"""The reference gateware in simulation, with the emulator's cells behind its array port."""
