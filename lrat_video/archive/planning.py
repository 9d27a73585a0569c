"""Which new recordings go into one file, and under what name."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..base.errors import naming
from ..base.files import free_name, shortened
from ..base.times import Recorded
from ..jobs.request import Request
from ..media.images import natural_order
from ..media.joined import Kind, kind_of
from ..media.rest import Rest
from ..recorders.paths import camera_of
from .copies import MOST_COPIES, Likeness
from .rules import Held, Verdict
from .storing import Clip

_DISORDER = 60.0
"""Seconds by which copying may have put modification times out of the order of the names."""
_MOST_JOINED, _MOST_NAME_BYTES = 50_000, 200


class Candidate(NamedTuple):
    """A clip that has been opened, and is not yet stored."""

    clip: Clip
    kind: Kind
    likeness: Likeness
    is_picture: bool
    bytes: int

    @property
    def start(self) -> Recorded | None:
        return self.likeness.start

    def as_far_as_it_is_missing(self, verdict: Verdict) -> "Candidate":
        if verdict.held is not Held.PART:
            return self
        rest = Rest(self.clip.path, list(verdict.missing), self.likeness.opening)
        return self._replace(clip=self.clip._replace(given=rest))


def opened(clip: Clip, request: Request) -> Candidate:
    with naming(clip.path):
        source = request.source(clip.given, is_quiet=True)
        likeness = Likeness(clip.name, source.recorded, source.opening)
        return Candidate(clip, kind_of(source), likeness, source.is_one_picture, source.input_bytes)


def target_for(name: str) -> Path:
    """The archive mirrors the tree."""
    path = PurePosixPath(name)
    return Path(path.parent, f"{shortened(path.stem, _MOST_NAME_BYTES)}.lrat")


def without_lesser_copies(candidates: list[Candidate]) -> list[Candidate]:
    """Of those that may be copies of one recording, the largest. The others wait to be compared with it."""
    families, lesser = defaultdict[str, list[Candidate]](list), set[str]()
    for one in sorted(candidates, key=lambda one: -one.bytes):
        families[one.likeness.opening].append(one)
    for family in (own for opening, own in families.items() if opening and len(own) <= MOST_COPIES):
        lesser |= {b.clip.path for a, b in combinations(family, 2) if a.likeness.may_be(b.likeness)}
    return [one for one in candidates if one.clip.path not in lesser]


def groups_of(candidates: Iterable[Candidate], seconds: float | None) -> list[list[Clip]]:
    """Each camera's consecutive recordings, for up to this long. Its pictures are apart from its videos."""
    groups, cameras = list[list[Clip]](), defaultdict[tuple[str, bool], list[Candidate]](list)
    for one in candidates:
        if seconds and not isinstance(one.clip.given, Rest):
            cameras[camera_of(PurePosixPath(os.path.abspath(one.clip.path))), one.is_picture].append(one)
        else:
            groups.append([one.clip])
    for own in cameras.values():
        groups += _runs(_in_order(own), seconds or 0)
    return sorted(groups, key=lambda group: natural_order(PurePosixPath(group[0].name)))


def _runs(candidates: list[Candidate], seconds: float) -> Iterator[list[Clip]]:
    first, run = candidates[0], list[Clip]()
    for one in candidates:
        is_near = -_DISORDER <= _seconds(one) - _seconds(first) < seconds
        if not is_near or one.kind != first.kind or len(run) == _MOST_JOINED:
            yield run
            first, run = one, []
        run.append(one.clip)
    yield run


def _seconds(candidate: Candidate) -> float:
    return candidate.start.seconds if candidate.start else 0.0


def _in_order(candidates: list[Candidate]) -> list[Candidate]:
    """By their times if those are a recorder's, and else by their names."""
    by_name = sorted(candidates, key=lambda one: natural_order(PurePosixPath(one.clip.name)))
    is_dated = all(one.start and one.start.source != "modification time" for one in candidates)
    return sorted(by_name, key=_seconds) if is_dated else by_name


class Names:
    """Gives out the names of new files. None is ever that of a file that exists."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._taken = folder, set[Path]()

    def take(self, target: Path) -> Path:
        self._taken.add(name := free_name(self.folder / target, self._taken))
        return name
