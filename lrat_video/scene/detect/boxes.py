"""Boxes as their left, top, right and bottom, in plain Python, which is quickest for a few."""

from collections.abc import Sequence

CornerBox = Sequence[float]


def area(box: CornerBox) -> float:
    return (box[2] - box[0]) * (box[3] - box[1])


def translate_box(box: CornerBox, x: float, y: float) -> CornerBox:
    return box[0] + x, box[1] + y, box[2] + x, box[3] + y


def intersection_area(a: CornerBox, b: CornerBox, reach: float = 0) -> float:
    """The area that they have in common, once each is wider and higher by ``reach``."""
    width, height = min(a[2], b[2]) - max(a[0], b[0]) + reach, min(a[3], b[3]) - max(a[1], b[1]) + reach
    return width * height if width > 0 and height > 0 else 0.0


def overlap_score(a: CornerBox, b: CornerBox, leeway: float = 0.5) -> float:
    """How much they overlap, from 0 to 1, once each has grown by this share of the shortest side."""
    reach = 2 + leeway * min(a[2] - a[0], a[3] - a[1], b[2] - b[0], b[3] - b[1])
    return intersection_area(a, b, reach) / max(
        (box[2] - box[0] + reach) * (box[3] - box[1] + reach) for box in (a, b)
    )


def move_box_inside(box: CornerBox, outer: CornerBox) -> CornerBox:
    """Moved as little as it takes, and cut only where it is the larger."""
    x, y = (max(outer[k] - box[k], 0) + min(outer[k + 2] - box[k + 2], 0) for k in (0, 1))
    left, top, right, bottom = translate_box(box, x, y)
    return max(left, outer[0]), max(top, outer[1]), min(right, outer[2]), min(bottom, outer[3])
