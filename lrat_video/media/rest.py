"""The frames of a recording that an archive lacks, as when it has a cut copy, or only those of one size."""

from typing import NamedTuple

from ..base.clip import Selection
from ..base.planes import Planes
from .source import Reading, Source


class Rest(NamedTuple):
    """``numbers`` rise. ``opening`` is that of the whole recording."""

    path: str
    numbers: list[int]
    opening: str

    def __fspath__(self) -> str:
        return self.path


class RestSource(Source):
    """The copy's sound need not end where its pictures do, so some more of it is kept."""

    _sound_margin = 2.0

    def __init__(
        self,
        rest: Rest,
        selection: Selection,
        gray: bool,
        audio: bool,
        value_range: tuple[float, float] | None,
        reading: Reading,
    ) -> None:
        first, last = rest.numbers[0], rest.numbers[-1]
        selection = selection._replace(start=first, frames=last + 1 - first)
        super().__init__(rest.path, selection, gray, audio, value_range, reading)
        self.opening, self._wanted = rest.opening, set(rest.numbers)

    def _takes(self, planes: Planes, number: int) -> bool:
        return number in self._wanted and super()._takes(planes, number)
