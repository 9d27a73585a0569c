"""``decompress --camera``: write one camera's footage of a time range as one video, with a manifest.

The range may run across many .lrat files. It is cut into *stretches*: runs of frames of one file that have no
gap, and that are either all the camera's own packets or all our coding. The video shows them one after
another, and leaves the *gaps* between them out. The *manifest*, a JSON file beside the video, says when each
stretch was recorded, what the gaps are, and which *originals*, the recorder's files, it all came from.
docs/unattended.md lists its keys.
"""

import json
import logging
import math
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..base.content_hash import hash_files
from ..base.errors import DamagedFileError, InputError, errors_naming_file
from ..base.files import staged_outputs, truncate_name
from ..base.progress import Progress, no_progress
from ..base.times import Period, TimeZone, fixed_zone, format_iso_time
from ..base.workers import Workers
from ..codec.container.chunk import ChunkKind
from ..codec.container.reader import Container, NotLratError
from ..jobs.decompression.joined_video import JoinedVideo, write_joined_spans
from ..jobs.decompression.side_tracks import StoredSpan, segments_overlapping
from ..jobs.decompression.video_output import VIEWING_CRF, extend_to_cut_point, span_between
from ..report.results.upkeep import CameraVideoResult
from ..report.tables import count_text, duration_text
from .records.inventory import Inventory, StoredFile, is_covered, parent_camera

# More seconds than this from one frame's end to the next one's start are a gap.
_MIN_GAP_SECONDS = 0.5
# A file's UTC offset may change by this many seconds while it lasts.
_MAX_OFFSET_CHANGE = 3600
# The video's name is cut to this many bytes before the manifest's ending is added, so that it fits in 255.
_MAX_NAME_BYTES = 240

log = logging.getLogger(__name__)


class _Stretch(NamedTuple):
    """A run of frames with no gap, stored in one way. ``start`` and ``end`` are in seconds since 1970."""

    stored: StoredSpan
    start: float
    end: float
    is_camera_packets: bool

    @property
    def zone(self) -> TimeZone:
        """The camera's zone."""
        return self.stored.container.header.metadata.display_zone


def files_of_camera(archive: Path, camera: str) -> list[Path]:
    """Return the paths of a camera's .lrat files. Raise InputError if it has none."""
    return [archive / file.name for file in Inventory(archive).require_camera(camera)]


def write_camera_video(
    archive: Path,
    output: Path,
    camera: str,
    period: Period,
    *,
    salvage: bool = False,
    jobs: int | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> CameraVideoResult:
    """Write a camera's footage of a period as an .mp4 or an .mkv, and its manifest beside that.

    Damaged frames are an error. With ``salvage``, chunks that fail their checksums become gaps.
    """
    began = time.perf_counter()
    if any(isinstance(bound, float) for bound in period):
        raise InputError("Seconds cannot count across files; give --from and --to as dates or times of day.")
    period = period.ending_on_first_day()
    inventory = Inventory(archive, progress=progress)
    files = [file for file in inventory.require_camera(camera) if _may_overlap(file, period)]
    # Footage that was stored again after damage is shown once.
    replacements = [file for file in files if not file.is_replaced]
    files = [file for file in files if not (file.is_replaced and is_covered(file, replacements))]

    stretches = _stretches_of_files(inventory, files, period, salvage)
    if not stretches:
        raise InputError(
            f"The archive has nothing of {camera} then; lrat-video status {archive} shows what it has."
        )
    stretches[-1] = _extended_to_cut_point(stretches[-1])

    manifest_path = output.with_name(f"{truncate_name(output.name, _MAX_NAME_BYTES)}.manifest.json")
    inputs = [archive / file.name for file in files]
    with (
        staged_outputs(output.parent, [output.name, manifest_path.name], force, inputs) as stage,
        Workers(jobs) as workers,
    ):
        spans = [stretch.stored for stretch in stretches]
        video = write_joined_spans(stage / output.name, spans, workers, VIEWING_CRF, True, progress)
        video.notes.extend(_notes_on_overlaps(inventory, camera, period))
        manifest = _manifest(inventory, camera, period, stretches, video, stage / output.name)
        (stage / manifest_path.name).write_text(json.dumps(manifest, indent=1) + "\n")

    for note in video.notes:
        log.warning("%s", note)
    if gaps := manifest["gaps"]:
        missing = duration_text(sum(gap["seconds"] for gap in gaps))
        log.warning(
            "The video leaves out %s, %s in all; the manifest has them.",
            count_text(len(gaps), "gap"),
            missing,
        )
    return {
        "output": str(output),
        "frames": manifest["video"]["frames"],
        "width": video.clip.width,
        "height": video.clip.height,
        "bytes": manifest["video"]["bytes"],
        "exact": video.is_copied,
        "manifest": str(manifest_path),
        "gaps": len(gaps),
        "seconds": time.perf_counter() - began,
    }


def _notes_on_overlaps(inventory: Inventory, camera: str, period: Period) -> list[str]:
    """Return a sentence for each camera such as "gate (2)" that has footage of the period too."""
    names = {
        file.camera
        for file in inventory.files.values()
        if file.camera != camera == parent_camera(file.camera)
        and file.intervals
        and any(period.windows(file.start, file.end - file.start, fixed_zone(file.utc_offset)))
    }
    return [
        f"Recordings that overlap these are not in the video; ask for --camera '{name}'."
        for name in sorted(names)
    ]


def _may_overlap(file: StoredFile, period: Period) -> bool:
    """Whether a dated file may have footage of the period. Only its own zone can tell for certain."""
    if not file.intervals:
        return False
    start = file.start - _MAX_OFFSET_CHANGE
    return any(period.windows(start, file.end + _MAX_OFFSET_CHANGE - start, fixed_zone(file.utc_offset)))


def _stretches_of_files(
    inventory: Inventory, files: list[StoredFile], period: Period, salvage: bool
) -> list[_Stretch]:
    """Return the stretches of these files in the period, in order, and note any damage in the inventory.

    A camera's snapshots are taken only if it has no video then, which they would interrupt.
    """
    of_videos: list[_Stretch] = []
    of_pictures: list[_Stretch] = []
    for file in files:
        try:
            container = Container(inventory.archive / file.name, salvage)
        except (DamagedFileError, NotLratError) as error:
            if salvage:
                inventory.files[file.name] = file._replace(damage=str(error))
                continue
            raise DamagedFileError(
                f"{inventory.archive / file.name} is damaged; --salvage takes what is intact."
            ) from error
        with errors_naming_file(container.path):
            segments = segments_overlapping(container, range(container.frame_count))
            has_pictures = any(segment.is_picture for segment in segments)
            (of_pictures if has_pictures else of_videos).extend(_stretches_in(container, period))
        if container.is_damaged:
            inventory.files[file.name] = file._replace(damage="Some of its chunks are lost.")
    if of_videos and of_pictures:
        log.warning("The camera's snapshots of that time are left out; decompress --split gives them.")
    return sorted(of_videos or of_pictures, key=lambda stretch: stretch.start)


def _stretches_in(container: Container, period: Period) -> Iterator[_Stretch]:
    """Yield the stretches of a file that lie in the period, in order."""
    metadata = container.header.metadata
    if not (metadata.recorded and container.entries):
        return
    duration = float(container.totals.end_time * container.header.clip.tick)
    first_unused = 0
    for start, end in period.windows(metadata.recorded.seconds, duration, metadata.display_zone):
        span = span_between(container, start, end)
        span = range(max(span.start, first_unused), span.stop)
        first_unused = max(span.stop, first_unused)
        yield from _stretches_of(StoredSpan(container, span))


def _stretches_of(stored: StoredSpan) -> list[_Stretch]:
    """Cut a run of frames at each gap, at each lost chunk, and where it is stored in another way."""
    container, span = stored
    recorded = container.header.metadata.recorded
    assert recorded
    tick = float(container.header.clip.tick)
    stretches: list[_Stretch] = []
    for entry in container.entries:
        frames = range(max(entry.first_frame, span.start), min(entry.span.stop, span.stop))
        if not frames:
            continue
        with container.naming_damage(entry.span):
            chunk = container.read_chunk(entry)
        timing = chunk.timing[frames.start - entry.first_frame : frames.stop - entry.first_frame]
        starts = recorded.seconds + timing.times * tick
        ends = starts + timing.durations * tick
        cuts = np.flatnonzero(starts[1:] - ends[:-1] > _MIN_GAP_SECONDS) + 1
        for first, stop in pairwise([0, *cuts.tolist(), len(frames)]):
            stretch = _Stretch(
                stored=StoredSpan(container, frames[first:stop]),
                start=float(starts[first]),
                end=float(ends[stop - 1]),
                is_camera_packets=chunk.kind is ChunkKind.CAMERA,
            )
            if stretches and _continues(stretch, stretches[-1]):
                earlier = stretches.pop()
                joined = range(earlier.stored.span.start, stretch.stored.span.stop)
                stretch = stretch._replace(stored=StoredSpan(container, joined), start=earlier.start)
            stretches.append(stretch)
    return stretches


def _continues(later: _Stretch, earlier: _Stretch) -> bool:
    """Whether two stretches of one file are really one."""
    return (
        later.stored.span.start == earlier.stored.span.stop
        and later.start - earlier.end <= _MIN_GAP_SECONDS
        and later.is_camera_packets == earlier.is_camera_packets
    )


def _extended_to_cut_point(stretch: _Stretch) -> _Stretch:
    """Return a stretch with the few more frames that a copy of its packets needs, if they follow at once."""
    extended = _stretches_of(extend_to_cut_point(stretch.stored))
    return extended[0] if len(extended) == 1 else stretch


def _manifest(
    inventory: Inventory,
    camera: str,
    period: Period,
    stretches: list[_Stretch],
    video: JoinedVideo,
    path: Path,
) -> dict[str, Any]:
    """Return the manifest of a video that has been written."""
    content = hash_files(path)
    first = stretches[0]
    last = max(stretches, key=lambda stretch: stretch.end)
    return {
        "made_by": f"lrat-video {__version__}",
        "camera": camera,
        "zone": first.zone.label_at(first.start),
        "from": format_iso_time(first.start, first.zone),
        "to": format_iso_time(last.end, last.zone),
        "exact": video.is_copied,
        "video": {
            "name": path.name,
            "bytes": content.bytes,
            "sha256": content.sha256,
            "frames": sum(len(stretch.stored.span) for stretch in stretches),
        },
        "originals": _original_rows(inventory.archive, stretches),
        "stretches": [
            {
                "from": format_iso_time(stretch.start, stretch.zone),
                "to": format_iso_time(stretch.end, stretch.zone),
                "video_seconds": round(float(offset), 3),
                "frames": len(stretch.stored.span),
                "camera_packets": stretch.is_camera_packets,
            }
            for stretch, offset in zip(stretches, video.offsets, strict=False)
        ],
        "gaps": _gap_rows(inventory, camera, period, stretches, video),
        "notes": video.notes,
    }


def _original_rows(archive: Path, stretches: list[_Stretch]) -> list[dict[str, Any]]:
    """Return a row for each original that has frames in the video. Formats before 3 stored no SHA-256."""
    rows = {}
    for stretch in stretches:
        container, span = stretch.stored
        for segment in segments_overlapping(container, span):
            rows[container.path, segment.first_frame] = {
                "name": segment.name,
                "bytes": segment.content.bytes,
                "sha256": segment.content.sha256 or None,
                "crc32": f"{segment.content.crc32:08x}",
                "stored_in": container.path.relative_to(archive).as_posix(),
            }
    return list(rows.values())


def _gap_rows(
    inventory: Inventory, camera: str, period: Period, stretches: list[_Stretch], video: JoinedVideo
) -> list[dict[str, Any]]:
    """Return a row for each time in the period that the video has no footage of, also at its two ends."""
    zone = stretches[0].zone
    first_window = _window_at(period, stretches[0].start, zone)
    last_window = _window_at(period, max(stretch.end for stretch in stretches) - _MIN_GAP_SECONDS, zone)
    is_open_at_start = period.since is None or math.isinf(first_window[0])
    is_open_at_end = period.until is None or math.isinf(last_window[1])

    files = [file for file in (*inventory.vanished, *inventory.files.values()) if file.camera == camera]
    files = [file for file in files if _may_overlap(file, period)]

    rows = []
    covered_until = stretches[0].start if is_open_at_start else first_window[0]
    starts = [*(stretch.start for stretch in stretches), -math.inf if is_open_at_end else last_window[1]]
    ends = [*(stretch.end for stretch in stretches), -math.inf]
    for start, end, offset in zip(starts, ends, video.offsets, strict=True):
        for gap_start, gap_end, reason in _parts_of_gap(covered_until, start, files, inventory, period, zone):
            rows.append(
                {
                    "from": format_iso_time(gap_start, zone),
                    "to": format_iso_time(gap_end, zone),
                    "seconds": round(gap_end - gap_start, 3),
                    "video_seconds": round(float(offset), 3),
                    "reason": reason,
                }
            )
        covered_until = max(covered_until, end)
    return rows


def _window_at(period: Period, seconds: float, zone: TimeZone) -> tuple[float, float]:
    """Return the start and the end of the part of the period that a time lies in, or is just before."""
    start, end = next(period.windows(seconds, _MIN_GAP_SECONDS, zone), (0, 0))
    return seconds + start, seconds + end


def _parts_of_gap(
    start: float, end: float, files: list[StoredFile], inventory: Inventory, period: Period, zone: TimeZone
) -> Iterator[tuple[float, float, str]]:
    """Yield the start, the end and the reason of each part of a gap that lies in the period.

    ``files`` are the camera's, with those that have vanished.
    """
    if end - start <= _MIN_GAP_SECONDS:
        return
    recorded = [
        (since, until, file)
        for file in files
        for since, until in file.intervals
        if since < end and start < until
    ]
    for window_start, window_end in period.windows(start, end - start, zone):
        first = start + max(window_start, 0)
        last = min(start + window_end, end)
        edges = {edge for since, until, _ in recorded for edge in (since, until) if first < edge < last}
        for part_start, part_end in pairwise(sorted({first, last, *edges})):
            middle = (part_start + part_end) / 2
            file = next((file for since, until, file in recorded if since <= middle < until), None)
            if part_end - part_start > _MIN_GAP_SECONDS:
                yield part_start, part_end, _reason_for_gap(file, inventory)


def _reason_for_gap(file: StoredFile | None, inventory: Inventory) -> str:
    """Return why the video lacks a time, given the file that should have it."""
    if file is None:
        return "not in the archive"
    if file in inventory.vanished:
        return "vanished"
    if file.is_thinned:
        return "thinned"
    return "damaged" if file.damage else "not in the archive"
