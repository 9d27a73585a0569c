"""One pass over a clip: read it, choose its backgrounds, have its chunks encoded, and write them.

``--size``: find the one quality at which a whole clip just fits.
"""

import math
import shutil
import tempfile
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from ...base.activity import FULL_SHAPE, Activity
from ...base.blas_threads import one_blas_thread
from ...base.clip import TrackPacket, ranges_overlap
from ...base.errors import InputError, errors_blaming_input
from ...base.files import PartFile
from ...base.progress import Progress
from ...base.times import SECONDS_PER_DAY, TimeZone
from ...base.workers import Workers, bounded_prefetch
from ...codec.container.activity import pack_activity
from ...codec.container.background import PackedBackground
from ...codec.container.chunk import CELL_ERROR_UNIT, ChunkKind
from ...codec.container.header import Header, HeaderMetadata, InputInfo
from ...codec.container.sections import MAGIC
from ...codec.container.tracks import pack_packets, pack_tags
from ...codec.container.writer import ContainerWriter
from ...codec.encode.backgrounds import BackgroundSelector
from ...codec.encode.chunking import ChunkFrames, chunk_length, split_into_chunks
from ...codec.encode.coarse.analysis import CoarseAnalyser
from ...codec.encode.passthrough.candidates import PassthroughCandidate, PassthroughCollector
from ...codec.encode.passthrough.selection import ChunkAlternatives, PassthroughSelector
from ...codec.encode.rate import ExcessWindow, RateTrial, next_log_step
from ...codec.encode.targets import EncoderSettings
from ...codec.encode.task import ChunkTask
from ...codec.format.checksum import sample_hash
from ...media.read.joined import JoinedSource, combine_checksums
from ...media.synopsis_tag import SYNOPSIS_TITLE
from ...report.metrics import psnr as decibels
from ...scene.detect.indexer import ActivityIndexer
from ...scene.detect.subtractor import INDEX_CONFIG
from ..executors import ChunkExecutor
from ..request import CompressRequest
from .exact_events import find_exact_event_spans
from .provenance import write_origins

_WORKING_FRAMES = 8
"""The memory that a chunk needs beside its own frames, counted in frames."""
_LONGEST_PART = 400 * SECONDS_PER_DAY
"""The changes of the clocks are stored for so long after it starts, as for a year's time lapse."""


class _Beside(NamedTuple):
    """What stays here while a chunk is encoded."""

    lineage: Sequence[PackedBackground]
    sound: bytes
    subtitles: bytes
    offer: PassthroughCandidate | None
    original_hash: int


class _InputChunk(NamedTuple):
    """A chunk as it was read."""

    footage: ChunkFrames
    beside: _Beside


class CompressionPipeline:
    """``names`` are what the file is to call its inputs, if it is to name them."""

    def __init__(
        self,
        source: JoinedSource,
        names: list[str],
        request: CompressRequest,
        executor: ChunkExecutor,
        progress: Progress,
    ) -> None:
        self.source, self.input_names, self.executor, self.progress = source, names, executor, progress
        self.frames_per_chunk = chunk_length(source.format, request.chunk_frames)
        self.request = request
        self._activity: Activity | None = None
        self._exact: list[range] = []
        contents = []
        for part in source.parts:
            with errors_blaming_input(part.name):
                contents.append(part.content)
        # A part has other frames with a lead-in than without, so an unfinished file is not resumed then.
        continued = [
            number for number, part in enumerate(source.parts) if part.read_options.link.has_pictures
        ]
        origin = InputInfo(
            *source.region[:2],
            source.parts[0].selection.start,
            sum(one.bytes for one in contents),
            combine_checksums([content.crc32 for content in contents] + continued),
            request.checksum,
        )
        settings = request.encoder_settings()
        psnr = None if request.size else settings.psnr
        floor = None if request.size else settings.floor
        tags = pack_tags(source.title, source.tracks)
        about = HeaderMetadata(
            source.recorded, psnr, floor, tags, request.scene == "coarse", request.exact_events
        )
        if source.recorded:
            about = about._replace(camera=source.placing.camera, zone=_zone_during(source))
        self.header = Header(source.format, origin, metadata=about)

    def run_pass(self, writer: ContainerWriter, settings: EncoderSettings, label: str = "Compressing") -> int:
        """Add the chunks that the writer lacks, and the index. Returns the file's size."""
        clip, waiting = self.source.format, deque[_Beside]()
        samples = (self.frames_per_chunk + _WORKING_FRAMES) * clip.width * clip.height
        reading = bounded_prefetch(
            self._read(settings), self.executor.max_chunks_in_memory(samples, settings.is_coarse)
        )
        with one_blas_thread(), Workers(self.executor.jobs) as workers, reading as (chunks, done):
            if self.request.exact_events and self._activity is None:
                self._activity, self._exact = find_exact_event_spans(self.source, self.progress)
            self.progress(label, writer.totals.frames, self.source.count_hint)
            chooser = PassthroughSelector(writer, workers.jobs)
            tasks = self._tasks(chunks, done, settings, writer.totals.frames, waiting, workers)
            for chunk in self.executor.encode(tasks, samples, done):
                beside, span = waiting.popleft(), range(chunk.first_frame, chunk.first_frame + chunk.frames)
                chunk = chunk._replace(sound=beside.sound, subtitles=beside.subtitles)
                is_event = self._is_event(span)
                chooser.add(
                    ChunkAlternatives(chunk, beside.lineage, beside.offer, beside.original_hash, is_event)
                )
                self.progress(label, span.stop, self.source.count_hint)
            chooser.finish()
        self._note_inexact_events(writer)
        origins = write_origins(writer, self.source, self.input_names, self.request)
        return writer.finish(self._index_of(self._searchable(), writer), origins)

    def _read(self, settings: EncoderSettings) -> Generator[_InputChunk, None, None]:
        """This runs on a thread of its own. The encoder works in the frames, so they are hashed first."""
        packets, offers = list[TrackPacket](), PassthroughCollector()
        is_elastic = settings.motion and not self.request.chunk_frames
        cuts = [edge for span in self._exact for edge in (span.start, span.stop)]
        isolates_damage = is_elastic and (not settings.is_coarse or self.request.exact_events)
        frames = self.source.read(packets.append)
        for footage in split_into_chunks(
            frames, self.source.format, self.frames_per_chunk, is_elastic, cuts, isolates_damage
        ):
            offer = offers.candidate_for(footage.camera_packets) if settings.motion else None
            original_hash = sample_hash(footage.planes) if offer else 0
            yield _InputChunk(footage, _Beside((), *self._packed(packets, footage), offer, original_hash))
            del footage

    def _tasks(
        self,
        chunks: Iterator[_InputChunk],
        done: Callable[[], None],
        settings: EncoderSettings,
        written: int,
        waiting: deque[_Beside],
        workers: Workers,
    ) -> Iterator[ChunkTask]:
        """The first ``written`` frames are looked at all the same, as later chunks depend on them."""
        clip = self.source.format
        lookout = ActivityIndexer(clip, INDEX_CONFIG)
        scenes = CoarseAnalyser(settings, clip) if settings.is_coarse else BackgroundSelector(settings, clip)
        for footage, beside in chunks:
            is_event = self._is_event(range(footage.first_frame, footage.first_frame + len(footage.timing)))
            rival = beside.offer and beside.offer.as_standalone(is_event, beside.original_hash)
            task = scenes.task_for(footage, workers)._replace(
                chunk_frames=footage._replace(camera_packets=()), passthrough=rival
            )
            smalls, timings = [] if self._activity else _smalls_of(task, lookout), footage.timing.tolist()
            if footage.first_frame >= written:
                waiting.append(beside._replace(lineage=task.background.lineage if task.background else ()))
                yield task
            else:
                done()
            del footage, task
            for small, timing in zip(smalls, timings, strict=False):
                deque(lookout.add_downscaled(small, *timing), 0)
        self._activity = self._activity or lookout.activity()

    def _searchable(self) -> Activity:
        """Nobody in a synopsis was there at its time, so it has no tracks."""
        assert self._activity
        is_synopsis = all(one.title == SYNOPSIS_TITLE for one in self.source.parts)
        return (
            Activity.from_tracks(self._activity.pixels_per_unit, [], self._activity.time_keys)
            if is_synopsis
            else self._activity
        )

    def _index_of(self, activity: Activity, writer: ContainerWriter) -> bytes:
        """With boxes for outlines, if those would make the camera's packets grow by more than is promised."""
        packed = pack_activity(activity)
        if len(packed) <= writer.bytes_left or ChunkKind.CAMERA not in writer.kinds:
            return packed
        return pack_activity(activity._replace(shapes=np.full_like(activity.shapes, FULL_SHAPE)))

    def _is_event(self, span: range) -> bool:
        return any(ranges_overlap(span, one) for one in self._exact)

    def _note_inexact_events(self, writer: ContainerWriter) -> None:
        chunks = zip(writer.entries, writer.kinds, strict=True)
        if inexact := [
            one for one, kind in chunks if kind is not ChunkKind.CAMERA and self._is_event(one.span)
        ]:
            self.source.note(
                f"{sum(one.frames for one in inexact)} frames of events, from frame {inexact[0].first_frame}, "
                "are not exact: --exact-events needs intact H.264 or HEVC, from a keyframe on."
            )

    def _packed(self, packets: list[TrackPacket], footage: ChunkFrames) -> tuple[bytes, bytes]:
        """Take from ``packets`` the sound and the subtitles that start before this chunk ends."""
        tracks, end = self.source.tracks, int(footage.timing[-1].sum()) * self.source.format.tick
        own, later, waiting = list[TrackPacket](), list[TrackPacket](), set[int]()
        for packet in packets:  # Each track keeps its order, in which the joins of segments show.
            if not footage.is_last and packet.time * tracks[packet.track].tick >= end:
                waiting.add(packet.track)
            (later if packet.track in waiting else own).append(packet)
        packets[:] = later
        sound, subtitles = (
            pack_packets([one for one in own if tracks[one.track].is_sound == kind]) for kind in (True, False)
        )
        return sound, subtitles


def _zone_during(source: JoinedSource) -> TimeZone:
    """The header is written first, when only the starts of the parts are known."""
    starts = [part.recorded.seconds for part in source.parts if part.recorded]
    return source.placing.zone.trimmed_to(min(starts) - 2 * SECONDS_PER_DAY, max(starts) + _LONGEST_PART)


def _smalls_of(task: ChunkTask, lookout: ActivityIndexer) -> list[np.ndarray]:
    if task.coarse_analysis:
        seconds = task.chunk_frames.timing[:, 1] * float(task.clip.tick)
        return lookout.downscale_skipping_idle(
            task.planes,
            task.coarse_analysis.quarter_planes,
            task.coarse_analysis.unusual.has_marked_motion,
            seconds,
        )
    return [lookout.downscale([plane[t] for plane in task.planes]) for t in range(len(task.planes[0]))]


MIN_SIZE_FRACTION = 0.95
"""A file should take at least this much of the size asked."""
_WINDOW = ExcessWindow(10 * math.log10(MIN_SIZE_FRACTION), 0)
_MOST_PASSES, _FIRST_PSNR, _PSNRS = 16, 36.0, (1.0, 58.0)
_SLOPE = 4.5
"""The usual dB of size for 6 dB of quality, which is one doubling of the steps."""


def write_to_size(
    passes: CompressionPipeline, writer: ContainerWriter, part: PartFile, request: CompressRequest, size: int
) -> None:
    """The first pass goes to the part file, where it can be resumed. A better one then takes its place."""
    psnr, tries = _FIRST_PSNR, list[RateTrial[None]]()
    least = written = passes.run_pass(writer, request.encoder_settings(psnr))
    kept, quality = written, writer.totals.quality
    while len(tries) < _MOST_PASSES and not MIN_SIZE_FRACTION * size <= kept <= size:
        tries.append(RateTrial(-psnr / 6, 10 * math.log10(written / size), None))
        psnr = min(max(-6 * next_log_step(tries, _WINDOW.middle, _SLOPE), _PSNRS[0]), _PSNRS[1])
        is_exact = kept <= size and not quality.squared_error
        if is_exact or any(abs(psnr + 6 * one.log_step) < 1e-4 for one in tries):
            break
        with tempfile.TemporaryFile(dir=part.path.parent) as file:
            other = ContainerWriter(file, passes.header)
            written = passes.run_pass(
                other, request.encoder_settings(psnr), f"Fitting the size, pass {len(tries) + 1}"
            )
            least = min(least, written)
            if written <= size and (kept > size or written > kept):
                kept, quality = written, other.totals.quality
                _replace(part, file)
    if kept > size:
        part.is_worth_keeping = lambda: False
        advice = "raise --size or --max-error" if request.max_error is not None else "raise --size"
        raise InputError(
            f"{passes.source.name} does not fit in {size:,} bytes; the smallest file found takes "
            f"{least:,}, so {advice}."
        )
    part.file.seek(0)
    part.file.write(MAGIC)
    if kept < MIN_SIZE_FRACTION * size:
        cause = "no quality came nearer" if quality.squared_error else "its luma is already exact"
        passes.source.note(f"The file takes {kept:,} of the {size:,} bytes allowed: {cause}.")
    reached = decibels(quality.worst_cell_error, CELL_ERROR_UNIT)
    if isinstance(request.floor, float) and reached < request.floor:
        passes.source.note(f"The size comes first: the floor is {reached:.1f} dB, not {request.floor:g}.")


def _replace(part: PartFile, file: IO[bytes]) -> None:
    """Until the end the part file lacks its magic number, so that this pass is not resumed as the first."""
    part.is_worth_keeping = lambda: False
    part.file.truncate(part.file.seek(0))
    part.file.write(bytes(file.seek(len(MAGIC))))
    shutil.copyfileobj(file, part.file)
