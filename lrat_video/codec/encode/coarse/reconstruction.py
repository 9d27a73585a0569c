"""What a coarse scene decodes to. Frames are drawn one at a time, and only their errors are kept."""

import numpy as np

from ....base.clip import Region
from ....base.jit import inner_kernel, kernel
from ....base.workers import Workers
from ...container.chunk import DeblockThresholds
from ...decode.scene_layer import CoarseScene
from ...format.checksum import CoarseHash
from ...format.grids import cell_side
from ...format.packed_cells import copy_cell
from ...format.upsampling import upsample_onto_still, upsample_picture
from ..measure import ErrorMap
from ..objects.patch_encoder import allocate_denoise_scratch, denoise_cell
from .measure import comparison_parameters, measure_picture_errors

_BATCH, _CELLS_AT_ONCE = 16, 8192
_GAP = 3
"""Cells of a row that are no further apart are drawn together."""


class CoarseReconstruction:
    """A coded scene, measured against the frames.

    Attributes:
        smalls: What it decodes to at quarter size.
        errors, broad: At full size. ``broad`` has, for each plane, the errors of the cells' means.
    """

    def __init__(
        self,
        planes: list[np.ndarray],
        scene: CoarseScene,
        smoothing: DeblockThresholds,
        smalls: list[np.ndarray],
        workers: Workers,
    ) -> None:
        self.scene, self.smoothing, self.quarter_planes = scene, smoothing, smalls
        self.errors = ErrorMap.blank(planes, scene.clip.colour)
        self.lowpass_mse = np.empty((len(smalls), *self.errors.peak_squared_errors.shape), np.float32)

        def measure(first: int) -> None:
            own = slice(first, first + _BATCH)
            for number, plane in enumerate(planes):
                largest = (
                    np.empty_like(self.errors.peak_squared_errors[own])
                    if number
                    else self.errors.peak_squared_errors[own]
                )
                found = self.errors.squared_errors[number][own], largest, self.lowpass_mse[number, own]
                layers = smalls[number][own], scene.quarter_stills[number], scene.stills[number]
                _measure(plane[own], *layers, *comparison_parameters(number, scene.clip.colour), *found)

        workers.map(measure, range(0, len(smalls[0]), _BATCH))

    def scene_cells(self, number: int, places: np.ndarray, workers: Workers) -> np.ndarray:
        """These cells of one plane of the scene."""
        return self.denoised_cells(number, places, np.empty((0, 0, 0), np.uint8), 0, workers)

    def denoised_cells(
        self, number: int, places: np.ndarray, plane: np.ndarray, threshold: float, workers: Workers
    ) -> np.ndarray:
        """These cells of a ``plane``, as ``denoise_cell`` gives them. With no frames, the scene's."""
        cells = np.empty((len(places), *[cell_side(number)] * 2), np.uint8)
        layers = self.quarter_planes[number], self.scene.quarter_stills[number], self.scene.stills[number]

        def batch(first: int) -> None:
            own = slice(first, first + _CELLS_AT_ONCE)
            _draw_cells(plane, *layers, places[own], float(threshold), cells[own])

        workers.map(batch, range(0, len(cells), _CELLS_AT_ONCE))
        return cells

    def begin_hash(self) -> CoarseHash:
        last = [np.empty_like(still)[None] for still in self.scene.stills]
        for small, base, still, out in zip(
            self.quarter_planes, self.scene.quarter_stills, self.scene.stills, last, strict=True
        ):
            upsample_onto_still(small[-1:], base, still, Region(0, 0, *still.shape[::-1]), out)
        return CoarseHash(self.quarter_planes, last)


@kernel
def _measure(
    plane: np.ndarray,
    small: np.ndarray,
    base: np.ndarray,
    still: np.ndarray,
    patch: tuple[int, ...],
    span: tuple[int, int, int, int],
    weight: float,
    squares: np.ndarray,
    largest: np.ndarray,
    broad: np.ndarray,
) -> None:
    picture, (height, width) = np.empty_like(still), still.shape
    for t in range(len(plane)):
        if not t or _differ(small[t], small[t - 1]):
            upsample_picture(small[t], base, still, np.array([0, 0, width, height]), picture)
        measure_picture_errors(plane[t], picture, patch, span, weight, squares[t], largest[t], broad[t])


@inner_kernel
def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    for y in range(len(first)):
        found = False
        for x in range(first.shape[1]):
            found |= first[y, x] != second[y, x]
        if found:
            return True
    return False


@kernel
def _draw_cells(
    plane: np.ndarray,
    small: np.ndarray,
    base: np.ndarray,
    still: np.ndarray,
    places: np.ndarray,
    threshold: float,
    cells: np.ndarray,
) -> None:
    """The scene is drawn a little beyond each run of cells, as far as painting looks."""
    picture, (height, width), side, room = (
        np.empty_like(still),
        still.shape,
        cells.shape[1],
        allocate_denoise_scratch(),
    )
    edges, stop = np.empty(4, np.int64), 0
    for i in range(len(places)):
        t, top, left = places[i, 0], side * places[i, 1], side * places[i, 2]
        if i == stop:
            stop += 1
            while (
                stop < len(places)
                and places[stop, 0] == t
                and places[stop, 1] == places[i, 1]
                and places[stop, 2] - places[stop - 1, 2] <= _GAP
            ):
                stop += 1
            edges[0], edges[1] = max(left // 4 - 1, 0), max(top // 4 - 1, 0)
            edges[2], edges[3] = min(side * (places[stop - 1, 2] + 1) + 4, width), min(top + side + 4, height)
            upsample_picture(small[t], base, still, edges, picture)
        if not len(plane):
            copy_cell(picture, top, left, cells, i)
        else:
            denoise_cell(plane[t], picture, (top, left), (0, 0, height, width), threshold, room, cells[i])
