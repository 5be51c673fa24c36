"""Videos as cameras and editors save them."""

from fractions import Fraction

import av
import numpy as np
import pytest

import hwlink
from hwlink.cli import main
from hwlink.files import read_video

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:'.*' (argument is )?deprecated.* use:DeprecationWarning"
)


def moving_block(low=40, high=200, dtype=np.uint8):
    frames = np.full((30, 32, 48), low, dtype)
    for number, frame in enumerate(frames):
        frame[2:10, number : number + 8] = high
    return frames


def save(path, frames, codec="libx264", form="yuv420p", times_ms=None, prepare=None, **options):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, 25, options={"g": "8"})
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = form
        if times_ms is not None:
            stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(container, stream)
        for number, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(
                pixels, "gray" if pixels.itemsize == 1 else "gray16le"
            )
            if times_ms is not None:
                frame.pts, frame.time_base = times_ms[number], Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def background(path):
    flags = ["-k", "2", "--device", "digital://", "--out", str(path.parent / "out")]
    assert main(["background", str(path), *flags]) == 0
    return path.parent / "out" / "foreground.mp4"


def test_a_title_in_another_encoding_does_no_harm(tmp_path):
    path = save(
        tmp_path / "a.avi",
        moving_block(),
        "mpeg4",
        prepare=lambda c, _: c.metadata.update(title="cafX"),
    )
    path.write_bytes(path.read_bytes().replace(b"cafX", b"caf\xe9"))
    assert len(read_video(path).frames) == 30


@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_a_video_is_turned_and_mirrored_as_it_asks(tmp_path, turns, is_mirrored):
    # Only recent versions of av can write a display matrix, so it goes into MP4's track header.
    matrix = np.diag([0, 0, 1 << 30]).astype(">i4")
    matrix[:2, :2] = np.linalg.matrix_power([[0, -1], [1, 0]], turns) << 16
    matrix[:, 0] *= -1 if is_mirrored else 1
    path = save(tmp_path / "a.mp4", moving_block())
    content = path.read_bytes()
    start = content.rindex(b"tkhd") + 44
    path.write_bytes(content[:start] + matrix.tobytes() + content[start + matrix.nbytes :])
    found = read_video(path, grey=True).frames
    right = np.rot90(moving_block(), turns, (1, 2))
    np.testing.assert_array_equal(found > 120, (right[..., ::-1] if is_mirrored else right) > 120)


def test_a_varying_rate_is_kept(tmp_path):
    times_ms = [*range(0, 600, 40), *range(600, 3600, 200)]
    path = save(tmp_path / "a.mkv", moving_block(), times_ms=times_ms)
    with av.open(str(background(path))) as written:
        assert written.duration == pytest.approx(3.44e6, abs=1000)
        assert [round(1000 * frame.time) for frame in written.decode()] == times_ms


@pytest.mark.parametrize("hidden", [3, 10])
def test_a_trimmed_video_is_whole(tmp_path, hidden):
    times_ms = range(-40 * hidden, 1200, 40)
    assert (
        len(read_video(save(tmp_path / "a.mp4", moving_block(), times_ms=times_ms)).frames)
        == 30 - hidden
    )


@pytest.mark.parametrize("name", ["a.avi", "a.mkv", "a.mov"])
def test_a_video_that_was_cut_short_is_told_of(tmp_path, name):
    options = {"movflags": "faststart"} if name == "a.mov" else {}
    path = save(tmp_path / name, moving_block(), "mjpeg", "yuvj420p", **options)
    content = path.read_bytes()
    starts = [at for at in range(len(content)) if content.startswith(b"\xff\xd8", at)]
    path.write_bytes(content[: starts[20]])
    with pytest.warns(hwlink.HwlinkWarning, match="states 1.2 s, but only 20 frames"):
        read_video(path)


def test_sixteen_bits_are_kept(tmp_path):
    frames = moving_block(300, 354, np.uint16)
    path = save(tmp_path / "a.mkv", frames, "ffv1", "gray16le")
    np.testing.assert_array_equal(read_video(path).frames, frames)
    assert read_video(background(path)).frames.max() > 200


@pytest.mark.parametrize("form", ["gray12le", "yuv420p10le", "gbrp16le"])
def test_other_deep_formats_show_what_eight_bits_would_not(tmp_path, form):
    path = save(tmp_path / "a.mkv", moving_block(25_650, 25_800, np.uint16), "ffv1", form)
    found = read_video(path, grey=True).frames.astype(int)
    assert 75 < found[0, 5, 3] - found[0, 25, 40] < 230
