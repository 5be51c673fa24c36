"""Sums of outer products in short blocks, from which sketches are made."""
