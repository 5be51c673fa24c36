"""Streaming sketches: the paper's Algorithm 1."""
