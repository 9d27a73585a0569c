"""Decode some frames of a full or a coarse chunk, in the order of the steps at the top of docs/format.md.

First the scene is drawn and deblocked: the background plus the low-rank layer (see ``scene_layer.py``). Then
the patches of the object layer are pasted over it, the residual blocks are added to single 16x16 cells, and
the corrections are applied to single luma samples. Format 1 has a motion layer in place of the patches, and
draws it before the low-rank layer. From format 2 on, a chunk is checked against its hash, but only if all its
frames and the whole picture were asked for.

A coarse chunk has its low-rank layer at quarter size, and its background is called its still. A block is
256x256 luma samples, and a patch is a box of 16x16 cells with its own H.264 stream. Blocks and patches that
the wanted region does not need are skipped. ``player.py`` calls ``decode_chunk`` unless a chunk has the
camera's packets.
"""

import numpy as np

from ...base.clip import ClipFormat, Region
from ...base.errors import DamagedFileError
from ...base.workers import Workers
from ...scene.grid import marked_indices
from ..container.chunk import Chunk, ChunkKind
from ..format.checksum import CoarseHash, sample_hash
from ..format.corrections import apply_corrections
from ..format.deblocking import DEBLOCK_MARGIN
from ..format.grids import (
    allocate_planes,
    blocks_of,
    cell_grid_shape,
    cell_side,
    pixel_mask,
    quarter_size,
    regions_overlap,
    with_margin,
)
from ..format.limits import COARSE_SCALE
from ..format.motion_v1 import MotionLayer
from ..format.packed_cells import gather_cells
from ..format.patches import Patch, primer_picture, unpack_patches
from ..format.residual_blocks import apply_residual_blocks
from ..format.upsampling import downsample_4x
from .scene_layer import (
    ChunkWindow,
    CoarseScene,
    DecodedBackground,
    LowRankLayer,
    quarter_size_region,
    read_blocks,
)

# The conversion to RGB reads one chroma sample beyond a region, which is this many luma samples.
_CHROMA_MARGIN = 2
# The blocks of a coarse chunk always have the syntax of format 2.
_COARSE_SYNTAX_VERSION = 2


def decode_chunk(
    chunk: Chunk,
    background: DecodedBackground | None,
    clip: ClipFormat,
    window: ChunkWindow,
    workers: Workers,
) -> list[np.ndarray]:
    """Return uint8 (T, H, W) planes of the window's frames, at the size of the whole picture.

    Only the samples in or next to the window's region are valid. If the window is the whole chunk, the result
    is checked against the chunk's hash, if it has one.
    """
    span = window.span
    is_whole_chunk = window == ChunkWindow(range(chunk.frames), Region(0, 0, clip.width, clip.height))
    margin = (0 if clip.gray else _CHROMA_MARGIN) + (DEBLOCK_MARGIN if chunk.deblocking.max_jump else 0)
    region = with_margin(window.region, margin)
    padded_window = ChunkWindow(span, region)

    patches = _patches_in(chunk, clip, padded_window)
    scene = _read_scene(chunk, background, clip, [region, *(patch.region for patch in patches)], workers)
    planes = allocate_planes(len(span), clip.width, clip.height, clip.gray)

    coarse_hash = None
    if isinstance(scene, CoarseScene):
        quarter_planes = scene.draw(planes, padded_window, chunk.deblocking, workers)
        if is_whole_chunk:
            coarse_hash = CoarseHash(quarter_planes, [plane[-1] for plane in planes])
    elif chunk.object_layer and chunk.version == 1:
        # Format 1 adds its low-rank layer on top of its motion layer.
        scene.fill_base(planes, region)
        motion = MotionLayer.unpack(chunk.object_layer, clip.width, clip.height, chunk.frames)
        if pixel_mask(motion.mask, clip.width, clip.height)[region.window].any():
            motion.decode_into(planes, span)
        scene.add_blocks_and_deblock(planes, padded_window, chunk.deblocking, workers)
    else:
        scene.draw(planes, padded_window, chunk.deblocking, workers)

    def paste_patch(patch: Patch) -> None:
        primer = primer_picture(
            scene.render_frame(clip, patch.primer_frame, patch.region), patch.cell_box, patch.marks
        )
        patch.decode_into(planes, span, primer)

    def correct_block(block_and_stream: tuple[Region, bytes]) -> None:
        block, stream = block_and_stream
        if regions_overlap(block, region):
            apply_corrections(stream, planes[0][:, *block.window], span.start, chunk.tolerance)

    workers.map(paste_patch, patches)
    residual_positions: list[list[int]] = [[] for _ in planes]
    if chunk.residual_blocks:
        residual_positions = apply_residual_blocks(chunk.residual_blocks, planes, span, chunk.frames)
    workers.map(correct_block, zip(blocks_of(clip.width, clip.height), chunk.corrections, strict=False))

    if coarse_hash:
        check_hash(chunk, _finish_coarse_hash(coarse_hash, planes, patches, residual_positions))
    elif is_whole_chunk:
        check_hash(chunk, sample_hash(planes))
    return planes


def check_hash(chunk: Chunk, decoded_hash: int) -> None:
    """Raise DamagedFileError if the chunk has a hash, and that of its decoded frames differs."""
    if chunk.sample_hash not in (None, decoded_hash):
        raise DamagedFileError("its frames do not decode to those that were stored")


def _patches_in(chunk: Chunk, clip: ClipFormat, window: ChunkWindow) -> list[Patch]:
    """Return the chunk's patches that touch the window's region and have marks in its frames."""
    if chunk.version == 1:
        return []
    span = window.span
    return [
        patch
        for patch in unpack_patches(chunk.object_layer, clip.width, clip.height, chunk.frames)
        if regions_overlap(patch.region, window.region) and patch.marks[span.start : span.stop].any()
    ]


def _read_scene(
    chunk: Chunk,
    background: DecodedBackground | None,
    clip: ClipFormat,
    regions: list[Region],
    workers: Workers,
) -> LowRankLayer | CoarseScene:
    """Return the chunk's scene, ready to draw, with all the blocks that these regions need."""
    if chunk.kind is ChunkKind.COARSE:
        if not background:
            raise DamagedFileError("a coarse chunk has no still")
        return _read_coarse_scene(chunk, background, clip, regions, workers)

    block_terms = read_blocks(chunk.blocks, clip, chunk.frames, chunk.version, regions, workers)
    base = background.decode_blocks(block_terms, workers) if background else None
    layer = LowRankLayer(block_terms, chunk.steps, chunk.frames, base)
    # In format 1, the motion layer comes between the base and the terms, so they must stay apart.
    return layer.with_static_blocks_folded(clip, workers) if chunk.version > 1 else layer


def _read_coarse_scene(
    chunk: Chunk, background: DecodedBackground, clip: ClipFormat, regions: list[Region], workers: Workers
) -> CoarseScene:
    quarter_clip = quarter_size(clip)
    quarter_regions = list(map(quarter_size_region, regions))

    # The quarter-size layer is added to the downsampled still, so that is needed wherever the layer is.
    still_regions = [Region(*(COARSE_SCALE * value for value in region)) for region in quarter_regions]
    still_blocks = [
        block
        for block in blocks_of(clip.width, clip.height)
        if any(regions_overlap(block, region) for region in still_regions)
    ]
    stills = background.decode_blocks(still_blocks, workers)
    quarter_stills = list(map(downsample_4x, stills))

    block_terms = read_blocks(
        chunk.blocks, quarter_clip, chunk.frames, _COARSE_SYNTAX_VERSION, quarter_regions, workers
    )
    layer = LowRankLayer(block_terms, chunk.steps, chunk.frames, quarter_stills)
    return CoarseScene(layer.with_static_blocks_folded(quarter_clip, workers), stills, quarter_stills, clip)


def _finish_coarse_hash(
    digest: CoarseHash, planes: list[np.ndarray], patches: list[Patch], residual_positions: list[list[int]]
) -> int:
    """Add each cell that a patch marks or that has a residual block to the hash, and return its value."""
    frames, height, width = planes[0].shape
    marks = np.zeros((frames, *cell_grid_shape(width, height)), bool)
    for patch in patches:
        marks[:, *patch.cell_box.window] |= patch.marks

    for number, plane in enumerate(planes):
        is_hashed = marks.copy()
        is_hashed.flat[residual_positions[number]] = True
        positions = marked_indices(is_hashed)
        digest.add_cells(gather_cells(plane, positions, cell_side(number)), positions, plane.shape[1:])
    return digest.value
