"""Work spread over local processes or a Dask cluster: sweeps of emulated chips, large sketches."""

from hwlink.sweep.pools import WorkerError
from hwlink.sweep.running import SweepResult, run_sweep
from hwlink.sweep.shards import sketch_in_shards

__all__ = ["SweepResult", "WorkerError", "run_sweep", "sketch_in_shards"]
