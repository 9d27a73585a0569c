"""Decide when each object is shown in a synopsis, so that objects cover each other as little as possible.

``pipeline.py`` calls this between cutting the objects out (``tubes.py``) and drawing them (``rendering.py``).
A *tube* is one object's cutouts, frame by frame. There are three steps:

1. ``group_companions`` puts objects that were together into a *group*, whose tubes stay in step.
2. ``split_by_lighting`` sorts a camera's groups into *acts*. Only the groups of one act share the screen.
3. ``schedule_without_overlap`` gives each group of an act its start, and allows only slight overlap. If the
   result is too long, ``schedule_within_length`` is used instead. It accepts any overlap, and splits the
   groups and tubes that do not fit.

Overlap is measured coarsely. The screen is a grid of *cells*, and a set of cells is the bits of an int. Time
goes in *steps* of a few frames.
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

# Two objects are beside each other while they are within this many times the smaller one's longer side.
_MAX_COMPANION_DISTANCE = 1.0
# Their boxes are compared in at most this many frames.
_MAX_COMPARED_FRAMES = 48
# Two objects were together, however far apart, if they both came and went within this many seconds of each
# other.
_SIMULTANEOUS_SECONDS = 0.5
# Light may change and come back, as a lamp's does. So a group may join an act before the latest, if it came
# within this many seconds of that act's last group.
_MAX_LIGHT_RETURN_SECONDS = 3600
# A group can join only one of this many latest acts.
_MAX_OPEN_ACTS = 4
# The next three limits are for ``schedule_without_overlap``.
# The share of its cells that a group may have in common with the groups that are placed before it.
_MAX_GROUP_OVERLAP = 0.05
# The share of its cells that one object may have in common with those of all other groups.
_MAX_OBJECT_OVERLAP = 0.12
# At each step, this many of the waiting groups are tried, so a later one may start before an earlier one.
# A longer queue packs the objects more tightly, but strays further from their real order.
_QUEUE_LENGTH = 24
# With a fixed length, a group starts within this many seconds of its place in the order.
_MAX_SHIFT_SECONDS = 10
# At most this many starts are tried in that range.
_MAX_TRIED_STARTS = 40


class ScheduledTube(NamedTuple):
    """A tube, or a part of one, with the time at which it is shown.

    Attributes:
        tube: The object's cutouts.
        span: The frames of the tube that are shown. That is all of them, unless it had to be split.
        start: The frame at which the span starts. It counts from the start of its group at first, from that
            of its act once it is scheduled, and from that of the synopsis in the final result.
    """

    tube: ObjectTube
    span: range
    start: int

    @property
    def stop(self) -> int:
        """The frame after its last."""
        return self.start + len(self.span)


# Tubes that stay in step, sorted by their starts. Until the group is scheduled, the first starts at 0.
TubeGroup = list[ScheduledTube]


def schedule_length(schedule: list[ScheduledTube]) -> int:
    """Return the frames from frame 0 until the last of these tubes has ended."""
    return max(scheduled.stop for scheduled in schedule)


def shift_schedule(schedule: list[ScheduledTube], frames: int) -> list[ScheduledTube]:
    """Return the same tubes, starting so many frames later."""
    return [scheduled._replace(start=scheduled.start + frames) for scheduled in schedule]


def group_companions(tubes: list[ObjectTube]) -> list[TubeGroup]:
    """Group the tubes of one camera, so that objects which were together are shown together.

    If A was with B, and B with C, all three are one group. The tubes must be sorted by time, and the groups
    then are too.
    """
    # All tubes of a group share one list. To join two groups, the smaller list goes into the larger.
    members_of = {tube: [tube] for tube in tubes}
    for a, b in _companion_pairs(tubes):
        if members_of[a] is not members_of[b]:
            smaller, larger = sorted((members_of[a], members_of[b]), key=len)
            larger += smaller
            members_of.update(dict.fromkeys(smaller, larger))

    distinct = {id(members): members for members in members_of.values()}
    return [_keep_in_step(members) for members in distinct.values()]


def _keep_in_step(tubes: list[ObjectTube]) -> TubeGroup:
    """Return a group in which these tubes start as far apart as their objects really came."""
    real_starts = [(tube.event.first_clip.recorded or 0) + tube.event.start for tube in tubes]
    earliest = min(real_starts)
    group = [
        ScheduledTube(tube, range(len(tube.spool_offsets)), tube.timing.to_frames(real_start - earliest))
        for tube, real_start in zip(tubes, real_starts, strict=True)
    ]
    return sorted(group, key=lambda scheduled: scheduled.start)


def _companion_pairs(tubes: list[ObjectTube]) -> Iterator[tuple[ObjectTube, ObjectTube]]:
    """Yield the pairs of objects that were together. Each is compared with those still there when it came."""
    present_by_file: dict[str, list[tuple[ObjectTube, EventPart]]] = defaultdict(list)
    for tube, part in tubes_with_parts(tubes):
        present = present_by_file[part.searchable.name]
        present[:] = [(other, other_part) for other, other_part in present if other_part.end > part.start]
        for other, other_part in present:
            if _were_together(part, other_part):
                yield tube, other
        present.append((tube, part))


def _were_together(a: EventPart, b: EventPart) -> bool:
    """Whether two objects in one file belong together.

    They do if they came and went at the same times, if their boxes overlap in any of the frames that are
    sampled, or if they were beside each other for half the shorter stay.
    """
    first = max(a.interval.first_frame, b.interval.first_frame)
    last = min(a.interval.last_frame, b.interval.last_frame)
    if first > last:
        return False
    if max(abs(a.start - b.start), abs(a.end - b.end)) <= _SIMULTANEOUS_SECONDS:
        return True

    shared_frames = last + 1 - first
    frames = np.linspace(first, last, min(shared_frames, _MAX_COMPARED_FRAMES))
    box_pairs = list(zip(a.boxes_at(frames).tolist(), b.boxes_at(frames).tolist(), strict=True))
    if any(intersection_area(box_a, box_b) for box_a, box_b in box_pairs):
        return True

    beside_share = sum(_are_beside(box_a, box_b) for box_a, box_b in box_pairs) / len(box_pairs)
    shorter_stay = min(part.interval.last_frame + 1 - part.interval.first_frame for part in (a, b))
    return beside_share * shared_frames >= shorter_stay / 2


def _are_beside(a: list[float], b: list[float]) -> bool:
    """Whether two boxes are near each other, for the size of the smaller."""
    return intersection_area(a, b, _MAX_COMPANION_DISTANCE * min(_longer_side(a), _longer_side(b))) > 0


def _longer_side(box: list[float]) -> float:
    left, top, right, bottom = box
    return max(right - left, bottom - top)


def split_by_lighting(groups: list[TubeGroup]) -> list[list[TubeGroup]]:
    """Sort one camera's groups into acts of similar light, so nobody from the night walks through the day."""
    acts: list[list[TubeGroup]] = []
    for group in groups:
        # The latest act is tried first, and then those just before it that had a group not long ago.
        recent_acts = [
            act
            for act in acts[-_MAX_OPEN_ACTS:-1]
            if _real_time(group) - _real_time(act[-1]) < _MAX_LIGHT_RETURN_SECONDS
        ]
        for act in acts[-1:] + recent_acts:
            if _lighting(act[0]).is_like(_lighting(group)):
                act.append(group)
                break
        else:
            acts.append([group])
    return acts


def _real_time(group: TubeGroup) -> float:
    """Return when a group's first object came, in seconds since 1970, or 0 if it has no date."""
    return group[0].tube.event.time or 0


def _lighting(group: TubeGroup) -> SceneLighting:
    background = group[0].tube.background
    assert background
    return background.lighting


class _TubeFootprint:
    """The cells that one scheduled tube covers through time.

    Attributes:
        cells: Its set of cells at each step.
        first_step: When it starts, in steps after the start of its group.
        size: The number of its cells, summed over all steps.
        overlap: How many of those it has in common with the tubes that are placed so far.
    """

    def __init__(self, cells: list[int], first_step: int) -> None:
        self.cells = cells
        self.first_step = first_step
        self.size = sum(step_cells.bit_count() for step_cells in cells)
        self.overlap = 0


class _ScreenOccupancy:
    """The cells that the groups placed so far take up, at each step of an act.

    The methods take a group as its ``footprints``, and the step at which it would ``start``.
    """

    def __init__(self) -> None:
        # For each step, all the cells that are taken.
        self._taken: dict[int, int] = defaultdict(int)
        # For each step, the tubes on the screen, each with its cells.
        self._on_screen: dict[int, list[tuple[_TubeFootprint, int]]] = defaultdict(list)

    def collisions(
        self, footprints: list[_TubeFootprint], start: int
    ) -> Iterator[tuple[_TubeFootprint, _TubeFootprint, int]]:
        """Yield a new tube, a placed one and how many cells they share, for each step with a clash.

        Every tube that is on the screen at such a step is yielded, so the count may be 0.
        """
        for footprint in footprints:
            for step, cells in enumerate(footprint.cells, start + footprint.first_step):
                if cells & self._taken.get(step, 0):
                    for other, other_cells in self._on_screen[step]:
                        yield footprint, other, (cells & other_cells).bit_count()

    def has_room(self, footprints: list[_TubeFootprint], start: int) -> bool:
        """Whether a group can start here without too much overlap, for it or for any single object."""
        added_overlap: Counter[_TubeFootprint] = Counter()
        allowance = _MAX_GROUP_OVERLAP * sum(footprint.size for footprint in footprints)
        for footprint, other, shared_count in self.collisions(footprints, start):
            allowance -= shared_count
            added_overlap.update({footprint: shared_count, other: shared_count})
            if allowance < 0 or any(
                tube.overlap + added_overlap[tube] > _MAX_OBJECT_OVERLAP * tube.size
                for tube in (footprint, other)
            ):
                return False
        return True

    def cost(self, footprints: list[_TubeFootprint], start: int) -> int:
        """Return how many of a group's cells would be taken already, summed over its steps."""
        return sum(
            (cells & self._taken.get(step, 0)).bit_count()
            for footprint in footprints
            for step, cells in enumerate(footprint.cells, start + footprint.first_step)
        )

    def add(self, footprints: list[_TubeFootprint], start: int, count_overlap: bool = True) -> None:
        """Place a group. ``count_overlap`` also updates the tubes' overlaps, which ``has_room`` needs."""
        if count_overlap:
            for footprint, other, shared_count in self.collisions(footprints, start):
                footprint.overlap += shared_count
                other.overlap += shared_count
        for footprint in footprints:
            for step, cells in enumerate(footprint.cells, start + footprint.first_step):
                self._taken[step] |= cells
                self._on_screen[step].append((footprint, cells))

    def forget(self, step: int) -> None:
        """Free the memory of a step that will not be asked about again."""
        self._taken.pop(step, None)
        self._on_screen.pop(step, None)


def _group_footprints(group: TubeGroup, frames_per_step: int) -> list[_TubeFootprint]:
    """Return the footprint of each of a group's tubes. The group must start at frame 0."""
    footprints = []
    for tube, span, start in group:
        cells = tube.occupied_cells[span.start // frames_per_step : -(-span.stop // frames_per_step)]
        footprints.append(_TubeFootprint(cells, first_step=round(start / frames_per_step)))
    return footprints


def schedule_without_overlap(groups: list[TubeGroup]) -> list[TubeGroup]:
    """Return an act's groups, each shifted to start as early as it can with hardly any overlap.

    The search is greedy. At each step, it tries the next waiting groups in order, and starts each one that
    has room.
    """
    frames_per_step = groups[0][0].tube.timing.frames_per_step
    footprints = [_group_footprints(group, frames_per_step) for group in groups]
    screen = _ScreenOccupancy()
    start_steps: dict[int, int] = {}  # By the index of the group.
    first_waiting = 0
    step = 0

    while first_waiting < len(groups):
        # No group gets further ahead of the first that waits than twice the queue's length.
        within_reach = range(first_waiting, min(first_waiting + 2 * _QUEUE_LENGTH, len(groups)))
        waiting = [index for index in within_reach if index not in start_steps]
        for index in waiting[:_QUEUE_LENGTH]:
            if screen.has_room(footprints[index], step):
                screen.add(footprints[index], step)
                start_steps[index] = step

        while first_waiting in start_steps:
            first_waiting += 1
        screen.forget(step)
        step += 1
    return [shift_schedule(group, start_steps[index] * frames_per_step) for index, group in enumerate(groups)]


def schedule_within_length(groups: list[TubeGroup], max_frames: int) -> list[TubeGroup]:
    """Return an act's groups, split and shifted so that all end within ``max_frames``, whatever the overlap.

    The groups are spread over that time in their order, with more time for those that cover more cells.
    Each then goes where it overlaps least, near that place.
    """
    timing = groups[0][0].tube.timing
    max_shift = _MAX_SHIFT_SECONDS * timing.rate
    groups = [part for group in groups for part in split_group(group, max_frames)]
    all_footprints = [_group_footprints(group, timing.frames_per_step) for group in groups]
    sizes = [sum(footprint.size for footprint in footprints) + 1 for footprints in all_footprints]
    sizes_before = list(accumulate(sizes[:-1], initial=0))

    screen = _ScreenOccupancy()
    scheduled_groups = []
    for group, footprints, size_before in zip(groups, all_footprints, sizes_before, strict=False):
        latest_start = max_frames - schedule_length(group)
        ideal_start = latest_start * size_before / max(sizes_before[-1], 1)
        first_step = int(max(ideal_start - max_shift, 0)) // timing.frames_per_step
        last_step = int(min(ideal_start + max_shift, latest_start)) // timing.frames_per_step

        steps = range(first_step, last_step + 1, 1 + (last_step - first_step) // _MAX_TRIED_STARTS)
        _, best_step = min((screen.cost(footprints, step), step) for step in steps)
        screen.add(footprints, best_step, count_overlap=False)
        scheduled_groups.append(shift_schedule(group, best_step * timing.frames_per_step))
    return scheduled_groups


def split_group(group: TubeGroup, max_frames: int) -> list[TubeGroup]:
    """Split a group into groups of at most ``max_frames``. A tube is cut only if it alone is longer."""
    groups: list[TubeGroup] = []
    for scheduled in group:
        for part in _split_tube(scheduled, max_frames):
            if groups and _fits_in_group(part, groups[-1], max_frames):
                groups[-1].append(part)
            else:
                groups.append([part])
    return [shift_schedule(subgroup, -subgroup[0].start) for subgroup in groups]


def _fits_in_group(scheduled: ScheduledTube, group: TubeGroup, max_frames: int) -> bool:
    """Whether a tube lies within ``max_frames`` from the start of a group."""
    return group[0].start <= scheduled.start and scheduled.stop - group[0].start <= max_frames


def _split_tube(scheduled: ScheduledTube, max_frames: int) -> list[ScheduledTube]:
    """Cut a tube into the fewest parts of at most ``max_frames``, which are about equally long."""
    length = len(scheduled.span)
    part_count = -(-length // max_frames)
    part_length = -(-length // part_count)
    return [
        ScheduledTube(scheduled.tube, scheduled.span[offset : offset + part_length], scheduled.start + offset)
        for offset in range(0, length, part_length)
    ]
