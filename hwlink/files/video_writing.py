"""Writing frames as H.264 in MP4."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hwlink_base.errors import FileError
from hwlink_base.extras import import_extra

_QUALITY = {"crf": "14", "preset": "veryfast"}  # the loss cannot be seen


def encode_video(path: Path, frames: Iterable[NDArray[np.uint8]], fps: Fraction) -> None:
    """Write grey or RGB frames. The caller makes it atomic."""
    av = import_extra("av", "video")
    try:
        with path.open("wb") as file, av.open(file, "w", format="mp4") as container:
            stream = container.add_stream("libx264", fps.limit_denominator(1001), _QUALITY)
            codec = stream.codec_context
            for number, pixels in enumerate(frames):
                if not number:
                    codec.height, codec.width = pixels.shape[:2]
                    # More players show halved colour, but it needs even sides.
                    codec.pix_fmt = "yuv444p" if (codec.height | codec.width) & 1 else "yuv420p"
                rgb = np.ascontiguousarray(pixels if pixels.ndim == 3 else np.dstack([pixels] * 3))
                container.mux(stream.encode(av.VideoFrame.from_ndarray(rgb, format="rgb24")))
            container.mux(stream.encode())
    except (av.FFmpegError, av.codec.codec.UnknownCodecError) as error:
        raise FileError(
            f"cannot encode H.264 in {path.parent} ({error}); check the disk, the frames' size, "
            "and that PyAV has libx264, as its wheels do"
        ) from error
