"""Read and draw a low-rank layer: a chunk's, or a shared background.

Draw the scene of a coarse chunk.
"""

import functools
import threading
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat, Region
from ...base.workers import Workers
from ..container.background import StoredBackground
from ..container.chunk import DeblockThresholds
from ..format.block_syntax import read_block
from ..format.camera_packets import decode_keyframe
from ..format.deblocking import DEBLOCK_MARGIN, deblock
from ..format.grids import allocate_planes, blocks_of, plane_boxes, quarter_size, regions_overlap, with_margin
from ..format.limits import MID_GREY
from ..format.terms import PlaneTerms, add_plane_terms, fold_static_terms
from ..format.upsampling import UPSAMPLING_REACH, upsample_onto_still

Still = list[np.ndarray]
"""The planes of one picture."""


class ChunkWindow(NamedTuple):
    """Some frames of a chunk, counted from its first, and a region of them."""

    span: range
    region: Region


class LowRankLayer(NamedTuple):
    """A low-rank layer of this many frames: the planes of some blocks, and what they are added to."""

    block_terms: dict[Region, list[PlaneTerms]]
    steps: tuple[float, float]
    frames: int
    base: Still | None

    def with_static_blocks_folded(self, clip: ClipFormat, workers: Workers) -> "LowRankLayer":
        """The same layer, with the blocks that do not change made part of its base."""
        boxes = plane_boxes(Region(0, 0, clip.width, clip.height), clip.gray)
        base = [
            plane.copy() for plane in self.base or (np.full(box[:1:-1], MID_GREY, np.uint8) for box in boxes)
        ]

        def fold(block: Region) -> list[PlaneTerms]:
            parts = zip(self.block_terms[block], plane_boxes(block, clip.gray), base, strict=True)
            return [
                fold_static_terms(model, box, self.steps[n > 0], self.frames, own)
                for n, (model, box, own) in enumerate(parts)
            ]

        return self._replace(
            block_terms=dict(zip(self.block_terms, workers.map(fold, self.block_terms), strict=True)),
            base=base,
        )

    def fill_base(self, planes: list[np.ndarray], wanted: Region) -> None:
        """Write the base in and around a region."""
        whole = Region(0, 0, planes[0].shape[2], planes[0].shape[1])
        blocks = [block for block in self.block_terms if regions_overlap(block, wanted)]
        for block in [whole] if len(blocks) == len(blocks_of(*whole[2:])) else blocks:
            for number, box in enumerate(plane_boxes(block, len(planes) == 1)):
                planes[number][:, *box.window] = self.base[number][box.window] if self.base else MID_GREY

    def add_block(self, block: Region, planes: list[np.ndarray], part: ChunkWindow) -> None:
        """Add one block's terms, if they touch the region."""
        boxes = plane_boxes(block, len(planes) == 1) if regions_overlap(block, part.region) else []
        for number, (model, box) in enumerate(zip(self.block_terms[block], boxes, strict=False)):
            scale = 2 if number else 1
            tiles = {
                place: tile
                for place, tile in model.tiles.items()
                if regions_overlap(
                    Region(*(scale * v for v in (box.x + place.x, box.y + place.y, *place[2:]))), part.region
                )
            }
            add_plane_terms(
                model._replace(tiles=tiles),
                box,
                self.steps[number > 0],
                self.frames,
                part.span,
                planes[number],
            )

    def draw(
        self, planes: list[np.ndarray], part: ChunkWindow, smoothing: DeblockThresholds, workers: Workers
    ) -> None:
        """Write the part's frames. The seam filter leaves the rim of its region wrong."""
        self.fill_base(planes, part.region)
        self.add_blocks_and_deblock(planes, part, smoothing, workers)

    def add_blocks_and_deblock(
        self, planes: list[np.ndarray], part: ChunkWindow, smoothing: DeblockThresholds, workers: Workers
    ) -> None:
        workers.map(lambda block: self.add_block(block, planes, part), self.block_terms)
        for number, area in enumerate(plane_boxes(part.region, len(planes) == 1)):
            deblock(planes[number], number > 0, area, smoothing, workers)

    def render_frame(self, clip: ClipFormat, t: int, region: Region) -> Still:
        """Whole-size planes of one frame, valid in the region."""
        planes = allocate_planes(1, clip.width, clip.height, clip.gray)
        self.fill_base(planes, region)
        for block in self.block_terms:
            self.add_block(block, planes, ChunkWindow(range(t, t + 1), region))
        return [plane[0] for plane in planes]


def read_blocks(
    streams: list[bytes], clip: ClipFormat, frames: int, version: int, regions: list[Region], workers: Workers
) -> dict[Region, list[PlaneTerms]]:
    pairs = zip(blocks_of(clip.width, clip.height), streams, strict=True)
    wanted = {
        block: data for block, data in pairs if any(regions_overlap(block, region) for region in regions)
    }
    found = workers.map(
        lambda block: read_block(wanted[block], plane_boxes(block, clip.gray), frames, version), wanted
    )
    return dict(zip(wanted, found, strict=True))


class DecodedBackground:
    """A shared background, whose blocks are decoded when they are first needed.

    ``lineage`` ends with it. If ``earlier`` is one that it is a change from, that work is not done again.
    """

    def __init__(
        self, lineage: list[StoredBackground], clip: ClipFormat, earlier: "DecodedBackground | None" = None
    ) -> None:
        self.chain, self._clip, self._lock = lineage, clip, threading.Lock()
        self._planes = allocate_planes(1, clip.width, clip.height, clip.gray)
        self._depths = dict.fromkeys(blocks_of(clip.width, clip.height), 0)
        """How many of the lineage each block has had."""
        if earlier and earlier.chain == lineage[: len(earlier.chain)]:
            with earlier._lock:
                self._planes = [plane.copy() for plane in earlier._planes]
                self._depths = earlier._depths.copy()

    def decode_blocks(self, blocks: Iterable[Region], workers: Workers) -> Still:
        wanted, whole = list(blocks), Region(0, 0, self._clip.width, self._clip.height)
        with self._lock:
            for depth, stored in enumerate(self.chain):
                if stored.keyframe:
                    self._start_from(stored.keyframe)
                    continue
                due = [block for block in wanted if self._depths[block] == depth]
                layer = LowRankLayer(
                    read_blocks(stored.blocks, self._clip, 1, 2, due, workers), stored.steps, 1, None
                )
                if not depth:
                    layer.fill_base(self._planes, whole)
                workers.map(
                    functools.partial(
                        layer.add_block, planes=self._planes, part=ChunkWindow(range(1), whole)
                    ),
                    due,
                )
                self._depths |= dict.fromkeys(due, depth + 1)
        return [plane[0] for plane in self._planes]

    def _start_from(self, keyframe: bytes) -> None:
        """It has no parent, and is decoded whole."""
        if not any(self._depths.values()):
            self._planes = [plane[None] for plane in decode_keyframe(keyframe, self._clip)]
            self._depths = dict.fromkeys(self._depths, 1)


_BATCH = 8


class CoarseScene(NamedTuple):
    """``small`` is at quarter size, over ``bases``, which are the ``stills`` quartered."""

    quarter_layer: LowRankLayer
    stills: Still
    quarter_stills: Still
    clip: ClipFormat

    def draw(
        self, planes: list[np.ndarray], part: ChunkWindow, smoothing: DeblockThresholds, workers: Workers
    ) -> list[np.ndarray]:
        """Returns the part's frames at quarter size."""
        size = quarter_size(self.clip)
        smalls = allocate_planes(len(part.span), size.width, size.height, size.gray)
        self.quarter_layer.draw(
            smalls, ChunkWindow(part.span, quarter_size_region(part.region)), smoothing, workers
        )

        def batch(first: int) -> None:
            own = slice(first, first + _BATCH)
            self._enlarge([small[own] for small in smalls], [plane[own] for plane in planes], part.region)

        workers.map(batch, range(0, len(planes[0]), _BATCH))
        return smalls

    def _enlarge(self, smalls: list[np.ndarray], planes: list[np.ndarray], region: Region) -> None:
        areas = plane_boxes(with_margin(region, 1), self.clip.gray)
        for small, base, still, area, plane in zip(
            smalls, self.quarter_stills, self.stills, areas, planes, strict=True
        ):
            upsample_onto_still(small, base, still, area, plane)

    def render_frame(self, clip: ClipFormat, t: int, region: Region) -> Still:
        """Whole-size planes of one frame without the seam filter, valid in the region."""
        smalls = self.quarter_layer.render_frame(quarter_size(clip), t, quarter_size_region(region))
        planes = allocate_planes(1, clip.width, clip.height, clip.gray)
        self._enlarge([small[None] for small in smalls], planes, region)
        return [plane[0] for plane in planes]


def quarter_size_region(region: Region) -> Region:
    """All of the quarter-size picture that a region depends on, in chroma and through the seam filter."""
    quarter = Region(region.x // 4, region.y // 4, region.width // 4 + 2, region.height // 4 + 2)
    return with_margin(quarter, UPSAMPLING_REACH + DEBLOCK_MARGIN)
