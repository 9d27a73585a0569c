"""Which blob of a frame is which thing of the frames before, also while two of them cross."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import TypeVar

from .boxes import CornerBox, area, intersection_area, move_box_inside, overlap_score, translate_box

_STEADY = 0.4
"""A speed is the mean over about so many seconds, and is trusted after as long."""
_LEAP = 8
"""Before that, a thing may have gone this many times its size in a second."""
_MOST_HIDDEN, _INSIDE = 6.0, 0.5
"""A thing is followed through another's blob for so many seconds, if this share of it should be in there."""


@dataclass(eq=False)
class MotionState:
    """``speed`` is in units a second. Times are seconds: as a blob of its own, in one with others, lost."""

    box: CornerBox
    velocity: tuple[float, float] = 0, 0
    seconds_alone: float = 0.0
    seconds_merged: float = 0.0
    seconds_unseen: float = 0.0
    has_travelled: bool = False

    @property
    def predicted_box(self) -> CornerBox:
        return translate_box(
            self.box, self.velocity[0] * self.seconds_unseen, self.velocity[1] * self.seconds_unseen
        )

    @property
    def may_share_blob(self) -> bool:
        return self.has_travelled and self.seconds_alone >= _STEADY and self.seconds_merged < _MOST_HIDDEN

    def update_from_blob(self, blob: CornerBox) -> None:
        if self.seconds_unseen and not self.seconds_merged:
            self.seconds_alone += self.seconds_unseen
            share = min(self.seconds_unseen / min(self.seconds_alone, _STEADY), 1)
            x, y = (
                (blob[k] + blob[k + 2] - self.box[k] - self.box[k + 2]) / 2 / self.seconds_unseen
                for k in (0, 1)
            )
            self.velocity = (
                self.velocity[0] + share * (x - self.velocity[0]),
                self.velocity[1] + share * (y - self.velocity[1]),
            )
        self.box, self.seconds_merged, self.seconds_unseen = blob, 0.0, 0.0

    def update_from_shared_blob(self, blob: CornerBox) -> None:
        self.box, self.seconds_merged, self.seconds_unseen = (
            move_box_inside(self.predicted_box, blob),
            self.seconds_merged + self.seconds_unseen,
            0.0,
        )


MotionStateT = TypeVar("MotionStateT", bound=MotionState)


def associate_blobs(
    movers: list[MotionStateT], blobs: list[CornerBox], picture: CornerBox
) -> dict[int, list[MotionStateT]]:
    """For each blob that has any, the things that are in it. What leaves does not come in next to that."""
    expected, pairs = [one.predicted_box for one in movers], []
    for i, (mover, box) in enumerate(zip(movers, expected, strict=True)):
        leeway = 0.5 if mover.seconds_alone else max(0.5, _LEAP * min(mover.seconds_unseen, 0.5))
        is_leaving = mover.seconds_alone >= _STEADY and intersection_area(box, picture) < 0.95 * area(box)
        reach = 0 if is_leaving else 2 + leeway * min(box[2] - box[0], box[3] - box[1])
        left, top, right, bottom = box[0] - reach, box[1] - reach, box[2] + reach, box[3] + reach
        near = (
            j for j, (a, b, c, d) in enumerate(blobs) if a < right and c > left and b < bottom and d > top
        )
        pairs += [(fit, i, j) for j in near if (fit := overlap_score(box, blobs[j], leeway))]
    pairs.sort(reverse=True)
    found, taken = defaultdict[int, list[MotionStateT]](list), set[int]()
    for _, i, j in pairs:
        if i not in taken and j not in found:
            found[j].append(movers[i])
            taken.add(i)
    for _, i, j in pairs:
        if (
            i not in taken
            and movers[i].may_share_blob
            and intersection_area(expected[i], blobs[j]) > _INSIDE * area(expected[i])
        ):
            found[j].append(movers[i])
            taken.add(i)
    return found


def update_from_association(movers: list[MotionStateT], blob: CornerBox) -> list[list[int]]:
    """Move the things that are in one blob. Returns a box for each; together those reach all its sides."""
    for one in movers:
        (one.update_from_shared_blob if movers[1:] else one.update_from_blob)(blob)
    boxes = [[*map(math.floor, one.box[:2]), *map(math.ceil, one.box[2:])] for one in movers]
    for side, outermost in enumerate((min, min, max, max) if movers[1:] else ()):
        sides = [box[side] for box in boxes]
        boxes[sides.index(outermost(sides))][side] = int(blob[side])
    return boxes
