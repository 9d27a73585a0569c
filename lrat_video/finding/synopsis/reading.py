"""Decode the frames that have objects, with a little of the scene around them, a chunk at a time."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ...base.errors import DamagedFileError, LratError, naming
from ...base.planes import Planes, separated
from ...base.workers import Workers
from ...codec.container.reader import Container
from ...codec.decode.player import Player
from ...media.inputs import is_lrat
from ..searched import Searched

_SAMPLES_AT_ONCE = 120_000_000
"""Of a video that has no chunks."""


class Batch(NamedTuple):
    span: range
    frames: list[Planes]


def batches(
    searched: Searched, spans: list[range], margin: int, workers: Workers, lost: Callable[[LratError], None]
) -> Iterator[Batch]:
    """The frames of ``spans``, and ``margin`` more on each side as far as the same chunks have them."""
    try:
        with naming(searched.name):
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
    searched: Searched, spans: list[range], margin: int, workers: Workers, lost: Callable[[LratError], None]
) -> Iterator[Batch]:
    player = Player(Container(Path(searched.name)), workers)
    for span in spans:
        for chunk in (one.span for one in player.container.entries):
            if chunk.start < span.stop and span.start < chunk.stop:
                own = range(max(span.start - margin, chunk.start), min(span.stop + margin, chunk.stop))
                try:
                    ((planes, _),) = player.decoded(own, searched.frame)
                except DamagedFileError as error:
                    lost(error)
                    continue
                yield Batch(own, list(zip(*planes, strict=True)))
                del planes


def _of_video(searched: Searched, spans: list[range], margin: int) -> Iterator[Batch]:
    most, frames = max(_SAMPLES_AT_ONCE // (searched.clip.width * searched.clip.height), 8), list[Planes]()
    waiting, stop = [range(one.start - margin, one.stop + margin) for one in reversed(spans)], 0
    for number, frame in enumerate(searched.source):
        if number >= waiting[-1].start:
            frames.append(separated(frame.copied().planes))
            stop = number + 1
        if is_over := stop == waiting[-1].stop:
            waiting.pop()
        if is_over or len(frames) == most:
            yield Batch(range(stop - len(frames), stop), frames)
            frames = []
        if not waiting:
            return
    if frames:
        yield Batch(range(stop - len(frames), stop), frames)
