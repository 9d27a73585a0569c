"""Decode the chunks that hold the camera's own packets. A GOP may reach over several."""

import bisect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, repeat
from typing import NamedTuple, Protocol

import numpy as np

from ...base.clip import ClipFormat
from ...base.errors import DamagedFileError
from ...base.h26x.hevc_damage import append_junk_to_slices
from ...base.h26x.packets import NalUnits
from ...base.planes import Planes
from ..container.chunk import ChunkKind
from ..container.header import ChunkEntry
from ..container.reader import Container
from ..format.camera_packets import CameraRun, RunDecoder, packets_of, unpack_runs
from ..format.grids import allocate_planes


class AdjacentPackets(Protocol):
    """The packets around one chunk's."""

    def before(self, count: int) -> Iterable[NalUnits]:
        """The last ones before it, in their order."""

    def after(self) -> Iterable[NalUnits]:
        """Those of its last GOP that later chunks hold. Without them, the next chunk is only slower."""


class StoredAdjacentPackets(NamedTuple):
    container: Container
    entry: ChunkEntry

    def _beside(self, entry: ChunkEntry, step: int) -> tuple[ChunkEntry, list[CameraRun]]:
        entries = self.container.entries
        at = bisect.bisect_left(entries, entry.first_frame, key=lambda one: one.first_frame) + step
        other = entries[at] if 0 <= at < len(entries) else entry
        is_next_to_it = other.span.stop == entry.first_frame or other.first_frame == entry.span.stop
        if not is_next_to_it or (chunk := self.container.read_chunk(other)).kind is not ChunkKind.CAMERA:
            raise DamagedFileError("the keyframe that it needs is lost")
        return other, unpack_runs(chunk.camera_runs, chunk.frames)

    def before(self, count: int) -> Iterator[NalUnits]:
        entry, spare = self.entry, -count
        while spare < 0:
            entry, runs = self._beside(entry, -1)
            spare += len(packets_of(runs))
        while entry != self.entry:
            yield from packets_of(runs)[spare:]
            (entry, runs), spare = self._beside(entry, 1), 0

    def after(self) -> Iterator[NalUnits]:
        entry = self.entry
        with suppress(DamagedFileError):
            while True:
                entry, runs = self._beside(entry, 1)
                yield from runs[0].packets if runs[0].continues_gop else ()
                if len(runs) > 1 or not runs[0].continues_gop:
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

    def decode(
        self, first: int, runs: list[CameraRun], span: range, around: AdjacentPackets
    ) -> list[np.ndarray]:
        """The frames ``span`` of the chunk that starts at frame ``first``, counted from that."""
        planes, start = allocate_planes(len(span), self.clip.width, self.clip.height, self.clip.gray), 0
        self.met_damage = False
        for number, run in enumerate(runs):
            for t in range(max(span.start, start), min(span.stop, start + len(run.positions))):
                can_go_on = first + start + (not run.continues_gop) <= self._next <= first + t
                self._next, position = -1, run.positions[t - start]
                if not (picture := self._find(position) if can_go_on else None):
                    packets = _packets(runs, number, around)
                    if self._is_trial:
                        packets = map(append_junk_to_slices, packets, repeat(run.coding.codec))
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


def _packets(runs: list[CameraRun], number: int, around: AdjacentPackets) -> Iterator[NalUnits]:
    """All that are decoded for one run, and for those that continue it."""
    run, earlier = runs[number], packets_of(runs[:number])
    return chain(
        around.before(max(run.preroll_packets - len(earlier), 0)),
        earlier[max(len(earlier) - run.preroll_packets, 0) :],
        run.packets,
        around.after() if number == len(runs) - 1 else (),
    )
