"""Maps of where in the picture a file's terms, bytes and objects are, for the report of ``compress``.

They come from parsing each chunk's low-rank luma streams, and the marks that say which 16x16 cells the object
layer replaces. No frame is drawn. A tile is an area with low-rank terms of its own, and its rank is their
count. Chroma, backgrounds and the terms that tiles share are not counted. A patch is a box of cells that the
object layer codes as one H.264 stream.
"""

from typing import NamedTuple

import numpy as np

from ...base.clip import CELL, Region
from ..container.chunk import ChunkKind
from ..container.reader import Container
from ..format.arithmetic import ArithmeticCoder
from ..format.block_syntax import BlockStream
from ..format.grids import blocks_of, pixel_mask, quarter_size
from ..format.limits import COARSE_SCALE
from ..format.patches import unpack_patches


class TileMaps(NamedTuple):
    """Three float32 (H, W) maps, with a value for each luma pixel.

    Attributes:
        ranks: The rank of the low-rank tile that it lies in, averaged over all frames. It counts as 0 where
            there is no tile, and in chunks of the camera's own packets.
        bytes_per_cell: The bytes that such tiles take for each 16x16 cell of their area, over the whole file.
        object_share: The share of the frames in which it is in the object layer.
    """

    ranks: np.ndarray
    bytes_per_cell: np.ndarray
    object_share: np.ndarray


def tile_maps(container: Container) -> TileMaps:
    """Return the maps of a file of format 2 or later. Chunks with the camera's own packets add nothing."""
    clip = container.header.clip
    ranks, bytes_per_cell, object_share = np.zeros((3, clip.height, clip.width), np.float32)
    for entry in container.entries:
        chunk = container.read_chunk(entry)
        time_share = entry.frames / container.totals.frames
        if chunk.kind is ChunkKind.CAMERA:
            continue

        for patch in unpack_patches(chunk.object_layer, clip.width, clip.height, chunk.frames):
            area = object_share[patch.region.window]
            area += time_share * pixel_mask(patch.marks.mean(axis=0), area.shape[1], area.shape[0])

        is_coarse = chunk.kind is ChunkKind.COARSE
        scale = COARSE_SCALE if is_coarse else 1
        scene = quarter_size(clip) if is_coarse else clip
        for data, block in zip(chunk.blocks, blocks_of(scene.width, scene.height), strict=True):
            if not data:
                continue
            stream = BlockStream(ArithmeticCoder.reader(data), chunk.frames)
            for box, tile in stream.code_plane(0, block).tiles.items():
                in_scene = Region(block.x + box.x, block.y + box.y, box.width, box.height)
                in_frame = Region(*(scale * value for value in in_scene))
                pixels = in_frame.width * in_frame.height
                ranks[in_frame.window] += time_share * tile.rank
                bytes_per_cell[in_frame.window] += stream.tile_bytes[box] * CELL**2 / pixels
    return TileMaps(ranks, bytes_per_cell, object_share)
