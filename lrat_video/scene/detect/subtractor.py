"""Background subtraction: give each frame of a stream of any length a mask of its moving objects.

The indexer downscales frames with ``downscale_frame``, feeds them to a ``BackgroundSubtractor``, and passes
the masks to the tracker. A *small frame* is such a downscaled (3, H, W) uint8 Y'CbCr array.

Frames are buffered and handled a *run* at a time. For each run, a background model is learnt
(``learning.py``). Each frame is then *stabilised*, to take out the camera's shake, and segmented
(``foreground.py``). A run ends early at a *scene cut*, where much of the picture changes and stays changed: a
light, infrared, or a camera that is knocked. An object that stops stays in the masks for a few minutes, and
then becomes background. A frame that has hardly changed is not segmented, and shares the previous frame's
mask.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import cv2
import numpy as np

from ..background import PATCH, evenly_spaced_indices
from ..stabilisation import align_to_reference, translate_picture
from .foreground import object_mask
from .learning import BackgroundState, learn_background, median_frame

# The built-in ``map``, or the like on several threads.
MapFunction = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

# Cuts are looked for in thumbnails of this width and height.
_THUMBNAIL_SIZE = (16, 12)
# They are looked for at every so many frames.
_CUT_STRIDE = 4
# The medians of this many frames on each side are compared.
_CUT_WINDOW = 15
# A cut changes more than this share of the picture, by more than this many levels.
_CUT_SHARE = 0.45
_CUT_LEVELS = 8
# A change that one of these gains explains is no cut. It is the camera's automatic exposure, which reacts
# whenever something large and dark passes.
_EXPOSURE_GAINS = np.geomspace(1 / 1.4, 1.4, 21)[:, None]
# This many frames on each side of a cut are flagged as near it.
_NEAR_CUT_FRAMES = 4

# The most frames that are looked through before the first mask is made, however small they are.
_MAX_LOOKAHEAD_FRAMES = 2048
# A run is split off only if this many times its length is buffered, so that the last one is not very short.
_RUN_SLACK = 1.25
# The background of a run with fewer frames than this is used for that run alone, unless it is the first. It
# may contain the objects that were passing.
_MIN_REMEMBERED_FRAMES = 16
# A frame shares the mask of the last one that was segmented, if no sample differs by more levels than this.
# The tolerance is lower in a picture of low contrast.
_UNCHANGED_LEVELS = 5
# Frames that are segmented at once. It bounds the number of fitted backgrounds in memory.
_BATCH_FRAMES = 16


class SubtractorConfig(NamedTuple):
    """How much work the subtractor spends, and how readily it takes a pixel for an object.

    Attributes:
        max_pixels: Frames are downscaled to about this many pixels.
        run_frames: The background is learnt anew for this many frames at a time.
        samples_per_run: It is learnt from this many of them.
        lookahead_bytes: The bytes of small frames that are looked through before the first mask is made.
            A little more than one run is looked through in any case.
        score_threshold: The score, from 0 to 1, above which a pixel is likely to be part of an object.
    """

    max_pixels: int
    run_frames: int
    samples_per_run: int
    lookahead_bytes: int
    score_threshold: float


# For the ``detect`` command, both its masks and its events.
MASK_CONFIG = SubtractorConfig(
    max_pixels=250_000, run_frames=128, samples_per_run=24, lookahead_bytes=300_000_000, score_threshold=0.52
)
# For the activity index of ``compress`` and ``search``. Its frames are smaller, and its masks more generous.
INDEX_CONFIG = SubtractorConfig(
    max_pixels=60_000, run_frames=256, samples_per_run=14, lookahead_bytes=50_000_000, score_threshold=0.3
)


class MaskedFrame(NamedTuple):
    """A small frame with its mask. If it has hardly changed, both arrays are the previous frame's own.

    Attributes:
        mask: (H, W) uint8; 255 on objects, and 0 elsewhere.
        seconds: How long the frame lasts.
        is_near_cut: Whether it is within a few frames of a scene cut.
    """

    frame: np.ndarray
    mask: np.ndarray
    seconds: float
    is_near_cut: bool


def downscale_factor(width: int, height: int, max_pixels: int) -> int:
    """Return the smallest whole factor that brings a picture down to about this many pixels."""
    return max(1, min(int(np.ceil(np.sqrt(width * height / max_pixels))), width, height))


def downscale_frame(
    planes: Sequence[np.ndarray], factor: int, patch_means: np.ndarray | None = None
) -> np.ndarray:
    """Return a frame's 4:2:0 planes, or its luma alone, as one small frame.

    Up to ``factor - 1`` rows and columns are cut off. ``patch_means`` has all three planes at a quarter of
    the size of luma, if that is at hand. It is used if the frame shrinks at least so far.
    """
    height, width = (length // factor for length in planes[0].shape)
    small_frame = np.full((3, height, width), 128, np.uint8)
    for channel, plane in enumerate(planes):
        is_luma = channel == 0
        ratio = factor if is_luma else factor / 2
        source = plane
        if patch_means is not None and factor >= PATCH:
            source = patch_means[channel]
            ratio = factor / PATCH

        source = source[: math.ceil(height * ratio), : math.ceil(width * ratio)]
        while ratio >= 4 and ratio % 2 == 0:  # Halving is several times quicker than any other ratio.
            source = cv2.resize(source, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
            ratio = ratio / 2
        interpolation = cv2.INTER_AREA if ratio == 2 else cv2.INTER_LINEAR
        cv2.resize(source, (width, height), small_frame[channel], interpolation=interpolation)
    return small_frame


def find_first_scene_cut(frames: Sequence[np.ndarray], count: int) -> int | None:
    """Return the index of the first frame after a cut, if there is a cut among the first ``count`` frames.

    A few frames beyond those are looked at too, so the index may be a little larger than ``count``.
    """
    frames = frames[: count + _CUT_WINDOW]
    thumbnails = np.array([_thumbnail(frame) for frame in frames], int)
    half_window = _CUT_WINDOW // 2
    for t in range(_CUT_STRIDE, min(count, len(frames) - half_window), _CUT_STRIDE):
        # Two single frames rule out most places, without any medians.
        change = np.abs(thumbnails[max(t - half_window, 0)] - thumbnails[t + half_window])
        if (change > _CUT_LEVELS).mean() < _CUT_SHARE:
            continue

        first = max(t - _CUT_WINDOW, 0)
        before = np.median(thumbnails[first:t], axis=0)
        after = np.median(thumbnails[t : t + _CUT_WINDOW], axis=0)
        changed_share_by_gain = (np.abs(after - _EXPOSURE_GAINS * before) > _CUT_LEVELS).mean(axis=1)
        if changed_share_by_gain.min() > _CUT_SHARE:
            # The cut is at the largest step from one frame to the next.
            steps = np.abs(np.diff(thumbnails[first : t + _CUT_WINDOW], axis=0)).mean(axis=1)
            return first + 1 + int(steps.argmax())
    return None


def _thumbnail(frame: np.ndarray) -> np.ndarray:
    """Return a small frame's luma as one short row of values."""
    return cv2.resize(frame[0, ::3, ::3], _THUMBNAIL_SIZE, interpolation=cv2.INTER_AREA).ravel()


class BackgroundSubtractor:
    """Takes small frames in order, and gives them back with their masks, some runs later.

    Before the first mask, it waits for as many frames as ``lookahead_bytes`` holds, up to a limit, and for
    more than one run in any case. If the frames before the first scene cut span several runs, it learns a
    first background from samples of them all. So someone who is there at the start is less likely to be
    taken for part of the background.

    ``add`` and ``finish`` are generators, so they do nothing until they are iterated.

    Attributes:
        state: What has been learnt of the background so far, or None before the first run.
        frames, durations: The frames that wait for their masks, and how many seconds each lasts.
    """

    def __init__(self, config: SubtractorConfig, map_function: MapFunction = map) -> None:
        self.config = config
        self.map_function = map_function
        self.state: BackgroundState | None = None
        self.frames: list[np.ndarray] = []
        self.durations: list[float] = []
        # Where objects were in the last run's last frame, if that run ended in a cut.
        self._objects_before_cut: np.ndarray | None = None

    def add(self, frame: np.ndarray, seconds: float) -> Iterator[MaskedFrame]:
        """Add a frame that lasts ``seconds``, and yield the earlier frames whose masks can now be made."""
        self.frames.append(frame)
        self.durations.append(seconds)
        if self.state is None:
            lookahead_frames = min(self.config.lookahead_bytes // frame.nbytes, _MAX_LOOKAHEAD_FRAMES)
            if len(self.frames) < lookahead_frames:
                return
        while len(self.frames) >= _RUN_SLACK * self.config.run_frames:
            yield from self._mask_next_run()

    def finish(self) -> Iterator[MaskedFrame]:
        """Yield all the frames that are still waiting."""
        while self.frames:
            yield from self._mask_next_run()

    def _mask_next_run(self) -> Iterator[MaskedFrame]:
        """Learn the background of the first waiting run, and yield its frames with their masks."""
        if not self.state:
            self._learn_from_lookahead()
        run, ends_in_cut = self._find_run(first=0)
        count = run.stop
        samples = self._stabilised_samples(count, self.config.samples_per_run)
        state = learn_background(samples, sum(self.durations[run]), self.state, self._objects_before_cut)
        if not self.state or count >= _MIN_REMEMBERED_FRAMES:
            self.state = state

        frames = self.frames[:count]
        durations = self.durations[:count]
        del self.frames[:count], self.durations[:count]
        # The frames from clear_start to clear_stop are near no cut.
        clear_start = 0 if self._objects_before_cut is None else _NEAR_CUT_FRAMES
        clear_stop = count - _NEAR_CUT_FRAMES if ends_in_cut else count

        # Only distinct frames are segmented. Each stands for the frames up to the next one.
        distinct = _distinct_frames(frames, _UNCHANGED_LEVELS * state.model.contrast_scale)
        masks = self._segment_frames([frames[t] for t in distinct], state)
        for first, stop, mask in zip(distinct, [*distinct[1:], count], masks, strict=True):
            for t in range(first, stop):
                is_near_cut = not clear_start <= t < clear_stop
                yield MaskedFrame(frames[first], mask, durations[t], is_near_cut)
        self._objects_before_cut = mask > 0 if ends_in_cut else None

    def _learn_from_lookahead(self) -> None:
        """Learn a first background from all waiting frames up to the first cut, if they span several runs."""
        run, ends_in_cut = self._find_run(first=0)
        while not ends_in_cut and run.stop < len(self.frames):
            run, ends_in_cut = self._find_run(run.stop)
        if run.start > 0:
            samples = self._stabilised_samples(run.stop, 2 * self.config.samples_per_run)
            self.state = learn_background(samples, seconds=0, previous=None, objects_before_cut=None)

    def _find_run(self, first: int) -> tuple[slice, bool]:
        """Return the waiting frames from ``first`` on that share a model, and whether a cut ends them."""
        remaining = len(self.frames) - first
        count = self.config.run_frames if remaining >= _RUN_SLACK * self.config.run_frames else remaining
        cut = find_first_scene_cut(self.frames[first:], count)
        if cut is not None and cut <= count:
            return slice(first, first + cut), True
        return slice(first, first + count), False

    def _stabilised_samples(self, count: int, max_samples: int) -> list[np.ndarray]:
        """Return stabilised samples of the first ``count`` waiting frames, with both ends among them."""
        samples = [self.frames[t] for t in (0, *evenly_spaced_indices(count, max_samples - 2), count - 1)]
        if self.state and self._objects_before_cut is None:
            reference = _background_as_uint8(self.state)
        else:
            reference = median_frame(samples[::2])
        return list(self.map_function(lambda sample: align_to_reference(sample, reference)[0], samples))

    def _segment_frames(self, frames: list[np.ndarray], state: BackgroundState) -> Iterator[np.ndarray]:
        """Yield each frame's mask. A shaken frame is aligned with the background, and its mask moved back."""
        model = state.model
        reference = _background_as_uint8(state)
        alignments = self.map_function(lambda frame: align_to_reference(frame, reference), frames)
        aligned_frames, shifts = zip(*alignments, strict=True)

        def make_mask(job: tuple[np.ndarray, np.ndarray, tuple[float, float] | None]) -> np.ndarray:
            frame, background, shift = job
            mask = object_mask(frame, background, model, self.config.score_threshold)
            if shift is None:
                return mask
            return cv2.threshold(translate_picture(mask, *shift), 127, 255, cv2.THRESH_BINARY)[1]

        jobs = zip(aligned_frames, model.fit_backgrounds(aligned_frames), shifts, strict=True)
        while batch := list(islice(jobs, _BATCH_FRAMES)):
            yield from self.map_function(make_mask, batch)


def _distinct_frames(frames: list[np.ndarray], tolerance: float) -> list[int]:
    """Return the indices of the first frame, and of each that differs from the last one chosen.

    A frame differs if any sample does so by more than ``tolerance`` levels.
    """
    distinct = [0]
    for t in range(1, len(frames)):
        if frames[t] is frames[t - 1]:
            continue
        if cv2.norm(frames[t].ravel(), frames[distinct[-1]].ravel(), cv2.NORM_INF) > tolerance:
            distinct.append(t)
    return distinct


def _background_as_uint8(state: BackgroundState) -> np.ndarray:
    return state.model.picture.clip(0, 255).astype(np.uint8)
