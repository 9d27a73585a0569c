"""Decode passthrough chunks, which hold the camera's own packets (docs/format.md, "The camera's packets").

A chunk stores its packets in runs, one for each group of pictures (GOP) that it has frames of. A GOP may
reach over several chunks, so a run can need earlier packets to be decoded first: its preroll. A frame's
position is the index of its packet among all that the decoder is given, preroll included.

``player.py`` reads the packets of other chunks from the file through ``StoredAdjacentPackets``, as does
``decompress`` to copy packets into a video. The encoder also decodes the chunks that it is about to store,
and supplies the packets around them itself.
"""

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
from ..format.grids import allocate_planes, split_into_batches

# The value of ``_next_frame`` when there is no open decoder that could be continued.
_NO_FRAME = -1


class AdjacentPackets(Protocol):
    """A source of the packets that are stored before and after those of one chunk."""

    def before(self, count: int) -> Iterable[NalUnits]:
        """Return the last ``count`` packets before the chunk, in their order."""

    def after(self) -> Iterable[NalUnits]:
        """Return the rest of the chunk's last GOP, from later chunks. It is allowed to return none.

        This chunk's frames do not need them. They let the same decoder go on into the next chunk, which must
        otherwise decode the GOP again from its start.
        """


class StoredAdjacentPackets(NamedTuple):
    """The packets around those of the chunk ``entry``, read from its file one chunk at a time."""

    container: Container
    entry: ChunkEntry

    def _read_neighbour(self, entry: ChunkEntry, step: int) -> tuple[ChunkEntry, list[CameraRun]]:
        """Return the entry and the runs of the chunk just before (``step`` -1) or after (1) ``entry``.

        Raise DamagedFileError if that chunk is missing, damaged or not passthrough.
        """
        entries = self.container.entries
        index = bisect.bisect_left(entries, entry.first_frame, key=lambda other: other.first_frame) + step
        neighbour = entries[index] if 0 <= index < len(entries) else entry
        is_adjacent = neighbour.span.stop == entry.first_frame or neighbour.first_frame == entry.span.stop
        if is_adjacent:
            chunk = self.container.read_chunk(neighbour)
            if chunk.kind is ChunkKind.CAMERA:
                return neighbour, unpack_runs(chunk.camera_runs, chunk.frames)
        raise DamagedFileError("the keyframe that it needs is lost")

    def before(self, count: int) -> Iterator[NalUnits]:
        """Yield the last ``count`` packets before the chunk, in their order."""
        # Walk back until the chunks passed hold enough packets. ``surplus`` is their packets less ``count``,
        # so it ends as the number to skip in the earliest chunk. Then walk forward again.
        entry = self.entry
        surplus = -count
        while surplus < 0:
            entry, runs = self._read_neighbour(entry, step=-1)
            surplus += len(packets_of(runs))
        while entry != self.entry:
            yield from packets_of(runs)[surplus:]
            entry, runs = self._read_neighbour(entry, step=1)
            surplus = 0

    def after(self) -> Iterator[NalUnits]:
        """Yield the packets of the chunk's last GOP that later chunks hold, as far as those are intact."""
        entry = self.entry
        with suppress(DamagedFileError):
            while True:
                entry, runs = self._read_neighbour(entry, step=1)
                if not runs[0].continues_gop:
                    return
                yield from runs[0].packets
                if len(runs) > 1:
                    return


class CameraDecoder:
    """Decodes passthrough chunks.

    FFmpeg's decoder stays open between calls. So if frames are asked for in order, a call goes on from where
    the last one stopped, and does not decode the GOP again from its start.

    Attributes:
        met_damage: Whether the GOPs of the last call to ``decode_batches`` showed signs of damage from the
            camera's file, as far as they have been decoded.
    """

    def __init__(self, clip: ClipFormat, threads: int, is_trial: bool = False) -> None:
        """With ``is_trial``, junk bytes are appended to each HEVC slice, to reveal truncated ones.

        FFmpeg reads past the end of a truncated slice without an error. So if a trial decoder gives other
        pictures than a plain one, a slice is truncated. H.264 is decoded the same either way.
        """
        self._is_trial = is_trial
        self.clip = clip
        self.threads = threads
        self.met_damage = False
        self._run_decoder: RunDecoder | None = None
        # The number in the file of the frame after the last one decoded.
        self._next_frame = _NO_FRAME

    def decode_batches(
        self, first_frame: int, runs: list[CameraRun], span: range, adjacent: AdjacentPackets
    ) -> Iterator[list[np.ndarray]]:
        """Yield the frames ``span`` of a chunk, counted from its start, as batches of (T, H, W) planes.

        ``first_frame`` is the number of that start in the file. The chunk's hash is not checked here.
        """
        self.met_damage = False
        for batch in split_into_batches(span, self.clip):
            yield self._decode(first_frame, runs, batch, adjacent)

    def _decode(
        self, first_frame: int, runs: list[CameraRun], span: range, adjacent: AdjacentPackets
    ) -> list[np.ndarray]:
        """Return the uint8 (T, H, W) planes of one batch."""
        planes = allocate_planes(len(span), self.clip.width, self.clip.height, self.clip.gray)
        run_start = 0
        for number, run in enumerate(runs):
            # The open decoder can be continued only if its last frame was of this run's GOP, and came before
            # the wanted frame. That is any earlier frame of this run or, if the run continues a GOP, the
            # frame just before the run.
            min_next_frame = first_frame + run_start + (0 if run.continues_gop else 1)
            for t in range(max(span.start, run_start), min(span.stop, run_start + len(run.positions))):
                can_carry_on = min_next_frame <= self._next_frame <= first_frame + t
                # If decoding raises, the next call must start a fresh decoder.
                self._next_frame = _NO_FRAME
                position = run.positions[t - run_start]
                picture = self._advance_to(position) if can_carry_on else None
                if not picture:
                    self._start_run(runs, number, adjacent)
                    picture = self._advance_to(position)
                if not picture:
                    raise DamagedFileError("the camera's packets do not decode")

                for plane, samples in zip(planes, picture, strict=True):
                    plane[t - span.start] = samples
                self._next_frame = first_frame + t + 1
            run_start += len(run.positions)
        return planes

    def _start_run(self, runs: list[CameraRun], number: int, adjacent: AdjacentPackets) -> None:
        """Open a fresh decoder at the first packet that run ``number`` needs."""
        coding = runs[number].coding
        packets = _packets_for_run(runs, number, adjacent)
        if self._is_trial:
            packets = map(append_junk_to_slices, packets, repeat(coding.codec))
        self._run_decoder = RunDecoder(coding, packets, self.clip, self.threads)

    def _advance_to(self, position: int) -> Planes | None:
        """Decode up to the picture of the packet at this position, and return it. None if it never comes."""
        if not self._run_decoder:
            return None
        picture = next((planes for reached, planes in self._run_decoder if reached == position), None)
        self.met_damage |= self._run_decoder.met_damage
        return picture


def _packets_for_run(runs: list[CameraRun], number: int, adjacent: AdjacentPackets) -> Iterator[NalUnits]:
    """Return a run's preroll and its own packets. A chunk's last run also gets the rest of its GOP."""
    run = runs[number]
    earlier_in_chunk = packets_of(runs[:number])
    return chain(
        adjacent.before(max(run.preroll_packets - len(earlier_in_chunk), 0)),
        earlier_in_chunk[max(len(earlier_in_chunk) - run.preroll_packets, 0) :],
        run.packets,
        adjacent.after() if number == len(runs) - 1 else (),
    )
