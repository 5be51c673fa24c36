"""Pulse responses that a user measured, from their tables to an emulator profile.

`traces` reads the tables, with `table`, `roles` and `turns`. `fit` fits the cell of `model` to each
trace, with `noise`. `profile` makes a profile of the fits. Fitting imports nothing of reading, so
only those who read a table load `hwlink.tables`.
"""
