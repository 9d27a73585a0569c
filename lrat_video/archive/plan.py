"""Which new recordings go into one file, and under what name.

Give new recordings their cameras and times, and tell of any doubts.
"""

import datetime as dt
import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import combinations
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..base.errors import InputError, errors_naming_file, first_and_more
from ..base.files import free_name, path_under, portable_path, truncate_name
from ..base.walker import FileEntry, natural_sort_key
from ..jobs.request import CompressRequest
from ..media.read.joined import JoinKey, join_key_of, joined_start
from ..media.read.missing_frames import MissingFrames
from ..recorders.analysis import NamingRules
from ..recorders.attribution import attribute_recordings
from ..recorders.path_parser import match_path
from ..recorders.records import MAX_JITTER_SECONDS, Attribution, Doubt, FileMetadata, is_jitter
from .catalogue.catalogue import Catalogue
from .discover import is_picture
from .identity import MAX_COPIES, Fingerprint
from .rules import Coverage, Verdict
from .store import ClipToStore

_DISORDER = 60.0
"""Seconds by which copying may have put modification times out of the order of the names."""
_MOST_JOINED, _MOST_NAME_BYTES = 50_000, 200


class OpenedClip(NamedTuple):
    """A clip that has been opened, and is not yet stored. ``length`` is in seconds."""

    clip: ClipToStore
    join_format: JoinKey
    metadata: FileMetadata
    duration: float
    is_picture: bool
    input_bytes: int


class PlacedClip(NamedTuple):
    """One whose camera and time are known."""

    opened: OpenedClip
    placing: Attribution

    @property
    def clip(self) -> ClipToStore:
        return self.opened.clip._replace(placing=self.placing)

    @property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint(self.opened.clip.name, self.placing.start, self.opened.metadata.first_frame_hash)

    @property
    def start(self) -> float:
        return self.placing.start.seconds if self.placing.start else 0.0

    @property
    def duration(self) -> float:
        """Its seconds, as it will be stored."""
        return self.opened.duration - self.placing.false_jump_seconds

    def missing_part(self, verdict: Verdict) -> "PlacedClip":
        if verdict.coverage is not Coverage.PARTIAL:
            return self
        rest = MissingFrames(self.clip.path, list(verdict.missing_frames), self.fingerprint.first_frame_hash)
        return self._replace(opened=self.opened._replace(clip=self.clip._replace(source=rest)))


class _JoinKey(NamedTuple):
    """What recordings must share to be joined. The first three fields are those of ``Attribution``."""

    camera: str
    aside: str
    boot: int
    is_picture: bool


def probe_clip(clip: ClipToStore, request: CompressRequest) -> OpenedClip:
    with errors_naming_file(clip.path):
        source = request.open_source(clip.source, is_quiet=True, link=clip.link)
        sighting = source.file_metadata(clip.name, above=clip.parent_folders)
        return OpenedClip(
            clip,
            join_key_of(source),
            sighting,
            source.input_seconds,
            source.is_one_picture,
            source.input_bytes,
        )


def lrat_name_for(name: str) -> Path:
    """The archive mirrors the tree."""
    path = PurePosixPath(name)
    return Path(path.parent, f"{truncate_name(path.stem, _MOST_NAME_BYTES)}.lrat")


def without_smaller_copies(candidates: list[PlacedClip]) -> list[PlacedClip]:
    """Of those that may be copies of one recording, the largest. The others wait to be compared with it."""
    families, lesser = defaultdict[str, list[PlacedClip]](list), set[str]()
    for one in sorted(candidates, key=lambda one: -one.opened.input_bytes):
        families[one.fingerprint.first_frame_hash].append(one)
    for family in (own for opening, own in families.items() if opening and len(own) <= MAX_COPIES):
        lesser |= {
            b.clip.path
            for a, b in combinations(family, 2)
            if a.fingerprint.may_be_same_recording(b.fingerprint)
        }
    return [one for one in candidates if one.clip.path not in lesser]


def group_into_files(
    candidates: Iterable[PlacedClip], seconds: float | None, takes_series: bool = False
) -> list[list[ClipToStore]]:
    """Group each camera's consecutive recordings, for up to so many seconds. A group makes one file.

    A camera's pictures are kept apart from its videos. So are files whose paths differ in a common word, in
    case that names a camera after all. With ``takes_series``, numbered files whose times were lost are
    joined in their order.
    """
    groups: list[list[ClipToStore]] = []
    joinable: dict[_JoinKey, list[PlacedClip]] = defaultdict(list)
    for candidate in candidates:
        placing = candidate.placing
        is_picture = candidate.opened.is_picture
        is_placed = placing.is_sure and not placing.is_free_title
        may_join = is_placed or is_picture or (takes_series and placing.is_ordered_by_counter_only)
        if seconds and may_join and not isinstance(candidate.clip.source, MissingFrames):
            joinable[_JoinKey(placing.camera, placing.ignored_words, placing.boot, is_picture)].append(
                candidate
            )
        else:
            groups.append([candidate.clip])
    for of_one_camera in joinable.values():
        groups += _runs(_in_order(of_one_camera), seconds or 0)
    return sorted(groups, key=lambda group: natural_sort_key(PurePosixPath(group[0].name)))


def _runs(candidates: list[PlacedClip], seconds: float) -> Iterator[list[ClipToStore]]:
    """Cut one camera's recordings, which are in order, into runs that each fit in one file."""
    run = candidates[:1]
    end = candidates[0].start + candidates[0].duration
    for candidate in candidates[1:]:
        fits = _belongs(candidate, run[0], seconds) and _follows(candidate, run[-1], end)
        if fits and len(run) < _MOST_JOINED:
            end = joined_start(candidate.start, end) + candidate.duration
        else:
            yield [joined.clip for joined in run]
            run = []
            end = candidate.start + candidate.duration
        run.append(candidate)
    yield [joined.clip for joined in run]


def _belongs(candidate: PlacedClip, first: PlacedClip, seconds: float) -> bool:
    """Whether it starts within so many seconds of a run's first recording, and one header suits both."""
    is_near = -_DISORDER <= candidate.start - first.start < seconds
    is_alike = (
        candidate.opened.join_format == first.opened.join_format
        and candidate.placing.zone == first.placing.zone
    )
    return is_near and is_alike


def _follows(candidate: PlacedClip, last: PlacedClip, end: float) -> bool:
    """Whether it can come after a run that ends at this time, without being moved to make it fit."""
    if candidate.opened.is_picture:  # It has no length, and keeps its own time.
        return True
    if Doubt.UNSET in candidate.placing.doubts and candidate.start - end > MAX_JITTER_SECONDS:
        return False  # The camera may have started again in the gap.
    is_a_series = candidate.placing.is_ordered_by_counter_only and last.placing.is_ordered_by_counter_only
    return is_a_series or is_jitter(end - candidate.start, min(candidate.duration, last.duration))


def _in_order(candidates: list[PlacedClip]) -> list[PlacedClip]:
    """By their times, unless those may only tell when they were copied."""

    def may_be_a_copys(one: PlacedClip) -> bool:
        is_stated = one.placing.start and one.placing.start.source != "modification time"
        return not one.placing.is_sure or (one.opened.is_picture and not is_stated)

    by_name = sorted(candidates, key=lambda one: natural_sort_key(PurePosixPath(one.clip.name)))
    return by_name if any(map(may_be_a_copys, candidates)) else sorted(by_name, key=lambda one: one.start)


class OutputPathAllocator:
    """Gives out the names of new files. None is ever that of a file that exists.

    With ``is_portable`` the names suit any disk, so that an archive can be copied to one later.
    Otherwise they are changed only if this disk needs it.
    """

    def __init__(self, folder: Path, is_portable: bool) -> None:
        self.folder = folder
        self._is_portable = is_portable
        self._taken: set[str] = set()

    def preferred_path(self, target: Path) -> Path:
        """Return the path for a name under the folder, whether or not it is free."""
        return self.folder / portable_path(target) if self._is_portable else path_under(self.folder, target)

    def reserve(self, target: Path) -> Path:
        """Reserve a free path. Two that differ only in letter case would be one file on many disks."""
        path = free_name(self.preferred_path(target), lambda name: str(name).casefold() in self._taken)
        self._taken.add(str(path).casefold())
        return path


_EARLIER = 2000
"""So many stored recordings are looked at too, so that a camera keeps its name on a night with few files."""

log = logging.getLogger(__name__)


class CameraTimeResolver:
    """``usual_camera`` names one that no path names. Doubts that ``do_not_matter`` are dropped."""

    def __init__(
        self,
        rules: NamingRules,
        catalogue: Catalogue,
        usual_camera: str,
        do_not_matter: Collection[Doubt] = (),
    ) -> None:
        self.rules, self.catalogue, self.default_camera = rules, catalogue, usual_camera
        self._do_not_matter, self.notes = do_not_matter, list[str]()

    def check_names_pattern(self, names: Sequence[str]) -> None:
        """A slip in ``--names`` must not end in a night's worth of guesses."""
        if not (pattern := self.rules.pattern) or not names:
            return
        known = [*names, *(one.name for one in self.catalogue.latest_recordings(_EARLIER))]
        if not any(match_path(pattern, name, dt.date.today()) for name in known):
            raise InputError(f"No path matches --names {pattern.text}; write it to fit such as {names[0]}.")

    def place_clips(self, opened: list[OpenedClip]) -> list[PlacedClip]:
        found = list(map(PlacedClip, opened, self._place([one.metadata for one in opened])))
        doubted = defaultdict(list)
        for one in found:
            for doubt in one.placing.doubts:
                doubted[doubt].append(one.clip.path)
        for doubt, paths in doubted.items():
            self.warn(f"{first_and_more(paths)}: {doubt}")
        return found

    def warn(self, text: str) -> None:
        """Warn the user, and keep the text for the result."""
        self.notes.append(text)
        log.warning("%s", text)

    def place_unopened(self, entries: list[FileEntry]) -> list[Attribution]:
        """As far as their paths and modification times tell."""
        return self._place(
            [FileMetadata(one.name, one.modified_seconds, is_picture=is_picture(one.name)) for one in entries]
        )

    def _place(self, sightings: list[FileMetadata]) -> list[Attribution]:
        if not sightings:
            return []
        names = {one.name for one in sightings}
        earlier = [one for one in self.catalogue.latest_recordings(_EARLIER) if one.name not in names]
        return [
            one._replace(doubts=tuple(doubt for doubt in one.doubts if doubt not in self._do_not_matter))
            for one in attribute_recordings(sightings, self.rules, earlier, self.default_camera)
        ]
