"""Which blob of a frame is which thing of the frames before, also while two of them cross."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import TypeVar

from .boxes import Box, area, closeness, moved, pushed_into, shared

_STEADY = 0.4
"""A speed is the mean over about so many seconds, and is trusted after as long."""
_LEAP = 8
"""Before that, a thing may have gone this many times its size in a second."""
_MOST_HIDDEN, _INSIDE = 6.0, 0.5
"""A thing is followed through another's blob for so many seconds, if this share of it should be in there."""


@dataclass(eq=False)
class Mover:
    """``speed`` is in units a second. Times are seconds: as a blob of its own, in one with others, lost."""

    box: Box
    speed: tuple[float, float] = 0, 0
    alone: float = 0.0
    hidden: float = 0.0
    unseen: float = 0.0
    has_travelled: bool = False

    @property
    def expected(self) -> Box:
        return moved(self.box, self.speed[0] * self.unseen, self.speed[1] * self.unseen)

    @property
    def may_hide(self) -> bool:
        return self.has_travelled and self.alone >= _STEADY and self.hidden < _MOST_HIDDEN

    def fills(self, blob: Box) -> None:
        if self.unseen and not self.hidden:
            self.alone += self.unseen
            share = min(self.unseen / min(self.alone, _STEADY), 1)
            x, y = ((blob[k] + blob[k + 2] - self.box[k] - self.box[k + 2]) / 2 / self.unseen for k in (0, 1))
            self.speed = (
                self.speed[0] + share * (x - self.speed[0]),
                self.speed[1] + share * (y - self.speed[1]),
            )
        self.box, self.hidden, self.unseen = blob, 0.0, 0.0

    def hides_in(self, blob: Box) -> None:
        self.box, self.hidden, self.unseen = pushed_into(self.expected, blob), self.hidden + self.unseen, 0.0


M = TypeVar("M", bound=Mover)


def claims(movers: list[M], blobs: list[Box], picture: Box) -> dict[int, list[M]]:
    """For each blob that has any, the things that are in it. What leaves does not come in next to that."""
    expected, pairs = [one.expected for one in movers], []
    for i, (mover, box) in enumerate(zip(movers, expected, strict=True)):
        leeway = 0.5 if mover.alone else max(0.5, _LEAP * min(mover.unseen, 0.5))
        is_leaving = mover.alone >= _STEADY and shared(box, picture) < 0.95 * area(box)
        reach = 0 if is_leaving else 2 + leeway * min(box[2] - box[0], box[3] - box[1])
        left, top, right, bottom = box[0] - reach, box[1] - reach, box[2] + reach, box[3] + reach
        near = (
            j for j, (a, b, c, d) in enumerate(blobs) if a < right and c > left and b < bottom and d > top
        )
        pairs += [(fit, i, j) for j in near if (fit := closeness(box, blobs[j], leeway))]
    pairs.sort(reverse=True)
    found, taken = defaultdict[int, list[M]](list), set[int]()
    for _, i, j in pairs:
        if i not in taken and j not in found:
            found[j].append(movers[i])
            taken.add(i)
    for _, i, j in pairs:
        if (
            i not in taken
            and movers[i].may_hide
            and shared(expected[i], blobs[j]) > _INSIDE * area(expected[i])
        ):
            found[j].append(movers[i])
            taken.add(i)
    return found


def advance(movers: list[M], blob: Box) -> list[list[int]]:
    """Move the things that are in one blob. Returns a box for each; together those reach all its sides."""
    for one in movers:
        (one.hides_in if movers[1:] else one.fills)(blob)
    boxes = [[*map(math.floor, one.box[:2]), *map(math.ceil, one.box[2:])] for one in movers]
    for side, outermost in enumerate((min, min, max, max) if movers[1:] else ()):
        sides = [box[side] for box in boxes]
        boxes[sides.index(outermost(sides))][side] = int(blob[side])
    return boxes
