"""``decompress --split``: give each original back as a file of its own, with its name and time."""

import filecmp
import logging
import os
import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple

import cv2

from ...base.clip import RGB, Frame, Region, TrackPacket, ranges_overlap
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
from ...media.read.images import IMAGE_SUFFIXES, JPEG_SUFFIXES
from ...media.write.drawing import as_rgb
from ...report.file_tables import ranges_text
from ...report.results.files import DecompressFailure, DecompressResult
from ..copy_names import read_copy_names
from .side_tracks import (
    StoredSpan,
    side_packets_by_segment,
    side_tracks_for_span,
    with_original_date_and_packets,
)
from .sidecar import sidecar_name, write_sidecar
from .video_output import plan_stream_copy_for_output, span_for_period, span_timing, write_span

log = logging.getLogger(__name__)
_MOST_STEM_BYTES = 230
_PICTURE_OPTIONS = {".webp": [cv2.IMWRITE_WEBP_QUALITY, 101], ".jpg": [cv2.IMWRITE_JPEG_QUALITY, 97]}
"""Beyond 100, WebP is lossless."""


class _OriginalToRestore(NamedTuple):
    """One original in an open file, and how to read it.

    Attributes:
        packets: Its own sound and subtitles, or None if they are to be found by their times.
        cursor: Reads whole chunks in turn. It is None for a damaged file, whose chunks may be passed over.
    """

    container: Container
    segment: Segment
    packets: list[TrackPacket] | None
    workers: Workers
    cursor: FrameCursor | None


class OriginalsRestorer:
    """Writes under one folder. Where two originals had one name, the later gets a number."""

    def __init__(
        self,
        folder: Path,
        ending: str,
        jobs: int | None,
        force: bool,
        salvage: bool = False,
        progress: Progress = no_progress,
    ) -> None:
        self.folder = folder
        self.video_suffix = ending
        self.jobs = jobs
        self.force = force
        self.salvage = salvage
        self.progress = progress
        self._taken: set[Path] = set()

    def restore_originals(self, path: Path, period: Period) -> Iterator[DecompressResult | DecompressFailure]:
        """Write the originals of one .lrat file, each also under the names of its copies."""
        container = Container(path, self.salvage)
        is_damaged = self.salvage and container.is_damaged
        segments = self._segments(container)
        span = range(MAX_FRAMES) if period == Period() else span_for_period(container, period)
        try:
            copies = read_copy_names(path)
        except LratError as error:
            copies = []
            yield _failure(container, self.folder, error)

        # Packets are told apart by counting them, which a lost chunk upsets.
        tracks = unpack_tags(container.header.metadata.tags)[1]
        all_packets = (
            iter(())
            if container.missing_frames(container.entries)
            else side_packets_by_segment(container, tracks)
        )
        with Workers(self.jobs) as workers:
            cursor = None if is_damaged else FrameCursor(Player(container, workers), _has_planes(container))
            for whole in segments:
                try:
                    packets = next(all_packets, None)
                except DamagedFileError:  # From here on they are found by their times.
                    packets = None
                for segment in (file for file in whole.files if ranges_overlap(file.span, span)):
                    self.progress(f"Decompressing {path.name}", segment.first_frame, container.frame_count)
                    names = [copy for copy in copies if copy.is_copy_of(segment)]
                    renamed = [segment._replace(name=copy.name, modified=copy.modified) for copy in names]
                    for named in (segment, *renamed):
                        yield self._try(_OriginalToRestore(container, named, packets, workers, cursor))

    def _segments(self, container: Container) -> list[Segment]:
        """Return the file's originals. If salvage finds no record of them, all of it is taken for one."""
        try:
            segments = container.origins.segments
        except DamagedFileError as error:
            if not self.salvage:
                raise container.damage_error(str(error)) from error
            segments = []
        if segments:
            return segments
        if not (self.salvage and container.faults):
            raise InputError(f"{container.path} does not name its originals; decompress it without --split.")
        log.warning("%s has lost the names of its originals, so it is written as one file.", container.path)
        return [
            Segment(
                container.path.name, container.header.metadata.recorded, 0, container.frame_count, NO_CONTENT
            )
        ]

    def _try(self, stored: _OriginalToRestore) -> DecompressResult | DecompressFailure:
        segment = stored.segment
        output = self._name(segment)
        if _is_a_rest(segment):
            log.warning("%s has only the frames of %s that its other files lack.", output, segment.name)
        try:
            with errors_naming_file(stored.container.path):
                return self._write(output, stored)
        except LratError as error:
            if not os.path.lexists(output):  # It may have been stored again, in another file.
                self._taken.discard(output)
            return _failure(stored.container, output, error)

    def _write(self, output: Path, stored: _OriginalToRestore) -> DecompressResult:
        began = time.perf_counter()
        container = stored.container
        segment = stored.segment
        names = [] if self.force else [output.name]
        with staged_outputs(output.parent, names, self.force, [container.path]) as stage:
            finished = stage / output.name
            is_copied, lost = _write_original(finished, stored)
            output = self._beside_any_other(output, finished)
            finished.rename(stage / output.name)
            sidecar = output.with_name(sidecar_name(output)) if segment.extras_offset else None
            if sidecar:
                write_sidecar(stage / sidecar.name, container, [segment], self.salvage)
            if segment.modified is not None:
                os.utime(stage / output.name, (segment.modified, segment.modified))

        lost_frames = [[gap.start - segment.first_frame, gap.stop - 1 - segment.first_frame] for gap in lost]
        if lost_frames:
            log.warning("Frames %s of %s are damaged and were left out.", ranges_text(lost_frames), output)
        return {
            "file": str(container.path),
            "output": str(output),
            "frames": segment.frames - sum(map(len, lost)),
            "width": container.header.clip.width,
            "height": container.header.clip.height,
            "bytes": output.stat().st_size,
            "lost_frames": lost_frames,
            "end_lost": False,
            "copied": is_copied,
            "extras": str(sidecar) if sidecar else None,
            "seconds": time.perf_counter() - began,
        }

    def _name(self, segment: Segment) -> Path:
        """The name comes from a file, so nothing in it may lead out of the folder."""
        parts = PurePosixPath(segment.name.replace("\0", "").replace(os.sep, "/")).parts
        own = Path(*(part for part in parts if part != ".." and not PurePath(part).anchor))
        own = own if own.name else Path("unnamed")
        is_picture = segment.is_picture and segment.frames == 1 and own.suffix.lower() in IMAGE_SUFFIXES
        stem = truncate_name(own.stem, _MOST_STEM_BYTES) + (".rest" if _is_a_rest(segment) else "")
        names = numbered_names(
            path_under(self.folder, own.with_name(stem + (own.suffix if is_picture else self.video_suffix)))
        )
        name = next(one for one in names if one not in self._taken)
        self._taken.add(name)
        return name

    def _beside_any_other(self, wanted: Path, finished: Path) -> Path:
        """``--force`` replaces only the same bytes: a camera may have used this name again."""
        for name in numbered_names(wanted):
            is_same = name.is_file() and filecmp.cmp(name, finished, shallow=False)
            if (name == wanted or name not in self._taken) and (is_same or not os.path.lexists(name)):
                break
        self._taken.add(name)
        return name


def _is_a_rest(segment: Segment) -> bool:
    return segment.skipped_seconds is not None and not segment.is_first_part


def _has_planes(container: Container) -> bool:
    """Whether its frames are a video's own planes, which go back as they are."""
    return container.header.clip.colour.matrix != RGB


def _failure(container: Container, output: Path, error: LratError) -> DecompressFailure:
    log.error("%s", explain(error))
    return {"file": str(container.path), "output": str(output), "error": explain(error)}


def _write_original(path: Path, stored: _OriginalToRestore) -> tuple[bool, list[range]]:
    """Write one original. Returns whether the camera's packets were copied, and the frames that are lost."""
    container = stored.container
    segment = stored.segment
    clip = container.header.clip
    piece = StoredSpan(container, segment.span)
    player = Player(container, stored.workers, salvage=True)
    if stored.cursor:
        frames = stored.cursor.frames(segment.span)
    else:
        frames = player.frames(segment.span, Region(0, 0, clip.width, clip.height), _has_planes(container))

    is_picture = path.suffix.lower() in IMAGE_SUFFIXES
    copy = None if is_picture else plan_stream_copy_for_output(path, piece)
    first_frame = None if copy else next(frames, None)
    if first_frame is None and not copy:
        zone = container.header.metadata.display_zone
        when = f", recorded at {format_iso_time(segment.recorded.seconds, zone)}," if segment.recorded else ""
        raise DamagedFileError(
            f"All frames of {segment.name}{when} are lost in {container.path}; "
            "unless it was stored again, restore a backup."
        )

    if first_frame and is_picture:
        path.write_bytes(_encoded(first_frame, path.suffix.lower()))
    else:
        start, end, _ = span_timing(piece)
        others = side_tracks_for_span(piece, start, end)
        if any(
            segment.first_frame in entry.span for entry in container.entries
        ):  # Otherwise it starts later.
            others = with_original_date_and_packets(others, segment, stored.packets, start * clip.tick)
        write_span(path, copy or chain(filter(None, [first_frame]), frames), piece, others)
    return bool(copy), [] if copy or stored.cursor else _gaps_in(segment.span, player.played)


def _gaps_in(span: range, played: list[ChunkEntry]) -> list[range]:
    """Return the runs of these frames that the played chunks lack."""
    starts = [span.start, *(entry.span.stop for entry in played)]
    stops = [*(entry.first_frame for entry in played), span.stop]
    return [range(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]


def _encoded(frame: Frame, suffix: str) -> bytes:
    kind = ".jpg" if suffix in JPEG_SUFFIXES else ".png" if suffix == ".apng" else suffix
    pixels = frame.pixels
    if kind == ".pgm" and pixels.ndim == 3:
        pixels = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
    elif kind == ".ppm" or pixels.ndim == 3:
        pixels = as_rgb(pixels)[..., ::-1]
    return cv2.imencode(kind, pixels, _PICTURE_OPTIONS.get(kind, []))[1].tobytes()
