"""Follow a fixed camera's scene frame by frame, and give for each frame the cells that must be kept sharp.

This is the analysis stage of ``shrink`` (``codec/encode/replenish/``) and of a coarse scene
(``codec/encode/coarse/``). ``SceneModel.analyse`` takes decoded frames one at a time, and yields each a
little later. With the frame come its *marks*, a mask of the cells that hold objects or changing digits, and a
small picture of the scene without them.

A *patch* is 4x4 pixels, and a *cell* is 4x4 patches. The model first reduces a frame to five *channels*, with
one value for each patch: the means of Y, Cb and Cr, smoothed luma, and *motion*, which is the mean absolute
change of luma since the frame before (``patches.py``). A *level* is one step of an 8-bit value.

The scene is of rank one in each neighbourhood: one picture, the *background*, times a gain that differs from
frame to frame, the *light* (``light.py``). The gain varies only smoothly from one neighbourhood to the next.

What leaves, water and noise add to that is described only by its *variance*. The background and the variance
are learnt again each second (``learning.py``) from *samples*, which are a few frames a second of the recent
past and the look-ahead. The background is their median, and lags about two seconds behind, or more at a low
frame rate. So whatever comes to rest is marked for that long, and then becomes part of the scene.
``marking.py`` compares each frame with the scene, and ``ticks.py`` finds a small clock on water or leaves.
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
from .ticks import TickFinder, TimedLuma

# A frame waits until this many seconds of later frames have come.
_LOOK_AHEAD_SECONDS = 1.5
# To bound memory, the wait ends sooner if the waiting frames have more pixels than this in all.
_MAX_LOOK_AHEAD_PIXELS = 44_000_000
# Whatever those two limits say, a frame waits for this many later frames, or for the end of its clip.
_MIN_LOOK_AHEAD_FRAMES = 8
# A frame is marked and handed on with the channels of up to this many frames after it.
_UPCOMING_FRAMES = 4
# The scene is learnt again after this many seconds.
_LEARNING_SECONDS = 1.0
# Samples are at least this many seconds apart.
_SAMPLE_SECONDS = 0.23
# A sample is dropped once it is this many seconds older than the frame that is being marked.
_SAMPLE_LIFE_SECONDS = 5.0
# Older samples stay if fewer than this many would be left, as at a low frame rate.
_MIN_SAMPLES = 21
# Until there are this many samples, the scene is learnt afresh each time. The first few show too little of
# how leaves vary, and a variance that is built on may grow only slowly.
_MIN_SAMPLES_TO_BUILD_ON = 12


class AnalysedFrame(NamedTuple):
    """A frame with its marks, and what the encoder needs to know of the scene at its time.

    Attributes:
        means: (3, patch rows, patch columns) uint8; the mean Y, Cb and Cr of the frame's patches.
        upcoming_means: The ``means`` of the next few frames. The list is empty only for a clip's last frame.
        scene: Shaped like ``means``; the background's Y in this frame's light, and its Cb and Cr.
        marks: (cell rows, cell columns) bool; the cells to keep sharp.
        digits: Those of the marks in which a clock's digit has certainly just changed.
        variances: (cell rows, cell columns) float32; the usual variance over time of the luma of a cell's
            patches, in levels squared.
    """

    frame: Frame
    means: np.ndarray
    upcoming_means: list[np.ndarray]
    scene: np.ndarray
    marks: np.ndarray
    digits: np.ndarray
    variances: np.ndarray


class _ReducedFrame(NamedTuple):
    """A frame that waits to be marked.

    Attributes:
        seconds: Its time on the model's clock.
        channels: (5, patch rows, patch columns) uint8.
    """

    frame: Frame
    seconds: float
    channels: np.ndarray

    @property
    def timed_luma(self) -> TimedLuma:
        """Its time and its luma, in the one layout for which the kernels are compiled."""
        luma = self.frame.planes[0]
        return TimedLuma(self.seconds, luma if luma.flags.carray else luma.copy())


class _Sample(NamedTuple):
    """The time and the channels of a frame that is learnt from."""

    seconds: float
    channels: np.ndarray


class SceneModel:
    """Learns one camera's scene, and marks what differs from it.

    Pass the camera's clips to ``analyse`` in order. Each clip starts with what the earlier ones have taught.
    Frames are 8-bit 4:2:0, and all of one size. The model keeps their planes without copying them, so the
    caller must not pass buffers that a decoder will use again.
    """

    def __init__(self) -> None:
        self._channel_maker = ChannelMaker()
        self._marker = CellMarker()
        self._tick_finder = TickFinder()
        self._samples: deque[_Sample] = deque()
        self._learnt: LearntScene | None = None
        # Each patch's largest motion since the last sample. A single zero stands for all patches.
        self._peak_motion = np.array(0, np.uint8)
        # The model's clock runs on from one clip to the next. These times are in its seconds.
        self._clip_end = 0.0
        self._next_sample = 0.0
        self._next_learning = 0.0

    def analyse(self, frames: Iterable[Frame], tick: float) -> Generator[AnalysedFrame, None, None]:
        """Yield each frame of a clip with its marks. Frame times start at 0, in units of ``tick`` seconds."""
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
        """Keep a frame's channels to learn from, if a sample is due.

        The sample's motion is the largest of any frame since the last sample. Some recorders repeat frames,
        and a repeated frame has no motion of its own.
        """
        self._peak_motion = np.maximum(self._peak_motion, channels[MOTION])
        if seconds >= self._next_sample:
            self._samples.append(_Sample(seconds, np.stack([*channels[:MOTION], self._peak_motion])))
            self._peak_motion = np.array(0, np.uint8)
            self._next_sample = seconds + _SAMPLE_SECONDS

    def _analyse_oldest(self, waiting: deque[_ReducedFrame]) -> AnalysedFrame:
        """Remove the oldest of the waiting frames and mark it. Learn the scene first, if that is due."""
        oldest = waiting.popleft()
        frame, seconds, channels = oldest
        if self._learnt is None or seconds >= self._next_learning:
            self._learnt = self._learn(seconds)

        later_frames = list(islice(waiting, _UPCOMING_FRAMES))
        upcoming = [later.channels for later in later_frames]
        comparison = compare_with_scene(channels, self._learnt)
        marks = self._marker.mark(comparison, channels, upcoming, seconds)
        clock = self._tick_finder.mark(oldest.timed_luma, [later.timed_luma for later in later_frames], marks)
        # A *counter* is a spot that changes in nearly every frame, such as a clock's hundredths.
        marks |= clock.marks | self._learnt.has_counter
        # The channels before smoothed luma are the means of Y, Cb and Cr.
        return AnalysedFrame(
            frame=frame,
            means=channels[:SMOOTHED_LUMA],
            upcoming_means=[later[:SMOOTHED_LUMA] for later in upcoming],
            scene=comparison.scene,
            marks=marks,
            digits=clock.digits,
            variances=self._learnt.luma_variances,
        )

    def _learn(self, seconds: float) -> LearntScene:
        """Forget the samples that are too old at this time, and learn from the others."""
        samples = self._samples
        while len(samples) > _MIN_SAMPLES and samples[0].seconds < seconds - _SAMPLE_LIFE_SECONDS:
            samples.popleft()
        self._next_learning = seconds + _LEARNING_SECONDS
        previous = self._learnt if len(samples) >= _MIN_SAMPLES_TO_BUILD_ON else None
        return learn_scene([sample.channels for sample in samples], previous)


def _is_far_enough_ahead(waiting: deque[_ReducedFrame]) -> bool:
    """Whether the oldest of the waiting frames has enough frames after it, or as many as memory allows."""
    if len(waiting) <= _MIN_LOOK_AHEAD_FRAMES:
        return False
    fills_memory = len(waiting) * waiting[0].frame.planes[0].size > _MAX_LOOK_AHEAD_PIXELS
    return fills_memory or waiting[-1].seconds - waiting[0].seconds >= _LOOK_AHEAD_SECONDS
