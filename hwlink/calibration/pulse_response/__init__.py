"""Pulse responses that a user measured: their fit, and the emulator profile that follows."""
