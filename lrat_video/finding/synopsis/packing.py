"""When each group is shown."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import accumulate

from .groups import TubeGroup, schedule_length, shift_schedule, split_group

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
