"""Principal components: the paper's Algorithm 2 on a tiled matrix, or one pass over a stream."""
