"""What a coded coarse scene decodes to at full size, and its errors against the original frames.

A coarse scene is a full-size *still*, plus the enlarged change of the quarter-size frames from the
quarter-size still. ``coarse/scene.py`` codes it, and ends by making a ``CoarseReconstruction``.

To save memory, the full-size frames are not held. Each frame is drawn once, to be measured, and only its
errors remain. Later stages draw just the 16x16 cells that they need, or have the original's cells denoised
toward them. Cells are given as (N, 3) *places* (frame, row and column), which must be in raster order. The
chunk's checksum starts here too.

A cell's error is measured both sample by sample, and on the means of its 16 *patches* of 4x4 pixels
(``measure.py``). ``patch_encoder``, which lends its denoiser, is named for another thing: the object layer's
boxes.
"""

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
from .measure import ComparisonParameters, comparison_parameters, measure_picture_errors

# The frames that a worker thread measures at a time.
_FRAMES_PER_BATCH = 16
# The cells that a worker thread draws at a time.
_CELLS_PER_BATCH = 8192
# Cells of a row that are at most this many columns apart are drawn together.
_MAX_RUN_GAP = 3


class CoarseReconstruction:
    """A coded coarse scene. Making it measures it against ``planes``, the (T, H, W) original frames.

    Attributes:
        deblocking: The thresholds of the filter that hides the seams between the scene's tiles.
        quarter_planes: What the scene decodes to at quarter size.
        errors: Each cell's errors at full size. They start as those of the scene alone. Later stages write
            over the luma errors of the cells that they repair or mark.
        lowpass_mse: (planes, T, rows, columns) float32: the error of the 4x4 means in each cell. It is
            updated for repaired cells, but not for marked ones.
    """

    def __init__(
        self,
        planes: list[np.ndarray],
        scene: CoarseScene,
        deblocking: DeblockThresholds,
        quarter_planes: list[np.ndarray],
        workers: Workers,
    ) -> None:
        self.scene = scene
        self.deblocking = deblocking
        self.quarter_planes = quarter_planes
        self.errors = ErrorMap.blank(planes, scene.clip.colour)
        self.lowpass_mse = np.empty((len(quarter_planes), *self.errors.peak_squared_errors.shape), np.float32)

        def measure_batch(first_frame: int) -> None:
            frames = slice(first_frame, first_frame + _FRAMES_PER_BATCH)
            for plane_number, plane in enumerate(planes):
                peaks = self.errors.peak_squared_errors[frames]
                if plane_number:  # Only luma's peaks are recorded.
                    peaks = np.empty_like(peaks)
                _measure_frames(
                    plane[frames],
                    quarter_planes[plane_number][frames],
                    scene.quarter_stills[plane_number],
                    scene.stills[plane_number],
                    comparison_parameters(plane_number, scene.clip.colour),
                    self.errors.squared_errors[plane_number][frames],
                    peaks,
                    self.lowpass_mse[plane_number, frames],
                )

        workers.map(measure_batch, range(0, len(quarter_planes[0]), _FRAMES_PER_BATCH))

    def scene_cells(self, plane_number: int, places: np.ndarray, workers: Workers) -> np.ndarray:
        """Return these cells of one plane of the decoded scene, as (N, side, side) uint8."""
        no_frames = np.empty((0, 0, 0), np.uint8)
        return self.denoised_cells(plane_number, places, no_frames, threshold=0, workers=workers)

    def denoised_cells(
        self, plane_number: int, places: np.ndarray, plane: np.ndarray, threshold: float, workers: Workers
    ) -> np.ndarray:
        """Return these cells of an original (T, H, W) ``plane``, blended toward the scene where near it.

        The result is (N, side, side) uint8, as ``denoise_cell`` gives it. If ``plane`` has no frames, the
        scene's own cells are returned.
        """
        side = cell_side(plane_number)
        cells = np.empty((len(places), side, side), np.uint8)
        quarter_plane = self.quarter_planes[plane_number]
        quarter_still = self.scene.quarter_stills[plane_number]
        still = self.scene.stills[plane_number]

        def draw_batch(first_cell: int) -> None:
            batch = slice(first_cell, first_cell + _CELLS_PER_BATCH)
            _draw_cells(
                plane, quarter_plane, quarter_still, still, places[batch], float(threshold), cells[batch]
            )

        workers.map(draw_batch, range(0, len(cells), _CELLS_PER_BATCH))
        return cells

    def begin_hash(self) -> CoarseHash:
        """Start the chunk's checksum, with the quarter-size frames and the last frame's full-size scene."""
        last_frame = [np.empty_like(still)[None] for still in self.scene.stills]
        for quarter_plane, quarter_still, still, out in zip(
            self.quarter_planes, self.scene.quarter_stills, self.scene.stills, last_frame, strict=True
        ):
            upsample_onto_still(
                quarter_plane[-1:], quarter_still, still, Region(0, 0, *still.shape[::-1]), out
            )
        return CoarseHash(self.quarter_planes, last_frame)


@kernel
def _measure_frames(
    plane: np.ndarray,
    quarter_plane: np.ndarray,
    quarter_still: np.ndarray,
    still: np.ndarray,
    comparison: ComparisonParameters,
    squared_errors: np.ndarray,
    peak_squared_errors: np.ndarray,
    lowpass_mse: np.ndarray,
) -> None:
    """Draw each frame of the scene, and run ``measure_picture_errors`` on it against the (T, H, W) plane.

    The three outputs are (T, rows, columns). Every frame is measured, but the scene is drawn again only if
    its quarter-size frame differs from the one before.
    """
    picture = np.empty_like(still)
    height, width = still.shape
    whole_picture = np.array([0, 0, width, height])
    for t in range(len(plane)):
        if not t or _pictures_differ(quarter_plane[t], quarter_plane[t - 1]):
            upsample_picture(quarter_plane[t], quarter_still, still, whole_picture, picture)
        measure_picture_errors(
            plane[t],
            picture,
            comparison.patch_rows,
            comparison.span,
            comparison.weight,
            squared_errors[t],
            peak_squared_errors[t],
            lowpass_mse[t],
        )


@inner_kernel
def _pictures_differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two pictures of one shape differ in any sample."""
    for y in range(len(first)):
        row_differs = False
        for x in range(first.shape[1]):
            row_differs |= first[y, x] != second[y, x]
        if row_differs:
            return True
    return False


@kernel
def _draw_cells(
    plane: np.ndarray,
    quarter_plane: np.ndarray,
    quarter_still: np.ndarray,
    still: np.ndarray,
    places: np.ndarray,
    threshold: float,
    cells: np.ndarray,
) -> None:
    """Fill the (N, side, side) ``cells`` for ``CoarseReconstruction.denoised_cells``.

    The scene is drawn once for each run of nearby cells, and a little beyond, as far as denoising looks.
    """
    picture = np.empty_like(still)
    height, width = still.shape
    side = cells.shape[1]
    scratch = allocate_denoise_scratch()
    edges = np.empty(4, np.int64)
    whole_picture = 0, 0, height, width
    run_end = 0
    for i in range(len(places)):
        t = places[i, 0]
        top = side * places[i, 1]
        left = side * places[i, 2]
        if i == run_end:
            run_end += 1
            while (
                run_end < len(places)
                and places[run_end, 0] == t
                and places[run_end, 1] == places[i, 1]
                and places[run_end, 2] - places[run_end - 1, 2] <= _MAX_RUN_GAP
            ):
                run_end += 1
            # The left and top are in quarter-size samples, and the right and bottom in full-size ones.
            edges[0] = max(left // 4 - 1, 0)
            edges[1] = max(top // 4 - 1, 0)
            edges[2] = min(side * (places[run_end - 1, 2] + 1) + 4, width)
            edges[3] = min(top + side + 4, height)
            upsample_picture(quarter_plane[t], quarter_still, still, edges, picture)

        if not len(plane):
            copy_cell(picture, top, left, cells, i)
        else:
            denoise_cell(plane[t], picture, (top, left), whole_picture, threshold, scratch, cells[i])
