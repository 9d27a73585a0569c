"""``decompress --split``: give each original back as a file of its own, with its name and time.

A .lrat file may be joined from many *originals*, and records each as a *segment*: its path, its times and its
run of frames. ``split_tree`` in ``jobs/decompress.py`` passes each .lrat file to one ``OriginalsRestorer``.

The original's bytes are not restored. A still picture is encoded again in its own format. Anything else
becomes an MP4 or an MKV: a copy of the camera's packets if all its frames are stored so and can be cut out,
and otherwise encoded. Extras (the bytes that are neither pictures nor tracks) go to a ZIP file beside it.
If the original came from the recorder MediaMTX and the output is an MP4, it is written in the fragments that
MediaMTX's playback server needs, and the name of its ZIP file starts with a dot.

A *remainder* has only those frames of its original that other .lrat files lack, and gets .rest in its name.
"""

import filecmp
import logging
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple

import cv2

from ...base.clip import MEDIAMTX_LABEL, RGB, Frame, Region, TrackPacket, ranges_overlap
from ...base.errors import DamagedFileError, InputError, LratError, errors_naming_file, explain
from ...base.files import numbered_names, path_under, staged_outputs, truncate_name
from ...base.progress import Progress, no_progress
from ...base.times import Period, format_iso_time
from ...base.workers import Workers
from ...codec.container.header import ChunkEntry
from ...codec.container.origins import NO_CONTENT, Segment
from ...codec.container.reader import Container
from ...codec.container.tracks import unpack_tags
from ...codec.decode.player import FrameCursor, Player
from ...codec.format.limits import MAX_FRAMES
from ...media.read.container_facts import FragmentedHeader
from ...media.read.images import IMAGE_SUFFIXES, JPEG_SUFFIXES
from ...media.write.drawing import as_rgb
from ...media.write.fragments import FragmentLayout, mp4_box, repackage_in_fragments
from ...media.write.side_tracks import SideTracks
from ...report.file_tables import ranges_text
from ...report.results.files import DecompressFailure, DecompressResult
from ..copy_names import CopyName, read_copy_names
from .side_tracks import (
    StoredSpan,
    side_packets_by_segment,
    side_tracks_for_span,
    with_original_date_and_packets,
)
from .sidecar import sidecar_name, write_sidecar
from .video_output import plan_stream_copy_for_output, span_for_period, span_timing, write_span

log = logging.getLogger(__name__)

# The most bytes of an output's stem, which leaves room for a number and suffixes in a name of 255.
_MAX_STEM_BYTES = 230
# OpenCV's options for the formats that can lose quality. Beyond 100, WebP is lossless.
_PICTURE_OPTIONS = {".webp": [cv2.IMWRITE_WEBP_QUALITY, 101], ".jpg": [cv2.IMWRITE_JPEG_QUALITY, 97]}


class _OriginalToRestore(NamedTuple):
    """One original in an open file, and how to read it.

    Attributes:
        packets: Its own sound and subtitles. None means that they are not known, and that the packets are
            to be picked by their times.
        cursor: Decodes the file's frames in order, carrying on from one original to the next. It is None if
            the file is damaged and being salvaged. Each original is then decoded by itself.
        is_end_lost: The file is cut off, and nothing tells how many frames the original had.
    """

    container: Container
    segment: Segment
    packets: list[TrackPacket] | None
    workers: Workers
    cursor: FrameCursor | None
    is_end_lost: bool


class _WrittenOriginal(NamedTuple):
    """Whether an original was written as a copy of the camera's packets, and the runs of frames it lacks."""

    is_copied: bool
    gaps: list[range]


class OriginalsRestorer:
    """Writes the originals of .lrat files under one folder. Where two had one name, the later gets a number.

    Attributes:
        video_suffix: ".mp4" or ".mkv", which replaces the suffix of each video.
        jobs: Threads for decoding. None means all cores.
        force: Carry on if an output's name is taken. The existing file is replaced only if it has the same
            bytes. Otherwise it stays, and the new one gets a number. A ZIP file of extras is always replaced.
        salvage: Leave damaged frames out. An original then fails only if none of its frames is intact.
    """

    def __init__(
        self,
        folder: Path,
        video_suffix: str,
        jobs: int | None,
        force: bool,
        salvage: bool = False,
        progress: Progress = no_progress,
    ) -> None:
        self.folder = folder
        self.video_suffix = video_suffix
        self.jobs = jobs
        self.force = force
        self.salvage = salvage
        self.progress = progress
        self._claimed_paths: set[Path] = set()

    def restore_originals(self, path: Path, period: Period) -> Iterator[DecompressResult | DecompressFailure]:
        """Write those originals of a .lrat file that overlap the period, and yield a result for each.

        An original is written whole, even if only a part of it is in the period. It is written again under
        the name of each identical copy that the archive has recorded. A failure does not stop the others.
        """
        container = Container(path, self.salvage)
        is_damaged = self.salvage and container.is_damaged
        recorded_segments = self._read_segments(container)
        segments = recorded_segments or [self._whole_file_as_segment(container)]
        # The record of the originals has their lengths, so with it frames that are cut off can be named.
        is_end_lost = container.declared_frames is None and not recorded_segments
        if is_end_lost:
            log.warning(
                "The end of %s is lost: any frames after %d are gone.", path, container.frame_count - 1
            )
        span = range(MAX_FRAMES) if period == Period() else span_for_period(container, period)
        try:
            copies = read_copy_names(path)
        except LratError as error:
            copies = []
            yield _log_failure(container, self.folder, error)

        # Packets of sound and subtitles are assigned to originals by counting, which a lost chunk upsets.
        _, tracks = unpack_tags(container.header.metadata.tags)
        has_lost_chunks = container.missing_frames(container.entries)
        packets_by_segment = iter(()) if has_lost_chunks else side_packets_by_segment(container, tracks)

        with Workers(self.jobs) as workers:
            cursor = None if is_damaged else FrameCursor(Player(container, workers), _is_ycbcr(container))
            for segment in segments:
                try:
                    packets = next(packets_by_segment, None)
                except DamagedFileError:  # From here on they are found by their times.
                    packets = None

                for file in segment.files:  # A folder of images has many. Any other segment is one file.
                    if not ranges_overlap(file.span, span):
                        continue
                    self.progress(f"Decompressing {path.name}", file.first_frame, container.frame_count)
                    for named_file in _under_each_name(file, copies):
                        original = _OriginalToRestore(
                            container=container,
                            segment=named_file,
                            packets=packets,
                            workers=workers,
                            cursor=cursor,
                            is_end_lost=is_end_lost,
                        )
                        yield self._restore(original)

    def _read_segments(self, container: Container) -> list[Segment]:
        """Return the file's originals, or none if it has no record of them.

        A damaged record is an error, but with ``salvage`` it counts as no record.
        """
        try:
            return container.origins.segments
        except DamagedFileError as error:
            if not self.salvage:
                raise container.damage_error(str(error)) from error
            return []

    def _whole_file_as_segment(self, container: Container) -> Segment:
        """Return one segment for all the frames of a file that has lost its record of the originals.

        Raise InputError unless the file is damaged and is being salvaged.
        """
        if not (self.salvage and container.faults):
            raise InputError(f"{container.path} does not name its originals; decompress it without --split.")
        log.warning("%s has lost the names of its originals, so it is written as one file.", container.path)
        return Segment(
            name=container.path.name,
            recorded=container.header.metadata.recorded,
            first_frame=0,
            frames=container.frame_count,
            content=NO_CONTENT,
        )

    def _restore(self, original: _OriginalToRestore) -> DecompressResult | DecompressFailure:
        """Choose a path for one original, and write it there. An error is returned as a failure."""
        segment = original.segment
        output = self._claim_path(segment)
        if _is_remainder(segment):
            log.warning("%s has only the frames of %s that its other files lack.", output, segment.name)
        try:
            with errors_naming_file(original.container.path):
                return self._write_outputs(output, original)
        except LratError as error:
            # Free the path, since the original may have been stored again, in another file.
            if not os.path.lexists(output):
                self._claimed_paths.discard(output)
            return _log_failure(original.container, output, error)

    def _write_outputs(self, output: Path, original: _OriginalToRestore) -> DecompressResult:
        """Write one original with its modification time, and the ZIP file of its extras if it has any."""
        began = time.perf_counter()
        container = original.container
        segment = original.segment
        # With --force, the name is settled only once there are bytes to compare.
        names_to_check = [] if self.force else [output.name]
        with staged_outputs(output.parent, names_to_check, self.force, [container.path]) as stage:
            finished = stage / output.name
            is_copied, gaps = _write_original(finished, original)
            mediamtx_box = _mediamtx_box(container, segment) if output.suffix == ".mp4" else None
            if mediamtx_box:
                header = FragmentedHeader(user_data=mp4_box(b"udta", mediamtx_box), seconds=None)
                repackage_in_fragments(finished, FragmentLayout(header))
            output = self._claim_free_or_identical_path(output, finished)
            finished.rename(stage / output.name)
            # If the ZIP file's name began as the video's does, MediaMTX would try to play it, and fail.
            prefix = "." if mediamtx_box else ""
            sidecar = output.with_name(sidecar_name(output, prefix)) if segment.extras_offset else None
            if sidecar:
                write_sidecar(stage / sidecar.name, container, [segment], self.salvage)
            if segment.modified is not None:
                os.utime(stage / output.name, (segment.modified, segment.modified))

        lost_frames = [[gap.start - segment.first_frame, gap.stop - 1 - segment.first_frame] for gap in gaps]
        if lost_frames:
            log.warning("Frames %s of %s are damaged and were left out.", ranges_text(lost_frames), output)
        return {
            "file": str(container.path),
            "output": str(output),
            "frames": segment.frames - sum(map(len, gaps)),
            "width": container.header.clip.width,
            "height": container.header.clip.height,
            "bytes": output.stat().st_size,
            "lost_frames": lost_frames,
            "end_lost": original.is_end_lost,
            "copied": is_copied,
            "extras": str(sidecar) if sidecar else None,
            "seconds": time.perf_counter() - began,
        }

    def _claim_path(self, segment: Segment) -> Path:
        """Return a path for an original that this run has given to no other."""
        name = _safe_relative_path(segment.name)
        is_picture = segment.is_picture and segment.frames == 1 and name.suffix.lower() in IMAGE_SUFFIXES
        suffix = name.suffix if is_picture else self.video_suffix
        stem = truncate_name(name.stem, _MAX_STEM_BYTES) + (".rest" if _is_remainder(segment) else "")

        candidates = numbered_names(path_under(self.folder, name.with_name(stem + suffix)))
        path = next(candidate for candidate in candidates if candidate not in self._claimed_paths)
        self._claimed_paths.add(path)
        return path

    def _claim_free_or_identical_path(self, wanted: Path, finished: Path) -> Path:
        """Return ``wanted``, with a number if a file that differs from ``finished`` is there.

        So ``--force`` never destroys other footage: a camera may have used this name for another recording.
        """
        for path in numbered_names(wanted):
            is_identical = path.is_file() and filecmp.cmp(path, finished, shallow=False)
            is_available = path == wanted or path not in self._claimed_paths
            if is_available and (is_identical or not os.path.lexists(path)):
                break
        self._claimed_paths.add(path)
        return path


def _mediamtx_box(container: Container, segment: Segment) -> bytes | None:
    """Return the MP4 box in which MediaMTX noted an original's place in its stream, if stored and intact."""
    with suppress(DamagedFileError):
        extras = container.read_extras(segment) if segment.extras_offset else []
        return next((extra.data for extra in extras if extra.label == MEDIAMTX_LABEL), None)
    return None


def _under_each_name(segment: Segment, copies: list[CopyName]) -> list[Segment]:
    """Return a segment, and the same again with the name and the modification time of each of its copies."""
    renamed = [
        segment._replace(name=copy.name, modified=copy.modified)
        for copy in copies
        if copy.is_copy_of(segment)
    ]
    return [segment, *renamed]


def _safe_relative_path(name: str) -> Path:
    """Return a stored name as a path that cannot lead out of a folder, whatever the file has in it."""
    parts = PurePosixPath(name.replace("\0", "").replace(os.sep, "/")).parts
    path = Path(*(part for part in parts if part != ".." and not PurePath(part).anchor))
    return path if path.name else Path("unnamed")


def _is_remainder(segment: Segment) -> bool:
    """Whether a segment has only those frames of its original that other .lrat files lack."""
    return segment.skipped_seconds is not None and not segment.is_first_part


def _is_ycbcr(container: Container) -> bool:
    """Whether a file came from YCbCr video, whose planes can be written out without converting to RGB."""
    return container.header.clip.colour.matrix != RGB


def _log_failure(container: Container, output: Path, error: LratError) -> DecompressFailure:
    """Log an error, and return it as a row of the result."""
    log.error("%s", explain(error))
    return {"file": str(container.path), "output": str(output), "error": explain(error)}


def _write_original(path: Path, original: _OriginalToRestore) -> _WrittenOriginal:
    """Write an original as a picture or a video, as the path's suffix says."""
    container = original.container
    segment = original.segment
    clip = container.header.clip
    stored = StoredSpan(container, segment.span)
    player = Player(container, original.workers, salvage=True)
    if original.cursor:
        frames = original.cursor.frames(segment.span)
    else:
        frames = player.frames(segment.span, Region(0, 0, clip.width, clip.height), _is_ycbcr(container))

    is_picture = path.suffix.lower() in IMAGE_SUFFIXES
    stream_copy = None if is_picture else plan_stream_copy_for_output(path, stored)
    if stream_copy:
        write_span(path, stream_copy, stored, _side_tracks_of(original))
        return _WrittenOriginal(is_copied=True, gaps=[])

    first_frame = next(frames, None)
    if first_frame is None:
        zone = container.header.metadata.display_zone
        when = f", recorded at {format_iso_time(segment.recorded.seconds, zone)}," if segment.recorded else ""
        raise DamagedFileError(
            f"All frames of {segment.name}{when} are lost in {container.path}; "
            "unless it was stored again, restore a backup."
        )
    if is_picture:
        path.write_bytes(_encode_picture(first_frame, path.suffix.lower()))
    else:
        write_span(path, chain([first_frame], frames), stored, _side_tracks_of(original))
    # A cursor raises at damage, so only the salvaging player leaves gaps.
    gaps = [] if original.cursor else _gaps_in(segment.span, player.played)
    return _WrittenOriginal(is_copied=False, gaps=gaps)


def _side_tracks_of(original: _OriginalToRestore) -> SideTracks:
    """Return an original's sound, subtitles, tags and date."""
    container = original.container
    segment = original.segment
    stored = StoredSpan(container, segment.span)
    timing = span_timing(stored)
    side_tracks = side_tracks_for_span(stored, timing.start, timing.end)
    if not any(segment.first_frame in entry.span for entry in container.entries):
        return side_tracks  # Its first frame is lost, so the video starts later than the original did.
    start_seconds = timing.start * container.header.clip.tick
    return with_original_date_and_packets(side_tracks, segment, original.packets, start_seconds)


def _gaps_in(span: range, played: list[ChunkEntry]) -> list[range]:
    """Return the runs of these frames that the played chunks lack."""
    starts = [span.start, *(entry.span.stop for entry in played)]
    stops = [*(entry.first_frame for entry in played), span.stop]
    return [range(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]


def _encode_picture(frame: Frame, suffix: str) -> bytes:
    """Return a grey or RGB frame as the bytes of a picture file with this suffix, in lower case."""
    if suffix in JPEG_SUFFIXES:
        suffix = ".jpg"
    elif suffix == ".apng":
        suffix = ".png"

    pixels = frame.pixels
    if suffix == ".pgm" and pixels.ndim == 3:
        pixels = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
    elif suffix == ".ppm" or pixels.ndim == 3:
        pixels = as_rgb(pixels)[..., ::-1]  # OpenCV takes BGR.
    _, data = cv2.imencode(suffix, pixels, _PICTURE_OPTIONS.get(suffix, []))
    return data.tobytes()
