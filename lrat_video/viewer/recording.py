"""One .lrat file, as the viewer knows it."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import xxhash

from ..archive.summaries import Summary
from ..base.errors import DamagedFileError, InputError
from ..base.trees import folders_above
from ..base.zones import Zone
from ..codec.container.reader import Container
from ..finding.searched import Searched
from ..recorders.cases import Rules
from ..recorders.placing import place_alone
from ..recorders.records import Sighting


@dataclass(eq=False)
class Recording:
    """``start`` is in seconds since 1970. ``lost`` holds the stretches found damaged, in seconds from it."""

    name: str
    root: Path | None
    """If set, the file is opened only while it lies in this folder."""
    summary: Summary
    start: float
    duration: float
    lost: set[tuple[float, float]] = field(default_factory=set)

    @property
    def path(self) -> Path:
        return Path(self.name)

    @property
    def key(self) -> str:
        return key_of(self.name)

    @property
    def end(self) -> float:
        return self.start + self.duration

    @property
    def zone(self) -> Zone:
        return self.summary.header.about.clocks

    def searched(self, camera: str = "") -> Searched:
        """It must have an activity index."""
        return Searched(
            self.name, self.summary.header.clip, self.start, self.duration, self.summary, camera, self.zone
        )

    def open(self) -> Container:
        return _opened(self.path, self.root)

    def mark_lost(self, container: Container, frames: range) -> None:
        """Frames of whole chunks. Where their times are lost too, the clip's mean rate places them."""
        tick, entries = float(container.header.clip.tick), container.entries
        pace = container.totals.end / entries[-1].span.stop

        def seconds(frame: int) -> float:
            near = next((one for one in reversed(entries) if one.first <= frame), None)
            return tick * (near.time + (frame - near.first) * pace if near else 0)

        self.lost = self.lost | {(seconds(frames.start), seconds(frames.stop))}
        self.duration = max(self.duration, seconds(frames.stop) if frames.stop > entries[-1].span.stop else 0)


def key_of(name: str) -> str:
    return xxhash.xxh3_64_hexdigest(os.fsencode(name))


def read_recording(name: str, root: Path | None) -> Recording:
    container = _opened(path := Path(name), root)
    summary = Summary.of(container)
    if (start := summary.start) is None:
        seen = Sighting(path.name, path.stat().st_mtime, above=folders_above(path, path.name))
        start = dated.seconds if (dated := place_alone(seen, Rules()).start) else 0
    recording = Recording(name, root, summary, start, summary.duration)
    for gap in container.gaps(container.entries) if container.faults else ():
        recording.mark_lost(container, gap)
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
