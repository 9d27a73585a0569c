"""Frames from a container, in order, decoding a few chunks ahead."""

import threading
from collections.abc import Iterator

import numpy as np

from ...base.clip import Frame, Region
from ...base.errors import DamagedFileError
from ...base.planes import cropped
from ...base.workers import Workers, in_order
from ..container.chunk import Chunk
from ..container.header import Entry
from ..container.reader import Container
from ..format.colour import to_pixels
from .decoder import DecodedBackground, Part, decode_chunk

_BATCH = 8


class Player:
    """With ``salvage``, a chunk that does not decode is left out of ``played`` and passed over."""

    def __init__(self, container: Container, workers: Workers, salvage: bool = False) -> None:
        self.container, self.workers, self.salvage = container, workers, salvage
        self.clip = container.header.clip
        self.background: DecodedBackground | None = None
        """The last one used. A later player of the same file may take it over."""
        self._lock = threading.Lock()
        self.played: list[Entry] = []

    def _background(self, chunk: Chunk, entry: Entry) -> DecodedBackground | None:
        if not chunk.background:
            return None
        stored = self.container.background(chunk.background, entry)
        with self._lock:
            if self.background is None or self.background.stored != stored:
                self.background = DecodedBackground(stored, self.clip)
            return self.background

    def decoded(self, wanted: range, region: Region) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
        """The planes and timing of the wanted frames of each chunk that has any. ``wanted`` rises."""

        def decode(entry: Entry) -> tuple[Entry, list[np.ndarray] | None, np.ndarray | None]:
            own = _within(wanted, entry.span)
            span = range(own.start - entry.first, own[-1] + 1 - entry.first)
            try:
                chunk = self.container.chunk(entry)
                planes = decode_chunk(
                    chunk, self._background(chunk, entry), self.clip, Part(span, region), self.workers
                )
            except DamagedFileError as error:
                if self.salvage:
                    return entry, None, None
                raise self.container.damage(str(error), entry.span) from error
            timing = chunk.timing[span.start : span.stop : own.step]
            return entry, [plane[:: own.step] for plane in planes], timing

        entries = [entry for entry in self.container.entries if _within(wanted, entry.span)]
        samples = self.clip.width * self.clip.height * max((entry.frames for entry in entries), default=1)
        at_once = self.workers.chunks_at_once(samples)
        for entry, planes, timing in in_order(lambda e: self.workers.submit(decode, e), entries, at_once):
            if planes is not None:
                self.played.append(entry)
                yield planes, timing
            del planes

    def frames(self, wanted: range, region: Region, as_planes: bool = False) -> Iterator[Frame]:
        """Grey or RGB frames, or the planes as they are stored."""
        for planes, timing in self.decoded(wanted, region):
            for t, (time, duration) in enumerate(timing.tolist()):
                own = [plane[t] for plane in planes]
                if as_planes:
                    yield Frame(cropped(own, region), time, duration)
                else:
                    yield Frame([to_pixels(own, self.clip.colour, region)], time, duration)
            del planes

    def array(self, wanted: range, region: Region) -> np.ndarray:
        """uint8, (T, H, W) or (T, H, W, 3) RGB."""
        out, done = self._blank(len(wanted), region), 0
        for planes, timing in self.decoded(wanted, region):
            self.joined(planes, region, out[done : done + len(timing)])
            done += len(timing)
            del planes
        return out

    def joined(self, planes: list[np.ndarray], region: Region, into: np.ndarray | None = None) -> np.ndarray:
        out = self._blank(len(planes[0]), region) if into is None else into

        def batch(first: int) -> None:
            for t in range(first, min(first + _BATCH, len(out))):
                out[t] = to_pixels([plane[t] for plane in planes], self.clip.colour, region)

        self.workers.map(batch, range(0, len(out), _BATCH))
        return out

    def _blank(self, frames: int, region: Region) -> np.ndarray:
        return np.empty((frames, region.height, region.width, *(() if self.clip.gray else (3,))), np.uint8)


def play(
    container: Container, wanted: range, region: Region, jobs: int | None = None, as_planes: bool = False
) -> Iterator[Frame]:
    with Workers(jobs) as workers:
        yield from Player(container, workers).frames(wanted, region, as_planes)


def _within(wanted: range, span: range) -> range:
    skipped = max(0, -((wanted.start - span.start) // wanted.step))
    return range(wanted.start + skipped * wanted.step, min(wanted.stop, span.stop), wanted.step)
