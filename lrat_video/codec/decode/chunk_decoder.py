"""Decode part of a chunk: the base, the low-rank layer, the seam filter, objects, mends and corrections."""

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


def decode_chunk(
    chunk: Chunk, background: DecodedBackground | None, clip: ClipFormat, part: ChunkWindow, workers: Workers
) -> list[np.ndarray]:
    """Whole-size planes of the part's frames. Only samples in or next to its region are valid."""
    span, wanted = (
        part.span,
        with_margin(
            part.region, (0 if clip.gray else 2) + (DEBLOCK_MARGIN if chunk.deblocking.max_jump else 0)
        ),
    )
    patches = [
        patch
        for patch in unpack_patches(
            chunk.object_layer if chunk.version > 1 else b"", clip.width, clip.height, chunk.frames
        )
        if regions_overlap(patch.region, wanted) and patch.marks[span.start : span.stop].any()
    ]
    scene = _scene(chunk, background, clip, [wanted, *(patch.region for patch in patches)], workers)
    planes = allocate_planes(len(span), clip.width, clip.height, clip.gray)
    is_whole, digest = part == (range(chunk.frames), (0, 0, clip.width, clip.height)), None

    def paste(patch: Patch) -> None:
        patch.decode_into(
            planes,
            span,
            primer_picture(
                scene.render_frame(clip, patch.primer_frame, patch.region), patch.cell_box, patch.marks
            ),
        )

    def correct(pair: tuple[Region, bytes]) -> None:
        if regions_overlap(pair[0], wanted):
            apply_corrections(pair[1], planes[0][:, *pair[0].window], span.start, chunk.tolerance)

    if chunk.object_layer and chunk.version == 1 and isinstance(scene, LowRankLayer):
        scene.fill_base(planes, wanted)
        motion = MotionLayer.unpack(chunk.object_layer, clip.width, clip.height, chunk.frames)
        if pixel_mask(motion.mask, clip.width, clip.height)[wanted.window].any():
            motion.decode_into(planes, span)
        scene.add_blocks_and_deblock(planes, ChunkWindow(span, wanted), chunk.deblocking, workers)
    elif isinstance(scene, LowRankLayer):
        scene.draw(planes, ChunkWindow(span, wanted), chunk.deblocking, workers)
    else:
        smalls = scene.draw(planes, ChunkWindow(span, wanted), chunk.deblocking, workers)
        digest = CoarseHash(smalls, [plane[-1] for plane in planes]) if is_whole else None
    workers.map(paste, patches)
    mended = (
        apply_residual_blocks(chunk.residual_blocks, planes, span, chunk.frames)
        if chunk.residual_blocks
        else [[]] * len(planes)
    )
    workers.map(correct, zip(blocks_of(clip.width, clip.height), chunk.corrections, strict=False))
    if is_whole:
        check_hash(chunk, _with_cells(digest, planes, patches, mended) if digest else sample_hash(planes))
    return planes


def _with_cells(
    digest: CoarseHash, planes: list[np.ndarray], patches: list[Patch], mended: list[list[int]]
) -> int:
    frames, height, width = planes[0].shape
    marks = np.zeros((frames, *cell_grid_shape(width, height)), bool)
    for patch in patches:
        marks[:, *patch.cell_box.window] |= patch.marks
    for number, plane in enumerate(planes):
        laid = marks.copy()
        laid.flat[mended[number]] = True
        places = marked_indices(laid)
        digest.add_cells(gather_cells(plane, places, cell_side(number)), places, plane.shape[1:])
    return digest.value


def _scene(
    chunk: Chunk,
    background: DecodedBackground | None,
    clip: ClipFormat,
    regions: list[Region],
    workers: Workers,
) -> LowRankLayer | CoarseScene:
    """With all that these regions need."""
    if chunk.kind is not ChunkKind.COARSE:
        models = read_blocks(chunk.blocks, clip, chunk.frames, chunk.version, regions, workers)
        scene = LowRankLayer(
            models,
            chunk.steps,
            chunk.frames,
            background.decode_blocks(models, workers) if background else None,
        )
        return scene.with_static_blocks_folded(clip, workers) if chunk.version > 1 else scene
    if not background:
        raise DamagedFileError("a coarse chunk has no still")
    size, smalls = quarter_size(clip), list(map(quarter_size_region, regions))
    areas = [Region(*(4 * value for value in small)) for small in smalls]
    blocks = [
        one for one in blocks_of(clip.width, clip.height) if any(regions_overlap(one, area) for area in areas)
    ]
    stills = background.decode_blocks(blocks, workers)
    bases, models = (
        list(map(downsample_4x, stills)),
        read_blocks(chunk.blocks, size, chunk.frames, 2, smalls, workers),
    )
    return CoarseScene(
        LowRankLayer(models, chunk.steps, chunk.frames, bases).with_static_blocks_folded(size, workers),
        stills,
        bases,
        clip,
    )


def check_hash(chunk: Chunk, found: int) -> None:
    if chunk.sample_hash not in (None, found):
        raise DamagedFileError("its frames do not decode to those that were stored")
