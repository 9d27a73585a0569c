"""The viewer's list of what it can show: the .lrat files under a path, by camera and time.

A recording here is one .lrat file. ``app.py`` keeps one ``RecordingLibrary``, refreshes it when the page
asks for the cameras, and hands its recordings to ``timeline.py`` and ``transcoding.py``. A file's summary
comes from the archive's catalogue if that has a current one with a start time. Otherwise the file's own
header and index are read.

A ``ViewerRecording`` also opens its file, and remembers the damage that was found in it.
``utc_offset_changes`` gives the page a camera's time zone.

Times are in seconds since 1970, unless they are said to be from a recording's start.
"""

import functools
import logging
import math
import os
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import xxhash

from ..archive.catalogue.database import archive_containing
from ..archive.catalogue.summaries import CatalogueSummaries, FileSummary
from ..base.errors import DamagedFileError, InputError, LratError, errors_naming_file, explain
from ..base.times import SECONDS_PER_DAY, TimeZone
from ..base.walker import FileStamp, folders_above, has_lrat_suffix, stat_entry, walk_files
from ..codec.container.reader import Container
from ..finding.searchable_clips import SearchableClip
from ..recorders.analysis import NamingRules
from ..recorders.attribution import attribute_single_file
from ..recorders.path_parser import camera_from_path
from ..recorders.records import FileMetadata

# Recordings that overlap by more than this share of the shorter one cannot be of one camera.
_MAX_OVERLAP_SHARE = 0.5
# A scan of the tree that takes at most this many seconds is repeated at every refresh.
_QUICK_SCAN_SECONDS = 0.05
# After a slower scan, the next is due this many times its duration after it began.
_SCAN_INTERVAL_MULTIPLE = 20
# The longest interval between scans, in seconds, however slow they are.
_MAX_SCAN_INTERVAL = 60

log = logging.getLogger(__name__)


@dataclass(eq=False)
class ViewerRecording:
    """One .lrat file, as the viewer knows it. It is compared by identity: a changed file gets a new object.

    Attributes:
        name: The file's path, as text.
        root: If set, the file is opened only while its real path is this, or lies in this folder.
        summary: Its header, and what else is known without reading its chunks.
        start: The time of its first frame: as stored, or else from its path or modification time, or else 0.
        duration: Its length, in seconds.
        damaged_intervals: The (start, end) of the damage found so far, in seconds from its start.
    """

    name: str
    root: Path | None
    summary: FileSummary
    start: float
    duration: float
    damaged_intervals: set[tuple[float, float]] = field(default_factory=set)

    @property
    def path(self) -> Path:
        """The file's path."""
        return Path(self.name)

    @property
    def key(self) -> str:
        """The key by which the page asks for this file."""
        return url_key_for(self.name)

    @property
    def end(self) -> float:
        """The time at which its last frame ends."""
        return self.start + self.duration

    @property
    def zone(self) -> TimeZone:
        """The time zone in which its times are shown."""
        return self.summary.header.metadata.display_zone

    def as_searchable_clip(self, camera: str = "") -> SearchableClip:
        """Return it as the search takes it. Searching it fails if the file stores no activity index."""
        return SearchableClip(
            name=self.name,
            clip=self.summary.header.clip,
            recorded=self.start,
            duration=self.duration,
            activity_index=self.summary,
            camera=camera,
            zone=self.zone,
        )

    def open(self) -> Container:
        """Open the file to read past any damage. Raise if it has no intact chunk or is outside ``root``."""
        return _open_container(self.path, self.root)

    def add_damaged_frames(self, container: Container, frames: range) -> None:
        """Record that these frames, which make up whole chunks, are damaged.

        Their times are estimated from the clip's mean frame rate, except at the start of a known chunk.
        Damage after the last known chunk makes the recording longer.
        """
        seconds_per_tick = float(container.header.clip.tick)
        entries = container.entries
        known_frames = entries[-1].span.stop
        ticks_per_frame = container.totals.end_time / known_frames

        def seconds_at(frame: int) -> float:
            for entry in reversed(entries):
                if entry.first_frame <= frame:
                    return seconds_per_tick * (entry.time + (frame - entry.first_frame) * ticks_per_frame)
            return 0.0

        start = seconds_at(frames.start)
        end = seconds_at(frames.stop)
        # This makes a new set, since another request's thread may be reading the old one.
        self.damaged_intervals = self.damaged_intervals | {(start, end)}
        if frames.stop > known_frames:
            self.duration = max(self.duration, end)


class _KnownFile(NamedTuple):
    """What the last scan found of one file.

    Attributes:
        stamp: Its size and times, by which the next scan tells whether it has changed.
        outcome: Its recording, or a message that says why it does not open.
    """

    stamp: FileStamp
    outcome: ViewerRecording | str


class RecordingLibrary:
    """The recordings of one .lrat file or of a tree of them. At least one must open at the start.

    Attributes:
        cameras: Each camera's recordings in time order, by the camera's name.
        recordings_by_key: Every recording, by its ``key``.
        notes: For each file that does not open, a message that says why.
        edition: A count of the changes, by which the page knows whether its list is stale.
    """

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path} does not exist; check the path.")
        self._path = path
        self._lock = threading.Lock()
        # Links that lead out of an archive are followed, as a camera's folder may be on another disk. In any
        # other folder, they are refused.
        is_archive = path.is_dir() and archive_containing(path) is not None
        self._root = None if is_archive else Path(os.path.realpath(path))
        self._scanned: dict[str, _KnownFile] = {}
        self._next_scan_time = 0.0
        self.cameras: dict[str, list[ViewerRecording]] = {}
        self.recordings_by_key: dict[str, ViewerRecording] = {}
        self.notes: list[str] = []
        self.edition = 0

        self.refresh()
        if not self.cameras and not path.is_dir():
            raise InputError(self.notes[0])
        if not self.cameras:
            raise InputError(f"{path} holds no .lrat file that opens; make some with lrat-video compress.")

    def refresh(self) -> None:
        """Take in the files that were added, changed or removed. A large tree is scanned less often."""
        with self._lock:
            began = time.monotonic()
            if began < self._next_scan_time:
                return

            scanned = self._scan()
            if scanned != self._scanned:
                self._scanned = scanned
                self._rebuild_lists()

            scan_seconds = time.monotonic() - began
            self._next_scan_time = began
            if scan_seconds > _QUICK_SCAN_SECONDS:
                self._next_scan_time += min(_SCAN_INTERVAL_MULTIPLE * scan_seconds, _MAX_SCAN_INTERVAL)

    def recordings_between(self, camera: str, start: float, end: float) -> list[ViewerRecording]:
        """Return this camera's recordings that overlap the time from ``start`` to ``end``, in order."""
        cameras = self.cameras  # A refresh on another thread may replace it.
        if camera not in cameras:
            raise InputError("There is no such camera; load the page again.")
        return [recording for recording in cameras[camera] if recording.start < end and start < recording.end]

    def _scan(self) -> dict[str, _KnownFile]:
        """Return the files that are there now, by name. Only those that are new or changed are read."""
        # The catalogue is loaded only if some file needs it, and then once.
        load_summaries = functools.cache(lambda: CatalogueSummaries(self._path))
        scanned: dict[str, _KnownFile] = {}
        for name, stamp in self._list_files():
            earlier = self._scanned.get(name)
            if earlier is not None and earlier.stamp == stamp:
                scanned[name] = earlier
            else:
                summary = load_summaries().get(name, stamp)
                scanned[name] = _KnownFile(stamp, self._read_file(name, summary))
        return scanned

    def _list_files(self) -> Iterator[tuple[str, FileStamp]]:
        """Yield each file's path under the tree, and its stamp. A file viewed by itself has the name ""."""
        if self._path.is_dir():
            for entry in walk_files(self._path, has_lrat_suffix):
                yield entry.name, entry.stamp
        else:
            yield "", stat_entry(str(self._path), "").stamp

    def _read_file(self, name: str, summary: FileSummary | None) -> ViewerRecording | str:
        """Return a file's recording, or a message that says why it does not open.

        The file is not opened if the catalogue has a ``summary`` of it with a start time.
        """
        path = os.path.join(self._path, name) if name else str(self._path)
        if summary and summary.start is not None:
            return ViewerRecording(
                name=path, root=self._root, summary=summary, start=summary.start, duration=summary.duration
            )
        try:
            with errors_naming_file(path):
                return read_recording(path, self._root)
        except LratError as error:
            if name:  # For a file viewed by itself, the constructor raises the message.
                log.warning("%s", explain(error))
            return explain(error)

    def _rebuild_lists(self) -> None:
        """Set the public attributes from the last scan."""
        outcomes = [file.outcome for file in self._scanned.values()]
        recordings = [outcome for outcome in outcomes if isinstance(outcome, ViewerRecording)]
        recordings.sort(key=lambda recording: recording.start)
        cameras = self._group_by_camera(recordings)

        self.recordings_by_key = {recording.key: recording for recording in recordings}
        self.notes = [outcome for outcome in outcomes if isinstance(outcome, str)]
        self.cameras = cameras
        self.edition += 1

    def _group_by_camera(self, recordings: list[ViewerRecording]) -> dict[str, list[ViewerRecording]]:
        """Return these recordings, which are in time order, by camera. The cameras are sorted by name.

        A file that stores no camera gets one from its path. Files that overlap too much to be of one camera
        each become a camera of their own, named after the file.
        """
        by_claimed_camera: defaultdict[str, list[ViewerRecording]] = defaultdict(list)
        for recording in recordings:
            camera = recording.summary.header.metadata.camera or camera_from_path(recording.path, self._path)
            by_claimed_camera[camera].append(recording)

        folder = self._path if self._path.is_dir() else self._path.parent
        cameras: defaultdict[str, list[ViewerRecording]] = defaultdict(list)
        for camera, group in by_claimed_camera.items():
            overlapping: set[ViewerRecording] = set()
            for earlier, later in pairwise(group):
                if _overlap_too_much(earlier, later):
                    overlapping.update((earlier, later))
            cameras[escape_non_utf8(camera)] += [member for member in group if member not in overlapping]
            for recording in overlapping:
                name_without_suffix = str(recording.path.relative_to(folder))[: -len(".lrat")]
                cameras[escape_non_utf8(name_without_suffix)].append(recording)

        return {
            camera: sorted(group, key=lambda recording: recording.start)
            for camera, group in sorted(cameras.items())
            if group
        }


def _overlap_too_much(earlier: ViewerRecording, later: ViewerRecording) -> bool:
    """Whether two recordings share too much time to be of one camera."""
    return earlier.end - later.start > _MAX_OVERLAP_SHARE * min(earlier.duration, later.duration)


def read_recording(name: str, root: Path | None) -> ViewerRecording:
    """Open the .lrat file at the path ``name``, and return its recording with any missing chunks marked.

    A file that stores no start time is dated from its path or its modification time.
    """
    path = Path(name)
    container = _open_container(path, root)
    summary = FileSummary.from_container(container)

    start = summary.start
    if start is None:
        parent_folders = folders_above(path, path.name)
        metadata = FileMetadata(path.name, path.stat().st_mtime, parent_folders=parent_folders)
        inferred_start = attribute_single_file(metadata, NamingRules()).start
        start = inferred_start.seconds if inferred_start else 0

    recording = ViewerRecording(name=name, root=root, summary=summary, start=start, duration=summary.duration)
    if container.faults:
        for gap in container.missing_frames(container.entries):
            recording.add_damaged_frames(container, gap)
    return recording


def _open_container(path: Path, root: Path | None) -> Container:
    """Open a file to read past any damage. Raise if it has no intact chunk or is outside ``root``."""
    if root and not Path(os.path.realpath(path)).is_relative_to(root):
        raise InputError(f"{path} is a link to a file outside {root}; view that by itself.")

    # Opening with salvage scans the whole file for its chunks, so that is done only if a plain open fails.
    try:
        container = Container(path)
    except DamagedFileError:
        container = Container(path, salvage=True)
    if not container.entries:
        raise DamagedFileError(f"{path} has no intact chunk; restore a backup.")
    container.salvage = True
    return container


def utc_offset_changes(recordings: list[ViewerRecording]) -> list[tuple[float, int]]:
    """Return when a camera's offset from UTC changes, as pairs of a time and the seconds east of UTC.

    The recordings are in time order. Each one's zone holds from a day before it to a day after it, as far
    as its neighbours allow. The first pair gives the offset at the start.
    """
    changes: list[tuple[float, int]] = []
    current_offset = None
    covered_until = -math.inf
    for recording, following in zip(recordings, [*recordings[1:], None], strict=True):
        next_start = following.start if following else math.inf
        covered_from = min(max(recording.start - SECONDS_PER_DAY, covered_until), recording.start)
        covered_until = max(min(recording.end + SECONDS_PER_DAY, next_start), covered_from)
        for since, _, offset in recording.zone.constant_offset_spans(covered_from, covered_until):
            if offset != current_offset:
                changes.append((since, offset))
                current_offset = offset
    return changes


def url_key_for(name: str) -> str:
    """Return the hash that stands for a file's path in URLs, so that no request carries a path."""
    return xxhash.xxh3_64_hexdigest(os.fsencode(name))


def escape_non_utf8(name: str) -> str:
    """Return a file's name, or text that holds one, with any bytes that are not UTF-8 spelled out."""
    return os.fsencode(name).decode(errors="backslashreplace")
