"""Which objects stay together, and which may share the screen."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...scene.boxes import intersection_area
from ..events import EventPart
from .backdrops import SceneLighting
from .cutting import ObjectTube, tubes_with_parts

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
