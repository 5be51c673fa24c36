"""The commands that look after a board."""
