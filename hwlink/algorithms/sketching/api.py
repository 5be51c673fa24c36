"""The public functions for sketches."""

import dataclasses
import hashlib
from collections.abc import Iterable
from typing import Literal, Unpack, overload

import numpy as np

from hwlink.algorithms.sketching.result import Sketch
from hwlink.algorithms.sketching.rows import Rows, checked_blocks, is_stream, peek_names
from hwlink.algorithms.sketching.settings import SketchOptions
from hwlink.algorithms.sketching.sketcher import Sketcher
from hwlink.connection import Device, using
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.norms import column_norms
from hwlink_base.progress import track

ROWS_PER_COLUMN = 20  # leaves a least-squares residual about 2.5% above the best
SIZE_UNIT = 100  # whole tiles of the usual array, on every device, so that S is the same on all
_PROGRESS_ROWS = 1024


def default_size(columns: int) -> int:
    """Return a sketch size that embeds this many columns well."""
    return -(-ROWS_PER_COLUMN * columns // SIZE_UNIT) * SIZE_UNIT


@overload
def sketch(
    A: Rows, size: int, *, device: Device = None, seed: int = 0, first_row: int = 0,
    checkpoint: PathLike | None = None, details: Literal[False] = False,
    **options: Unpack[SketchOptions],
) -> Floats: ...  # fmt: skip
@overload
def sketch(
    A: Rows, size: int, *, device: Device = None, seed: int = 0, first_row: int = 0,
    checkpoint: PathLike | None = None, details: Literal[True],
    **options: Unpack[SketchOptions],
) -> Sketch: ...  # fmt: skip
def sketch(
    A: Rows,
    size: int,
    *,
    device: Device = None,
    seed: int = 0,
    first_row: int = 0,
    checkpoint: PathLike | None = None,
    details: bool = False,
    **options: Unpack[SketchOptions],
) -> Floats | Sketch:
    """Return about `S @ A` for a random S, formed on the array in one pass over the rows.

    - `A`: an array, a DataFrame, a SciPy sparse matrix, or an iterable of such blocks of rows. How
      the rows are cut does not change a bit. DataFrames are matched to the first by name.
    - `size`: the rows of S, and so of the result.
    - `device`: a URL, a Crossbar or a Backend; by default what `connect()` opens. The array's
      weights are overwritten.
    - `seed`: fixes S, which is the same on every device.
    - `first_row`: where these rows start in the whole, if they are a shard to be merged.
    - `checkpoint`: a file for progress. Run the same call again, from the first row, to resume; the
      Sketch's `resumed_rows` then says how many rows came from the file.
    - `details`: return a `Sketch`, which has an error estimate and a ledger, and can be merged.

    The further `options` are:

    - `distribution`: "rademacher" (+-1, the default) or "gaussian". S is not scaled by its size.
    - `slots`, `coding`: as for `Crossbar.update`.
    - `drain_every`: rows between readouts; by default they suit the chip. None is the paper's
      recipe, a single accumulation.
    - `repeats`: runs of each block, on different cells. The error falls as their square root.
    - `replicas`: copies of the columns side by side; by default as many as fit, up to 32.
    - `tolerance`: a relative sketch error to reach, from 0.001 to 1, by choosing `drain_every` and
      `repeats`.

    Bad input, or a tolerance that is out of reach, raises InputError. An array that ignores its
    inputs raises DeviceError, and a very noisy one warns.
    """
    names, A = peek_names(A)
    source, row_count = None, None
    if not is_stream(A):
        # All of it is checked before any chip time is spent.
        digest, row_count = hashlib.sha256(), 0
        for block in checked_blocks(A):
            row_count += len(block)
            if checkpoint is not None:
                digest.update(block.tobytes())
        source = f"rows:{digest.hexdigest()}"
    with using(device) as chip:
        sketcher = Sketcher(chip, size, seed, first_row, **options)
        if checkpoint is not None:
            sketcher.keep_checkpoint(checkpoint, source)
        result = feed(sketcher, checked_blocks(A), row_count)
    return dataclasses.replace(result, column_names=names) if details else result.matrix


def feed(sketcher: Sketcher, blocks: Iterable[Floats], row_count: int | None) -> Sketch:
    """Give `sketcher` all the blocks, with progress shown, and return its sketch."""
    with sketcher.running(), track("Sketching rows", row_count) as advance:
        for block in blocks:
            for start in range(0, len(block), _PROGRESS_ROWS):
                part = block[start : start + _PROGRESS_ROWS]
                sketcher.add(part)
                advance(len(part))
        return sketcher.finish()


def embedding(
    A: Rows,
    size: int | None = None,
    *,
    device: Device = None,
    seed: int = 0,
    **options: Unpack[SketchOptions],
) -> Floats:
    """Return an orthonormal basis Q (size x rank) of the column space of A's sketch.

    It embeds the column space of `A`: `A @ x` maps to `sketch @ x / sqrt(size)`, which lies in the
    span of Q and has about the same length. Directions that are lost in the noise are left out.

    `size` defaults as in `lstsq`, but a stream needs one. `device`, `seed`, the `options` and the
    errors are those of `sketch`.
    """
    if size is None:
        if is_stream(A):
            raise InputError("a stream's width is not known beforehand; give embedding a size")
        size = default_size(next(checked_blocks(A)).shape[1])
    found = sketch(A, size, device=device, seed=seed, details=True, **options)
    found = found.without_gain_error()
    matrix = found.matrix
    # In units of each column's noise, a direction of pure noise has a length near 1.
    floor = np.finfo(float).eps * max(matrix.shape) * column_norms(matrix)
    noise = np.maximum(found.column_errors, floor)
    basis, lengths, _ = np.linalg.svd(matrix / np.where(noise > 0, noise, 1), full_matrices=False)
    return np.asarray(basis[:, lengths > noise_edge(*matrix.shape)], np.float64)


def noise_edge(size: int, columns: int) -> float:
    """Return the length that pure noise seldom passes, where each column's noise has length 1."""
    return float(1.1 + np.sqrt(columns / size))
