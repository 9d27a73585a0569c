"""Decode some frames of a full or a coarse chunk, in the order of the steps at the top of docs/format.md.

First the scene is drawn and deblocked: the background plus the low-rank layer (see ``scene_layer.py``). Then
the patches of the object layer are pasted over it, the residual blocks are added to single 16x16 cells, and
the corrections are applied to single luma samples. Format 1 has a motion layer in place of the patches, and
draws it before the low-rank layer. From format 2 on, a chunk is checked against its hash, but only if all its
frames and the whole picture were asked for.

A coarse chunk has its low-rank layer at quarter size, and its background is called its still. It may be too
long to hold in memory at full size, so its frames come in *batches* (see ``coarse_canvas.py``).

A block is 256x256 luma samples, and a patch is a box of 16x16 cells with its own H.264 stream. Blocks and
patches that the wanted region does not need are skipped. ``player.py`` calls ``decode_chunk`` unless a chunk
has the camera's packets.
"""

from collections.abc import Iterator

import numpy as np

from ...base.clip import ClipFormat, Region
from ...base.errors import DamagedFileError
from ...base.workers import Workers
from ..container.chunk import Chunk, ChunkKind
from ..format.checksum import sample_hash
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
    split_into_batches,
    with_margin,
)
from ..format.limits import COARSE_SCALE
from ..format.motion_v1 import MotionLayer
from ..format.patches import Patch, primer_picture, unpack_patches
from ..format.residual_blocks import ResidualBlocks, apply_residual_blocks, read_residual_blocks
from ..format.upsampling import downsample_4x
from .coarse_canvas import CoarseCanvas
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
) -> Iterator[list[np.ndarray]]:
    """Yield the window's frames in one or more batches, as uint8 (T, H, W) planes of the whole picture.

    Only the samples in or next to the window's region are valid. If the window is the whole chunk, that is
    checked against its hash, if it has one, before the last batch is yielded.
    """
    is_whole_chunk = window == ChunkWindow(range(chunk.frames), Region(0, 0, clip.width, clip.height))
    margin = (0 if clip.gray else _CHROMA_MARGIN) + (DEBLOCK_MARGIN if chunk.deblocking.max_jump else 0)
    padded_window = ChunkWindow(window.span, with_margin(window.region, margin))
    if chunk.kind is ChunkKind.COARSE:
        yield from _decode_coarse_chunk(chunk, background, clip, padded_window, is_whole_chunk, workers)
        return

    planes = _decode_full_chunk(chunk, background, clip, padded_window, workers)
    if is_whole_chunk:
        check_hash(chunk, sample_hash(planes))
    yield planes


def _decode_full_chunk(
    chunk: Chunk,
    background: DecodedBackground | None,
    clip: ClipFormat,
    window: ChunkWindow,
    workers: Workers,
) -> list[np.ndarray]:
    """Return the (T, H, W) planes of a window of a chunk whose low-rank layer is at full size."""
    span, region = window
    patches = _patches_in(chunk, clip, window)
    scene = _read_full_scene(chunk, background, clip, [region, *(patch.region for patch in patches)], workers)
    planes = allocate_planes(len(span), clip.width, clip.height, clip.gray)

    if chunk.object_layer and chunk.version == 1:
        # Format 1 adds its low-rank layer on top of its motion layer.
        scene.fill_base(planes, region)
        motion = MotionLayer.unpack(chunk.object_layer, clip.width, clip.height, chunk.frames)
        if pixel_mask(motion.mask, clip.width, clip.height)[region.window].any():
            motion.decode_into(planes, span)
        scene.add_blocks_and_deblock(planes, window, chunk.deblocking, workers)
    else:
        scene.draw(planes, window, chunk.deblocking, workers)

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
    apply_residual_blocks(chunk.residual_blocks, planes, span, chunk.frames)
    workers.map(correct_block, zip(blocks_of(clip.width, clip.height), chunk.corrections, strict=False))
    return planes


def _decode_coarse_chunk(
    chunk: Chunk,
    background: DecodedBackground | None,
    clip: ClipFormat,
    window: ChunkWindow,
    checks_hash: bool,
    workers: Workers,
) -> Iterator[list[np.ndarray]]:
    """Yield the (T, H, W) planes of each batch of a window of a coarse chunk."""
    if not background:
        raise DamagedFileError("a coarse chunk has no still")
    patches = _patches_in(chunk, clip, window)
    regions = [window.region, *(patch.region for patch in patches)]
    scene = _read_coarse_scene(chunk, background, clip, regions, workers)
    canvas = CoarseCanvas(scene, scene.draw_quarter_size(window, chunk.deblocking, workers), patches, window)
    digest = canvas.start_hash() if checks_hash else None

    rows, columns = cell_grid_shape(clip.width, clip.height)
    cells_per_frame = rows * columns
    residual_blocks = _residual_blocks_in(chunk, window.span, cells_per_frame, len(canvas.planes))
    for batch in split_into_batches(window.span, clip):
        planes = allocate_planes(len(batch), clip.width, clip.height, clip.gray)
        for t in batch:
            canvas.draw(t)
            for number, blocks in enumerate(residual_blocks):
                blocks_of_frame = blocks.between(t * cells_per_frame, (t + 1) * cells_per_frame)
                canvas.add_residual_blocks(t, number, blocks_of_frame)
                planes[number][t - batch.start] = canvas.planes[number]
            if digest:
                canvas.add_to_hash(digest)
        if digest and batch.stop == window.span.stop:
            check_hash(chunk, digest.value)
        yield planes
        del planes


def _residual_blocks_in(chunk: Chunk, span: range, cells_per_frame: int, planes: int) -> list[ResidualBlocks]:
    """Return each plane's residual blocks in these frames of a chunk."""
    batches: list[list[ResidualBlocks]] = [[] for _ in range(planes)]
    for number, blocks in read_residual_blocks(chunk.residual_blocks, chunk.frames, cells_per_frame, planes):
        batches[number].append(blocks.between(span.start * cells_per_frame, span.stop * cells_per_frame))
    return [ResidualBlocks.joined(batches[number], cell_side(number)) for number in range(planes)]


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


def _read_full_scene(
    chunk: Chunk,
    background: DecodedBackground | None,
    clip: ClipFormat,
    regions: list[Region],
    workers: Workers,
) -> LowRankLayer:
    """Return a full chunk's scene, ready to draw, with all the blocks that these regions need."""
    block_terms = read_blocks(chunk.blocks, clip, chunk.frames, chunk.version, regions, workers)
    base = background.decode_blocks(block_terms, workers) if background else None
    layer = LowRankLayer(block_terms, chunk.steps, chunk.frames, base)
    # In format 1, the motion layer comes between the base and the terms, so they must stay apart.
    return layer.with_static_blocks_folded(clip, workers) if chunk.version > 1 else layer


def _read_coarse_scene(
    chunk: Chunk, background: DecodedBackground, clip: ClipFormat, regions: list[Region], workers: Workers
) -> CoarseScene:
    """Return a coarse chunk's scene, ready to draw, with all the blocks that these regions need."""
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
