"""Decode the chunks that hold the camera's own packets. A GOP may reach over several."""

import bisect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, repeat
from typing import NamedTuple, Protocol

import numpy as np

from ...base.camera import Units
from ...base.clip import ClipFormat
from ...base.errors import DamagedFileError
from ...base.hevc_damage import with_junk
from ...base.planes import Planes
from ..container.chunk import Kind
from ..container.header import Entry
from ..container.reader import Container
from ..format.camera import Run, RunDecoder, packets_of, unpack_runs
from ..format.grids import blank_planes


class Neighbours(Protocol):
    """The packets around one chunk's."""

    def before(self, count: int) -> Iterable[Units]:
        """The last ones before it, in their order."""

    def after(self) -> Iterable[Units]:
        """Those of its last GOP that later chunks hold. Without them, the next chunk is only slower."""


class StoredNeighbours(NamedTuple):
    container: Container
    entry: Entry

    def _beside(self, entry: Entry, step: int) -> tuple[Entry, list[Run]]:
        entries = self.container.entries
        at = bisect.bisect_left(entries, entry.first, key=lambda one: one.first) + step
        other = entries[at] if 0 <= at < len(entries) else entry
        is_next_to_it = other.span.stop == entry.first or other.first == entry.span.stop
        if not is_next_to_it or (chunk := self.container.chunk(other)).kind is not Kind.CAMERA:
            raise DamagedFileError("the keyframe that it needs is lost")
        return other, unpack_runs(chunk.camera, chunk.frames)

    def before(self, count: int) -> Iterator[Units]:
        entry, spare = self.entry, -count
        while spare < 0:
            entry, runs = self._beside(entry, -1)
            spare += len(packets_of(runs))
        while entry != self.entry:
            yield from packets_of(runs)[spare:]
            (entry, runs), spare = self._beside(entry, 1), 0

    def after(self) -> Iterator[Units]:
        entry = self.entry
        with suppress(DamagedFileError):
            while True:
                entry, runs = self._beside(entry, 1)
                yield from runs[0].packets if runs[0].continues else ()
                if len(runs) > 1 or not runs[0].continues:
                    return


class CameraDecoder:
    """Keeps its place in a GOP, so that frames asked for in order are each decoded once.

    Attributes:
        met_damage: The packets of the last call to ``decode`` were damaged when the camera's file had them.
    """

    def __init__(self, clip: ClipFormat, threads: int, is_trial: bool = False) -> None:
        """With ``is_trial``, a slice that is cut decodes to other pictures than a plain decoder gives."""
        self._is_trial = is_trial
        self.clip, self.threads = clip, threads
        self.met_damage = False
        self._run_decoder: RunDecoder | None = None
        self._next = -1
        """The number of the frame after the last one decoded."""

    def decode(self, first: int, runs: list[Run], span: range, around: Neighbours) -> list[np.ndarray]:
        """The frames ``span`` of the chunk that starts at frame ``first``, counted from that."""
        planes, start = blank_planes(len(span), self.clip.width, self.clip.height, self.clip.gray), 0
        self.met_damage = False
        for number, run in enumerate(runs):
            for t in range(max(span.start, start), min(span.stop, start + len(run.positions))):
                can_go_on = first + start + (not run.continues) <= self._next <= first + t
                self._next, position = -1, run.positions[t - start]
                if not (picture := self._find(position) if can_go_on else None):
                    packets = _packets(runs, number, around)
                    if self._is_trial:
                        packets = map(with_junk, packets, repeat(run.coding.codec))
                    self._run_decoder = RunDecoder(run.coding, packets, self.clip, self.threads)
                    picture = self._find(position)
                if not picture:
                    raise DamagedFileError("the camera's packets do not decode")
                for plane, samples in zip(planes, picture, strict=True):
                    plane[t - span.start] = samples
                self._next = first + t + 1
            start += len(run.positions)
        return planes

    def _find(self, position: int) -> Planes | None:
        if not self._run_decoder:
            return None
        picture = next((planes for decoded, planes in self._run_decoder if decoded == position), None)
        self.met_damage |= self._run_decoder.met_damage
        return picture


def _packets(runs: list[Run], number: int, around: Neighbours) -> Iterator[Units]:
    """All that are decoded for one run, and for those that continue it."""
    run, earlier = runs[number], packets_of(runs[:number])
    return chain(
        around.before(max(run.back - len(earlier), 0)),
        earlier[max(len(earlier) - run.back, 0) :],
        run.packets,
        around.after() if number == len(runs) - 1 else (),
    )
