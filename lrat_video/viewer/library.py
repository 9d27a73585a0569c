"""The recordings under a path, by camera and time. Only headers and indexes are read."""

import logging
import math
import os
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import xxhash

from ..base.errors import DamagedFileError, InputError, LratError, explain, naming
from ..base.trees import folders_above, lrat_files
from ..base.zones import DAY, Zone, local_zone
from ..codec.container.reader import Container
from ..codec.container.tracks import unpack_tags
from ..recorders.names import camera_at
from ..recorders.placing import Rules, place_alone
from ..recorders.records import Sighting

_OVERLAP = 0.5
"""Recordings that share more than this part of the shorter are not of one camera."""

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Recording:
    """``start`` is in seconds since 1970. ``lost`` holds the stretches found damaged, in seconds from it."""

    path: Path
    root: Path
    start: float = 0
    duration: float = 0
    has_sound: bool = False
    camera: str = ""
    zone: Zone = field(default_factory=local_zone)
    lost: set[tuple[float, float]] = field(default_factory=set)

    @property
    def key(self) -> str:
        return xxhash.xxh3_64_hexdigest(os.fsencode(self.path))

    @property
    def end(self) -> float:
        return self.start + self.duration

    def open(self) -> Container:
        """Its container, which passes over damage."""
        if not Path(os.path.realpath(self.path)).is_relative_to(self.root):
            raise InputError(f"{self.path} is a link to a file outside {self.root}; view that by itself.")
        try:
            container = Container(self.path)
        except DamagedFileError:
            container = Container(self.path, salvage=True)
        if not container.entries:
            raise DamagedFileError(f"{self.path} has no intact chunk; restore a backup.")
        container.salvage = True
        return container

    def mark_lost(self, container: Container, frames: range) -> None:
        """Frames of whole chunks. Where their times are lost too, the clip's mean rate places them."""
        tick, entries = float(container.header.clip.tick), container.entries
        pace = container.totals.end / entries[-1].span.stop

        def seconds(frame: int) -> float:
            near = next((one for one in reversed(entries) if one.first <= frame), None)
            return tick * (near.time + (frame - near.first) * pace if near else 0)

        self.lost = self.lost | {(seconds(frames.start), seconds(frames.stop))}
        self.duration = max(self.duration, seconds(frames.stop) if frames.stop > entries[-1].span.stop else 0)


class Library:
    """``cameras`` has each camera's recordings in the order of their times."""

    def __init__(self, given: Path) -> None:
        if not given.exists():
            raise InputError(f"{given} does not exist; check the path.")
        root, self.notes = Path(os.path.realpath(given)), list[str]()
        groups: dict[str, list[Recording]] = defaultdict(list)
        for path in lrat_files(given):
            try:
                with naming(path):
                    recording = _read(path, root)
                groups[recording.camera or camera_at(path, given)].append(recording)
            except LratError as error:
                if path == given:
                    raise
                self.notes.append(explain(error))
                log.warning("%s", self.notes[-1])
        if not groups:
            raise InputError(f"{given} holds no .lrat file that opens; make some with lrat-video compress.")
        cameras: dict[str, list[Recording]] = defaultdict(list)
        for name, own in groups.items():
            own.sort(key=lambda one: one.start)
            clashing = {one for pair in pairwise(own) if _clash(*pair) for one in pair}
            for one in own:
                own_name = str(one.path.relative_to(given if given.is_dir() else given.parent))[:-5]
                cameras[text(own_name if one in clashing else name)].append(one)
        self.cameras = {name: sorted(cameras[name], key=lambda one: one.start) for name in sorted(cameras)}

    def between(self, camera: str, start: float, end: float) -> list[Recording]:
        if camera not in self.cameras:
            raise InputError("There is no such camera; load the page again.")
        return [one for one in self.cameras[camera] if one.start < end and start < one.end]


def offsets_of(recordings: list[Recording]) -> list[tuple[float, int]]:
    """Since when a camera's clocks are how many seconds east of UTC. A file tells of the days around it."""
    found, reached = list[tuple[float, int]](), -math.inf
    for one, later in zip(recordings, [*recordings[1:], None], strict=True):
        first = min(max(one.start - DAY, reached), one.start)
        reached = max(min(one.end + DAY, later.start if later else math.inf), first)
        for since, _, offset in one.zone.stretches(first, reached):
            found += [] if found and found[-1][1] == offset else [(since, offset)]
    return found


def text(name: str) -> str:
    """A file's name with any bytes that are not UTF-8 spelled out."""
    return os.fsencode(name).decode(errors="backslashreplace")


def _clash(earlier: Recording, later: Recording) -> bool:
    return earlier.end - later.start > _OVERLAP * min(earlier.duration, later.duration)


def _read(path: Path, root: Path) -> Recording:
    recording = Recording(path, root)
    container = recording.open()
    clip, about = container.header.clip, container.header.about
    recording.camera, recording.zone = about.camera, about.clocks
    recording.duration = float(container.totals.end * clip.tick)
    seen = (
        None
        if about.recorded
        else Sighting(path.name, path.stat().st_mtime, above=folders_above(path, path.name))
    )
    dated = place_alone(seen, Rules()).start if seen else about.recorded
    recording.start = dated.seconds if dated else 0
    recording.has_sound = any(track.is_sound for track in unpack_tags(about.tags)[1])
    for gap in container.gaps(container.entries) if container.faults else ():
        recording.mark_lost(container, gap)
    return recording
