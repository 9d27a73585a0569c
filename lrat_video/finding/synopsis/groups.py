"""Which objects stay together, and which may share the screen."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...scene.boxes import shared
from ..events import Part
from .backdrops import Light
from .cutting import Actor, with_parts

_BESIDE, _SAMPLES = 1.0, 48
"""Two were together if they touched, or were within this many times their size for half the shorter stay."""
_AT_ONCE = 0.5
"""Or if they came within so many seconds of each other, and went so too."""
_RETURNS = 3600
"""An act takes in later objects while its light comes back within so many seconds, as a lamp's does."""


class Turn(NamedTuple):
    """Some frames of an actor, shown from frame ``at`` of a group, an act or the synopsis."""

    actor: Actor
    span: range
    at: int

    @property
    def stop(self) -> int:
        return self.at + len(self.span)


Group = list[Turn]
"""In the order of their starts, the first at 0."""


def length_of(turns: list[Turn]) -> int:
    return max(one.stop for one in turns)


def moved(turns: list[Turn], frames: int) -> list[Turn]:
    return [one._replace(at=one.at + frames) for one in turns]


def groups_of(actors: list[Actor]) -> list[Group]:
    """Of one camera's actors, which are in the order of their times. So are the groups."""
    members = {actor: [actor] for actor in actors}
    for a, b in _companions(actors):
        if members[a] is not members[b]:
            few, many = sorted((members[a], members[b]), key=len)
            many += few
            members.update(dict.fromkeys(few, many))
    return [_in_step(own) for own in {id(own): own for own in members.values()}.values()]


def _in_step(actors: list[Actor]) -> Group:
    starts = [(one.event.first.recorded or 0) + one.event.start for one in actors]
    turns = [
        Turn(one, range(len(one.places)), one.timing.frames(start - min(starts)))
        for one, start in zip(actors, starts, strict=True)
    ]
    return sorted(turns, key=lambda one: one.at)


def _companions(actors: list[Actor]) -> Iterator[tuple[Actor, Actor]]:
    present = defaultdict[str, list[tuple[Actor, Part]]](list)
    for actor, part in with_parts(actors):
        others = present[part.searched.name]
        others[:] = [(other, its) for other, its in others if its.end > part.start]
        yield from ((actor, other) for other, its in others if _were_together(part, its))
        others.append((actor, part))


def _were_together(a: Part, b: Part) -> bool:
    first = max(a.stretch.first_frame, b.stretch.first_frame)
    last = min(a.stretch.last_frame, b.stretch.last_frame)
    if first > last:
        return False
    frames = np.linspace(first, last, min(last + 1 - first, _SAMPLES))
    pairs = list(zip(a.boxes_at(frames).tolist(), b.boxes_at(frames).tolist(), strict=True))
    beside = sum(shared(p, q, _BESIDE * min(_side(p), _side(q))) > 0 for p, q in pairs) / len(pairs)
    shorter = min(one.stretch.last_frame + 1 - one.stretch.first_frame for one in (a, b))
    is_at_once = max(abs(a.start - b.start), abs(a.end - b.end)) <= _AT_ONCE
    return is_at_once or any(shared(p, q) for p, q in pairs) or beside * (last + 1 - first) >= shorter / 2


def _side(box: list[float]) -> float:
    return max(box[2] - box[0], box[3] - box[1])


def cut_to(group: Group, frames: int) -> list[Group]:
    """Groups of at most this length. An object is cut only if it alone is longer."""
    groups = list[Group]()
    for turn in (part for one in group for part in _parts(one, frames)):
        if not groups or turn.stop - groups[-1][0].at > frames or turn.at < groups[-1][0].at:
            groups.append([])
        groups[-1].append(turn)
    return [moved(one, -one[0].at) for one in groups]


def _parts(turn: Turn, frames: int) -> list[Turn]:
    each = -(-len(turn.span) // -(-len(turn.span) // frames))
    return [
        Turn(turn.actor, turn.span[at : at + each], turn.at + at) for at in range(0, len(turn.span), each)
    ]


def acts_of(groups: list[Group]) -> list[list[Group]]:
    """Runs of groups in like light, so that nobody from the night walks through the day."""
    acts = list[list[Group]]()
    for group in groups:
        open_acts = acts[-1:] + [act for act in acts[-4:-1] if _time(group) - _time(act[-1]) < _RETURNS]
        act = next((act for act in open_acts if _light(act[0]).is_like(_light(group))), None)
        if act is None:
            acts.append(act := [])
        act.append(group)
    return acts


def _time(group: Group) -> float:
    return group[0].actor.event.time or 0


def _light(group: Group) -> Light:
    backdrop = group[0].actor.backdrop
    assert backdrop
    return backdrop.light
