"""Size limits, set above what users bring, and checked before memory is allocated."""

MAX_COLUMNS = 1_000_000
MAX_ARRAY_LINES = 8192
MAX_ARRAYS = 255
MAX_MATRIX_ENTRIES = 1 << 30  # of one matrix held in memory: 8 GiB as float64
MAX_DECOMPRESSED_BYTES = 8 << 30
MAX_SETTINGS_FILE_BYTES = 256 << 20
MAX_VIDEO_PIXELS = MAX_MATRIX_ENTRIES  # frames x height x width
MAX_SWEEP_POINTS = 1_000_000
