"""The streaming scene model marks what matters, and not noise, leaves or light."""

import cv2
import numpy as np
import pytest

from lrat_video.base.clip import Colour, Frame
from lrat_video.scene.streaming.model import SceneModel
from lrat_video.scene.streaming.patches import cell_errors, patch_means
from tests.shrinking import block_means, passer_by

RATE = 10
SHAPE = 208, 320


def texture(seed, sigma, spread, shape=SHAPE):
    blurred = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal(shape), (0, 0), sigma)
    return spread * blurred / blurred.std()


def still_scene(count):
    """Return float frames of a textured scene with a little noise."""
    return 110 + texture(0, 3, 15) + np.random.default_rng(1).standard_normal((count, *SHAPE))


def with_leaves(frames):
    """Return the frames with their left half covered by a texture that sways."""
    leaves = 120 + texture(2, 1.5, 35)
    for t, frame in enumerate(frames):
        shift = np.array([[1, 0, np.sin(0.7 * t)], [0, 1, np.sin(1.1 * t)]])
        frame[:, :160] = cv2.warpAffine(leaves, shift, (160, SHAPE[0]), borderMode=cv2.BORDER_REFLECT)
    return frames


def as_frames(lumas, reds=None):
    grey = np.full((lumas.shape[1] // 2, lumas.shape[2] // 2), 128, np.uint8)
    for t, luma in enumerate(lumas):
        yield Frame(
            [np.rint(luma).clip(0, 255).astype(np.uint8), grey, grey if reds is None else reds[t]], t, 1
        )


def marks_of(lumas, reds=None, model=None):
    analysed = (model or SceneModel()).analyse(as_frames(lumas, reds), 1 / RATE)
    return np.array([frame.marks for frame in analysed])


def test_every_cell_of_a_passer_by_is_marked_and_the_empty_scene_is_not():
    frames, figure = passer_by()
    marks = marks_of(frames)
    assert marks[block_means(figure.astype(float), 16) > 0.05].all()
    assert not marks[:15].any()


@pytest.mark.parametrize("count", [1, 2, 9, 40])
def test_every_frame_comes_out_in_order_after_a_bounded_delay(count):
    taken = []
    frames = (taken.append(frame.time) or frame for frame in as_frames(still_scene(count)))
    delays = {
        analysed.frame.time: taken[-1] - analysed.frame.time for analysed in SceneModel().analyse(frames, 0.1)
    }
    assert list(delays) == list(range(count))
    assert max(delays.values()) <= 16


def test_a_change_of_light_is_scene():
    frames = still_scene(60) * np.where(np.arange(60) < 30, 1, 1.1)[:, None, None]
    analysed = list(SceneModel().analyse(as_frames(frames), 1 / RATE))
    assert np.mean([frame.marks for frame in analysed]) < 0.01
    assert cell_errors(analysed[31].scene, analysed[31].means, Colour()).max() < 2**2


def test_swaying_leaves_are_scene_but_a_figure_before_them_is_marked():
    frames = with_leaves(still_scene(80))
    for t in range(60, 70):
        frames[t, 96:144, 8 * t - 464 : 8 * t - 432] = 20
    marks = marks_of(frames)
    assert marks[20:58].mean() < 0.05
    assert all(marks[t, 6:9, (8 * t - 448) // 16].all() for t in range(60, 70))


def test_what_comes_to_rest_is_marked_and_then_becomes_scene():
    frames = still_scene(100)
    frames[40:, 64:96, 64:96] += 40
    analysed = list(SceneModel().analyse(as_frames(frames), 1 / RATE))
    assert analysed[40].marks[4:6, 4:6].all()
    assert not analysed[-1].marks.any()
    assert cell_errors(analysed[-1].scene, analysed[-1].means, Colour()).max() < 2**2


def test_someone_who_comes_to_stand_and_sways_never_becomes_leaves():
    frames = still_scene(400)
    coat = 40 + texture(3, 1.5, 15)
    for t in range(40, 400):
        shift = np.array([[1, 0, np.sin(0.7 * t)], [0, 1, np.sin(1.1 * t)]])
        frames[t, 32:176, 64:208] = cv2.warpAffine(coat, shift, (144, 144), borderMode=cv2.BORDER_REFLECT)
    assert marks_of(frames)[300:, 3:10, 5:12].mean() > 0.7


def test_a_small_mark_that_differs_only_in_colour_is_marked():
    reds = np.full((50, SHAPE[0] // 2, SHAPE[1] // 2), 128, np.uint8)
    reds[40:45, 34:36, 34:36] = 150
    assert marks_of(still_scene(50), reds)[40:45, 4, 4].all()


@pytest.mark.parametrize(
    ("frames_per_digit", "levels", "has_leaves"),
    [
        pytest.param(10, 25, False, id="pale clock"),
        pytest.param(1, 25, False, id="pale counter"),
        pytest.param(10, 200, True, id="clock among leaves"),
    ],
)
def test_a_digit_is_marked_whenever_it_turns(frames_per_digit, levels, has_leaves):
    frames = with_leaves(still_scene(80)) if has_leaves else still_scene(80)
    for t, frame in enumerate(frames):
        ink = np.zeros(SHAPE, np.uint8)
        cv2.putText(ink, "17"[t // frames_per_digit % 2], (66, 14), cv2.FONT_HERSHEY_SIMPLEX, 0.55, 255, 2)
        frame += ink / 255 * levels
    assert marks_of(frames)[frames_per_digit::frames_per_digit, 0, 4].all()


@pytest.mark.parametrize("rate", [1, 2])
def test_a_small_clock_is_marked_at_a_low_frame_rate(rate):
    frames = still_scene(40)
    for t, frame in enumerate(frames):
        frame[4:12, 68:70] += 60 * (t // rate % 2)
    analysed = SceneModel().analyse(as_frames(frames), 1 / rate)
    assert np.array([frame.marks[0, 4] for frame in analysed])[rate::rate].all()


@pytest.mark.parametrize("rate", [2, 5, 25])
def test_a_thin_clock_on_waves_is_marked_at_each_tick_and_the_waves_are_not(rate):
    frames = np.array([190 + texture(seed, 1, 25) for seed in range(8 * rate)])
    for t, frame in enumerate(frames):
        ink = np.zeros(SHAPE, np.uint8)
        cv2.putText(ink, "1234"[t // rate % 4], (68, 12), cv2.FONT_HERSHEY_SIMPLEX, 0.4, 255)
        frame[ink > 100] = 255
    analysed = SceneModel().analyse(as_frames(frames), 1 / rate)
    marks = np.array([frame.marks for frame in analysed])
    assert marks[rate::rate, 0, 4].all()
    assert marks[3 * rate :, 3:-3].mean() < 0.02
    if rate > 2:  # At a lower rate, all motion at the top and the bottom is kept.
        assert marks[3 * rate :, -1].mean() < 0.05


def test_the_next_clip_starts_with_what_the_last_one_taught():
    frames = still_scene(70)
    frames[60:, 64:96, 64:96] += 40
    model = SceneModel()
    marks_of(frames[:60], model=model)
    assert marks_of(frames[60:], model=model)[1:4, 4:6, 4:6].all()
    assert not marks_of(frames[60:]).any()


@pytest.mark.parametrize("shape", [(2, 2), (18, 30), (66, 52)])
def test_the_errors_of_cells_are_those_of_their_patch_means(shape):
    rng = np.random.default_rng(0)
    sizes = shape, *[(shape[0] // 2, shape[1] // 2)] * 2
    first, second = ([rng.integers(0, 256, size, np.uint8) for size in sizes] for _ in range(2))
    means = patch_means(first)
    for plane, plane_means, side in zip(first, means, (4, 2, 2), strict=True):
        assert np.abs(block_means(plane[None].astype(float), side)[0] - plane_means).max() <= 1
    expected = block_means((means.astype(float) - patch_means(second)) ** 2, 4).max(axis=0)
    assert cell_errors(means, patch_means(second), Colour()) == pytest.approx(expected, 1e-5)
