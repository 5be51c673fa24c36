"""Linear systems: flexible GMRES on the host, with an approximate inverse applied on the array."""
