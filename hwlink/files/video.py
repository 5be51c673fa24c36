"""Frames from a video file, a folder of pictures or an .npy array."""

import itertools
import math
import re
import warnings
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hwlink.tables.usage import listed
from hwlink_base import limits
from hwlink_base.atomic import PathLike
from hwlink_base.checks import whole_number
from hwlink_base.errors import FileError, warn
from hwlink_base.extras import import_extra
from hwlink_base.progress import track

Picture = NDArray[Any]
DEFAULT_FPS = Fraction(25)
FRAME_SUFFIXES = ".bmp .gif .jpeg .jpg .pbm .pgm .png .ppm .tif .tiff .webp"
_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601
_CHANNELS = ((), (1,), (3,), (4,))


@dataclass(frozen=True, eq=False, kw_only=True)
class Video:
    """A video, as `read_video` returns it.

    - `frames`: frames x height x width, with a last axis of 3 if they have colour.
    - `fps`: the mean rate, in frames a second.
    - `notes`: what was read, and what was left out.
    - `times_s`: if the rate varies, when each frame starts and then when the last one ends.
    """

    frames: Picture = field(repr=False)
    fps: Fraction
    notes: tuple[str, ...]
    times_s: tuple[Fraction, ...] | None = field(default=None, repr=False)


@dataclass
class _FrameRequest:
    """The options of a read, and what its source has said so far."""

    path: Path
    shrink: int
    most_frames: int | None
    grey: bool
    fps: Fraction = DEFAULT_FPS
    notes: list[str] = field(default_factory=list)
    starts_s: list[Fraction] = field(default_factory=list)
    last_frame_s: Fraction | None = None

    def uneven_times_s(self, count: int) -> tuple[Fraction, ...] | None:
        """Return the frames' times from 0, if they are known and are not those of `fps`."""
        times = [each - self.starts_s[0] for each in self.starts_s]
        if len(times) != count or any(a >= b for a, b in itertools.pairwise(times)):
            return None
        if all(abs(time * self.fps - number) < 0.25 for number, time in enumerate(times)):
            return None
        return (*times, times[-1] + (self.last_frame_s or times[-1] - times[-2]))

    def check_size(self, frames: int, height: int, width: int, channels: int = 1) -> None:
        frames = min(frames, self.most_frames or frames)
        kept = frames * (height // self.shrink) * (width // self.shrink) * channels
        if max(kept, height * width) > limits.MAX_VIDEO_PIXELS:
            raise FileError(
                f"{self.path} has {frames:,} frames or more of {width}x{height}"
                f"{' in colour' if channels > 1 else ''}, over the limit of "
                f"{limits.MAX_VIDEO_PIXELS:,} pixel values; use --shrink, --frames or --grey"
            )
        if min(height, width) < self.shrink:
            raise FileError(f"frames of {width}x{height} are too small for --shrink {self.shrink}")


def read_video(
    path: PathLike, *, shrink: int = 1, frames: int | None = None, grey: bool = False
) -> Video:
    """Read a video, a folder of pictures in the natural order of their names, or an .npy array.

    - `path`: the file or the folder.
    - `shrink`: average blocks of this many pixels a side.
    - `frames`: read no more than the first so many.
    - `grey`: drop the colour. Frames that have none are always grey.

    A video is turned and mirrored as a player would show it. One of more than 8 bits gives uint16.
    Raises FileError for a file that is damaged, or has over 2^30 pixel values, and
    MissingExtraError for a video without the `video` extra.
    """
    most = None if frames is None else whole_number(frames, "frames", 2)
    reading = _FrameRequest(Path(path), whole_number(shrink, "shrink", 1), most, grey)
    kept: list[Picture] = []
    channels = 1
    try:
        with closing(_source(reading)) as source, track("Reading frames", None) as advance:
            for name, picture, stated_count in itertools.islice(source, most):
                if not kept:
                    shape, dtype = picture.shape[:2], picture.dtype
                if (picture.shape[:2], picture.dtype) != (shape, dtype):
                    raise FileError(
                        f"{name} is {picture.shape[1]}x{picture.shape[0]} of {picture.dtype}, but "
                        f"the first is {shape[1]}x{shape[0]} of {dtype}; make all frames alike"
                    )
                if not np.isfinite(picture).all():
                    raise FileError(f"{name} holds NaN or infinity; replace such values")
                small = _reduced(picture, reading)
                channels = max(channels, math.prod(small.shape[2:]))
                reading.check_size(max(stated_count, len(kept) + 1), shape[0], shape[1], channels)
                kept.append(small)
                advance(1)
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror or error}; check the path") from error
    if len(kept) < 2:
        raise FileError(f"{path} has {len(kept)} frames; give a video of at least 2")
    if channels > 1:
        kept = [each if each.ndim == 3 else np.dstack([each] * 3) for each in kept]
    height, width = kept[0].shape[:2]
    summary = f"{path}: used {len(kept):,} {'colour' if channels > 1 else 'grey'} frames"
    summary += f" of {width}x{height}" + (f", shrunk from {shape[1]}x{shape[0]}" * (shrink > 1))
    if times_s := reading.uneven_times_s(len(kept)):
        reading.fps = len(kept) / times_s[-1]
        reading.notes.append(f"the frames are unevenly spaced, over {float(times_s[-1]):.3g} s")
    notes = (summary, *reading.notes)
    return Video(frames=np.stack(kept), fps=reading.fps, notes=notes, times_s=times_s)


def _reduced(picture: Picture, reading: _FrameRequest) -> Picture:
    """Return a frame without alpha, grey if it has no colour, and shrunk."""
    dtype, side = picture.dtype, reading.shrink
    if picture.ndim == 3:
        picture = picture[..., :3]
        if (picture == picture[..., :1]).all():
            picture = picture[..., 0]
        elif reading.grey:
            picture = picture @ _LUMA
    if side > 1:
        height, width = picture.shape[0] // side, picture.shape[1] // side
        blocks = picture[: height * side, : width * side]
        picture = blocks.reshape(height, side, width, side, *picture.shape[2:]).mean(axis=(1, 3))
    if dtype.kind != "f" and picture.dtype.kind == "f":
        picture = np.rint(picture)
    return np.array(picture, dtype)


# Each source yields a frame's name for errors, its pixels, and how many frames it says there are.
_Frames = Generator[tuple[str, Picture, int], None, None]


def _source(reading: _FrameRequest) -> _Frames:
    if reading.path.is_dir():
        return _folder_frames(reading)
    with reading.path.open("rb") as file:
        is_array = file.read(6) == np.lib.format.MAGIC_PREFIX
    return _array_frames(reading) if is_array else _video_frames(reading)


def _array_frames(reading: _FrameRequest) -> _Frames:
    path = reading.path
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        raise FileError(
            f"{path} is not a whole .npy of numbers ({error}); save it again"
        ) from error
    if array.dtype.kind not in "biuf" or array.ndim < 3 or array.shape[3:] not in _CHANNELS:
        raise FileError(
            f"{path} holds {array.dtype} of shape {array.shape}; save real numbers as "
            "frames x height x width, with any colour channels last"
        )
    reading.check_size(*array.shape[:3])
    for number, picture in enumerate(array, 1):
        yield f"frame {number} of {path}", picture, len(array)


def _natural(path: Path) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], path.name


def _folder_frames(reading: _FrameRequest) -> _Frames:
    from PIL import Image, ImageOps

    entries = sorted((p for p in reading.path.iterdir() if p.name[0] != "."), key=_natural)
    files = [p for p in entries if p.suffix.lower() in FRAME_SUFFIXES.split() and p.is_file()]
    if not files:
        raise FileError(f"{reading.path} has no pictures; give it files of {FRAME_SUFFIXES}")
    reading.notes.append(f"in the order {files[0].name} to {files[-1].name}")
    if others := sorted(set(entries) - set(files)):
        reading.notes.append(f"left out, as no pictures: {listed([p.name for p in others])}")
    for file in files:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # we have a limit
                opened = Image.open(file)
            with opened:
                reading.check_size(len(files), opened.height, opened.width)
                if getattr(opened, "n_frames", 1) > 1 and opened.format != "MPO":
                    raise FileError(f"{file} holds several frames; save one to a file")
                upright = ImageOps.exif_transpose(opened)
                is_grey = upright.mode == "L" or upright.mode[0] in "IF"
                picture = np.asarray(upright if is_grey else upright.convert("RGBA"))
        except FileError:
            raise
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            raise FileError(f"cannot read the picture {file} ({error}); replace it") from error
        yield str(file), picture, len(files)


def _video_frames(reading: _FrameRequest) -> _Frames:
    av, path, count = import_extra("av", "video"), reading.path, 0
    try:
        # An open file and no protocols: a playlist must not make FFmpeg fetch what it names.
        with (
            path.open("rb") as file,
            av.open(
                file,
                "r",
                container_options={"protocol_whitelist": "none"},
                metadata_errors="replace",
            ) as container,
        ):
            if not container.streams.video or not container.streams.video[0].codec_context:
                raise FileError(f"{path} has no video that FFmpeg can decode; check the path")
            stream = container.streams.video[0]
            reading.fps = Fraction(stream.average_rate or DEFAULT_FPS)
            length_s = _stated_length_s(container, stream, reading.fps)
            by_length = math.ceil(length_s * reading.fps) if stream.duration else 0
            stated = min(filter(None, (stream.frames, by_length)), default=0)
            codec = stream.codec_context
            if codec and codec.height and codec.width:
                reading.check_size(stated, codec.height, codec.width)
            for count, frame in enumerate(container.decode(stream), 1):
                if frame.is_corrupt:
                    warn(f"{path} has damaged frames; they are used as FFmpeg has mended them")
                if frame.pts is not None:
                    reading.starts_s.append(frame.pts * stream.time_base)
                    reading.last_frame_s = (frame.duration or 0) * stream.time_base
                yield f"frame {count} of {path}", _as_shown(frame), stated
            # A trimmed file keeps frames that are not to be shown, so its count proves nothing.
            end_s = max(reading.starts_s, default=count / reading.fps) + (reading.last_frame_s or 0)
            if (
                count < (stream.frames or math.inf)
                and end_s + Fraction(3, 2) / reading.fps < length_s
            ):
                warn(
                    f"{path} states {float(length_s):.3g} s, but only {count:,} frames "
                    f"({float(end_s):.3g} s) could be read"
                )
    except av.FFmpegError as error:
        where = f"is damaged after frame {count:,}" if count else "is not a video that FFmpeg reads"
        raise FileError(
            f"{path} {where} ({error.strerror}); give a video, a folder of frames or an .npy"
        ) from error


def _stated_length_s(container: Any, stream: Any, fps: Fraction) -> Fraction:
    """Return how long the file says that its video is, or 0."""
    if container.format.name == "avi":  # FFmpeg shortens the duration of one that was cut
        return Fraction(stream.frames / fps)
    if stream.duration:
        return Fraction(stream.duration * stream.time_base)
    return Fraction(container.duration or 0, 1_000_000) * (len(container.streams) == 1)


def _as_shown(frame: Any) -> Picture:
    """Return a frame's pixels at their full depth, turned and mirrored as the file asks."""
    form = frame.format
    if max(part.bits for part in form.components) <= 8:
        picture: Picture = frame.to_ndarray(format="rgb24")
    elif form.name.startswith("grayf"):
        picture = frame.to_ndarray(format="grayf32le")
    else:
        picture = frame.to_ndarray(format="gray16le" if len(form.components) < 3 else "rgb48le")
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return picture
    (across, turned_down, _), (turned_across, down, _), _ = np.frombuffer(matrix, "i4").reshape(
        3, 3
    )
    if abs(int(turned_down)) > abs(int(across)):
        picture, across, down = picture.swapaxes(0, 1), turned_across, turned_down
    return picture[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1]
