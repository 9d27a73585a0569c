"""From the frames of a clip to its activity."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from ..base.activity import Activity, Clock
from ..base.clip import ClipFormat
from .grouping import owners_of
from .tracks import Tracker
from .watcher import Care, Map, Seen, Watcher, reduced, reduction

_NAP = 0.3
"""Seconds. What is too faint to be marked is still followed, as a track waits twice as long."""


class Lookout:
    def __init__(self, clip: ClipFormat, care: Care, spread: Map = map) -> None:
        self.tick, self.unit = float(clip.tick), reduction(clip.width, clip.height, care.pixels)
        self._size = clip.width, clip.height
        self._watcher, self._tracker, self._clock = Watcher(care, spread), Tracker(), Clock()

    def add(self, planes: Sequence[np.ndarray], time: int, duration: int) -> Iterator[Seen]:
        """Gives the earlier frames whose masks are now known. It must be run to its end."""
        return self.add_small(self.small(planes), time, duration)

    def small(self, planes: Sequence[np.ndarray]) -> np.ndarray:
        return reduced(planes, self.unit)

    def dozing(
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
                    reduced([plane[t] for plane in planes], self.unit, [plane[t] for plane in quarters]),
                    0.0,
                )
            smalls.append(small)
            slept += duration
        return smalls

    def add_small(self, frame: np.ndarray, time: int, duration: int) -> Iterator[Seen]:
        self._clock.add(time, duration)
        return self._tracked(self._watcher.add(frame, duration * self.tick))

    def rest(self) -> Iterator[Seen]:
        """The frames that are left, once all have been added."""
        return self._tracked(self._watcher.finish())

    def _tracked(self, frames: Iterator[Seen]) -> Iterator[Seen]:
        for seen in frames:
            self._tracker.add(seen)
            yield seen

    def activity(self) -> Activity:
        deque(self.rest(), 0)
        found = Activity.of(self.unit, self._tracker.finish(), self._clock.keys())
        return found._replace(owners=owners_of(found, *self._size, self.tick))
