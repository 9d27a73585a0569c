"""Decode the frames that have objects, with a little of the scene around them, a chunk at a time."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ...base.errors import DamagedFileError, LratError, errors_naming_file
from ...base.planes import Planes, rgb_to_planes
from ...base.workers import Workers
from ...codec.container.reader import Container
from ...codec.decode.player import Player
from ...media.inputs import is_lrat
from ..searched import SearchableClip

_SAMPLES_AT_ONCE = 120_000_000
"""Of a video that has no chunks."""


class DecodedBatch(NamedTuple):
    span: range
    frames: list[Planes]


def decode_batches(
    searched: SearchableClip,
    spans: list[range],
    margin: int,
    workers: Workers,
    lost: Callable[[LratError], None],
) -> Iterator[DecodedBatch]:
    """The frames of ``spans``, and ``margin`` more on each side as far as the same chunks have them."""
    try:
        with errors_naming_file(searched.name):
            if is_lrat(Path(searched.name)):
                yield from _of_chunks(searched, _merged(spans, 2 * margin), margin, workers, lost)
            else:
                yield from _of_video(searched, _merged(spans, 2 * margin), margin)
    except LratError as error:
        lost(error)


def _merged(spans: list[range], apart: int) -> list[range]:
    found = list[range]()
    for span in sorted(spans, key=lambda one: one.start):
        if found and span.start <= found[-1].stop + apart:
            span = range(found[-1].start, max(span.stop, found.pop().stop))
        found.append(span)
    return found


def _of_chunks(
    searched: SearchableClip,
    spans: list[range],
    margin: int,
    workers: Workers,
    lost: Callable[[LratError], None],
) -> Iterator[DecodedBatch]:
    player = Player(Container(Path(searched.name)), workers)
    for span in spans:
        for chunk in (one.span for one in player.container.entries):
            if chunk.start < span.stop and span.start < chunk.stop:
                own = range(max(span.start - margin, chunk.start), min(span.stop + margin, chunk.stop))
                try:
                    ((planes, _),) = player.decode_chunks(own, searched.frame_region)
                except DamagedFileError as error:
                    lost(error)
                    continue
                yield DecodedBatch(own, list(zip(*planes, strict=True)))
                del planes


def _of_video(searched: SearchableClip, spans: list[range], margin: int) -> Iterator[DecodedBatch]:
    most, frames = max(_SAMPLES_AT_ONCE // (searched.clip.width * searched.clip.height), 8), list[Planes]()
    waiting, stop = [range(one.start - margin, one.stop + margin) for one in reversed(spans)], 0
    for number, frame in enumerate(searched.source):
        if number >= waiting[-1].start:
            frames.append(rgb_to_planes(frame.with_copied_planes().planes))
            stop = number + 1
        if is_over := stop == waiting[-1].stop:
            waiting.pop()
        if is_over or len(frames) == most:
            yield DecodedBatch(range(stop - len(frames), stop), frames)
            frames = []
        if not waiting:
            return
    if frames:
        yield DecodedBatch(range(stop - len(frames), stop), frames)
