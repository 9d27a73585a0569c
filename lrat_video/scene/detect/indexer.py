"""Turn the frames of a clip into its activity index: where and when objects were.

Each frame is downscaled, gets a mask from the background subtractor, and goes on to the tracker. At the end,
the tracks are grouped into objects. ``compress`` stores the resulting ``Activity`` in the file. When it codes
the scene at quarter size, it uses ``add_skipping_idle``, so that few frames are examined while nothing
moves. With ``--exact-events``, it indexes every frame in a pass before the encoding. ``search`` makes an
index for a video that has none. ``detect`` always makes its own, and can also write the masks to files.
"""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from ...base.activity import Activity, TimeKeyCollector
from ...base.clip import ClipFormat, Frame
from .objects import group_tracks_into_objects
from .subtractor import (
    BackgroundSubtractor,
    MapFunction,
    MaskedFrame,
    SubtractorConfig,
    downscale_factor,
    downscale_frame,
)
from .tracker import Tracker

# Seconds between the frames that are looked at while the encoder sees no motion. An object that is too faint
# for the encoder can still be followed, because a track survives a gap of twice this length.
_IDLE_INTERVAL_SECONDS = 0.3


class ActivityIndexer:
    """Builds the ``Activity`` of one clip. Add every frame in order, and then call ``activity``.

    Attributes:
        tick: The seconds in one tick, the unit of frames' times and durations.
        pixels_per_unit: The factor by which frames are downscaled, and so the pixels in one unit of a mask or
            a box.
    """

    def __init__(self, clip: ClipFormat, config: SubtractorConfig, map_function: MapFunction = map) -> None:
        self.tick = float(clip.tick)
        self.pixels_per_unit = downscale_factor(clip.width, clip.height, config.max_pixels)
        self._size = (clip.width, clip.height)
        self._subtractor = BackgroundSubtractor(config, map_function)
        self._tracker = Tracker()
        self._frame_times = TimeKeyCollector()
        # The last frame that ``add_skipping_idle`` looked at, and the seconds since then.
        self._small_frame: np.ndarray | None = None
        self._idle_seconds = 0.0

    def add(self, planes: Sequence[np.ndarray], time: int, duration: int) -> Iterator[MaskedFrame]:
        """Add a frame's Y'CbCr planes, and yield the earlier frames whose masks are now known.

        The work is done as the iterator runs, so it must be run to its end.
        """
        return self.add_downscaled(self.downscale(planes), time, duration)

    def add_downscaled(self, frame: np.ndarray, time: int, duration: int) -> Iterator[MaskedFrame]:
        """Do as ``add`` does, with a frame that is already downscaled."""
        self._frame_times.add(time, duration)
        return self._track(self._subtractor.add(frame, duration * self.tick))

    def downscale(self, planes: Sequence[np.ndarray]) -> np.ndarray:
        """Return a frame's planes as the small (3, H, W) array that ``add_downscaled`` takes."""
        return downscale_frame(planes, self.pixels_per_unit)

    def add_skipping_idle(self, frame: Frame, patch_means: np.ndarray, has_motion: bool) -> None:
        """Add a frame, but look at few frames while the encoder sees no motion.

        In between, the previous small frame is repeated, for which the subtractor makes no new mask.
        ``patch_means`` has the frame's Y, Cb and Cr at a quarter of its width and height.
        """
        if has_motion or self._small_frame is None or self._idle_seconds >= _IDLE_INTERVAL_SECONDS:
            self._small_frame = downscale_frame(frame.planes, self.pixels_per_unit, patch_means)
            self._idle_seconds = 0.0
        self._idle_seconds += frame.duration * self.tick
        deque(self.add_downscaled(self._small_frame, frame.time, frame.duration), maxlen=0)

    def flush(self) -> Iterator[MaskedFrame]:
        """Yield the remaining frames with their masks, once all have been added."""
        return self._track(self._subtractor.finish())

    def activity(self) -> Activity:
        """Finish the remaining frames and return the index. Call it once, after the last frame."""
        deque(self.flush(), maxlen=0)  # Run the iterator to its end.
        tracks = self._tracker.finish()
        activity = Activity.from_tracks(self.pixels_per_unit, tracks, self._frame_times.time_keys())
        return activity._replace(object_ids=group_tracks_into_objects(activity, *self._size, self.tick))

    def _track(self, frames: Iterator[MaskedFrame]) -> Iterator[MaskedFrame]:
        """Give each frame to the tracker, and pass it on."""
        for masked in frames:
            self._tracker.add(masked)
            yield masked
