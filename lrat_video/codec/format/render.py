"""Turn a plane's terms into pixels. The format fixes this arithmetic, so every machine agrees."""

import numpy as np

from ...base.clip import Region
from ...base.jit import int32, kernel, prefetch, uint64
from .limits import MIN_TILE_SIDE
from .terms import PlaneTerms, shared_picture, shared_temporal_factor, tile_bases, tile_factors, tile_step

_STRIP = MIN_TILE_SIDE
_MOST = np.float32(256)


def add_plane_terms(
    plane: PlaneTerms, box: Region, step: float, frames: int, span: range, pixels: np.ndarray
) -> None:
    """Add the frames ``span`` of the plane to ``pixels[:, box.window]``, rounding and clipping."""
    whole = Region(0, 0, box.width, box.height)
    places, pictures, courses = [], [], []
    for term in plane.shared:
        if term.picture_levels.any():
            places.append((*whole, 1))
            pictures.append(shared_picture(term, box, step))
            courses.append(shared_temporal_factor(term.temporal_levels, term.temporal_basis, frames)[None])
    for place, tile in plane.tiles.items():
        unit, weighted = tile_factors(
            tile.as_int32(), tile_bases(place, frames), tile_step(step, plane.fineness.get(place, 0))
        )
        places.append((*place, tile.rank))
        pictures.append(unit.ravel())
        courses.append(weighted)
    if places:
        amounts = np.ascontiguousarray(np.vstack(courses)[:, span.start : span.stop].T)
        _add(np.array(places), np.concatenate(pictures), amounts, np.array(box), pixels)


def fold_static_terms(
    plane: PlaneTerms, box: Region, step: float, frames: int, base: np.ndarray
) -> PlaneTerms:
    """If the plane is the same in every frame, add it to the (H, W) base, and return one with no terms."""
    if plane.tiles or any(term.temporal_levels is not None for term in plane.shared):
        return plane
    add_plane_terms(plane, box, step, frames, range(1), base[None])
    return PlaneTerms([], {}, {})


@kernel
def _add(
    places: np.ndarray, pictures: np.ndarray, amounts: np.ndarray, box: np.ndarray, pixels: np.ndarray
) -> None:
    """Works down the block in strips, whose share of every picture stays in the cache for all frames.

    Indices are unsigned, which spares Numba's test for negative ones and lets the loops vectorise.
    """
    left, top, width, height = uint64(box[0]), box[1], uint64(box[2]), box[3]
    total, part = np.empty(_STRIP * box[2], np.float32), np.empty(_STRIP * box[2], np.float32)
    crossing = np.empty((len(places), 6), np.uint64)
    for y in range(0, height, _STRIP):
        rows, count, term, offset = uint64(min(_STRIP, height - y)), 0, 0, 0
        for place in places:
            x, first, w, h, rank = place[0], place[1], place[2], place[3], place[4]
            if first <= y < first + h:
                for k, value in enumerate((x, w, w * h, offset + (y - first) * w, term, term + rank)):
                    crossing[count, k] = value
                count += 1
            term, offset = term + rank, offset + rank * w * h
        for t in range(len(amounts)):
            for ahead in range(top + y, top + y + _STRIP):
                for x in range(box[0], box[0] + box[2] + 63, 64):
                    prefetch(pixels, ((t + 1) * pixels.shape[1] + ahead) * pixels.shape[2] + x)
            for i in range(rows * width):
                total[i] = 0
            for k in range(count):
                column, across, size, at = crossing[k, 0], crossing[k, 1], crossing[k, 2], crossing[k, 3]
                whole, started = size == width * uint64(height), False
                for r in range(crossing[k, 4], crossing[k, 5]):
                    amount = amounts[t, r]
                    if amount != 0 and whole:
                        for i in range(rows * across):
                            total[i] += amount * pictures[at + i]
                    elif amount != 0 and started:
                        for i in range(rows * across):
                            part[i] += amount * pictures[at + i]
                    elif amount != 0:
                        started = True
                        for i in range(rows * across):
                            part[i] = amount * pictures[at + i]
                    at += size
                for row in range(rows if started else uint64(0)):
                    for i in range(across):
                        total[row * width + column + i] += part[row * across + i]
            for row in range(rows):
                frame, line = uint64(t), uint64(top + y) + row
                for i in range(width):
                    change = int32(np.rint(min(max(total[row * width + i], -_MOST), _MOST)))
                    value = int32(change + int32(pixels[frame, line, left + i]))
                    pixels[frame, line, left + i] = min(max(value, int32(0)), int32(255))
