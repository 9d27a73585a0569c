"""Draw the scene of a coarse chunk."""

from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat, Region
from ...base.workers import Workers
from ..container.chunk import DeblockThresholds
from ..format.enlarging import UPSAMPLING_REACH, upsample_onto_still
from ..format.grids import allocate_planes, plane_boxes, quarter_size, with_margin
from ..format.seams import DEBLOCK_MARGIN
from .low_rank import ChunkWindow, LowRankLayer, Still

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
