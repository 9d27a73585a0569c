"""Where in the picture a file's terms and bytes are."""

import numpy as np

from ...base.clip import Region
from ..container.chunk import ChunkKind
from ..container.reader import Container
from ..format.arithmetic import ArithmeticCoder
from ..format.block_syntax import BlockStream
from ..format.grids import blocks_of, pixel_mask, quarter_size
from ..format.limits import CELL
from ..format.patches import unpack_patches


def tile_maps(container: Container) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each luma pixel: its tile's rank, averaged over time; the bytes that tiles like its own take
    for each cell of area; and the share of the time that it is in the object layer.
    """
    clip = container.header.clip
    ranks, sizes, moving = np.zeros((3, clip.height, clip.width), np.float32)
    for entry in container.entries:
        chunk, share = container.read_chunk(entry), entry.frames / container.totals.frames
        if chunk.kind is ChunkKind.CAMERA:
            continue
        for patch in unpack_patches(chunk.object_layer, clip.width, clip.height, chunk.frames):
            area = moving[patch.region.window]
            area += share * pixel_mask(patch.marks.mean(axis=0), area.shape[1], area.shape[0])
        scale, scene = (4, quarter_size(clip)) if chunk.kind is ChunkKind.COARSE else (1, clip)
        for data, block in zip(chunk.blocks, blocks_of(scene.width, scene.height), strict=True):
            stream = BlockStream(ArithmeticCoder.reader(data), chunk.frames)
            for box, tile in stream.code_plane(0, block).tiles.items() if data else ():
                shown = Region(
                    *(scale * v for v in (block.x + box.x, block.y + box.y, box.width, box.height))
                )
                ranks[shown.window] += share * tile.rank
                sizes[shown.window] += stream.tile_bytes[box] * CELL**2 / (shown.width * shown.height)
    return ranks, sizes, moving
