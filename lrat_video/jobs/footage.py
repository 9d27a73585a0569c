"""Read the frames of any input in one way, whether it is a video, images, an array or a .lrat file.

``media/read/source.py`` reads all of these but .lrat files, which need the decoder in ``codec/``. This
module joins the two. ``finding/`` and the viewer call ``open_footage`` when they must look at every frame of
a clip, such as to detect objects.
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
    It needs no closing, as the file is open only during each read.

    Attributes:
        name, files: The file's path, as text and as a list of one.
        region: The part of the picture that is read.
        format: That of the frames as they are yielded. It has the region's size. With ``--fps``, its tick
            (the unit of the frames' times) is the duration of one frame at that rate.
        notes: Warnings about the input. The list is always empty.
        count_hint: The number of selected frames.
        start_seconds: The seconds from the file's first frame to the first selected one.
        recorded: When the first selected frame was taken, if the file has a date.
        attribution: Which camera the file is from, when its very first frame was taken, and its time zone.
    """

    def __init__(self, path: Path, selection: Selection) -> None:
        self._container = Container(path)
        self._fps = selection.fps
        stored_format = self._container.header.clip
        metadata = self._container.header.metadata

        self.region, self._span = selection.resolve(str(path), stored_format, self._container.frame_count)
        self.format = replace(
            stored_format,
            width=self.region.width,
            height=self.region.height,
            tick=selection.tick or stored_format.tick,
        )
        self.name = str(path)
        self.files = [path]
        self.notes: list[str] = []
        self.count_hint = len(self._span)

        first_entry = next(entry for entry in self._container.entries if self._span.start in entry.span)
        times = self._container.read_chunk(first_entry).timing.times
        self._start_ticks = int(times[self._span.start - first_entry.first_frame])
        # ``selection.start`` is a frame's number. With --fps, each frame lasts one tick of the new format, so
        # that number is also the frame's time.
        self.start_seconds = (selection.start if selection.fps else self._start_ticks) * self.format.tick
        file_start = metadata.recorded  # None if the file has no date.
        self.recorded = file_start and StartTime(
            file_start.seconds + float(self._start_ticks * stored_format.tick), file_start.source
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
