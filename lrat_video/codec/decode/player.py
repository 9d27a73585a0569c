"""Decode the frames of a .lrat file in order, a few chunks ahead on worker threads.

A ``Player`` reads chunks from a ``Container``, and gives them to ``chunk_decoder.py``, or to
``camera_decoder.py`` if they hold the camera's own packets. Such passthrough chunks are decoded on the
caller's thread, and not ahead. The player gives the frames as stored planes, or converts them to RGB. The
commands and ``open_lrat`` take their frames from it.

A ``FrameCursor`` serves a caller who wants one run of frames after another, without decoding a chunk again
for each run.
"""

import bisect
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.clip import Frame, Region
from ...base.errors import DamagedFileError
from ...base.frame_timing import FrameTiming
from ...base.planes import crop_planes
from ...base.workers import Workers, max_chunks_in_flight, results_in_order
from ..container.chunk import Chunk, ChunkKind
from ..container.header import ChunkEntry
from ..container.reader import Container
from ..format.camera_packets import unpack_runs
from ..format.checksum import PlanarHash
from ..format.colour import to_pixels
from .camera_decoder import CameraDecoder, StoredAdjacentPackets
from .chunk_decoder import check_hash, decode_chunk
from .scene_layer import ChunkWindow, DecodedBackground

# The frames that a worker converts to RGB in one task.
_FRAMES_PER_TASK = 8
# Held while a camera decoder is taken out of a cache, which the players of several threads may share.
_camera_decoder_lock = threading.Lock()


class DecodedFrames(NamedTuple):
    """Some frames of one chunk.

    Attributes:
        planes: uint8 (T, H, W) at the size of the whole picture, but valid only in and next to the region
            that was asked for.
    """

    planes: list[np.ndarray]
    timing: FrameTiming


@dataclass
class DecoderCache:
    """What one player of a file has decoded, and a later one may take over.

    Attributes:
        background: The background that was last needed.
        camera_decoder: The decoder of the last passthrough chunk, which can go on from where it stopped. It
            is None while a player is using it.
    """

    background: DecodedBackground | None = None
    camera_decoder: CameraDecoder | None = None


class Player:
    """Decodes any rising range of a file's frames, and any region of them.

    Attributes:
        salvage: Whether a chunk that does not decode is passed over. Otherwise it raises DamagedFileError.
        played: The chunks that have given frames so far, over all calls. When salvaging, damaged ones are
            not among them.
    """

    def __init__(
        self,
        container: Container,
        workers: Workers,
        salvage: bool = False,
        cache: DecoderCache | None = None,
    ) -> None:
        self.container = container
        self.workers = workers
        self.salvage = salvage
        self.clip = container.header.clip
        self.cache = cache or DecoderCache()
        self._background_lock = threading.Lock()
        self.played: list[ChunkEntry] = []

    def frames(self, wanted: range, region: Region, as_planes: bool = False) -> Iterator[Frame]:
        """Yield a region of the wanted frames as grey or RGB, or as the planes that are stored."""
        for planes, timing in self.decode_chunks(wanted, region):
            for t, (time, duration) in enumerate(timing):
                frame_planes = [plane[t] for plane in planes]
                if as_planes:
                    yield Frame(crop_planes(frame_planes, region), time, duration)
                else:
                    yield Frame([to_pixels(frame_planes, self.clip.colour, region)], time, duration)
            # Free this batch before waiting for the next.
            del planes, frame_planes

    def read_array(self, wanted: range, region: Region) -> np.ndarray:
        """Return a region of the wanted frames as uint8 (T, H, W) grey or (T, H, W, 3) RGB.

        The player must not salvage: a lost frame would shift the rest, and leave the array's end unwritten.
        """
        out = self._allocate_pixels(len(wanted), region)
        filled = 0
        for planes, timing in self.decode_chunks(wanted, region):
            self.to_pixel_array(planes, region, out[filled : filled + len(timing)])
            filled += len(timing)
            del planes
        return out

    def to_pixel_array(
        self, planes: list[np.ndarray], region: Region, into: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a region of (T, H, W) planes as grey or RGB frames, written to ``into`` if that is set."""
        out = self._allocate_pixels(len(planes[0]), region) if into is None else into

        def convert_batch(start: int) -> None:
            for t in range(start, min(start + _FRAMES_PER_TASK, len(out))):
                out[t] = to_pixels([plane[t] for plane in planes], self.clip.colour, region)

        self.workers.map(convert_batch, range(0, len(out), _FRAMES_PER_TASK))
        return out

    def decode_chunks(self, wanted: range, region: Region) -> Iterator[DecodedFrames]:
        """Yield the frames of a rising range in batches, one or more for each chunk that has any of them.

        A chunk's hash is checked before its last batch, so a long chunk may give some frames and then
        raise. When salvaging, it gives all or none.
        """

        def span_in_chunk(entry: ChunkEntry) -> range:
            """Return the chunk's frames from the first wanted one to the last, counted from its start."""
            numbers = _frames_within(wanted, entry.span)
            return range(numbers.start - entry.first_frame, numbers[-1] + 1 - entry.first_frame)

        def decode_ahead(entry: ChunkEntry) -> tuple[ChunkEntry, Iterator[DecodedFrames]]:
            """Return the entry and its batches, of which the first is decoded here, on a worker.

            The camera's packets are not decoded ahead, as they must be decoded in their order.
            """
            with self._handling_damage(entry):
                chunk = self.container.read_chunk(entry)
                span = span_in_chunk(entry)
                if chunk.kind is ChunkKind.CAMERA:
                    batches = self._decode_camera_chunk(chunk, entry, span)
                else:
                    background = self._background_of(chunk, entry)
                    window = ChunkWindow(span, region)
                    batches = _started(decode_chunk(chunk, background, self.clip, window, self.workers))
                return entry, self._wanted_frames(chunk, entry, span[:: wanted.step], batches)
            return entry, iter(())

        entries = [entry for entry in self.container.entries if _frames_within(wanted, entry.span)]
        samples = self.clip.width * self.clip.height * max((entry.frames for entry in entries), default=1)
        max_in_flight = max_chunks_in_flight(samples, self.workers.jobs)
        for entry, batches in results_in_order(
            lambda entry: self.workers.submit(decode_ahead, entry), entries, max_in_flight
        ):
            with self._handling_damage(entry):
                yield from batches

    def _wanted_frames(
        self, chunk: Chunk, entry: ChunkEntry, wanted: range, batches: Iterator[list[np.ndarray]]
    ) -> Iterator[DecodedFrames]:
        """Pick a chunk's wanted frames from batches that start at the first of them, and note it as played.

        ``wanted`` counts from the chunk's start, and may have a step.
        """
        if self.salvage:
            # A wrong hash puts all of a chunk in doubt, so none of it is given before the last batch is
            # decoded.
            batches = iter(list(batches))
        self.played.append(entry)

        batch_start = wanted.start
        for planes in batches:
            batch_stop = batch_start + len(planes[0])
            numbers = _frames_within(wanted, range(batch_start, batch_stop))
            if numbers:
                picked = [plane[numbers.start - batch_start :: wanted.step] for plane in planes]
                yield DecodedFrames(picked, chunk.timing[numbers.start : numbers.stop : wanted.step])
                del picked
            batch_start = batch_stop
            del planes

    def _background_of(self, chunk: Chunk, entry: ChunkEntry) -> DecodedBackground | None:
        """Return the chunk's background, which is the cached one if that has the same chain."""
        if not chunk.background:
            return None
        chain = self.container.read_background_chain(chunk.background, entry)
        with self._background_lock:
            background = self.cache.background
            if background is None or background.chain != chain:
                background = DecodedBackground(chain, self.clip, earlier=background)
                self.cache.background = background
            return background

    def _decode_camera_chunk(
        self, chunk: Chunk, entry: ChunkEntry, span: range
    ) -> Iterator[list[np.ndarray]]:
        """Yield some frames of a passthrough chunk in batches. A whole chunk's hash is checked."""
        # Take the decoder out of the cache while it is in use, as another thread may share the cache.
        with _camera_decoder_lock:
            decoder = self.cache.camera_decoder
            self.cache.camera_decoder = None
        decoder = decoder or CameraDecoder(self.clip, self.workers.jobs)
        runs = unpack_runs(chunk.camera_runs, chunk.frames)
        adjacent = StoredAdjacentPackets(self.container, entry)

        def has_damaged_packets(decoded_hash: int) -> bool:
            """Whether the packets show damage. A trial decoder gives other pictures for a cut HEVC slice."""
            trial = CameraDecoder(self.clip, self.workers.jobs, is_trial=True)
            trial_digest = PlanarHash()
            for planes in trial.decode_batches(entry.first_frame, runs, span, adjacent):
                trial_digest.add_planes(planes)
            return decoder.met_damage or trial_digest.value != decoded_hash

        digest = PlanarHash() if len(span) == chunk.frames else None
        frames_left = len(span)
        for planes in decoder.decode_batches(entry.first_frame, runs, span, adjacent):
            frames_left -= len(planes[0])
            if digest:
                digest.add_planes(planes)
            # Release 0.3 could store damaged packets, and hash whatever its decoder made of them. So a wrong
            # hash is an error only if the packets show no damage.
            if not frames_left:
                if digest and digest.value != chunk.sample_hash and not has_damaged_packets(digest.value):
                    check_hash(chunk, digest.value)
                self.cache.camera_decoder = decoder
            yield planes
            del planes

    @contextmanager
    def _handling_damage(self, entry: ChunkEntry) -> Iterator[None]:
        """Swallow damage to this chunk when salvaging, and otherwise raise it, naming file and frames."""
        try:
            yield
        except DamagedFileError as error:
            if not self.salvage:
                raise self.container.damage_error(str(error), entry.span) from error

    def _allocate_pixels(self, frames: int, region: Region) -> np.ndarray:
        colour_axis = () if self.clip.gray else (3,)
        return np.empty((frames, region.height, region.width, *colour_axis), np.uint8)


def play(
    container: Container, wanted: range, region: Region, jobs: int | None = None, as_planes: bool = False
) -> Iterator[Frame]:
    """Yield a region of the wanted frames, from a player that has ``jobs`` threads of its own."""
    with Workers(jobs) as workers:
        yield from Player(container, workers).frames(wanted, region, as_planes)


def _started(batches: Iterator[list[np.ndarray]]) -> Iterator[list[np.ndarray]]:
    """Decode the first batch now, and return an iterator over all, which holds none that it has given."""
    ready = [next(batches)]

    def all_batches() -> Iterator[list[np.ndarray]]:
        yield ready.pop()
        yield from batches

    return all_batches()


def _frames_within(wanted: range, span: range) -> range:
    """Return those of the wanted frames, which may have a step, that lie in ``span``."""
    # The count of wanted frames before the span: a division that rounds up.
    skipped = max(0, -((wanted.start - span.start) // wanted.step))
    return range(wanted.start + skipped * wanted.step, min(wanted.stop, span.stop), wanted.step)


class FrameCursor:
    """Gives runs of a file's whole frames, and carries on decoding where the last run ended, if it can.

    Whole chunks are decoded, so each is checked against its hash if it has one. The player must not salvage.
    Frames come as the stored planes, or without ``as_planes`` as grey or RGB.
    """

    def __init__(self, player: Player, as_planes: bool = True) -> None:
        self.player = player
        self._as_planes = as_planes
        # The frames from number _next_frame to the end of the file, once decoding has started.
        self._frames: Iterator[Frame] | None = None
        self._next_frame = 0
        self._chunk_ends = {entry.span.stop for entry in player.container.entries}

    def frames(self, span: range) -> Iterator[Frame]:
        """Yield these consecutive frames."""
        container = self.player.container
        clip = self.player.clip
        index = bisect.bisect_right(container.entries, span.start, key=lambda entry: entry.first_frame) - 1
        chunk_start = container.entries[index].first_frame
        if self._frames is None or not chunk_start <= self._next_frame <= span.start:
            self._next_frame = chunk_start
            self._frames = self.player.frames(
                range(chunk_start, container.frame_count),
                Region(0, 0, clip.width, clip.height),
                self._as_planes,
            )

        while self._next_frame < span.stop:
            # If decoding fails, _frames stays None, so that the next call starts again.
            frames = self._frames
            self._frames = None
            frame = next(frames)
            self._frames = frames
            self._next_frame += 1
            if self._next_frame > span.start:
                # A chunk's last frame is copied, as a view of it would hold the whole chunk in memory.
                yield frame.with_copied_planes() if self._next_frame in self._chunk_ends else frame
            del frame
