"""Decode part of a chunk: the base, the low-rank layer, the seam filter, objects, mends and corrections."""

import numpy as np

from ...base.clip import ClipFormat, Region
from ...base.errors import DamagedFileError
from ...base.workers import Workers
from ...scene.patches import places_of
from ..container.chunk import Chunk, Kind
from ..format.cells import cells_of
from ..format.checksum import CoarseHash, sample_hash
from ..format.corrections import apply_corrections
from ..format.enlarging import quartered
from ..format.grids import (
    blank_planes,
    blocks_of,
    cell_shape,
    cell_side,
    overlap,
    pixel_mask,
    quarter_size,
    widened,
)
from ..format.mends import apply_mends
from ..format.motion import Motion
from ..format.patches import Patch, primer, unpack_patches
from ..format.seams import MARGIN
from .coarse import CoarseScene, small_region
from .low_rank import DecodedBackground, LowRank, Part, read_blocks


def decode_chunk(
    chunk: Chunk, background: DecodedBackground | None, clip: ClipFormat, part: Part, workers: Workers
) -> list[np.ndarray]:
    """Whole-size planes of the part's frames. Only samples in or next to its region are valid."""
    span, wanted = (
        part.span,
        widened(part.region, (0 if clip.gray else 2) + (MARGIN if chunk.smoothing.jump else 0)),
    )
    patches = [
        patch
        for patch in unpack_patches(
            chunk.motion if chunk.version > 1 else b"", clip.width, clip.height, chunk.frames
        )
        if overlap(patch.region, wanted) and patch.marks[span.start : span.stop].any()
    ]
    scene = _scene(chunk, background, clip, [wanted, *(patch.region for patch in patches)], workers)
    planes = blank_planes(len(span), clip.width, clip.height, clip.gray)
    is_whole, digest = part == (range(chunk.frames), (0, 0, clip.width, clip.height)), None

    def paste(patch: Patch) -> None:
        patch.decode_into(
            planes, span, primer(scene.still(clip, patch.first, patch.region), patch.box, patch.marks)
        )

    def correct(pair: tuple[Region, bytes]) -> None:
        if overlap(pair[0], wanted):
            apply_corrections(pair[1], planes[0][:, *pair[0].window], span.start, chunk.tolerance)

    if chunk.motion and chunk.version == 1 and isinstance(scene, LowRank):
        scene.fill(planes, wanted)
        motion = Motion.unpack(chunk.motion, clip.width, clip.height, chunk.frames)
        if pixel_mask(motion.mask, clip.width, clip.height)[wanted.window].any():
            motion.decode_into(planes, span)
        scene.add_all(planes, Part(span, wanted), chunk.smoothing, workers)
    elif isinstance(scene, LowRank):
        scene.draw(planes, Part(span, wanted), chunk.smoothing, workers)
    else:
        smalls = scene.draw(planes, Part(span, wanted), chunk.smoothing, workers)
        digest = CoarseHash(smalls, [plane[-1] for plane in planes]) if is_whole else None
    workers.map(paste, patches)
    mended = apply_mends(chunk.mends, planes, span, chunk.frames) if chunk.mends else [[]] * len(planes)
    workers.map(correct, zip(blocks_of(clip.width, clip.height), chunk.corrections, strict=False))
    if is_whole:
        check_hash(chunk, _with_cells(digest, planes, patches, mended) if digest else sample_hash(planes))
    return planes


def _with_cells(
    digest: CoarseHash, planes: list[np.ndarray], patches: list[Patch], mended: list[list[int]]
) -> int:
    frames, height, width = planes[0].shape
    marks = np.zeros((frames, *cell_shape(width, height)), bool)
    for patch in patches:
        marks[:, *patch.box.window] |= patch.marks
    for number, plane in enumerate(planes):
        laid = marks.copy()
        laid.flat[mended[number]] = True
        places = places_of(laid)
        digest.add(cells_of(plane, places, cell_side(number)), places, plane.shape[1:])
    return digest.value


def _scene(
    chunk: Chunk,
    background: DecodedBackground | None,
    clip: ClipFormat,
    regions: list[Region],
    workers: Workers,
) -> LowRank | CoarseScene:
    """With all that these regions need."""
    if chunk.kind is not Kind.COARSE:
        models = read_blocks(chunk.blocks, clip, chunk.frames, chunk.version, regions, workers)
        scene = LowRank(
            models, chunk.steps, chunk.frames, background.covering(models, workers) if background else None
        )
        return scene.simplified(clip, workers) if chunk.version > 1 else scene
    if not background:
        raise DamagedFileError("a coarse chunk has no still")
    size, smalls = quarter_size(clip), list(map(small_region, regions))
    areas = [Region(*(4 * value for value in small)) for small in smalls]
    blocks = [one for one in blocks_of(clip.width, clip.height) if any(overlap(one, area) for area in areas)]
    stills = background.covering(blocks, workers)
    bases, models = (
        list(map(quartered, stills)),
        read_blocks(chunk.blocks, size, chunk.frames, 2, smalls, workers),
    )
    return CoarseScene(
        LowRank(models, chunk.steps, chunk.frames, bases).simplified(size, workers), stills, bases, clip
    )


def check_hash(chunk: Chunk, found: int) -> None:
    if chunk.sample_hash not in (None, found):
        raise DamagedFileError("its frames do not decode to those that were stored")
