"""Edition 1: the host sends a code for every line, reads every code, and trusts the chip."""
