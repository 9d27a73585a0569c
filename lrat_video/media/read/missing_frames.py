"""The frames of a recording that an archive lacks, as when it has a cut copy, or only those of one size."""

from typing import NamedTuple

from ...base.clip import Selection
from ...base.planes import Planes
from .source import ReadOptions, Source


class MissingFrames(NamedTuple):
    """``numbers`` rise. ``opening`` is that of the whole recording."""

    path: str
    frame_numbers: list[int]
    first_frame_hash: str

    def __fspath__(self) -> str:
        return self.path


class MissingFramesSource(Source):
    """The copy's sound need not end where its pictures do, so some more of it is kept."""

    _sound_margin = 2.0

    def __init__(
        self,
        rest: MissingFrames,
        selection: Selection,
        gray: bool,
        audio: bool,
        value_range: tuple[float, float] | None,
        reading: ReadOptions,
    ) -> None:
        first, last = rest.frame_numbers[0], rest.frame_numbers[-1]
        selection = selection._replace(start=first, frames=last + 1 - first)
        super().__init__(rest.path, selection, gray, audio, value_range, reading)
        self.first_frame_hash, self._wanted = rest.first_frame_hash, set(rest.frame_numbers)

    def _takes(self, planes: Planes, number: int) -> bool:
        return number in self._wanted and super()._takes(planes, number)
