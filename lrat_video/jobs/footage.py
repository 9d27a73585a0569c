"""The frames of any input, a .lrat file included."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..base.clip import Frame, Selection
from ..base.times import StartTime
from ..codec.container.reader import Container
from ..codec.decode.player import play
from ..media.read.inputs import is_lrat
from ..media.read.source import Source
from ..recorders.records import Attribution


class LratSource:
    """Reads as a Source does."""

    def __init__(self, path: Path, selection: Selection) -> None:
        self._container, self._fps = Container(path), selection.fps
        clip, recorded = self._container.header.clip, self._container.header.metadata.recorded
        self.region, self._span = selection.resolve(str(path), clip, self._container.frame_count)
        self.format = replace(
            clip, width=self.region.width, height=self.region.height, tick=selection.tick or clip.tick
        )
        self.name, self.files, self.notes, self.count_hint = str(path), [path], list[str](), len(self._span)
        entry = next(one for one in self._container.entries if self._span.start in one.span)
        self._origin = int(self._container.read_chunk(entry).timing[self._span.start - entry.first_frame, 0])
        self.recorded = recorded and StartTime(
            recorded.seconds + float(self._origin * clip.tick), recorded.source
        )
        about = self._container.header.metadata
        self.placing = Attribution(about.camera, recorded, about.display_zone)

    def __iter__(self) -> Iterator[Frame]:
        for index, frame in enumerate(play(self._container, self._span, self.region, as_planes=True)):
            yield (
                Frame(frame.planes, index, 1) if self._fps else frame._replace(time=frame.time - self._origin)
            )


def open_footage(given: str | os.PathLike[str] | np.ndarray, selection: Selection) -> Source | LratSource:
    if isinstance(given, str | os.PathLike) and is_lrat(Path(given)):
        return LratSource(Path(given), selection)
    return Source(given, selection)
