"""Run the encoder over a whole clip, and write its chunks to a .lrat file. ``jobs/compress.py`` calls this.

A *chunk* is a run of frames that is encoded as one task. In a *pass*, each goes through four steps:

1. ``_read_chunks`` decodes the input on a thread of its own, and cuts it into chunks. With ``--scene
   coarse``, the scene model first finds the 16x16 cells that hold objects, and only part of each frame is
   kept.
2. ``_make_tasks`` chooses each chunk's *background*, a still picture that several chunks may share.
3. The executor encodes several chunks at once, here or on a cluster. The encoder may return the camera's own
   packets (*passthrough*) in place of our coding, if those are required or soon prove far smaller.
4. ``PassthroughSelector`` makes the final choice between our coding and passthrough, and writes the chunk.

Whichever of the first two steps last has the whole frames adds them to the search index (the *activity*),
unless an earlier reading of the clip has made that.

The pass ends by writing the record of the inputs (``provenance.py``) and the search index. With
``--exact-events``, the clip is read once before the first pass, to find the frames that must be passthrough.

With ``--psnr``, ``write_to_quality`` nearly always needs only one pass. For ``--size``, ``write_to_size``
repeats it, to find the one quality at which the whole clip just fits.
"""

import logging
import math
import shutil
import tempfile
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ...base.activity import FULL_SHAPE, Activity
from ...base.blas_threads import one_blas_thread
from ...base.buffers import trim_heap
from ...base.clip import TrackPacket, ranges_overlap
from ...base.errors import InputError, errors_blaming_input
from ...base.files import PartFile
from ...base.progress import Progress
from ...base.times import SECONDS_PER_DAY, TimeZone
from ...base.workers import Limit, Workers, prefetch_in_thread
from ...codec.container.activity import pack_activity
from ...codec.container.background import PackedBackground
from ...codec.container.chunk import CELL_ERROR_UNIT, ChunkKind
from ...codec.container.header import Header, HeaderMetadata, InputInfo
from ...codec.container.sections import MAGIC
from ...codec.container.tracks import pack_packets, pack_tags
from ...codec.container.writer import ContainerWriter
from ...codec.encode.backgrounds import BackgroundSelector
from ...codec.encode.chunking import ChunkFrames, chunk_length, split_into_chunks
from ...codec.encode.coarse.collector import CollectedChunk, collect_chunks
from ...codec.encode.coarse.planner import CoarsePlanner
from ...codec.encode.encoder import Task
from ...codec.encode.passthrough.candidates import OriginalFrames, PassthroughCandidate, PassthroughCollector
from ...codec.encode.passthrough.selection import MAX_UNDECIDED_CHUNKS, ChunkAlternatives, PassthroughSelector
from ...codec.encode.rate import ExcessWindow, RateTrial, next_log_step
from ...codec.encode.targets import EncoderSettings
from ...media.read.joined import JoinedSource, combine_checksums
from ...media.synopsis_tag import SYNOPSIS_TITLE
from ...recorders.path_parser import camera_from_path
from ...report.metrics import psnr as decibels
from ...scene.detect.indexer import ActivityIndexer
from ...scene.detect.subtractor import INDEX_CONFIG
from ...scene.streaming.model import AnalysedFrame
from ..executors import ChunkExecutor
from ..ignored_regions import regions_for_clip
from ..request import CompressRequest
from .analysis import analyse_source
from .exact_events import find_exact_event_spans
from .provenance import write_origins

log = logging.getLogger(__name__)

# The memory that a chunk needs beside its own frames, counted in frames.
_WORKING_FRAMES = 8
# The header has the time zone's changes of offset from this many seconds before the first input starts.
_ZONE_SECONDS_BEFORE = 2 * SECONDS_PER_DAY
# It has them until this many seconds after the last input starts, which is enough for a year's time lapse.
_ZONE_SECONDS_AFTER = 400 * SECONDS_PER_DAY

# With --size, a file should take at least this share of the size asked.
MIN_SIZE_FRACTION = 0.95
# The acceptable range of 10 * log10(the file's size / the size asked). The search aims at its middle.
_SIZE_WINDOW_DB = ExcessWindow(10 * math.log10(MIN_SIZE_FRACTION), 0)
# The most passes after the first.
_MAX_EXTRA_PASSES = 16
# The quality of the first pass, in dB.
_FIRST_PSNR = 36.0
# The lowest quality that is tried, in dB.
_MIN_PSNR = 1.0
# The highest quality that is tried, in dB.
_MAX_PSNR = 58.0
# The search ends if it comes back to within this many dB of a quality that it has tried.
_SAME_PSNR_TOLERANCE = 1e-4
# The dB of quality that are lost when the quantiser's steps double.
_PSNR_PER_STEP_DOUBLING = 6
# By how much 10 * log10(the file's size) usually falls when those steps double.
_SIZE_DB_PER_STEP_DOUBLING = 4.5


class _ForeignChunkError(Exception):
    """Raised when a file that is being resumed has another chunk or background than this pass plans."""


class _ChunkSideData(NamedTuple):
    """What is needed to write a chunk but not to encode it. It waits here while the chunk is encoded.

    Attributes:
        sound: The chunk's sound, packed.
        subtitles: Its subtitles, packed.
        passthrough: The camera's packets for its frames, if they could be stored in place of our coding.
        original: The frames that those packets must decode to. Without ``passthrough``, the fingerprint is 0.
        background_chain: The backgrounds that our coding needs. They are known once its task has been made.
    """

    sound: bytes
    subtitles: bytes
    passthrough: PassthroughCandidate | None
    original: OriginalFrames
    background_chain: Sequence[PackedBackground] = ()


class _InputChunk(NamedTuple):
    """A chunk as it was read."""

    chunk_frames: ChunkFrames | CollectedChunk
    side_data: _ChunkSideData


class CompressionPipeline:
    """Makes passes over one clip. What does not depend on the quality is worked out only once.

    Attributes:
        source: The inputs, joined. Each is one of its *parts*.
        input_names: The names under which the inputs are recorded. It is empty for an array in memory.
        header: The file's header, which is the same in every pass.
        has_packets_throughout: Whether the camera's packets could be stored for every chunk read so far.
        requires_all_packets: Set it to have the next pass store the camera's packets wherever it can.
    """

    def __init__(
        self,
        source: JoinedSource,
        names: list[str],
        request: CompressRequest,
        executor: ChunkExecutor,
        progress: Progress,
    ) -> None:
        self.source = source
        self.input_names = names
        self.request = request
        self.executor = executor
        self.progress = progress
        self.frames_per_chunk = chunk_length(source.format, request.chunk_frames)
        self.header = Header(
            source.format, _input_info(source, request), metadata=_header_metadata(source, request)
        )
        self.has_packets_throughout = True
        self.requires_all_packets = False
        # The search index. The first reading of the clip makes it, and later passes use it again.
        self._activity: Activity | None = None
        # With --exact-events, the frames that must be stored as the camera's packets.
        self._exact_spans: list[range] = []

    def run_pass(self, writer: ContainerWriter, settings: EncoderSettings, label: str = "Compressing") -> int:
        """Add the chunks that the writer lacks, finish the file, and return its size.

        ``label`` names the pass in the progress display. If the writer's chunks are not those that this pass
        would have made, as after an upgrade, they are dropped.
        """
        with suppress(_ForeignChunkError):
            return self._add_chunks_and_finish(writer, settings, label)
        log.info("The kept chunks are not those that this version would write; starting afresh.")
        writer.start_afresh()
        return self._add_chunks_and_finish(writer, settings, label)

    def _add_chunks_and_finish(self, writer: ContainerWriter, settings: EncoderSettings, label: str) -> int:
        """Do the work of ``run_pass``, or raise ``_ForeignChunkError`` before any chunk is added."""
        clip = self.source.format
        settings = settings._replace(ignored=self.header.metadata.ignored)
        chunk_samples = (self.frames_per_chunk + _WORKING_FRAMES) * clip.width * clip.height
        chunks_in_memory = Limit(self.executor.max_chunks_in_memory(chunk_samples, settings.is_coarse))
        indexer = ActivityIndexer(clip, INDEX_CONFIG)
        # Reading starts only when the first chunk is asked for, which is after any events have been found.
        chunks = self._read_chunks(settings, indexer)
        input_chunks = prefetch_in_thread(chunks, count=1, limit=chunks_in_memory)
        # The side data of the chunks being encoded, oldest first. The executor returns them in that order.
        pending: deque[_ChunkSideData] = deque()

        with one_blas_thread(), Workers(self.executor.jobs) as workers, closing(input_chunks):
            if self.request.exact_events and self._activity is None:
                events = find_exact_event_spans(self.source, self.progress)
                self._activity = events.activity
                self._exact_spans = events.spans
            self.progress(label, writer.totals.frames, self.source.count_hint)

            selector = PassthroughSelector(writer, workers.jobs)
            tasks = self._make_tasks(
                input_chunks, chunks_in_memory, settings, writer, pending, indexer, workers
            )
            for chunk in self.executor.encode(tasks, chunk_samples, chunks_in_memory):
                side_data = pending.popleft()
                span = range(chunk.first_frame, chunk.first_frame + chunk.frames)
                chunk = chunk._replace(sound=side_data.sound, subtitles=side_data.subtitles)
                selector.add(
                    ChunkAlternatives(
                        encoded=chunk,
                        background_chain=side_data.background_chain,
                        passthrough=side_data.passthrough,
                        original=side_data.original,
                        requires_passthrough=self._requires_passthrough(span),
                    )
                )
                self.progress(label, span.stop, self.source.count_hint)
                if settings.is_coarse:
                    trim_heap()  # A chunk's many small arrays would otherwise stay with the process.
            selector.finish()

        self._note_inexact_events(writer)
        origins = write_origins(writer, self.source, self.input_names, self.request)
        return writer.finish(_pack_search_index(self._activity_to_store(), writer), origins)

    def _read_chunks(
        self, settings: EncoderSettings, indexer: ActivityIndexer
    ) -> Generator[_InputChunk, None, None]:
        """Yield the clip's chunks as they are decoded. This runs on a thread of its own."""
        clip = self.source.format
        track_packets: list[TrackPacket] = []
        collector = PassthroughCollector()
        # More chunks can be passthrough if they end at the camera's keyframes, and if damaged frames, which
        # have no usable packets, get chunks of their own.
        ends_at_keyframes = settings.motion and not self.request.chunk_frames
        isolates_damage = ends_at_keyframes and (not settings.is_coarse or self.request.exact_events)
        cuts = [edge for span in self._exact_spans for edge in (span.start, span.stop)]

        with ExitStack() as stack:
            chunks: Iterator[ChunkFrames | CollectedChunk]
            if settings.is_coarse:
                analysed = stack.enter_context(closing(analyse_source(self.source, track_packets.append)))
                indexed = analysed if self._activity else _indexed(analysed, indexer)
                length = self.request.chunk_frames
                chunks = collect_chunks(indexed, clip, settings, length, cuts, isolates_damage)
            else:
                frames = self.source.read(track_packets.append)
                length = self.frames_per_chunk
                chunks = split_into_chunks(frames, clip, length, ends_at_keyframes, cuts, isolates_damage)

            for chunk in chunks:
                passthrough = collector.candidate_for(chunk.camera_packets) if settings.motion else None
                if not passthrough:
                    self.has_packets_throughout = False
                # The encoder of a full scene changes the frames in place, so they are hashed first.
                fingerprint = chunk.fingerprint if passthrough else 0
                sound, subtitles = self._take_sound_and_subtitles(track_packets, chunk)
                original = OriginalFrames(chunk.first_frame, chunk.timing, fingerprint)
                yield _InputChunk(chunk, _ChunkSideData(sound, subtitles, passthrough, original))
                del chunk  # Do not hold its frames while the next are read.

    def _take_sound_and_subtitles(
        self, packets: list[TrackPacket], chunk_frames: ChunkFrames | CollectedChunk
    ) -> tuple[bytes, bytes]:
        """Remove the packets that start before this chunk ends, and return its packed sound and subtitles.

        The last chunk takes all that are left. A track's times can step back where two inputs join, but its
        packets must stay in order. So once a packet is left for later, so is the rest of its track.
        """
        tracks = self.source.tracks
        end_seconds = chunk_frames.timing.end_time * self.source.format.tick
        taken: list[TrackPacket] = []
        later: list[TrackPacket] = []
        tracks_past_end: set[int] = set()
        for packet in packets:
            if not chunk_frames.is_last and packet.time * tracks[packet.track].tick >= end_seconds:
                tracks_past_end.add(packet.track)
            if packet.track in tracks_past_end:
                later.append(packet)
            else:
                taken.append(packet)
        packets[:] = later

        sound = [packet for packet in taken if tracks[packet.track].is_sound]
        subtitles = [packet for packet in taken if not tracks[packet.track].is_sound]
        return pack_packets(sound), pack_packets(subtitles)

    def _make_tasks(
        self,
        input_chunks: Iterator[_InputChunk],
        chunks_in_memory: Limit,
        settings: EncoderSettings,
        writer: ContainerWriter,
        pending: deque[_ChunkSideData],
        indexer: ActivityIndexer,
        workers: Workers,
    ) -> Iterator[Task]:
        """Yield a task for each chunk that the file lacks, and append its side data to ``pending``.

        When a run is resumed, the first chunks are in the file already. They are analysed all the same,
        because later chunks depend on them. No executor sees them, so their slots of ``chunks_in_memory`` are
        released here. Raises ``_ForeignChunkError`` if the file's chunk is not the one that is planned.
        """
        clip = self.source.format
        frames_written = writer.totals.frames
        coarse_planner = CoarsePlanner(settings, clip)
        background_selector = BackgroundSelector(settings, clip)
        for chunk_frames, side_data in input_chunks:
            timing = chunk_frames.timing
            span = range(chunk_frames.first_frame, chunk_frames.first_frame + len(timing))
            passthrough = side_data.passthrough and side_data.passthrough.as_standalone(
                self._requires_passthrough(span), side_data.original
            )
            task: Task
            small_frames = []
            if isinstance(chunk_frames, CollectedChunk):
                task = coarse_planner.task_for(chunk_frames, workers)
            else:
                task = background_selector.task_for(chunk_frames._replace(camera_packets=()), workers)
                # The encoder changes the frames in place, so the index's small copies are made first. They
                # are indexed only after the task is handed over, so that the encoder need not wait.
                if not self._activity:
                    small_frames = list(map(indexer.downscale, zip(*task.planes, strict=True)))
            task = task._replace(passthrough=passthrough)

            if chunk_frames.first_frame >= frames_written:
                pending.append(
                    side_data._replace(
                        background_chain=task.background.background_chain if task.background else ()
                    )
                )
                yield task
            elif writer.has_chunk(span, task.background.reference if task.background else None):
                chunks_in_memory.release()
            else:
                raise _ForeignChunkError
            del chunk_frames, task  # Do not hold the frames while the next are read.

            for small_frame, (time, duration) in zip(small_frames, timing, strict=False):
                deque(indexer.add_downscaled(small_frame, time, duration), maxlen=0)  # Run it to its end.
        self._activity = self._activity or indexer.activity()

    def _requires_passthrough(self, span: range) -> bool:
        """Whether these frames are to be stored as the camera's packets, whatever that costs."""
        return self.requires_all_packets or self._must_be_exact(span)

    def _must_be_exact(self, span: range) -> bool:
        """Whether ``--exact-events`` asks for the camera's packets for any of these frames."""
        return any(ranges_overlap(span, exact_span) for exact_span in self._exact_spans)

    def _note_inexact_events(self, writer: ContainerWriter) -> None:
        """Warn of frames that had to be exact, but could not be stored as the camera's packets."""
        inexact = [
            entry
            for entry, kind in zip(writer.entries, writer.kinds, strict=True)
            if kind is not ChunkKind.CAMERA and self._must_be_exact(entry.span)
        ]
        if inexact:
            frame_count = sum(entry.frames for entry in inexact)
            self.source.note(
                f"{frame_count} frames of events, from frame {inexact[0].first_frame}, "
                "are not exact: --exact-events needs intact H.264 or HEVC, from a keyframe on."
            )

    def _activity_to_store(self) -> Activity:
        """Return the search index. It lists no objects for a ``synopsis`` video, which mixes many times."""
        assert self._activity
        if all(part.title == SYNOPSIS_TITLE for part in self.source.parts):
            return Activity.from_tracks(self._activity.pixels_per_unit, [], self._activity.time_keys)
        return self._activity


def _input_info(source: JoinedSource, request: CompressRequest) -> InputInfo:
    """Return the header's record of the inputs and options. A run resumes a file only if this matches."""
    contents = []
    for part in source.parts:
        with errors_blaming_input(part.name):
            contents.append(part.content)
    # A lead-in is the end of the recorder's previous file, which is decoded first. It changes the frames that
    # a part decodes to, so the checksum also covers which parts have one.
    with_lead_in = [number for number, part in enumerate(source.parts) if part.read_options.link.has_pictures]
    return InputInfo(
        x=source.region.x,
        y=source.region.y,
        start_frame=source.parts[0].selection.start,
        input_bytes=sum(content.bytes for content in contents),
        input_checksum=combine_checksums([content.crc32 for content in contents] + with_lead_in),
        settings_checksum=request.checksum,
    )


def camera_of(source: JoinedSource) -> str:
    """Return the name of a clip's camera: the one that it was given, or else the one in its path."""
    path = Path(source.name)
    return source.attribution.camera or camera_from_path(path, path)


def _header_metadata(source: JoinedSource, request: CompressRequest) -> HeaderMetadata:
    """Return the header's tags, promised quality, date, camera and time zone.

    With ``--size``, no quality is promised. If the clip has no date, its camera and zone are left out too.
    """
    settings = request.encoder_settings()
    metadata = HeaderMetadata(
        recorded=source.recorded,
        psnr=None if request.size else settings.psnr,
        floor=None if request.size else settings.floor,
        tags=pack_tags(source.title, source.tracks),
        is_coarse=request.scene == "coarse",
        has_exact_events=request.exact_events,
        ignored=regions_for_clip(request.ignore, camera_of(source), source.region),
    )
    if source.recorded:
        return metadata._replace(camera=source.attribution.camera, zone=_zone_during(source))
    return metadata


def _zone_during(source: JoinedSource) -> TimeZone:
    """Return the camera's zone, with only the changes of the clocks that the clip could need.

    The header is written first, when only the starts of the parts are known.
    """
    starts = [part.recorded.seconds for part in source.parts if part.recorded]
    return source.attribution.zone.trimmed_to(
        min(starts) - _ZONE_SECONDS_BEFORE, max(starts) + _ZONE_SECONDS_AFTER
    )


def _indexed(frames: Iterator[AnalysedFrame], indexer: ActivityIndexer) -> Iterator[AnalysedFrame]:
    """Pass on the frames of the scene model, and add each to the search index."""
    for analysed in frames:
        indexer.add_skipping_idle(analysed.frame, analysed.means, has_motion=bool(analysed.marks.any()))
        yield analysed


def _pack_search_index(activity: Activity, writer: ContainerWriter) -> bytes:
    """Pack the search index.

    A file that has the camera's packets is promised to be hardly larger than its input. If the objects'
    outlines would break that, plain boxes are stored in their place.
    """
    packed = pack_activity(activity)
    if len(packed) <= writer.bytes_left or ChunkKind.CAMERA not in writer.kinds:
        return packed
    return pack_activity(activity._replace(shapes=np.full_like(activity.shapes, FULL_SHAPE)))


def write_to_quality(pipeline: CompressionPipeline, writer: ContainerWriter, part_file: PartFile) -> None:
    """Make a pass at the quality asked for, and rarely a second one that stores only the camera's packets.

    In a very long GOP, ``PassthroughSelector`` must choose before it has seen the rest. If it takes our
    coding, and the camera's later proves far smaller, switching to that costs all the GOP's earlier packets
    too. So the second pass is made only if the file is larger than its input, has some of our coding, has
    more than ``MAX_UNDECIDED_CHUNKS`` chunks, and could have the camera's packets in every chunk.

    The smaller pass is left in the part file, which is the hidden file that becomes the output.
    """
    settings = pipeline.request.encoder_settings()
    first_pass_bytes = pipeline.run_pass(writer, settings)

    has_grown = first_pass_bytes > pipeline.header.input_info.input_bytes
    has_our_coding = any(kind is not ChunkKind.CAMERA for kind in writer.kinds)
    may_have_chosen_early = has_our_coding and len(writer.kinds) > MAX_UNDECIDED_CHUNKS
    if not (has_grown and may_have_chosen_early and pipeline.has_packets_throughout):
        return

    pipeline.requires_all_packets = True
    with tempfile.TemporaryFile(dir=part_file.path.parent) as file:
        packet_writer = ContainerWriter(file, pipeline.header)
        if pipeline.run_pass(packet_writer, settings, "Storing the camera's packets") < first_pass_bytes:
            _overwrite_without_magic(part_file, file)
            part_file.file.seek(0)
            part_file.file.write(MAGIC)


def write_to_size(
    pipeline: CompressionPipeline,
    writer: ContainerWriter,
    part_file: PartFile,
    request: CompressRequest,
    size: int,
) -> None:
    """Make passes at different qualities, and leave the largest that fits ``size`` bytes in the part file.

    The part file is the hidden file that becomes the output. The first pass goes there, through ``writer``,
    so that it can be resumed. Later passes go to temporary files, and each one that is the best so far is
    copied over the part file. The search ends once a pass fits and takes at least ``MIN_SIZE_FRACTION`` of
    the size, when no better pass can be expected, or after ``_MAX_EXTRA_PASSES`` later passes. If no pass
    fits, it raises InputError.
    """
    psnr = _FIRST_PSNR
    trials: list[RateTrial[None]] = []
    latest_bytes = pipeline.run_pass(writer, request.encoder_settings(psnr))
    smallest_bytes = latest_bytes
    # These two describe the pass that is in the part file. It may be too large, until some pass fits.
    best_bytes = latest_bytes
    best_quality = writer.totals.quality

    while len(trials) < _MAX_EXTRA_PASSES and not MIN_SIZE_FRACTION * size <= best_bytes <= size:
        excess_db = 10 * math.log10(latest_bytes / size)
        trials.append(RateTrial(log_step=-psnr / _PSNR_PER_STEP_DOUBLING, excess_db=excess_db, result=None))
        psnr = _next_psnr(trials)
        is_exact = best_bytes <= size and not best_quality.squared_error
        if is_exact or _was_tried(psnr, trials):
            break

        with tempfile.TemporaryFile(dir=part_file.path.parent) as file:
            trial_writer = ContainerWriter(file, pipeline.header)
            label = f"Fitting the size, pass {len(trials) + 1}"
            latest_bytes = pipeline.run_pass(trial_writer, request.encoder_settings(psnr), label)
            smallest_bytes = min(smallest_bytes, latest_bytes)
            if latest_bytes <= size and (best_bytes > size or latest_bytes > best_bytes):
                best_bytes = latest_bytes
                best_quality = trial_writer.totals.quality
                _overwrite_without_magic(part_file, file)

    if best_bytes > size:
        part_file.is_worth_keeping = lambda: False
        advice = "raise --size or --max-error" if request.max_error is not None else "raise --size"
        raise InputError(
            f"{pipeline.source.name} does not fit in {size:,} bytes; the smallest file found takes "
            f"{smallest_bytes:,}, so {advice}."
        )
    part_file.file.seek(0)
    part_file.file.write(MAGIC)

    if best_bytes < MIN_SIZE_FRACTION * size:
        cause = "no quality came nearer" if best_quality.squared_error else "its luma is already exact"
        pipeline.source.note(f"The file takes {best_bytes:,} of the {size:,} bytes allowed: {cause}.")
    floor = decibels(best_quality.worst_cell_error, CELL_ERROR_UNIT)
    if isinstance(request.floor, float) and floor < request.floor:
        pipeline.source.note(f"The size comes first: the floor is {floor:.1f} dB, not {request.floor:g}.")


def _next_psnr(trials: list[RateTrial[None]]) -> float:
    """Return the quality to try next.

    The rate search works in log2 of the quantiser's step. A higher quality has a smaller step, so that
    logarithm is taken to be ``-psnr / _PSNR_PER_STEP_DOUBLING``.
    """
    log_step = next_log_step(trials, _SIZE_WINDOW_DB.middle, _SIZE_DB_PER_STEP_DOUBLING)
    return min(max(-_PSNR_PER_STEP_DOUBLING * log_step, _MIN_PSNR), _MAX_PSNR)


def _was_tried(psnr: float, trials: list[RateTrial[None]]) -> bool:
    return any(
        abs(psnr + _PSNR_PER_STEP_DOUBLING * trial.log_step) < _SAME_PSNR_TOLERANCE for trial in trials
    )


def _overwrite_without_magic(part_file: PartFile, file: IO[bytes]) -> None:
    """Copy a pass's file over the part file, with zeros in place of its magic number.

    The magic number is written only after the last pass. So if the run is killed before that, a later run
    starts afresh. Otherwise it would mistake this pass for the first one, and resume it.
    """
    part_file.is_worth_keeping = lambda: False
    part_file.file.seek(0)
    part_file.file.truncate(0)
    file.seek(len(MAGIC))
    part_file.file.write(bytes(len(MAGIC)))
    shutil.copyfileobj(file, part_file.file)
