"""Turn a plane's terms into pixels. The format fixes this arithmetic, so every machine agrees."""

import numpy as np

from ..clip import Region
from ..jit import int32, kernel
from .terms import Plane, families, shared_course, shared_picture, tile_vectors


def add_plane(plane: Plane, box: Region, step: float, frames: int, span: range, pixels: np.ndarray) -> None:
    """Add the frames ``span`` of the plane to ``pixels[:, box.window]``, rounding and clipping."""
    whole = Region(0, 0, box.width, box.height)
    places, pictures, courses = [], [], []
    for term in plane.shared:
        if term.picture.any():
            places.append((*whole, 1))
            pictures.append(shared_picture(term, box, step))
            courses.append(shared_course(term.course, term.course_basis, frames)[None])
    for place, tile in plane.tiles.items():
        unit, weighted = tile_vectors(tile, families(place, frames), step)
        places.append((*place, tile.rank))
        pictures.append(unit.ravel())
        courses.append(weighted)
    if places:
        amounts = np.ascontiguousarray(np.vstack(courses)[:, span.start : span.stop].T)
        _add(np.array(places), np.concatenate(pictures), amounts, np.array(box), pixels)


@kernel
def _add(
    places: np.ndarray, pictures: np.ndarray, amounts: np.ndarray, box: np.ndarray, pixels: np.ndarray
) -> None:
    left, top, width, height = box[0], box[1], box[2], box[3]
    total, part = np.empty(height * width, np.float32), np.empty(height * width, np.float32)
    for t in range(len(amounts)):
        for i in range(len(total)):
            total[i] = 0
        term, offset = 0, 0
        for place in places:
            x, y, w, h = place[0], place[1], place[2], place[3]
            whole = w * h == len(total)
            target, started = total if whole else part, whole
            for _ in range(place[4]):
                amount, picture = amounts[t, term], pictures[offset:]
                term, offset = term + 1, offset + w * h
                if amount != 0 and started:
                    for i in range(w * h):
                        target[i] += amount * picture[i]
                elif amount != 0:
                    started = True
                    for i in range(w * h):
                        target[i] = amount * picture[i]
            for row in range(h if started and not whole else 0):
                source, line = part[row * w :], total[(y + row) * width + x :]
                for i in range(w):
                    line[i] += source[i]
        for row in range(height):
            source, out = total[row * width :], pixels[t, top + row, left:]
            for i in range(width):
                value = np.rint(source[i]) + np.float32(out[i])
                out[i] = int32(min(max(value, np.float32(0)), np.float32(255)))
