"""Parse and draw a chunk's scene, which is its frames before any objects are pasted over them.

``chunk_decoder.py`` uses this, and so does the encoder, to see what a decoder will get. There are two kinds
of scene:

- A ``LowRankLayer`` is the low-rank terms of each 256x256 block, added to a base: the background, or
  mid-grey. Each term is a picture times a temporal factor, over the block or over one of its tiles.
- A ``CoarseScene`` has such a layer at a quarter of the width and height, over the downsampled background.
  Its difference from that base is upsampled, and added to the full-size background.

A background is itself a chain of low-rank layers of one frame, which may start from a camera's keyframe.
``DecodedBackground`` draws that. Planes are uint8 (T, H, W), or (H, W) in a ``Still``. They have the size of
the whole picture, even if only a region of them is drawn.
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
from ..format.limits import COARSE_SCALE, MID_GREY
from ..format.terms import BlockTerms, add_block_terms, fold_static_terms
from ..format.upsampling import UPSAMPLING_REACH, upsample_onto_still

# The uint8 (H, W) planes of one picture.
Still = list[np.ndarray]

# Backgrounds came with format 2, so their blocks always have its syntax.
_BACKGROUND_SYNTAX_VERSION = 2


class ChunkWindow(NamedTuple):
    """Some frames of a chunk, counted from its first, and a region of them in luma samples."""

    span: range
    region: Region


class LowRankLayer(NamedTuple):
    """The parsed terms of some or all blocks of a low-rank layer, and what they are added to.

    Attributes:
        block_terms: The terms of each plane, by the block's place in luma.
        steps: The quantiser steps of luma and chroma.
        frames: The length of the temporal factors.
        base: The picture that the terms are added to. None stands for mid-grey.
    """

    block_terms: dict[Region, list[BlockTerms]]
    steps: tuple[float, float]
    frames: int
    base: Still | None

    def _step_of(self, plane_number: int) -> float:
        luma_step, chroma_step = self.steps
        return chroma_step if plane_number else luma_step

    def with_static_blocks_folded(self, clip: ClipFormat, workers: Workers) -> "LowRankLayer":
        """Return the same layer, with the blocks that do not change drawn once into a copy of its base."""
        if self.base:
            base = [plane.copy() for plane in self.base]
        else:
            boxes = plane_boxes(Region(0, 0, clip.width, clip.height), clip.gray)
            base = [np.full((box.height, box.width), MID_GREY, np.uint8) for box in boxes]

        def fold_block(block: Region) -> list[BlockTerms]:
            planes = zip(self.block_terms[block], plane_boxes(block, clip.gray), base, strict=True)
            return [
                fold_static_terms(terms, box, self._step_of(number), self.frames, base_plane)
                for number, (terms, box, base_plane) in enumerate(planes)
            ]

        remaining_terms = workers.map(fold_block, self.block_terms)
        return self._replace(block_terms=dict(zip(self.block_terms, remaining_terms, strict=True)), base=base)

    def fill_base(self, planes: list[np.ndarray], region: Region) -> None:
        """Write the base to every frame, in each of the layer's blocks that touches the region."""
        _, height, width = planes[0].shape
        areas = [block for block in self.block_terms if regions_overlap(block, region)]
        if len(areas) == len(blocks_of(width, height)):
            areas = [Region(0, 0, width, height)]
        for area in areas:
            for number, box in enumerate(plane_boxes(area, len(planes) == 1)):
                planes[number][:, *box.window] = self.base[number][box.window] if self.base else MID_GREY

    def add_block(self, block: Region, planes: list[np.ndarray], window: ChunkWindow) -> None:
        """Add one block's terms to planes that hold the window's frames. Skip tiles outside its region."""
        if not regions_overlap(block, window.region):
            return
        boxes = plane_boxes(block, len(planes) == 1)
        for number, (terms, box) in enumerate(zip(self.block_terms[block], boxes, strict=False)):
            tiles = {
                tile_box: tile
                for tile_box, tile in terms.tiles.items()
                if regions_overlap(_tile_in_luma(tile_box, box, number), window.region)
            }
            step = self._step_of(number)
            add_block_terms(terms._replace(tiles=tiles), box, step, self.frames, window.span, planes[number])

    def add_blocks_and_deblock(
        self, planes: list[np.ndarray], window: ChunkWindow, deblocking: DeblockThresholds, workers: Workers
    ) -> None:
        """Add the terms of all blocks to what the planes hold, and run the deblocking filter."""
        workers.map(lambda block: self.add_block(block, planes, window), self.block_terms)
        for number, area in enumerate(plane_boxes(window.region, len(planes) == 1)):
            deblock(planes[number], number > 0, area, deblocking, workers)

    def draw(
        self, planes: list[np.ndarray], window: ChunkWindow, deblocking: DeblockThresholds, workers: Workers
    ) -> None:
        """Write the window's frames.

        With deblocking, samples within DEBLOCK_MARGIN of the region's edge may be wrong, as the filter reads
        undrawn samples beyond it. The caller must pad the region by that much.
        """
        self.fill_base(planes, window.region)
        self.add_blocks_and_deblock(planes, window, deblocking, workers)

    def render_frame(self, clip: ClipFormat, t: int, region: Region) -> Still:
        """Return the planes of frame t without the deblocking filter. They are valid only in the region."""
        planes = allocate_planes(1, clip.width, clip.height, clip.gray)
        self.fill_base(planes, region)
        for block in self.block_terms:
            self.add_block(block, planes, ChunkWindow(range(t, t + 1), region))
        return [plane[0] for plane in planes]


def _tile_in_luma(tile_box: Region, block_box: Region, plane_number: int) -> Region:
    """Return the luma region of a tile, from its place in its block and the block's place in its plane."""
    scale = 2 if plane_number else 1
    x = block_box.x + tile_box.x
    y = block_box.y + tile_box.y
    return Region(scale * x, scale * y, scale * tile_box.width, scale * tile_box.height)


def read_blocks(
    streams: list[bytes], clip: ClipFormat, frames: int, version: int, regions: list[Region], workers: Workers
) -> dict[Region, list[BlockTerms]]:
    """Return the terms of each block that touches one of the regions. ``streams`` has one for every block."""
    all_streams = zip(blocks_of(clip.width, clip.height), streams, strict=True)
    wanted = {
        block: data
        for block, data in all_streams
        if any(regions_overlap(block, region) for region in regions)
    }
    terms = workers.map(
        lambda block: read_block(wanted[block], plane_boxes(block, clip.gray), frames, version), wanted
    )
    return dict(zip(wanted, terms, strict=True))


class DecodedBackground:
    """A shared background, whose blocks are decoded when they are first needed. Threads may share it.

    Attributes:
        chain: The stored backgrounds from the root to this one, each a difference from the one before.
    """

    def __init__(
        self, chain: list[StoredBackground], clip: ClipFormat, earlier: "DecodedBackground | None" = None
    ) -> None:
        """If ``earlier`` is an ancestor of this background, the blocks that it has decoded are reused."""
        self.chain = chain
        self._clip = clip
        self._lock = threading.Lock()
        self._planes = allocate_planes(1, clip.width, clip.height, clip.gray)
        # For each block, how many backgrounds of the chain have been drawn into the planes.
        self._depths = dict.fromkeys(blocks_of(clip.width, clip.height), 0)
        if earlier and earlier.chain == chain[: len(earlier.chain)]:
            with earlier._lock:
                self._planes = [plane.copy() for plane in earlier._planes]
                self._depths = earlier._depths.copy()

    def decode_blocks(self, blocks: Iterable[Region], workers: Workers) -> Still:
        """Return the background's planes, valid at least in these blocks. The caller must not change them."""
        wanted = list(blocks)
        picture = Region(0, 0, self._clip.width, self._clip.height)
        with self._lock:
            for depth, stored in enumerate(self.chain):
                if stored.keyframe:
                    self._start_from_keyframe(stored.keyframe)
                    continue

                due = [block for block in wanted if self._depths[block] == depth]
                terms = read_blocks(stored.blocks, self._clip, 1, _BACKGROUND_SYNTAX_VERSION, due, workers)
                layer = LowRankLayer(terms, stored.steps, frames=1, base=None)
                if not depth:
                    layer.fill_base(self._planes, picture)
                window = ChunkWindow(range(1), picture)
                workers.map(functools.partial(layer.add_block, planes=self._planes, window=window), due)
                self._depths |= dict.fromkeys(due, depth + 1)
        return [plane[0] for plane in self._planes]

    def _start_from_keyframe(self, keyframe: bytes) -> None:
        """Decode all of the keyframe at the root of the chain, unless that is done."""
        if not any(self._depths.values()):
            self._planes = [plane[None] for plane in decode_keyframe(keyframe, self._clip)]
            self._depths = dict.fromkeys(self._depths, 1)


class CoarseScene(NamedTuple):
    """The scene of a coarse chunk (docs/format.md, "Coarse chunks").

    Attributes:
        quarter_layer: The low-rank layer at quarter size, over ``quarter_stills``.
        stills: The planes of the chunk's background, at full size.
        quarter_stills: The same, downsampled 4x.
        clip: The format at full size.
    """

    quarter_layer: LowRankLayer
    stills: Still
    quarter_stills: Still
    clip: ClipFormat

    def draw_quarter_size(
        self, window: ChunkWindow, deblocking: DeblockThresholds, workers: Workers
    ) -> list[np.ndarray]:
        """Return the (T, h, w) quarter-size planes of the window's frames, valid as far as it needs them."""
        quarter_clip = quarter_size(self.clip)
        planes = allocate_planes(len(window.span), quarter_clip.width, quarter_clip.height, quarter_clip.gray)
        quarter_window = ChunkWindow(window.span, quarter_size_region(window.region))
        self.quarter_layer.draw(planes, quarter_window, deblocking, workers)
        return planes

    def render_frame(self, clip: ClipFormat, t: int, region: Region) -> Still:
        """Return the planes of frame t without the deblocking filter. They are valid only in the region."""
        quarter_picture = self.quarter_layer.render_frame(quarter_size(clip), t, quarter_size_region(region))
        picture = [np.empty_like(still) for still in self.stills]
        self.upsample(quarter_picture, region, picture)
        return picture

    def upsample(self, quarter_picture: Still, region: Region, picture: Still) -> None:
        """Draw a quarter-size frame into a region of a full-size picture, and into a margin around that."""
        areas = plane_boxes(with_margin(region, 1), self.clip.gray)
        for number, area in enumerate(areas):
            upsample_onto_still(
                quarter_picture[number],
                self.quarter_stills[number],
                self.stills[number],
                area,
                picture[number],
            )


def quarter_size_region(region: Region) -> Region:
    """Return a quarter-size region with all that this one depends on, through upsampling and deblocking."""
    # Two more samples make up for rounding down both the corner and the size. The margin is generous, as
    # UPSAMPLING_REACH counts full-size samples.
    quarter = Region(
        region.x // COARSE_SCALE,
        region.y // COARSE_SCALE,
        region.width // COARSE_SCALE + 2,
        region.height // COARSE_SCALE + 2,
    )
    return with_margin(quarter, UPSAMPLING_REACH + DEBLOCK_MARGIN)
