import numpy as np
import pytest

import hwlink


def scene(channels):
    """A room whose light changes, and a bright spot that crosses it."""
    rng = np.random.default_rng(0)
    room = rng.uniform(40, 120, (15, 21, *channels))
    frames = np.multiply.outer(1 + 0.5 * np.sin(np.arange(60) / 5), room)
    moving = np.zeros(frames.shape, bool)
    for number in range(60):
        moving[number, number % 15, number % 21] = True
    return np.rint(np.where(moving, 255, frames)).astype(np.uint8), moving


@pytest.mark.parametrize("channels", [(), (3,)])
def test_the_foreground_is_what_moves(channels):
    frames, moving = scene(channels)
    found = hwlink.subtract_background(frames, 1)
    np.testing.assert_array_equal(found.foreground > 40, moving)
    np.testing.assert_allclose(found.background + found.foreground, frames, atol=1e-9)
    np.testing.assert_allclose(
        found.split(7), [found.background[7], found.foreground[7]], atol=1e-9
    )


@pytest.mark.parametrize("frames", [np.ones((4, 4)), np.ones((0, 4, 4)), [[1, 2]], "clip.mp4"])
def test_what_is_not_frames_is_refused(frames):
    with pytest.raises(hwlink.InputError, match="frames"):
        hwlink.subtract_background(frames, 1)
