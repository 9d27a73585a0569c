"""``search --clips``: an MP4 of each event, with a little time before and after."""

import logging
from collections.abc import Iterator
from pathlib import Path

from ..base.clip import Frame, Selection
from ..base.errors import LratError, explain, naming
from ..base.files import staged
from ..base.progress import Progress
from ..base.workers import Workers
from ..codec.container.reader import Container
from ..jobs.copying import lengthened
from ..jobs.footage import open_footage
from ..jobs.restoring import Piece, span_between, write_pieces
from ..media.inputs import is_lrat
from ..media.track_writer import Accompaniment
from ..media.writer import write_video
from .events import Event

PADDING, _CRF = 2.0, 18
"""Seconds."""

log = logging.getLogger(__name__)


def write_clips(
    folder: Path, events: list[Event], force: bool, inputs: list[Path], progress: Progress
) -> list[str | None]:
    """Each event's file; None for one that could not be decoded."""
    names = [
        f"event_{n:04d}_{Path(one.parts[0].searched.name).stem[:100]}.mp4" for n, one in enumerate(events, 1)
    ]
    written: list[str | None] = []
    with staged(folder, names, force, inputs) as stage, Workers() as workers:
        for name, event in zip(names, events, strict=True):
            progress("Writing clips", len(written), len(names))
            try:
                with naming(event.parts[0].searched.name):
                    _write(stage / name, event, workers)
                written.append(str(folder / name))
            except LratError as error:
                log.error("%s", explain(error))
                (stage / name).unlink(missing_ok=True)
                written.append(None)
    return written


def _write(path: Path, event: Event, workers: Workers) -> None:
    if not all(is_lrat(Path(part.searched.name)) for part in event.parts):
        recorded = event.time and event.time - min(PADDING, event.start)
        write_video(
            path, _frames(event), event.parts[0].searched.clip, _CRF, Accompaniment(recorded=recorded)
        )
        return
    pieces = []
    for part in event.parts:
        container = Container(Path(part.searched.name))
        pieces.append(Piece(container, span_between(container, part.start - PADDING, part.end + PADDING)))
    write_pieces(path, [*pieces[:-1], lengthened(pieces[-1])], workers, _CRF, may_hide=True)


def _frames(event: Event) -> Iterator[Frame]:
    """Of videos that are not .lrat files, read again from their starts."""
    tick, time = event.parts[0].searched.clip.tick, 0
    for part in event.parts:
        own = part.searched.clip.tick
        for frame in part.searched.source or open_footage(part.searched.name, Selection()):
            if frame.time * own >= part.end + PADDING:
                break
            if frame.time * own >= part.start - PADDING:
                yield Frame(frame.planes, time, duration := max(round(frame.duration * own / tick), 1))
                time += duration
