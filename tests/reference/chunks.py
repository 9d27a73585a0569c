"""The steps that decode each kind of chunk, and its hash."""

import numpy as np
import xxhash

from .camera import decode_runs, read_runs
from .cells import SIDES, whole_cell
from .coarse import enlarge, shrink
from .fields import require
from .low_rank import add_low_rank
from .mends import add_mends
from .objects import write_objects
from .seams import filter_seams


def check_hash(chunk, parts):
    digest = xxhash.xxh3_64_intdigest(b"".join(part.tobytes() for part in parts))
    require(digest & 0xFFFFFFFF == chunk.hash, f"the hash of the chunk at frame {chunk.first} is wrong")


def scene(chunk, pictures):
    """Fill every frame with the pictures and add the low-rank layer: without the seam filter, and with it."""
    plain = [np.repeat(picture[None], chunk.frames, axis=0) for picture in pictures]
    add_low_rank(plain, chunk.low_rank, chunk.steps)
    filtered = [plane.copy() for plane in plain]
    filter_seams(filtered, chunk.jump, chunk.roughness)
    return plain, filtered


def decode_usual(chunk, background):
    plain, planes = scene(chunk, background)
    write_objects(planes, chunk.objects, lambda t: [plane[t] for plane in plain])
    add_mends(planes, chunk.mends)
    check_hash(chunk, planes)
    return planes


def decode_coarse(chunk, still):
    def enlarged(small, t):
        return [enlarge(plane[t], picture) for plane, picture in zip(small, still, strict=True)]

    plain, small = scene(chunk, [shrink(picture) for picture in still])
    frames = [enlarged(small, t) for t in range(chunk.frames)]
    planes = [np.stack(plane) for plane in zip(*frames, strict=True)]
    marked = write_objects(planes, chunk.objects, lambda t: enlarged(plain, t))
    mended = add_mends(planes, chunk.mends)
    cells = [
        whole_cell(plane[t], side, row, column)
        for plane, side, has_mend in zip(planes, SIDES, mended, strict=False)
        for t, row, column in np.argwhere(marked | has_mend)
    ]
    check_hash(chunk, [*small, *frames[-1], *cells])
    return planes


def decode_camera(chunk, earlier, head):
    planes = decode_runs(read_runs(chunk.packets), earlier, head)
    check_hash(chunk, planes)
    return planes
