"""Background subtraction: the background is each frame's projection on the top components."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hwlink.algorithms.pca.api import pca
from hwlink.algorithms.pca.result import PrincipalComponents, error_first
from hwlink.connection import Device
from hwlink_base.checks import Floats, real_array
from hwlink_base.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Separation:
    """`frames`, and the `pca` of their pixels. Results have the frames' shape and units."""

    frames: NDArray[Any]
    pca: PrincipalComponents

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.frames.shape[1:]))
        rank = len(self.pca.components)
        return (
            f"<Separation: {error_first(self.pca)}{len(self.frames):,} frames of {size}, "
            f"background of rank {rank}>"
        )

    @property
    def background(self) -> Floats:
        """Every frame's background. It is computed on each use, and `split` needs less memory."""
        return self._background(slice(None))

    @property
    def foreground(self) -> Floats:
        """Every frame minus its background, with its sign."""
        return self.split(slice(None))[1]

    def split(self, index: int | slice) -> tuple[Floats, Floats]:
        """Return the background and the foreground of the frame, or the slice, at `index`."""
        background = self._background(index)
        return background, self.frames[index] - background

    def _background(self, index: int | slice) -> Floats:
        pixels: Floats = self.pca.scores[index] @ self.pca.components
        pixels += self.pca.mean
        return pixels.reshape(self.frames[index].shape)


def subtract_background(
    frames: ArrayLike,
    k: int = 5,
    *,
    device: Device = None,
    seed: int = 0,
    size: int | None = None,
    passes: int | None = None,
) -> Separation:
    """Split `frames` into a background of rank `k`, and the rest.

    `frames` is frames x height x width, with or without an axis of channels;
    `hwlink.files.read_video(path).frames` reads a file. `device`, `seed`, `size`, `passes` and the
    errors are those of `pca`.
    """
    array = frames if isinstance(frames, np.ndarray) else real_array(frames, "frames", (3, 4))
    if array.ndim not in (3, 4) or not array.size:
        raise InputError(
            f"frames must have shape (frames, height, width), or that and channels, "
            f"not {array.shape}"
        )
    pixels = array.reshape(len(array), -1)
    return Separation(array, pca(pixels, k, device=device, seed=seed, size=size, passes=passes))
