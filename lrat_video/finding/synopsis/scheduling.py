"""Which objects stay together, and which may share the screen.

When each group is shown.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...scene.detect.boxes import intersection_area
from ..finder import EventPart
from .backgrounds import SceneLighting
from .tubes import ObjectTube, tubes_with_parts

_BESIDE, _SAMPLES = 1.0, 48
"""Two were together if they touched, or were within this many times their size for half the shorter stay."""
_AT_ONCE = 0.5
"""Or if they came within so many seconds of each other, and went so too."""
_RETURNS = 3600
"""An act takes in later objects while its light comes back within so many seconds, as a lamp's does."""


class ScheduledTube(NamedTuple):
    """Some frames of an actor, shown from frame ``at`` of a group, an act or the synopsis."""

    tube: ObjectTube
    span: range
    start: int

    @property
    def stop(self) -> int:
        return self.start + len(self.span)


TubeGroup = list[ScheduledTube]
"""In the order of their starts, the first at 0."""


def schedule_length(turns: list[ScheduledTube]) -> int:
    return max(one.stop for one in turns)


def shift_schedule(turns: list[ScheduledTube], frames: int) -> list[ScheduledTube]:
    return [one._replace(start=one.start + frames) for one in turns]


def group_companions(actors: list[ObjectTube]) -> list[TubeGroup]:
    """Of one camera's actors, which are in the order of their times. So are the groups."""
    members = {actor: [actor] for actor in actors}
    for a, b in _companions(actors):
        if members[a] is not members[b]:
            few, many = sorted((members[a], members[b]), key=len)
            many += few
            members.update(dict.fromkeys(few, many))
    return [_in_step(own) for own in {id(own): own for own in members.values()}.values()]


def _in_step(actors: list[ObjectTube]) -> TubeGroup:
    starts = [(one.event.first_clip.recorded or 0) + one.event.start for one in actors]
    turns = [
        ScheduledTube(one, range(len(one.spool_offsets)), one.timing.to_frames(start - min(starts)))
        for one, start in zip(actors, starts, strict=True)
    ]
    return sorted(turns, key=lambda one: one.start)


def _companions(actors: list[ObjectTube]) -> Iterator[tuple[ObjectTube, ObjectTube]]:
    present = defaultdict[str, list[tuple[ObjectTube, EventPart]]](list)
    for actor, part in tubes_with_parts(actors):
        others = present[part.searchable.name]
        others[:] = [(other, its) for other, its in others if its.end > part.start]
        yield from ((actor, other) for other, its in others if _were_together(part, its))
        others.append((actor, part))


def _were_together(a: EventPart, b: EventPart) -> bool:
    first = max(a.interval.first_frame, b.interval.first_frame)
    last = min(a.interval.last_frame, b.interval.last_frame)
    if first > last:
        return False
    frames = np.linspace(first, last, min(last + 1 - first, _SAMPLES))
    pairs = list(zip(a.boxes_at(frames).tolist(), b.boxes_at(frames).tolist(), strict=True))
    beside = sum(intersection_area(p, q, _BESIDE * min(_side(p), _side(q))) > 0 for p, q in pairs) / len(
        pairs
    )
    shorter = min(one.interval.last_frame + 1 - one.interval.first_frame for one in (a, b))
    is_at_once = max(abs(a.start - b.start), abs(a.end - b.end)) <= _AT_ONCE
    return (
        is_at_once
        or any(intersection_area(p, q) for p, q in pairs)
        or beside * (last + 1 - first) >= shorter / 2
    )


def _side(box: list[float]) -> float:
    return max(box[2] - box[0], box[3] - box[1])


def split_group(group: TubeGroup, frames: int) -> list[TubeGroup]:
    """Groups of at most this length. An object is cut only if it alone is longer."""
    groups = list[TubeGroup]()
    for turn in (part for one in group for part in _parts(one, frames)):
        if not groups or turn.stop - groups[-1][0].start > frames or turn.start < groups[-1][0].start:
            groups.append([])
        groups[-1].append(turn)
    return [shift_schedule(one, -one[0].start) for one in groups]


def _parts(turn: ScheduledTube, frames: int) -> list[ScheduledTube]:
    each = -(-len(turn.span) // -(-len(turn.span) // frames))
    return [
        ScheduledTube(turn.tube, turn.span[at : at + each], turn.start + at)
        for at in range(0, len(turn.span), each)
    ]


def split_by_lighting(groups: list[TubeGroup]) -> list[list[TubeGroup]]:
    """Runs of groups in like light, so that nobody from the night walks through the day."""
    acts = list[list[TubeGroup]]()
    for group in groups:
        open_acts = acts[-1:] + [act for act in acts[-4:-1] if _time(group) - _time(act[-1]) < _RETURNS]
        act = next((act for act in open_acts if _light(act[0]).is_like(_light(group))), None)
        if act is None:
            acts.append(act := [])
        act.append(group)
    return acts


def _time(group: TubeGroup) -> float:
    return group[0].tube.event.time or 0


def _light(group: TubeGroup) -> SceneLighting:
    backdrop = group[0].tube.background
    assert backdrop
    return backdrop.lighting


_OF_A_GROUP, _OF_AN_OBJECT = 0.05, 0.12
"""The share of its cells that a group may have in common with those before it; and one object, with all."""
_WAITING = 24
"""A group may go before so many earlier ones. More packs tighter, and is less in order."""
_REACH, _TRIES = 10, 40
"""With a given length: the seconds from its place in the order within which a group has so many tries."""


class _TubeFootprint:
    """The cells of one turn at each step from ``first``, and how many of them are in common with others'."""

    def __init__(self, cells: list[int], first: int) -> None:
        self.cells, self.first, self.covered = cells, first, 0
        self.size = sum(one.bit_count() for one in cells)


class _ScreenOccupancy:
    def __init__(self) -> None:
        self._taken = defaultdict[int, int](int)
        self._present = defaultdict[int, list[tuple[_TubeFootprint, int]]](list)

    def clashes(
        self, members: list[_TubeFootprint], start: int
    ) -> Iterator[tuple[_TubeFootprint, _TubeFootprint, int]]:
        """Pairs, and the cells that they would have in common at one step."""
        for member in members:
            for step, cells in enumerate(member.cells, start + member.first):
                if cells & self._taken.get(step, 0):
                    for other, its in self._present[step]:
                        yield member, other, (cells & its).bit_count()

    def has_room(self, members: list[_TubeFootprint], start: int) -> bool:
        covered, allowance = Counter[_TubeFootprint](), _OF_A_GROUP * sum(one.size for one in members)
        for member, other, cells in self.clashes(members, start):
            allowance -= cells
            covered.update({member: cells, other: cells})
            if allowance < 0 or any(
                one.covered + covered[one] > _OF_AN_OBJECT * one.size for one in (member, other)
            ):
                return False
        return True

    def cost(self, members: list[_TubeFootprint], start: int) -> int:
        return sum(
            (cells & self._taken.get(step, 0)).bit_count()
            for member in members
            for step, cells in enumerate(member.cells, start + member.first)
        )

    def forget(self, step: int) -> None:
        self._taken.pop(step, None)
        self._present.pop(step, None)

    def add(self, members: list[_TubeFootprint], start: int, counts: bool = True) -> None:
        for member, other, cells in list(self.clashes(members, start)) if counts else ():
            member.covered += cells
            other.covered += cells
        for member in members:
            for step, cells in enumerate(member.cells, start + member.first):
                self._taken[step] |= cells
                self._present[step].append((member, cells))


def _members(group: TubeGroup, stride: int) -> list[_TubeFootprint]:
    return [
        _TubeFootprint(
            one.tube.occupied_cells[one.span.start // stride : -(-one.span.stop // stride)],
            round(one.start / stride),
        )
        for one in group
    ]


def schedule_without_overlap(groups: list[TubeGroup]) -> list[TubeGroup]:
    """At each step, those of the next in line start that would hardly overlap any that have."""
    stride, stage, starts = groups[0][0].tube.timing.frames_per_step, _ScreenOccupancy(), dict[int, int]()
    members, first, step = [_members(group, stride) for group in groups], 0, 0
    while first < len(groups):
        waiting = [number for number in range(first, len(groups))[: 2 * _WAITING] if number not in starts]
        for number in waiting[:_WAITING]:
            if stage.has_room(members[number], step):
                stage.add(members[number], step)
                starts[number] = step
        while first in starts:
            first += 1
        stage.forget(step)
        step += 1
    return [shift_schedule(group, starts[number] * stride) for number, group in enumerate(groups)]


def schedule_within_length(groups: list[TubeGroup], frames: int) -> list[TubeGroup]:
    """Within so many frames: each where it overlaps least, about where its place in the order puts it."""
    timing, stage, placed = groups[0][0].tube.timing, _ScreenOccupancy(), []
    groups, reach = [part for group in groups for part in split_group(group, frames)], _REACH * timing.rate
    members = [_members(group, timing.frames_per_step) for group in groups]
    before = list(accumulate((sum(one.size for one in own) + 1 for own in members), initial=0))
    for group, own, earlier in zip(groups, members, before, strict=False):
        room = frames - schedule_length(group)
        due = room * earlier / max(before[-2], 1)
        first, last = (
            int(at) // timing.frames_per_step for at in (max(due - reach, 0), min(due + reach, room))
        )
        starts = range(first, last + 1, 1 + (last - first) // _TRIES)
        start = min((stage.cost(own, one), one) for one in starts)[1]
        stage.add(own, start, counts=False)
        placed.append(shift_schedule(group, start * timing.frames_per_step))
    return placed
