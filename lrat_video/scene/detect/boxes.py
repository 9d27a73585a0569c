"""Geometry of boxes that are given by their corners, mainly for tracking and for grouping tracks.

It is plain Python, which is quicker than NumPy for a few boxes.
"""

from collections.abc import Sequence

# Four numbers: left, top, right and bottom. So ``box[axis]`` and ``box[axis + 2]`` are the two ends along
# x (axis 0) or y (axis 1). The right and bottom are exclusive.
CornerBox = Sequence[float]

# However small two boxes are, they count as near each other if the gap between them is less than this. It is
# in the boxes' own units, which are usually pixels.
MIN_REACH = 2


def area(box: CornerBox) -> float:
    """Return the box's width times its height."""
    return (box[2] - box[0]) * (box[3] - box[1])


def translate_box(box: CornerBox, x: float, y: float) -> CornerBox:
    """Return the box moved right by ``x`` and down by ``y``."""
    left, top, right, bottom = box
    return left + x, top + y, right + x, bottom + y


def intersection_area(a: CornerBox, b: CornerBox, reach: float = 0) -> float:
    """Return the area that two boxes have in common, once each is made wider and higher by ``reach``."""
    width = min(a[2], b[2]) - max(a[0], b[0]) + reach
    height = min(a[3], b[3]) - max(a[1], b[1]) + reach
    return width * height if width > 0 and height > 0 else 0.0


def overlap_score(a: CornerBox, b: CornerBox, leeway: float = 0.5) -> float:
    """Return the intersection of two boxes over the area of the larger, from 0 to 1.

    Both boxes are first made wider and higher by the *reach*: ``MIN_REACH``, plus ``leeway`` times the
    shortest of their sides. So two boxes also score if the gap between them is less than the reach.
    """
    reach = MIN_REACH + leeway * min(a[2] - a[0], a[3] - a[1], b[2] - b[0], b[3] - b[1])
    larger_area = max((right - left + reach) * (bottom - top + reach) for left, top, right, bottom in (a, b))
    return intersection_area(a, b, reach) / larger_area


def move_box_inside(box: CornerBox, outer: CornerBox) -> CornerBox:
    """Return the box moved into ``outer`` by as little as it takes, and cropped only if it is the larger."""
    x, y = (max(outer[axis] - box[axis], 0) + min(outer[axis + 2] - box[axis + 2], 0) for axis in (0, 1))
    left, top, right, bottom = translate_box(box, x, y)
    return max(left, outer[0]), max(top, outer[1]), min(right, outer[2]), min(bottom, outer[3])
