"""``search --clips``: an MP4 of each event, with a little time before and after."""

import logging
from collections.abc import Iterator
from pathlib import Path

from ..base.clip import Frame, Selection
from ..base.errors import LratError, errors_naming_file, explain
from ..base.files import staged_outputs
from ..base.progress import Progress
from ..base.workers import Workers
from ..codec.container.reader import Container
from ..jobs.decompression.video_output import (
    StoredSpan,
    extend_to_cut_point,
    span_between,
    write_joined_spans,
)
from ..jobs.footage import open_footage
from ..media.read.inputs import is_lrat
from ..media.write.side_tracks import SideTracks
from ..media.write.video import write_video
from .finder import Event

PADDING_SECONDS, _CRF = 2.0, 18
"""Seconds."""

log = logging.getLogger(__name__)


def write_event_clips(
    folder: Path, events: list[Event], force: bool, inputs: list[Path], progress: Progress
) -> list[str | None]:
    """Each event's file; None for one that could not be decoded."""
    names = [
        f"event_{n:04d}_{Path(one.parts[0].searchable.name).stem[:100]}.mp4"
        for n, one in enumerate(events, 1)
    ]
    written: list[str | None] = []
    with staged_outputs(folder, names, force, inputs) as stage, Workers() as workers:
        for name, event in zip(names, events, strict=True):
            progress("Writing clips", len(written), len(names))
            try:
                with errors_naming_file(event.parts[0].searchable.name):
                    _write(stage / name, event, workers)
                written.append(str(folder / name))
            except LratError as error:
                log.error("%s", explain(error))
                (stage / name).unlink(missing_ok=True)
                written.append(None)
    return written


def _write(path: Path, event: Event, workers: Workers) -> None:
    if not all(is_lrat(Path(part.searchable.name)) for part in event.parts):
        recorded = event.time and event.time - min(PADDING_SECONDS, event.start)
        write_video(path, _frames(event), event.parts[0].searchable.clip, _CRF, SideTracks(recorded=recorded))
        return
    pieces = []
    for part in event.parts:
        container = Container(Path(part.searchable.name))
        pieces.append(
            StoredSpan(
                container, span_between(container, part.start - PADDING_SECONDS, part.end + PADDING_SECONDS)
            )
        )
    write_joined_spans(path, [*pieces[:-1], extend_to_cut_point(pieces[-1])], workers, _CRF, may_hide=True)


def _frames(event: Event) -> Iterator[Frame]:
    """Of videos that are not .lrat files, read again from their starts."""
    tick, time = event.parts[0].searchable.clip.tick, 0
    for part in event.parts:
        own = part.searchable.clip.tick
        for frame in part.searchable.source or open_footage(part.searchable.name, Selection()):
            if frame.time * own >= part.end + PADDING_SECONDS:
                break
            if frame.time * own >= part.start - PADDING_SECONDS:
                yield Frame(frame.planes, time, duration := max(round(frame.duration * own / tick), 1))
                time += duration
