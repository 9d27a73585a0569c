"""Write an MP4 of each event, with a little time before and after, for ``search --clips``.

``search.py`` calls this with the events from ``finder.py``. An event has one *part* for each file that it
runs through, and its clip joins them. If all those files are .lrat files that hold the camera's own packets
there, the packets are copied where possible. Otherwise the frames are decoded, and encoded with x264.
"""

import logging
from collections.abc import Iterator
from pathlib import Path

from ..base.clip import Frame, Selection
from ..base.errors import LratError, errors_naming_file, explain
from ..base.files import staged_outputs
from ..base.progress import Progress
from ..base.workers import Workers
from ..codec.container.reader import Container
from ..jobs.decompression.joined_video import write_joined_spans
from ..jobs.decompression.video_output import (
    StoredSpan,
    extend_to_cut_point,
    span_between,
)
from ..jobs.footage import open_footage
from ..media.read.inputs import is_lrat
from ..media.write.side_tracks import SideTracks
from ..media.write.video import write_video
from .finder import Event

log = logging.getLogger(__name__)

# Seconds that a clip shows before and after its event, as far as the event's files reach.
_PADDING_SECONDS = 2.0
# x264's rate factor, where frames have to be encoded. A larger one gives smaller and worse clips.
_CRF = 18
# A clip's name has at most this many characters of the name of the event's first file.
_MAX_STEM_LENGTH = 100


def write_event_clips(
    folder: Path, events: list[Event], force: bool, inputs: list[Path], progress: Progress
) -> list[str | None]:
    """Write each event's clip into a folder. Return their paths, with None for one that could not be made.

    A clip's error is logged, and the other clips are still written. ``force`` allows existing files to be
    replaced, but never one of ``inputs``.
    """
    names = [
        f"event_{number:04d}_{Path(event.first_clip.name).stem[:_MAX_STEM_LENGTH]}.mp4"
        for number, event in enumerate(events, 1)
    ]
    paths: list[str | None] = []
    with staged_outputs(folder, names, force, inputs) as stage, Workers() as workers:
        for name, event in zip(names, events, strict=True):
            progress("Writing clips", len(paths), len(names))
            try:
                with errors_naming_file(event.first_clip.name):
                    _write_clip(stage / name, event, workers)
                paths.append(str(folder / name))
            except LratError as error:
                log.error("%s", explain(error))
                (stage / name).unlink(missing_ok=True)
                paths.append(None)
    return paths


def _write_clip(path: Path, event: Event, workers: Workers) -> None:
    """Write one event's MP4. From .lrat files, the camera's own packets are copied where that is possible."""
    if not all(is_lrat(Path(part.searchable.name)) for part in event.parts):
        # The clip's own start time, which is None for an undated event.
        recorded = event.time and event.time - min(_PADDING_SECONDS, event.start)
        write_video(path, _decode_event(event), event.first_clip.clip, _CRF, SideTracks(recorded=recorded))
        return

    spans = []
    for part in event.parts:
        container = Container(Path(part.searchable.name))
        frames = span_between(container, part.start - _PADDING_SECONDS, part.end + _PADDING_SECONDS)
        spans.append(StoredSpan(container, frames))
    spans[-1] = extend_to_cut_point(spans[-1])
    # With ``may_hide``, a copy may begin at an earlier keyframe, and hide the frames before the clip's start.
    write_joined_spans(path, spans, workers, _CRF, may_hide=True)


def _decode_event(event: Event) -> Iterator[Frame]:
    """Yield the frames of an event that is not all in .lrat files, timed from 0 in its first file's ticks.

    Each file is read again from its start.
    """
    output_tick = event.first_clip.clip.tick
    time = 0
    for part in event.parts:
        tick = part.searchable.clip.tick
        for frame in part.searchable.source or open_footage(part.searchable.name, Selection()):
            seconds = frame.time * tick
            if seconds >= part.end + _PADDING_SECONDS:
                break
            if seconds >= part.start - _PADDING_SECONDS:
                duration = max(round(frame.duration * tick / output_tick), 1)
                yield Frame(frame.planes, time, duration)
                time += duration
