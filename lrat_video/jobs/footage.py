"""Read the frames of any input in one way, whether it is a video, images, an array or a .lrat file.

``media/read/source.py`` reads all of these but .lrat files, which need the decoder. ``finding/`` and the
viewer call ``open_footage`` when they must look at every frame of a clip, such as to detect objects.
"""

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
    """The selected frames of a .lrat file, with times from 0.

    It stands in for a ``Source`` where only the frames and these attributes are used. It gives no sound.

    Attributes:
        name, files: The file's path, as text and as a list of one.
        region: The part of the picture that is read.
        format: That of the frames as they are yielded. It has the region's size. With ``--fps``, its tick
            (the unit of the frames' times) is the duration of one frame at that rate.
        notes: Warnings about the input. The list is always empty.
        count_hint: The number of selected frames.
        start_seconds: The seconds from the file's first frame to the first selected one.
        recorded: When the first selected frame was taken, if the file has a date.
        attribution: The file's camera, start and time zone.
    """

    def __init__(self, path: Path, selection: Selection) -> None:
        self._container = Container(path)
        self._fps = selection.fps
        clip = self._container.header.clip
        metadata = self._container.header.metadata

        self.region, self._span = selection.resolve(str(path), clip, self._container.frame_count)
        self.format = replace(
            clip, width=self.region.width, height=self.region.height, tick=selection.tick or clip.tick
        )
        self.name = str(path)
        self.files = [path]
        self.notes: list[str] = []
        self.count_hint = len(self._span)

        first_entry = next(entry for entry in self._container.entries if self._span.start in entry.span)
        times = self._container.read_chunk(first_entry).timing.times
        self._start_ticks = int(times[self._span.start - first_entry.first_frame])
        # With --fps, each frame lasts one tick of the new format, so a frame's number is its time.
        self.start_seconds = (selection.start if selection.fps else self._start_ticks) * self.format.tick
        file_start = metadata.recorded
        self.recorded = file_start and StartTime(
            file_start.seconds + float(self._start_ticks * clip.tick), file_start.source
        )
        self.attribution = Attribution(metadata.camera, file_start, metadata.display_zone)

    def __iter__(self) -> Iterator[Frame]:
        """Yield the frames as they are stored, in planes. With ``--fps``, each lasts one tick."""
        for index, frame in enumerate(play(self._container, self._span, self.region, as_planes=True)):
            if self._fps:
                yield Frame(frame.planes, time=index, duration=1)
            else:
                yield frame._replace(time=frame.time - self._start_ticks)


def open_footage(clip: str | os.PathLike[str] | np.ndarray, selection: Selection) -> Source | LratSource:
    """Open a path or an array of frames with the reader that suits it."""
    if isinstance(clip, str | os.PathLike) and is_lrat(Path(clip)):
        return LratSource(Path(clip), selection)
    return Source(clip, selection)
