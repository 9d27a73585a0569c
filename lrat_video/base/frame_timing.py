"""The times and durations of a run of frames, without their pictures.

The codec keeps one for each *chunk*, a run that is coded together. A *tick* is the clip's unit of time.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .clip import Frame


@dataclass(frozen=True, eq=False)
class FrameTiming:
    """When each of T frames is shown, in its clip's ticks. It has a length, and can be sliced.

    Attributes:
        times: (T,) int64; when each frame starts. They rise.
        durations: (T,) int64; how long each lasts. That need not be the time until the next.
    """

    times: np.ndarray
    durations: np.ndarray

    @classmethod
    def from_frames(cls, frames: Iterable[Frame]) -> "FrameTiming":
        """Return the timing of one or more frames. They are read once, and not kept."""
        times, durations = np.array([(frame.time, frame.duration) for frame in frames]).T
        return cls(times, durations)

    @property
    def start_time(self) -> int:
        """When the first frame starts."""
        return int(self.times[0])

    @property
    def end_time(self) -> int:
        """When the last frame ends."""
        return int(self.times[-1] + self.durations[-1])

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frames: slice) -> "FrameTiming":
        return FrameTiming(self.times[frames], self.durations[frames])

    def __iter__(self) -> Iterator[tuple[int, int]]:
        """Yield each frame's time and duration, as Python's own integers."""
        return zip(self.times.tolist(), self.durations.tolist(), strict=True)
