"""Gather marks into a few patches, so that x264 sees only where and when there are objects."""

import numpy as np
from scipy import ndimage

from ...base.clip import Region
from ...scene.marks import dilate_marks
from ...scene.patches import marked_indices

_MOST_GROUPS = 200
_PATCH_COST, _PICTURE_COST, _PRIMER_PICTURES = 4000, 150, 10
"""What a patch and each of its pictures cost in bytes and time, counted in cells that are skipped, and
how many pictures its first is worth."""
_MOST_COVER = 3
"""Patches together cover the picture at most this many times."""


def group_marks_into_patches(marks: np.ndarray) -> list[tuple[Region, np.ndarray]]:
    """Each patch's box of cells, and its own marks in that box. Largest first, to keep all cores busy."""
    spread = dilate_marks(marks)
    labels, count = ndimage.label(spread)
    while count > _MOST_GROUPS:
        labels, count = ndimage.label(spread := dilate_marks(spread))
    labels *= marks
    places = ndimage.find_objects(labels)
    corners = np.array([(x.start, y.start, -x.stop, -y.stop) for _, y, x in places])
    frames = np.zeros((count + 1, len(marks)), np.float32)
    marked = marked_indices(marks).T
    frames[labels[*marked], marked[0]] = 1
    patches = []
    for members, (left, top, right, bottom) in _merged(corners, frames[1:], marks[0].size):
        box = Region(left, top, -right - left, -bottom - top)
        patches.append((box, np.isin(np.arange(count + 1), members).take(labels[:, *box.window])))
    return sorted(patches, key=lambda patch: -patch[1].sum())


def _areas(corners: np.ndarray) -> np.ndarray:
    return (corners[..., 0] + corners[..., 2]) * (corners[..., 1] + corners[..., 3])


def _merged(corners: np.ndarray, frames: np.ndarray, cells: int) -> list[tuple[list[int], list[int]]]:
    """Join the pair of groups that saves most, for as long as one does.

    ``corners`` holds left, top, and the negated right and bottom, so that a minimum is a union.
    """
    members = [[label + 1] for label in range(len(corners))]
    while len(members) > 1:
        counts = frames.sum(axis=1)
        joined, together = np.minimum(corners[:, None], corners), counts[:, None] + counts - frames @ frames.T
        costs = _PATCH_COST + (_PRIMER_PICTURES + together) * (_PICTURE_COST + _areas(joined))
        gains = costs.diagonal()[:, None] + costs.diagonal() - costs
        gains[np.tril_indices(len(gains))] = -np.inf
        i, j = np.unravel_index(gains.argmax(), gains.shape)
        if gains[i, j] <= 0 and _areas(corners).sum() <= _MOST_COVER * cells:
            break
        corners[i], frames[i], members[i] = (
            joined[i, j],
            np.maximum(frames[i], frames[j]),
            members[i] + members[j],
        )
        corners, frames = np.delete(corners, j, 0), np.delete(frames, j, 0)
        del members[j]
    return list(zip(members, corners.tolist(), strict=True))
