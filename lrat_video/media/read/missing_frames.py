"""Read only those frames of a recording that an archive lacks.

An archive may hold a shortened copy of a recording, or only its frames of one size. ``archive/plan.py`` then
lists the other frames as ``MissingFrames``, which the compressor takes in place of a path and reads through a
``MissingFramesSource``.
"""

from typing import NamedTuple

from ...base.clip import Selection
from ...base.planes import Planes
from .source import ReadOptions, Source


class MissingFrames(NamedTuple):
    """Some frames of a recording.

    ``os.fspath`` gives the recording's path, so a plain ``Source`` would read all of its frames.

    Attributes:
        frame_numbers: The frames that are wanted, in rising order.
        first_frame_hash: The hash of the recording's frame 0, and not of the first frame that is wanted.
    """

    path: str
    frame_numbers: list[int]
    first_frame_hash: str

    def __fspath__(self) -> str:
        return self.path


class MissingFramesSource(Source):
    """A ``Source`` that gives only the listed frames.

    The list replaces the start and the frame count of ``selection``. Any sound that is given runs from the
    first listed frame to the last, even where the frames between them are left out.
    """

    # Seconds of extra sound at each end. The stored copy's sound need not end where its pictures do.
    _sound_margin = 2.0

    def __init__(
        self,
        missing: MissingFrames,
        selection: Selection,
        gray: bool,
        audio: bool,
        value_range: tuple[float, float] | None,
        read_options: ReadOptions,
    ) -> None:
        first = missing.frame_numbers[0]
        last = missing.frame_numbers[-1]
        selection = selection._replace(start=first, frames=last + 1 - first)
        super().__init__(missing.path, selection, gray, audio, value_range, read_options)
        self.first_frame_hash = missing.first_frame_hash
        self._wanted_numbers = set(missing.frame_numbers)

    def _includes_frame(self, planes: Planes, number: int) -> bool:
        return number in self._wanted_numbers and super()._includes_frame(planes, number)
