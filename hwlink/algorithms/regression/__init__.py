"""Least squares and classification from a sketch."""
