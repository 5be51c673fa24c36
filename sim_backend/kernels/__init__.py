"""The model's arithmetic, compiled by numba. Importing this compiles or loads every kernel."""

from sim_backend.kernels.engine import FastEngine

__all__ = ["FastEngine"]
