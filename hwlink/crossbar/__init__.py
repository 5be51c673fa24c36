"""Real numbers in, real numbers out: the layer between the algorithms and a Backend."""
