"""One .lrat file, as the viewer knows it."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import xxhash

from ..archive.summaries import FileSummary
from ..base.errors import DamagedFileError, InputError
from ..base.trees import folders_above
from ..base.zones import TimeZone
from ..codec.container.reader import Container
from ..finding.searched import SearchableClip
from ..recorders.cases import NamingRules
from ..recorders.placing import attribute_single_file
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
