"""One .lrat file, as the viewer knows it.

The recordings under a path, by camera and time. What no catalogue tells is read from their indexes.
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


@dataclass(eq=False)
class ViewerRecording:
    """``start`` is in seconds since 1970. ``lost`` holds the stretches found damaged, in seconds from it."""

    name: str
    root: Path | None
    """If set, the file is opened only while it lies in this folder."""
    summary: FileSummary
    start: float
    duration: float
    damaged_intervals: set[tuple[float, float]] = field(default_factory=set)

    @property
    def path(self) -> Path:
        return Path(self.name)

    @property
    def key(self) -> str:
        return url_key_for(self.name)

    @property
    def end(self) -> float:
        return self.start + self.duration

    @property
    def zone(self) -> TimeZone:
        return self.summary.header.metadata.display_zone

    def as_search_input(self, camera: str = "") -> SearchableClip:
        """It must have an activity index."""
        return SearchableClip(
            self.name, self.summary.header.clip, self.start, self.duration, self.summary, camera, self.zone
        )

    def open(self) -> Container:
        return _opened(self.path, self.root)

    def add_damaged_frames(self, container: Container, frames: range) -> None:
        """Frames of whole chunks. Where their times are lost too, the clip's mean rate places them."""
        tick, entries = float(container.header.clip.tick), container.entries
        pace = container.totals.end_time / entries[-1].span.stop

        def seconds(frame: int) -> float:
            near = next((one for one in reversed(entries) if one.first_frame <= frame), None)
            return tick * (near.time + (frame - near.first_frame) * pace if near else 0)

        self.damaged_intervals = self.damaged_intervals | {(seconds(frames.start), seconds(frames.stop))}
        self.duration = max(self.duration, seconds(frames.stop) if frames.stop > entries[-1].span.stop else 0)


def url_key_for(name: str) -> str:
    return xxhash.xxh3_64_hexdigest(os.fsencode(name))


def read_recording(name: str, root: Path | None) -> ViewerRecording:
    container = _opened(path := Path(name), root)
    summary = FileSummary.from_container(container)
    if (start := summary.start) is None:
        seen = FileMetadata(path.name, path.stat().st_mtime, parent_folders=folders_above(path, path.name))
        start = dated.seconds if (dated := attribute_single_file(seen, NamingRules()).start) else 0
    recording = ViewerRecording(name, root, summary, start, summary.duration)
    for gap in container.missing_frames(container.entries) if container.faults else ():
        recording.add_damaged_frames(container, gap)
    return recording


def _opened(path: Path, root: Path | None) -> Container:
    """A container that passes over damage."""
    if root and not Path(os.path.realpath(path)).is_relative_to(root):
        raise InputError(f"{path} is a link to a file outside {root}; view that by itself.")
    try:
        container = Container(path)
    except DamagedFileError:
        container = Container(path, salvage=True)
    if not container.entries:
        raise DamagedFileError(f"{path} has no intact chunk; restore a backup.")
    container.salvage = True
    return container


_OVERLAP = 0.5
"""Recordings that share more than this part of the shorter are not of one camera."""
_QUICK, _REST, _LONGEST_REST = 0.05, 20, 60
"""If looking through the tree takes over so many seconds, it waits so many times that, up to a minute."""

log = logging.getLogger(__name__)


class RecordingLibrary:
    """``cameras`` has each camera's recordings in the order of their times. ``edition`` counts changes."""

    def __init__(self, given: Path) -> None:
        if not given.exists():
            raise InputError(f"{given} does not exist; check the path.")
        self._given = given
        self._lock = threading.Lock()
        # An archive may keep a camera on another disk. From any other folder, nothing outside is served.
        is_archive = given.is_dir() and archive_containing(given) is not None
        self._root = None if is_archive else Path(os.path.realpath(given))
        self._known: dict[str, tuple[FileStamp, ViewerRecording | str]] = {}
        self.cameras: dict[str, list[ViewerRecording]] = {}
        self.recordings_by_key: dict[str, ViewerRecording] = {}
        self.notes, self.edition, self._due = list[str](), 0, 0.0
        self.refresh()
        if not self.cameras and not given.is_dir():
            raise InputError(self.notes[0])
        if not self.cameras:
            raise InputError(f"{given} holds no .lrat file that opens; make some with lrat-video compress.")

    def refresh(self) -> None:
        """Take in what was added, changed or removed. A large tree is looked through less often."""
        with self._lock:
            if (began := time.monotonic()) < self._due:
                return
            known, summaries = {}, functools.cache(lambda: CatalogueSummaries(self._given))
            for name, stamp in self._listed():
                known[name] = self._known.get(name, (FileStamp(-1, 0, 0), ""))
                if known[name][0] != stamp:
                    known[name] = stamp, self._read(name, summaries().get(name, stamp))
            if known != self._known:
                self._known = known
                self._arrange()
            took = time.monotonic() - began
            self._due = began + min(_REST * took, _LONGEST_REST) * (took > _QUICK)

    def _listed(self) -> Iterator[tuple[str, FileStamp]]:
        if self._given.is_dir():
            for entry in walk_files(self._given, has_lrat_suffix):
                yield entry.name, entry.stamp
        else:
            yield "", stat_entry(str(self._given), "").stamp

    def _read(self, name: str, summary: FileSummary | None) -> ViewerRecording | str:
        """Or why it cannot be."""
        path = os.path.join(self._given, name) if name else str(self._given)
        if summary and summary.start is not None:
            return ViewerRecording(path, self._root, summary, summary.start, summary.duration)
        try:
            with errors_naming_file(path):
                return read_recording(path, self._root)
        except LratError as error:
            if name:
                log.warning("%s", explain(error))
            return explain(error)

    def _arrange(self) -> None:
        groups, cameras = (
            defaultdict[str, list[ViewerRecording]](list),
            defaultdict[str, list[ViewerRecording]](list),
        )
        found = [one for _, one in self._known.values()]
        recordings = sorted(
            (one for one in found if isinstance(one, ViewerRecording)), key=lambda one: one.start
        )
        for one in recordings:
            groups[one.summary.header.metadata.camera or camera_from_path(one.path, self._given)].append(one)
        home = self._given if self._given.is_dir() else self._given.parent
        for name, own in groups.items():
            clashing = {one for pair in pairwise(own) if _clash(*pair) for one in pair}
            cameras[escape_non_utf8(name)] += [one for one in own if one not in clashing]
            for one in clashing:
                cameras[escape_non_utf8(str(one.path.relative_to(home))[:-5])].append(one)
        self.recordings_by_key, self.notes = (
            {one.key: one for one in recordings},
            [one for one in found if isinstance(one, str)],
        )
        self.cameras = {
            name: sorted(own, key=lambda one: one.start) for name, own in sorted(cameras.items()) if own
        }
        self.edition += 1

    def recordings_between(self, camera: str, start: float, end: float) -> list[ViewerRecording]:
        if camera not in (cameras := self.cameras):
            raise InputError("There is no such camera; load the page again.")
        return [one for one in cameras[camera] if one.start < end and start < one.end]


def utc_offset_changes(recordings: list[ViewerRecording]) -> list[tuple[float, int]]:
    """Since when a camera's clocks are how many seconds east of UTC. A file tells of the days around it."""
    found, reached = list[tuple[float, int]](), -math.inf
    for one, later in zip(recordings, [*recordings[1:], None], strict=True):
        first = min(max(one.start - SECONDS_PER_DAY, reached), one.start)
        reached = max(min(one.end + SECONDS_PER_DAY, later.start if later else math.inf), first)
        for since, _, offset in one.zone.constant_offset_spans(first, reached):
            found += [] if found and found[-1][1] == offset else [(since, offset)]
    return found


def escape_non_utf8(name: str) -> str:
    """A file's name with any bytes that are not UTF-8 spelled out."""
    return os.fsencode(name).decode(errors="backslashreplace")


def _clash(earlier: ViewerRecording, later: ViewerRecording) -> bool:
    return earlier.end - later.start > _OVERLAP * min(earlier.duration, later.duration)
