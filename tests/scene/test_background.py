"""The still picture of a scene, and the light on it, are found in spite of what passes by."""

import numpy as np
import pytest

from lrat_video.scene.background import estimate_background, fit_gain_and_offset
from lrat_video.scene.detect.subtractor import find_first_scene_cut

STILL = np.random.default_rng(0).integers(40, 160, (48, 64)).astype(np.uint8)


def with_passer_by(frames):
    """Return a copy of the frames in which a bright bar moves right by a pixel a frame."""
    frames = frames.copy()
    for t, frame in enumerate(frames):
        frame[16:32, t : t + 8] = 250
    return frames


def test_the_background_has_less_noise_than_a_frame_and_no_passer_by():
    noise = np.random.default_rng(1).normal(0, 2, (56, *STILL.shape))
    frames = with_passer_by(np.rint(STILL + noise).astype(np.uint8))
    errors = estimate_background(frames).astype(int) - STILL
    assert errors.std() < 1
    assert np.abs(errors).max() <= 5


def test_gain_and_offset_are_those_of_the_light():
    lights = [(1.0, 0.0), (1.25, 0.0), (0.5, 20.0)]
    frames = np.rint([gain * STILL + offset for gain, offset in lights]).astype(np.uint8)
    gains, offsets = fit_gain_and_offset(with_passer_by(frames), STILL).T
    assert gains == pytest.approx([1.0, 1.25, 0.5], abs=0.02)
    assert offsets == pytest.approx([0.0, 0.0, 20.0], abs=2)


@pytest.mark.parametrize(("frames_changed", "cut"), [(range(30, 60), 30), (range(30, 31), None), ((), None)])
def test_a_cut_is_a_change_of_the_whole_picture_that_lasts(frames_changed, cut):
    scene = np.kron(STILL[:4, :4], np.ones((24, 24), np.uint8))
    frames = [np.stack(3 * [255 - scene if t in frames_changed else scene]) for t in range(60)]
    assert find_first_scene_cut(frames, count=60) == cut
