"""The commands that compute something."""
