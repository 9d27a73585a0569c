"""From the frames of a clip to its activity."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from ...base.activity import Activity, TimeKeyCollector
from ...base.clip import ClipFormat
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

_NAP = 0.3
"""Seconds. What is too faint to be marked is still followed, as a track waits twice as long."""


class ActivityIndexer:
    def __init__(self, clip: ClipFormat, care: SubtractorConfig, spread: MapFunction = map) -> None:
        self.tick, self.unit = float(clip.tick), downscale_factor(clip.width, clip.height, care.max_pixels)
        self._size = clip.width, clip.height
        self._watcher, self._tracker, self._clock = (
            BackgroundSubtractor(care, spread),
            Tracker(),
            TimeKeyCollector(),
        )

    def add(self, planes: Sequence[np.ndarray], time: int, duration: int) -> Iterator[MaskedFrame]:
        """Gives the earlier frames whose masks are now known. It must be run to its end."""
        return self.add_downscaled(self.downscale(planes), time, duration)

    def downscale(self, planes: Sequence[np.ndarray]) -> np.ndarray:
        return downscale_frame(planes, self.unit)

    def downscale_skipping_idle(
        self,
        planes: Sequence[np.ndarray],
        quarters: Sequence[np.ndarray],
        stirs: np.ndarray,
        seconds: np.ndarray,
    ) -> list[np.ndarray]:
        """The small frames of a run. While nothing ``stirs``, one stands for a few, which costs no mask.

        ``quarters`` are its planes at quarter size, and ``seconds`` how long each frame lasts.
        """
        smalls, slept = list[np.ndarray](), np.inf
        for t, (is_astir, duration) in enumerate(zip(stirs.tolist(), seconds.tolist(), strict=True)):
            if is_astir or slept >= _NAP:
                small, slept = (
                    downscale_frame(
                        [plane[t] for plane in planes], self.unit, [plane[t] for plane in quarters]
                    ),
                    0.0,
                )
            smalls.append(small)
            slept += duration
        return smalls

    def add_downscaled(self, frame: np.ndarray, time: int, duration: int) -> Iterator[MaskedFrame]:
        self._clock.add(time, duration)
        return self._tracked(self._watcher.add(frame, duration * self.tick))

    def flush(self) -> Iterator[MaskedFrame]:
        """The frames that are left, once all have been added."""
        return self._tracked(self._watcher.finish())

    def _tracked(self, frames: Iterator[MaskedFrame]) -> Iterator[MaskedFrame]:
        for seen in frames:
            self._tracker.add(seen)
            yield seen

    def activity(self) -> Activity:
        deque(self.flush(), 0)
        found = Activity.from_tracks(self.unit, self._tracker.finish(), self._clock.keys())
        return found._replace(object_ids=group_tracks_into_objects(found, *self._size, self.tick))
