"""Decode part of a chunk: the motion layer, the low-rank layer on top, the seam filter, any corrections."""

from typing import NamedTuple

import numpy as np

from ...clip import ClipFormat, Region
from ...workers import Workers
from ..container.chunk import Chunk
from ..format import motion
from ..format.blocks import read_block
from ..format.corrections import apply_corrections
from ..format.grids import blank_planes, blocks_of, plane_boxes
from ..format.limits import MID
from ..format.render import add_plane
from ..format.seams import MARGIN, smooth


class Part(NamedTuple):
    """Some frames of a chunk, counted from its first, and a region of them."""

    span: range
    region: Region


def _overlap(a: Region, b: Region) -> bool:
    return a.x < b.x + b.width and b.x < a.x + a.width and a.y < b.y + b.height and b.y < a.y + a.height


def decode_chunk(chunk: Chunk, clip: ClipFormat, part: Part, workers: Workers) -> list[np.ndarray]:
    """Whole-size planes of the part's frames. Only samples in or next to its region are valid."""
    span, (x, y, width, height) = part
    margin = (0 if clip.gray else 2) + (MARGIN if chunk.smoothing.jump else 0)
    wanted = Region(max(x - margin, 0), max(y - margin, 0), 0, 0)
    wanted = wanted._replace(width=x + width + margin - wanted.x, height=y + height + margin - wanted.y)
    blocks = {i: box for i, box in enumerate(blocks_of(clip.width, clip.height)) if _overlap(box, wanted)}
    planes, layer = blank_planes(len(span), clip.width, clip.height, clip.gray), chunk.motion_layer(clip)
    if layer is None or not layer.mask.all():
        for block in blocks.values():
            for plane, box in zip(planes, plane_boxes(block, clip.gray), strict=True):
                plane[:, *box.window] = MID
    if layer and motion.pixel_mask(layer.mask, clip.width, clip.height)[wanted.window].any():
        motion.decode_into(layer, planes, span, workers)

    def decode_block(index: int) -> None:
        boxes = plane_boxes(blocks[index], clip.gray)
        for number, (model, box) in enumerate(
            zip(read_block(chunk.blocks[index], boxes, chunk.frames), boxes, strict=True)
        ):
            scale = 2 if number else 1
            tiles = {
                place: tile
                for place, tile in model.tiles.items()
                if _overlap(
                    Region(*(scale * v for v in (box.x + place.x, box.y + place.y, *place[2:]))), wanted
                )
            }
            add_plane(
                model._replace(tiles=tiles), box, chunk.steps[number > 0], chunk.frames, span, planes[number]
            )

    def correct(index: int) -> None:
        apply_corrections(
            chunk.corrections[index], planes[0][:, *blocks[index].window], span.start, chunk.tolerance
        )

    workers.map(decode_block, blocks)
    for number, (plane, area) in enumerate(zip(planes, plane_boxes(wanted, clip.gray), strict=True)):
        smooth(plane, number > 0, area, chunk.smoothing, workers)
    workers.map(correct, blocks if chunk.corrections else ())
    return planes
