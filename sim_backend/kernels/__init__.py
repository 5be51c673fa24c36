"""The model's arithmetic, compiled by numba. An engine loads the kernels that it needs."""

from sim_backend.kernels.engine import FastEngine

__all__ = ["FastEngine"]
