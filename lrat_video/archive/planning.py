"""Which new recordings go into one file, and under what name."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..base.errors import naming
from ..base.files import free_name, path_under, portable, shortened
from ..base.trees import natural_order
from ..jobs.request import Request
from ..media.joined import Kind, kind_of, start_after
from ..media.rest import Rest
from ..recorders.records import JITTER, Doubt, Placing, Sighting, is_jitter
from .copies import MOST_COPIES, Likeness
from .rules import Held, Verdict
from .storing import Clip

_DISORDER = 60.0
"""Seconds by which copying may have put modification times out of the order of the names."""
_MOST_JOINED, _MOST_NAME_BYTES = 50_000, 200


class Opened(NamedTuple):
    """A clip that has been opened, and is not yet stored. ``length`` is in seconds."""

    clip: Clip
    kind: Kind
    sighting: Sighting
    length: float
    is_picture: bool
    bytes: int


class Candidate(NamedTuple):
    """One whose camera and time are known."""

    opened: Opened
    placing: Placing

    @property
    def clip(self) -> Clip:
        return self.opened.clip._replace(placing=self.placing)

    @property
    def likeness(self) -> Likeness:
        return Likeness(self.opened.clip.name, self.placing.start, self.opened.sighting.opening)

    @property
    def start(self) -> float:
        return self.placing.start.seconds if self.placing.start else 0.0

    @property
    def length(self) -> float:
        """Its seconds, as it will be stored."""
        return self.opened.length - self.placing.closed_seconds

    def as_far_as_it_is_missing(self, verdict: Verdict) -> "Candidate":
        if verdict.held is not Held.PART:
            return self
        rest = Rest(self.clip.path, list(verdict.missing), self.likeness.opening)
        return self._replace(opened=self.opened._replace(clip=self.clip._replace(given=rest)))


class _JoinKey(NamedTuple):
    """What recordings must share to be joined. The first three fields are those of ``Placing``."""

    camera: str
    aside: str
    boot: int
    is_picture: bool


def opened(clip: Clip, request: Request) -> Opened:
    with naming(clip.path):
        source = request.source(clip.given, is_quiet=True, link=clip.link)
        sighting = source.sighting(clip.name, above=clip.above)
        return Opened(
            clip, kind_of(source), sighting, source.length, source.is_one_picture, source.input_bytes
        )


def target_for(name: str) -> Path:
    """The archive mirrors the tree."""
    path = PurePosixPath(name)
    return Path(path.parent, f"{shortened(path.stem, _MOST_NAME_BYTES)}.lrat")


def without_lesser_copies(candidates: list[Candidate]) -> list[Candidate]:
    """Of those that may be copies of one recording, the largest. The others wait to be compared with it."""
    families, lesser = defaultdict[str, list[Candidate]](list), set[str]()
    for one in sorted(candidates, key=lambda one: -one.opened.bytes):
        families[one.likeness.opening].append(one)
    for family in (own for opening, own in families.items() if opening and len(own) <= MOST_COPIES):
        lesser |= {b.clip.path for a, b in combinations(family, 2) if a.likeness.may_be(b.likeness)}
    return [one for one in candidates if one.clip.path not in lesser]


def groups_of(
    candidates: Iterable[Candidate], seconds: float | None, takes_series: bool = False
) -> list[list[Clip]]:
    """Group each camera's consecutive recordings, for up to so many seconds. A group makes one file.

    A camera's pictures are kept apart from its videos. So are files whose paths differ in a common word, in
    case that names a camera after all. With ``takes_series``, numbered files whose times were lost are
    joined in their order.
    """
    groups: list[list[Clip]] = []
    joinable: dict[_JoinKey, list[Candidate]] = defaultdict(list)
    for candidate in candidates:
        placing = candidate.placing
        is_picture = candidate.opened.is_picture
        is_placed = placing.is_sure and not placing.is_titled
        may_join = is_placed or is_picture or (takes_series and placing.is_only_in_order)
        if seconds and may_join and not isinstance(candidate.clip.given, Rest):
            joinable[_JoinKey(placing.camera, placing.aside, placing.boot, is_picture)].append(candidate)
        else:
            groups.append([candidate.clip])
    for of_one_camera in joinable.values():
        groups += _runs(_in_order(of_one_camera), seconds or 0)
    return sorted(groups, key=lambda group: natural_order(PurePosixPath(group[0].name)))


def _runs(candidates: list[Candidate], seconds: float) -> Iterator[list[Clip]]:
    """Cut one camera's recordings, which are in order, into runs that each fit in one file."""
    run = candidates[:1]
    end = candidates[0].start + candidates[0].length
    for candidate in candidates[1:]:
        fits = _belongs(candidate, run[0], seconds) and _follows(candidate, run[-1], end)
        if fits and len(run) < _MOST_JOINED:
            end = start_after(candidate.start, end) + candidate.length
        else:
            yield [joined.clip for joined in run]
            run = []
            end = candidate.start + candidate.length
        run.append(candidate)
    yield [joined.clip for joined in run]


def _belongs(candidate: Candidate, first: Candidate, seconds: float) -> bool:
    """Whether it starts within so many seconds of a run's first recording, and one header suits both."""
    is_near = -_DISORDER <= candidate.start - first.start < seconds
    is_alike = candidate.opened.kind == first.opened.kind and candidate.placing.zone == first.placing.zone
    return is_near and is_alike


def _follows(candidate: Candidate, last: Candidate, end: float) -> bool:
    """Whether it can come after a run that ends at this time, without being moved to make it fit."""
    if candidate.opened.is_picture:  # It has no length, and keeps its own time.
        return True
    if Doubt.UNSET in candidate.placing.doubts and candidate.start - end > JITTER:
        return False  # The camera may have started again in the gap.
    is_a_series = candidate.placing.is_only_in_order and last.placing.is_only_in_order
    return is_a_series or is_jitter(end - candidate.start, min(candidate.length, last.length))


def _in_order(candidates: list[Candidate]) -> list[Candidate]:
    """By their times, unless those may only tell when they were copied."""

    def may_be_a_copys(one: Candidate) -> bool:
        is_stated = one.placing.start and one.placing.start.source != "modification time"
        return not one.placing.is_sure or (one.opened.is_picture and not is_stated)

    by_name = sorted(candidates, key=lambda one: natural_order(PurePosixPath(one.clip.name)))
    return by_name if any(map(may_be_a_copys, candidates)) else sorted(by_name, key=lambda one: one.start)


class Names:
    """Gives out the names of new files. None is ever that of a file that exists.

    With ``is_portable`` the names suit any disk, so that an archive can be copied to one later.
    Otherwise they are changed only if this disk needs it.
    """

    def __init__(self, folder: Path, is_portable: bool) -> None:
        self.folder = folder
        self._is_portable = is_portable
        self._taken: set[str] = set()

    def wanted(self, target: Path) -> Path:
        """Return the path for a name under the folder, whether or not it is free."""
        return self.folder / portable(target) if self._is_portable else path_under(self.folder, target)

    def take(self, target: Path) -> Path:
        """Reserve a free path. Two that differ only in letter case would be one file on many disks."""
        path = free_name(self.wanted(target), lambda name: str(name).casefold() in self._taken)
        self._taken.add(str(path).casefold())
        return path
