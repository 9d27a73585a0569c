"""Frames from a container, in order, decoding a few chunks ahead.

Runs of a file's frames, one after another, without decoding a chunk again for each.
"""

import bisect
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ...base.clip import Frame, Region
from ...base.errors import DamagedFileError
from ...base.planes import crop_planes
from ...base.workers import Workers, max_chunks_in_flight, results_in_order
from ..container.chunk import Chunk, ChunkKind
from ..container.header import ChunkEntry
from ..container.reader import Container
from ..format.camera_packets import unpack_runs
from ..format.checksum import sample_hash
from ..format.colour import to_pixels
from .camera_decoder import CameraDecoder, StoredAdjacentPackets
from .chunk_decoder import check_hash, decode_chunk
from .scene_layer import ChunkWindow, DecodedBackground

_BATCH = 8
_taking = threading.Lock()


@dataclass
class DecoderCache:
    """What one player of a file has decoded, and a later one may take over."""

    background: DecodedBackground | None = None
    camera_decoder: CameraDecoder | None = None


class Player:
    """With ``salvage``, a chunk that does not decode is left out of ``played`` and passed over."""

    def __init__(
        self,
        container: Container,
        workers: Workers,
        salvage: bool = False,
        memory: DecoderCache | None = None,
    ) -> None:
        self.container, self.workers, self.salvage = container, workers, salvage
        self.clip, self.cache = container.header.clip, memory or DecoderCache()
        self._lock = threading.Lock()
        self.played: list[ChunkEntry] = []

    def _background(self, chunk: Chunk, entry: ChunkEntry) -> DecodedBackground | None:
        if not chunk.background:
            return None
        lineage = self.container.read_background_chain(chunk.background, entry)
        with self._lock:
            found = self.cache.background
            if found is None or found.chain != lineage:
                found = self.cache.background = DecodedBackground(lineage, self.clip, found)
            return found

    def _from_camera(self, chunk: Chunk, entry: ChunkEntry, span: range) -> list[np.ndarray]:
        """The decoder is taken out of the memory meanwhile, as another thread may share that."""
        with _taking:
            decoder, self.cache.camera_decoder = self.cache.camera_decoder, None
        decoder = decoder or CameraDecoder(self.clip, self.workers.jobs)
        runs, around = (
            unpack_runs(chunk.camera_runs, chunk.frames),
            StoredAdjacentPackets(self.container, entry),
        )
        planes = decoder.decode(entry.first_frame, runs, span, around)
        self.cache.camera_decoder = decoder
        if len(span) == chunk.frames and (decoded_hash := sample_hash(planes)) != chunk.sample_hash:
            # Release 0.3 could store damaged packets, and hash whatever its decoder made of them.
            trial = CameraDecoder(self.clip, self.workers.jobs, is_trial=True)
            has_a_cut_slice = sample_hash(trial.decode(entry.first_frame, runs, span, around)) != decoded_hash
            if not (has_a_cut_slice or decoder.met_damage):
                check_hash(chunk, decoded_hash)
        return planes

    def decode_chunks(self, wanted: range, region: Region) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
        """The planes and timing of the wanted frames of each chunk that has any. ``wanted`` rises."""

        def span_of(entry: ChunkEntry) -> range:
            own = _within(wanted, entry.span)
            return range(own.start - entry.first_frame, own[-1] + 1 - entry.first_frame)

        def decode(entry: ChunkEntry) -> tuple[ChunkEntry, Chunk | None, list[np.ndarray] | None]:
            """The camera's packets are left, to be decoded in their order."""
            with self._guarding(entry):
                chunk = self.container.read_chunk(entry)
                if chunk.kind is ChunkKind.CAMERA:
                    return entry, chunk, None
                part, background = ChunkWindow(span_of(entry), region), self._background(chunk, entry)
                return entry, chunk, decode_chunk(chunk, background, self.clip, part, self.workers)
            return entry, None, None

        entries = [entry for entry in self.container.entries if _within(wanted, entry.span)]
        samples = self.clip.width * self.clip.height * max((entry.frames for entry in entries), default=1)
        at_once = max_chunks_in_flight(samples, self.workers.jobs)
        for entry, chunk, planes in results_in_order(
            lambda e: self.workers.submit(decode, e), entries, at_once
        ):
            span = span_of(entry)
            if chunk and chunk.kind is ChunkKind.CAMERA:
                with self._guarding(entry):
                    planes = self._from_camera(chunk, entry, span)
            if chunk and planes:
                self.played.append(entry)
                timing = chunk.timing[span.start : span.stop : wanted.step]
                yield [plane[:: wanted.step] for plane in planes], timing
            del planes

    @contextmanager
    def _guarding(self, entry: ChunkEntry) -> Iterator[None]:
        try:
            yield
        except DamagedFileError as error:
            if not self.salvage:
                raise self.container.damage_error(str(error), entry.span) from error

    def frames(self, wanted: range, region: Region, as_planes: bool = False) -> Iterator[Frame]:
        """Grey or RGB frames, or the planes as they are stored."""
        for planes, timing in self.decode_chunks(wanted, region):
            for t, (time, duration) in enumerate(timing.tolist()):
                own = [plane[t] for plane in planes]
                if as_planes:
                    yield Frame(crop_planes(own, region), time, duration)
                else:
                    yield Frame([to_pixels(own, self.clip.colour, region)], time, duration)
            del planes, own

    def read_array(self, wanted: range, region: Region) -> np.ndarray:
        """uint8, (T, H, W) or (T, H, W, 3) RGB."""
        out, done = self._blank(len(wanted), region), 0
        for planes, timing in self.decode_chunks(wanted, region):
            self.to_pixel_array(planes, region, out[done : done + len(timing)])
            done += len(timing)
            del planes
        return out

    def to_pixel_array(
        self, planes: list[np.ndarray], region: Region, into: np.ndarray | None = None
    ) -> np.ndarray:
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


class FrameCursor:
    """Whole chunks are decoded, so each is checked against its hash. The player must not salvage."""

    def __init__(self, player: Player, as_planes: bool = True) -> None:
        self.player, self._as_planes = player, as_planes
        self._frames: Iterator[Frame] | None = None
        self._at = 0
        self._ends = {entry.span.stop for entry in player.container.entries}
        """A chunk's last frame is copied, so that whoever still has it does not keep the whole chunk."""

    def frames(self, span: range) -> Iterator[Frame]:
        container, clip = self.player.container, self.player.clip
        entry = container.entries[
            bisect.bisect_right(container.entries, span.start, key=lambda one: one.first_frame) - 1
        ]
        if self._frames is None or not entry.first_frame <= self._at <= span.start:
            whole, self._at = Region(0, 0, clip.width, clip.height), entry.first_frame
            self._frames = self.player.frames(
                range(entry.first_frame, container.frame_count), whole, self._as_planes
            )
        while self._at < span.stop:
            frames, self._frames = self._frames, None  # After an error, it starts again.
            frame = next(frames)
            self._frames, self._at = frames, self._at + 1
            if self._at > span.start:
                yield frame.with_copied_planes() if self._at in self._ends else frame
            del frame
