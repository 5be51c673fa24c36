"""Size limits, set above what users bring, and checked before memory is allocated."""

import math
import os

MAX_COLUMNS = 1_000_000
MAX_ARRAY_LINES = 8192
MAX_ARRAYS = 255
MAX_MATRIX_ENTRIES = 1 << 30  # of one matrix held in memory: 8 GiB as float64
MAX_DECOMPRESSED_BYTES = 8 << 30
MAX_SETTINGS_FILE_BYTES = 256 << 20
MAX_VIDEO_PIXELS = MAX_MATRIX_ENTRIES  # frames x height x width
MAX_BLOCK_ROWS = 65536
MAX_BLOCK_REPEATS = 1000
MAX_SWEEP_POINTS = 1_000_000


def memory_bytes() -> float:
    """Return the computer's memory, or infinity where the system does not say, as on Windows."""
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return math.inf
    return size if size > 0 else math.inf
