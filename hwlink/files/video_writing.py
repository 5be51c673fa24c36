"""Writing frames as H.264 in MP4."""

import itertools
from collections.abc import Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hwlink_base.errors import FileError
from hwlink_base.extras import import_extra

_TICK_S = Fraction(1, 1_000_000)
_QUALITY = {"crf": "14", "preset": "veryfast"}  # the loss cannot be seen


def encode_video(
    path: Path, frames: Iterable[NDArray[np.uint8]], timing: Fraction | Sequence[Fraction]
) -> None:
    """Write grey or RGB frames. The caller makes it atomic.

    `timing` is frames a second; or, in seconds, when each frame starts and when the last one ends.
    """
    av = import_extra("av", "video")
    fps = timing if isinstance(timing, Fraction) else (len(timing) - 1) / timing[-1]
    ticks = [] if isinstance(timing, Fraction) else [round(time / _TICK_S) for time in timing]
    lengths = {start: end - start for start, end in itertools.pairwise(ticks)}
    try:
        with path.open("wb") as file, av.open(file, "w", format="mp4") as container:
            stream = container.add_stream("libx264", fps.limit_denominator(1001), options=_QUALITY)
            codec = stream.codec_context
            if ticks:
                codec.time_base = stream.time_base = _TICK_S
                codec.max_b_frames = 0  # with them, MP4 would misstate the last frames' lengths

            def write(frame: Any) -> None:
                for packet in stream.encode(frame):
                    if ticks:
                        packet.duration = lengths[packet.pts]
                    container.mux(packet)

            for number, pixels in enumerate(frames):
                if not number:
                    codec.height, codec.width = pixels.shape[:2]
                    # More players show halved colour, but it needs even sides.
                    codec.pix_fmt = "yuv444p" if (codec.height | codec.width) & 1 else "yuv420p"
                rgb = np.ascontiguousarray(pixels if pixels.ndim == 3 else np.dstack([pixels] * 3))
                frame = av.VideoFrame.from_ndarray(rgb, format="rgb24")
                if ticks:
                    frame.pts, frame.time_base = ticks[number], _TICK_S
                write(frame)
            write(None)
    except (av.FFmpegError, av.codec.codec.UnknownCodecError) as error:
        raise FileError(
            f"cannot encode H.264 in {path.parent} ({error}); check the disk, the frames' size, "
            "and that PyAV has libx264, as its wheels do"
        ) from error
