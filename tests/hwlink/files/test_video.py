import sys
from fractions import Fraction

import numpy as np
import pytest
from PIL import Image

import hwlink
from hwlink.files import read_video
from hwlink.files.video_writing import encode_video
from hwlink_base import limits


def ramps(*shape):
    """Smooth frames that all differ, as a codec likes them."""
    return (sum(3 * (axis + 1) * grid for axis, grid in enumerate(np.indices(shape))) + 9).astype(
        "u1"
    )


def save_folder(folder, frames, suffix="png"):
    for number, frame in enumerate(frames, 1):
        Image.fromarray(frame).save(folder / f"Frame{number}.{suffix}")
    return folder


@pytest.mark.parametrize("shape", [(6, 12, 16), (6, 11, 15), (6, 12, 16, 3), (6, 11, 15, 3)])
def test_a_written_video_reads_back(tmp_path, shape):
    frames = ramps(*shape)
    encode_video(tmp_path / "a: b%d.mp4", frames, Fraction(30000, 1001))
    video = read_video(tmp_path / "a: b%d.mp4")
    assert (video.frames.shape, video.fps) == (shape, Fraction(30000, 1001))
    assert np.abs(video.frames - frames.astype(int)).mean() < 3


@pytest.mark.parametrize("suffix", ["png", "BMP", "tif"])
@pytest.mark.parametrize("channels", [(), (3,)])
def test_a_folder_is_read_in_natural_order(tmp_path, suffix, channels):
    frames = ramps(12, 5, 7, *channels)
    save_folder(tmp_path, frames, suffix)
    (tmp_path / "Thumbs.db").write_bytes(b"x")
    (tmp_path / "._Frame1.png").write_bytes(b"x")
    video = read_video(tmp_path)
    np.testing.assert_array_equal(video.frames, frames)
    assert "Thumbs.db" in video.notes[-1]


def test_sixteen_bits_are_kept(tmp_path):
    frames = ramps(3, 5, 7).astype(np.uint16) * 200
    np.testing.assert_array_equal(read_video(save_folder(tmp_path, frames)).frames, frames)


def test_grey_frames_among_colour_ones(tmp_path):
    frames = ramps(3, 5, 7, 3)
    frames[0] = 0
    np.testing.assert_array_equal(read_video(save_folder(tmp_path, frames)).frames, frames)


def test_an_array_and_the_options(tmp_path):
    frames = ramps(5, 5, 7, 3).astype(np.float32)
    np.save(tmp_path / "a.npy", np.asfortranarray(frames))
    np.testing.assert_array_equal(read_video(tmp_path / "a.npy").frames, frames)
    small = read_video(tmp_path / "a.npy", shrink=2, frames=3, grey=True).frames
    assert small.shape == (3, 2, 3)
    assert small[2, 0, 0] == pytest.approx(np.mean(frames[2, :2, :2] @ [0.299, 0.587, 0.114]))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((4, 4)), "shape"),
        (np.ones((4, 3, 8, 8)), "channels last"),
        (np.ones((4, 4, 4), complex), "complex"),
        (np.ones((4, 4, 4), object), "numbers"),
        (np.ones((1, 4, 4)), "at least 2"),
        (np.ones((4, 0, 4)), "too small"),
        (np.full((4, 4, 4), np.nan), "frame 1 .* NaN"),
    ],
)
def test_bad_arrays(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(hwlink.FileError, match=cause):
        read_video(tmp_path / "a.npy")


def test_bad_folders(tmp_path):
    with pytest.raises(hwlink.FileError, match="no pictures"):
        read_video(tmp_path)
    save_folder(tmp_path, [*ramps(2, 5, 7), ramps(7, 5)])
    with pytest.raises(hwlink.FileError, match="Frame3.png is 5x7"):
        read_video(tmp_path)
    (tmp_path / "Frame3.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    with pytest.raises(hwlink.FileError, match="Frame3.png"):
        read_video(tmp_path)


@pytest.mark.parametrize("content", [None, b"", b"1,2\n3,4\n", b"\x93NUMPY\x01\x00\x09\x00{'a"])
def test_what_is_no_video(tmp_path, content):
    if content is not None:
        (tmp_path / "a.mp4").write_bytes(content)
    with pytest.raises(hwlink.FileError, match="a.mp4"):
        read_video(tmp_path / "a.mp4")


def test_a_playlist_is_not_followed(tmp_path):
    encode_video(tmp_path / "a.mp4", ramps(4, 8, 8), Fraction(25))
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile a.mp4\n")
    with pytest.raises(hwlink.FileError):
        read_video(tmp_path / "list.mp4")


@pytest.mark.parametrize("kind", ["a.mp4", "a.npy", "."])
def test_the_limit_is_checked_from_the_stated_size(tmp_path, monkeypatch, kind):
    frames = ramps(20, 8, 8)
    encode_video(tmp_path / "a.mp4", frames, Fraction(25))
    np.save(tmp_path / "a.npy", frames)
    save_folder(tmp_path, frames)
    monkeypatch.setattr(limits, "MAX_VIDEO_PIXELS", 500)
    with pytest.raises(hwlink.FileError, match="20 frames or more of 8x8.*--shrink"):
        read_video(tmp_path / kind)
    assert read_video(tmp_path / kind, shrink=2).frames.shape == (20, 4, 4)
    assert read_video(tmp_path / kind, frames=7).frames.shape == (7, 8, 8)


def test_a_missing_extra_gives_a_hint(tmp_path, monkeypatch):
    (tmp_path / "a.mp4").write_bytes(b"x")
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(hwlink.MissingExtraError, match=r"\[video\]"):
        read_video(tmp_path / "a.mp4")
