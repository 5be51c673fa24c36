"""One large sketch, made in shards on many emulated chips and merged."""

import dataclasses
import itertools
import os
import re
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Unpack
from urllib.parse import quote

import numpy as np

from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.rows import Rows, checked_blocks, is_stream, peek_names, recut
from hwlink.algorithms.sketching.settings import SketchOptions, SketchSettings
from hwlink.algorithms.sketching.sketcher import sketch
from hwlink.calibration import Calibration
from hwlink.connection import connect, default_url, option_texts
from hwlink.sweep.jobs import run_jobs
from hwlink.sweep.pools import check_choice, open_pool
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats, whole_number
from hwlink_base.errors import FileError, HwlinkWarning, InputError, warn
from hwlink_base.progress import track
from sim_backend.profile_file import profile_names

# These decide the default bounds, and so the bits of a result: they must not change.
SHARD_UNIT_ROWS = 96  # the usual block
SHARD_ENTRIES = 1 << 21
MAX_SHARD_BLOCKS = 128


def sketch_in_shards(
    A: Rows | PathLike,
    size: int,
    *,
    device: str | None = None,
    seed: int = 0,
    first_row: int = 0,
    calibration: PathLike | Calibration | None = None,
    shard_rows: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    **options: Unpack[SketchOptions],
) -> Sketch:
    """Sketch `A` in shards of rows, each on its own copy of an emulated chip, and merge them.

    - `A`: what `hwlink.sketch` takes, or the path of a .npy file. Only the shards under way are in
      memory.
    - `device`: a sim:// or digital:// URL.
    - `calibration`: as for `hwlink.connect`.
    - `shard_rows`: the rows in a shard; by default 12,288, or fewer if they are wide. The result
      depends on it, and not on the workers.
    - `workers`: local processes; by default one for each core. 1 runs in this process.
    - `scheduler`: a Dask scheduler's address, instead.
    - `executor`: any `concurrent.futures.Executor`, instead; `workers` then says how many it has.
    - `size`, `seed`, `first_row`, `options`: as for `hwlink.sketch`.

    It raises what `hwlink.sketch` does, and WorkerError if the workers cannot be reached.
    """
    check_choice(workers, scheduler, executor)
    settings = SketchSettings.checked(size=size, seed=seed, first_row=first_row, **options)
    url = default_url() if device is None else device
    if isinstance(calibration, str | os.PathLike):
        calibration = Calibration.load(calibration)  # the workers may not see its file
    run = partial(_sketch_shard, _workers_url(url), calibration, size, seed, options)
    with connect(url, calibration=calibration) as chip:
        described = chip.describe()

    names, rows = peek_names(_mapped(A) if isinstance(A, str | os.PathLike) else A)
    # An array is checked whole before any work is spent on it.
    row_count = None if is_stream(rows) else sum(map(len, checked_blocks(rows)))
    blocks = checked_blocks(rows)
    first = next(blocks)
    if shard_rows is None:
        fitting = SHARD_ENTRIES // (first.shape[1] * SHARD_UNIT_ROWS)
        shard_rows = SHARD_UNIT_ROWS * min(max(fitting, 1), MAX_SHARD_BLOCKS)
    length = whole_number(shard_rows, "shard_rows", 1)
    starts = itertools.count(settings.first_row, length)
    shards = zip(starts, recut(itertools.chain([first], blocks), length), strict=False)
    jobs = ((start, partial(run, start, shard)) for start, shard in shards)

    total: Sketch | None = None
    warned: dict[str, tuple[str, type[HwlinkWarning]]] = {}
    with (
        open_pool(workers, scheduler, executor, row_count and -(-row_count // length)) as pool,
        closing(run_jobs(pool, jobs, in_order=True)) as endings,
        track("Sketching shards", row_count) as advance,
    ):
        for start, ending in endings:
            if ending.error:
                raise type(ending.error)(f"the shard from row {start}: {ending.error}")
            assert ending.value is not None
            total = ending.value if total is None else total.merge(ending.value)
            for text, kind in ending.warnings:
                # Every shard gives the same warning, with figures of its own.
                warned.setdefault(re.sub(r"[\d.,]+", "", text), (f"in a shard, {text}", kind))
            advance(ending.value.rows)
    for text, kind in warned.values():
        warn(text, kind)
    assert total is not None
    used = {**total.settings, "shard_rows": length}
    return dataclasses.replace(total, settings=used, device=described, column_names=names)


def _workers_url(url: object) -> str:
    """Return the URL with one thread, and with a profile's file named from any folder."""
    if not isinstance(url, str) or not url.lower().startswith(("sim://", "digital://")):
        raise InputError(
            f"shards need a sim:// or digital:// URL, not {url!r}: workers cannot share one board "
            "or connection; sketch on it without workers"
        )
    address = url.partition("?")[0]
    if address.lower().startswith("digital"):
        return url
    options = ["threads=1"]
    for key, value in option_texts(url):
        if key == "profile" and value not in profile_names():
            value = str(Path(value).resolve())
        if key != "threads":
            options.append(f"{key}={quote(value)}")
    return f"{address}?{'&'.join(options)}"


def _mapped(path: PathLike) -> Rows:
    if not Path(path).is_file():
        raise FileError(f"there is no file {path}; check the path")
    try:
        mapped: Rows = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, SyntaxError, TokenError) as error:
        raise FileError(
            f"{path} is not a whole .npy file of numbers ({error}); "
            "for another format, pass hwlink.tables.open_table(path)"
        ) from error
    return mapped


def _sketch_shard(
    url: str,
    calibration: Calibration | None,
    size: int,
    seed: int,
    options: SketchOptions,
    first_row: int,
    rows: Floats,
) -> Sketch:
    with connect(url, calibration=calibration, seed=seed) as chip:
        return sketch(
            rows, size, device=chip, seed=seed, first_row=first_row, details=True, **options
        )
