"""Follow a fixed camera's scene frame by frame, and give for each frame the cells that must be kept sharp.

``SceneModel.analyse`` takes frames one at a time, and yields each a little later with its *marks* and the
scene's picture. It works on five *channels* of 4x4-pixel *patches* (``patches.py``). A *cell* is 4x4 patches.

The scene is of rank one in each neighbourhood: one picture, the *background*, times one gain for each frame,
the *light*. What leaves, water and noise add to that is described only by its *variance*. The background and
the variance are learnt again each second, from the last few seconds and the look-ahead (``learning.py``).
The background lags about two seconds behind, so whatever comes to rest is marked for that long, and then
becomes scene. ``marking.py`` compares each frame with the scene.
"""

from collections import deque
from collections.abc import Generator, Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...base.clip import Frame
from .learning import LearntScene, learn_scene
from .marking import CellMarker, compare_with_scene
from .patches import MOTION, SMOOTHED_LUMA, ChannelMaker

# The model looks this many seconds ahead, but at least this many frames.
_LOOK_AHEAD_SECONDS = 1.5
_MIN_LOOK_AHEAD_FRAMES = 8
# The frames that it holds for that have at most about this many luma samples in all, which bounds memory.
_MAX_LOOK_AHEAD_SAMPLES = 60_000_000
# A frame is handed on with the means of this many frames after it.
_UPCOMING_FRAMES = 4
# The scene is learnt this many seconds apart, from samples at least this many seconds apart.
_LEARNING_SECONDS = 1.0
_SAMPLE_SECONDS = 0.23
# A sample is kept for this many seconds after its frame, but at a low frame rate at least this many are kept.
_SAMPLE_LIFE_SECONDS = 5.0
_MIN_SAMPLES = 21


class AnalysedFrame(NamedTuple):
    """A frame, and what the model makes of it.

    Attributes:
        means: (3, rows, columns) uint8; the mean Y, Cb and Cr of its patches.
        upcoming_means: The same for the next few frames. It is empty only for a clip's last frame.
        scene: The same for the scene without its objects, in this frame's light.
        marks: (cell rows, cell columns) bool; the cells to keep sharp.
        variances: The same shape in float32; the usual variance of the cells' luma, in levels squared.
    """

    frame: Frame
    means: np.ndarray
    upcoming_means: list[np.ndarray]
    scene: np.ndarray
    marks: np.ndarray
    variances: np.ndarray


class _ReducedFrame(NamedTuple):
    """A frame, its time in seconds on the model's clock, and its channels."""

    frame: Frame
    seconds: float
    channels: np.ndarray


class _Sample(NamedTuple):
    """The time and the channels of a frame that is learnt from."""

    seconds: float
    channels: np.ndarray


class SceneModel:
    """One camera's scene. Pass its clips to ``analyse`` in order, and each starts with what is known so far.

    Frames are 4:2:0, and all of one size. Their planes must not be overwritten later, as by a decoder.
    """

    def __init__(self) -> None:
        self._channel_maker = ChannelMaker()
        self._marker = CellMarker()
        self._samples: deque[_Sample] = deque()
        self._learnt: LearntScene | None = None
        # Each patch's most motion since the last sample. A single zero stands for all patches.
        self._most_motion = np.array(0, np.uint8)
        # The model's clock runs on from one clip to the next. These times are in its seconds.
        self._clip_end = 0.0
        self._next_sample = 0.0
        self._next_learning = 0.0

    def analyse(self, frames: Iterable[Frame], tick: float) -> Generator[AnalysedFrame, None, None]:
        """Yield each frame of a clip with its marks. The frames' times count ``tick`` seconds from 0."""
        clip_start = self._clip_end
        waiting: deque[_ReducedFrame] = deque()
        for frame in frames:
            seconds = clip_start + frame.time * tick
            self._clip_end = seconds + frame.duration * tick
            channels = self._channel_maker.reduce(frame.planes)
            waiting.append(_ReducedFrame(frame, seconds, channels))
            self._take_sample(seconds, channels)
            while _is_far_enough_ahead(waiting):
                yield self._analyse_oldest(waiting)
        while waiting:
            yield self._analyse_oldest(waiting)

    def _take_sample(self, seconds: float, channels: np.ndarray) -> None:
        """Keep a frame to learn from, if one is due.

        A sample has the most motion of any frame since the last sample, since some recorders repeat frames.
        """
        self._most_motion = np.maximum(self._most_motion, channels[MOTION])
        if seconds >= self._next_sample:
            self._samples.append(_Sample(seconds, np.stack([*channels[:MOTION], self._most_motion])))
            self._most_motion = np.array(0, np.uint8)
            self._next_sample = seconds + _SAMPLE_SECONDS

    def _analyse_oldest(self, waiting: deque[_ReducedFrame]) -> AnalysedFrame:
        """Take the oldest of the waiting frames, and compare it with the scene."""
        frame, seconds, channels = waiting.popleft()
        if self._learnt is None or seconds >= self._next_learning:
            self._learnt = self._learn(seconds)

        upcoming = [later.channels for later in islice(waiting, _UPCOMING_FRAMES)]
        comparison = compare_with_scene(channels, self._learnt)
        return AnalysedFrame(
            frame=frame,
            means=channels[:SMOOTHED_LUMA],
            upcoming_means=[later[:SMOOTHED_LUMA] for later in upcoming],
            scene=comparison.scene,
            marks=self._marker.mark(comparison, channels, upcoming, seconds) | self._learnt.has_counter,
            variances=self._learnt.luma_variances,
        )

    def _learn(self, seconds: float) -> LearntScene:
        """Forget the samples that are too old at this time, and learn from the others."""
        samples = self._samples
        while len(samples) > _MIN_SAMPLES and samples[0].seconds < seconds - _SAMPLE_LIFE_SECONDS:
            samples.popleft()
        self._next_learning = seconds + _LEARNING_SECONDS
        return learn_scene([sample.channels for sample in samples], self._learnt)


def _is_far_enough_ahead(waiting: deque[_ReducedFrame]) -> bool:
    """Whether the oldest of the waiting frames has enough frames after it, or as many as memory allows."""
    if len(waiting) <= _MIN_LOOK_AHEAD_FRAMES:
        return False
    fills_memory = len(waiting) * waiting[0].frame.planes[0].size > _MAX_LOOK_AHEAD_SAMPLES
    return fills_memory or waiting[-1].seconds - waiting[0].seconds >= _LOOK_AHEAD_SECONDS
