"""Hold a coarse chunk's marked cells while x264 codes them, and judge the result part by part.

*Marked* cells are those that hold objects, which are coded at full size in boxes called *patches*.
``coarse/encoder.py`` *packs* them: it copies them out of the frames, into one (N, side, side) array for each
plane. That is all that coding the objects needs, so the frames can be released before x264 runs. A cell's
*slot* is its index among the N.

In the error of all the objects together, a large, smooth one can hide a small, sharp one that is coded badly.
So each patch, and each small square of the picture, is also held to a limit of its own, if it has enough
*moving* pixels: those that are far from the still picture. ``reencode_poor_patches`` codes a poor patch
again. ``local_mse_limits`` gives the limits by which a poor square's cells later get residual blocks.
"""

import numpy as np

from ....base.buffers import trim_heap
from ....base.clip import ClipFormat, Region
from ....base.jit import inner_kernel, int16, int32, int64, kernel, uint64
from ....base.workers import Workers
from ....scene.grid import marked_indices
from ...decode.scene_layer import CoarseScene
from ...format.grids import cell_side, quarter_size
from ...format.packed_cells import copy_cell, gather_cells
from ...format.patches import Patch
from ..measure import CellMeter, ErrorMap, MovingErrors, moving_threshold
from ..objects.layer import MAX_X264_PASSES, ObjectErrors, PrimedPatch, X264Pass, encode_patches
from ..objects.patch_encoder import MIN_QP, CellPainter
from ..residual_blocks import moving_cell_mse_limits
from ..targets import QualityTargets
from ..task import ChunkTask
from .reconstruction import CoarseReconstruction

# The fractional bits of the weight by which two cells are blended.
_BLEND_BITS = 6
# A weight of one, in that fixed point.
_FULL_BLEND = 64
# Before decoding more cells than this, the memory that x264 has freed is returned to the system. Arrays so
# large would not reuse it.
_TRIM_HEAP_CELLS = 60_000
# A patch may miss the objects' target by this much, because that is set a little above the promised PSNR.
_PATCH_TOLERANCE_DB = 0.6
# A patch or square with fewer moving pixels than this, over the whole chunk, is not judged by itself.
_MIN_MOVING_PIXELS = 1000
# The side, in cells, of the squares that are judged by themselves.
_LOCAL_SQUARE_CELLS = 2
# What moves in such a square may be this far under the objects' target.
_LOCAL_TOLERANCE_DB = 2.8


class MarkedCells:
    """The packed marked cells of a chunk, into which ``objects/layer.py`` has its patches decoded.

    This is a coarse scene's ``ObjectCompositor``. To *lay* a patch is to decode it into ``decoded``.

    Attributes:
        places: (N, 3): each cell's frame, row and column.
        original: For each plane, the (N, side, side) uint8 cells of the input.
        decoded: The same cells as the patches decode. They are empty while no patches are laid.
        errors: The errors of ``decoded``, as if of one frame with one row of N cells.
        moving_errors: The errors of their moving pixels, with places in that same frame and row.
    """

    def __init__(
        self,
        task: ChunkTask,
        reconstruction: CoarseReconstruction,
        marks: np.ndarray,
        motion_threshold: float,
        denoise_threshold: float,
        workers: Workers,
    ) -> None:
        assert task.coarse_analysis
        self.places = marked_indices(marks)
        self._scene = reconstruction.scene
        self._denoise_threshold = denoise_threshold
        self._scene_decoder: CoarseScene | None = None
        # (T, rows, columns). It is valid only for marked cells.
        self._slots = np.empty(marks.shape, np.int32)
        self._slots[marks] = np.arange(len(self.places))

        plane_numbers = range(len(task.planes))
        self.original = workers.map(
            lambda i: gather_cells(task.planes[i], self.places, cell_side(i)), plane_numbers
        )
        self._denoised = [
            reconstruction.denoised_cells(i, self.places, task.planes[i], denoise_threshold, workers)
            if denoise_threshold
            else self.original[i]
            for i in plane_numbers
        ]
        self.decoded = [cells[:0] for cells in self.original]

        self._meters = [
            CellMeter(
                still=task.stills[i],
                lighting=task.coarse_analysis.lights[i],
                plane_number=i,
                colour=task.clip.colour,
                threshold=moving_threshold(motion_threshold),
                takes_packed_cells=True,
            )
            for i in plane_numbers
        ]
        _, rows, columns = self.places.T
        areas = [plane_areas[rows, columns][None] for plane_areas in reconstruction.errors.areas]
        peaks, *totals = np.zeros((1 + len(areas), 1, 1, len(self.places)), np.int32)
        self.errors = ErrorMap(
            squared_errors=totals, peak_squared_errors=peaks, areas=areas, colour=task.clip.colour
        )
        packed_places = np.zeros((len(self.places), 3), np.int64)
        packed_places[:, 2] = np.arange(len(self.places))
        self.moving_errors = MovingErrors.zeros(packed_places)

    def scene_decoder(self, clip: ClipFormat, workers: Workers) -> CoarseScene:
        """Return the scene in the form from which a decoder renders a patch's first picture."""
        self._scene_decoder = self._scene_decoder or self._scene._replace(
            quarter_layer=self._scene.quarter_layer.with_static_blocks_folded(quarter_size(clip), workers)
        )
        return self._scene_decoder

    def cell_painter(
        self, task: ChunkTask, box: Region, marks: np.ndarray, denoise_threshold: float
    ) -> CellPainter:
        """Return the function that copies a patch's marked cells into x264's picture.

        The cells were denoised only once, at the first pass's threshold. For a lower threshold, they are
        blended with the original cells in proportion.
        """
        slots = self._slots_in_box(box)
        weight = round(_FULL_BLEND * denoise_threshold / self._denoise_threshold) if denoise_threshold else 0
        original = tuple(self.original)
        denoised = tuple(self._denoised)
        return lambda t, canvas: _paint_cells(original, denoised, weight, marks[t], slots[t], tuple(canvas))

    def overlay_patches(
        self, task: ChunkTask, patches: list[PrimedPatch], marks: np.ndarray, workers: Workers
    ) -> None:
        """Decode the patches into ``decoded``, and measure their cells."""

        def decode(primed: PrimedPatch) -> None:
            patch = primed.patch
            slots = self._slots_in_box(patch.cell_box)
            cells = tuple(self.decoded)
            for t, picture in patch.decode_pictures(range(len(marks)), primed.primer):
                _pack_cells(tuple(picture), patch.marks[t], slots[t], cells)

        changed_slots: np.ndarray | slice = slice(None)
        if len(self.decoded[0]):  # Some patches are laid again.
            changed_slots = np.concatenate([self._slots_of(primed.patch) for primed in patches])
        else:
            if len(self.places) > _TRIM_HEAP_CELLS:
                trim_heap()
            self.decoded = list(map(np.empty_like, self.original))
        workers.map(decode, patches)
        workers.map(lambda i: self.update_errors(i, changed_slots), range(len(self.original)))

    def update_errors(self, plane_number: int, slots: np.ndarray | slice = slice(None)) -> None:
        """Measure these cells of a plane again."""
        measured = self._meters[plane_number].measure(
            self.original[plane_number][slots], self.decoded[plane_number][slots], self.places[slots]
        )
        self.errors.squared_errors[plane_number][0, 0, slots] = measured.squared_errors
        if not plane_number:
            self.errors.peak_squared_errors[0, 0, slots] = measured.peak_squared_errors
            self.moving_errors.squared_errors[slots] = measured.moving_squared_errors
            self.moving_errors.pixel_counts[slots] = measured.moving_samples

    def measure_objects(self) -> ObjectErrors:
        """Return a summary of the errors of all the cells."""
        all_cells = np.ones(self.errors.peak_squared_errors.shape, bool)
        return ObjectErrors.from_error_map(self.errors, all_cells, self.moving_errors)

    def moving_error_of(self, patch: Patch) -> tuple[int, int]:
        """Return the total squared error of a patch's moving pixels, and how many there are."""
        moving = self.moving_errors.take(self._slots_of(patch))
        return int(moving.squared_errors.sum()), int(moving.pixel_counts.sum())

    def remove_patches(self, workers: Workers) -> None:
        """Drop the decoded cells."""
        self.decoded = [cells[:0] for cells in self.original]

    def _slots_of(self, patch: Patch) -> np.ndarray:
        return self._slots[:, *patch.cell_box.window][patch.marks]

    def _slots_in_box(self, box: Region) -> np.ndarray:
        return np.ascontiguousarray(self._slots[:, *box.window])


def reencode_poor_patches(
    task: ChunkTask,
    marked: MarkedCells,
    marks: np.ndarray,
    last_pass: X264Pass,
    targets: QualityTargets,
    workers: Workers,
) -> list[Patch]:
    """Return a pass's patches, after coding again at a lower QP any whose moving pixels fall well short."""

    def shortfall_of(patch: Patch) -> float:
        squared_error, pixel_count = marked.moving_error_of(patch)
        if pixel_count < _MIN_MOVING_PIXELS:
            return 0.0
        return 10 * float(np.log10(max(squared_error / pixel_count / targets.max_object_mse, 1)))

    def refine(patch: Patch) -> Patch:
        x264_pass = last_pass
        for _ in range(MAX_X264_PASSES - 1):
            shortfall_db = shortfall_of(patch)
            if shortfall_db <= _PATCH_TOLERANCE_DB or x264_pass.qp <= MIN_QP:
                break
            x264_pass = x264_pass.next_pass(shortfall_db - _PATCH_TOLERANCE_DB / 2)
            (patch,) = encode_patches(
                task, marked, marks, x264_pass.qp, x264_pass.denoise_threshold, workers, only=[patch]
            )
        return patch

    return list(map(refine, last_pass.patches))


def local_mse_limits(marked: MarkedCells, targets: QualityTargets) -> np.ndarray:
    """Return the luma MSE that each marked cell may have, if no small square is to fall far short.

    The result is (N,), with infinity for the cells of squares that are good enough.
    """
    rows, columns = marked.places[:, 1:].T // _LOCAL_SQUARE_CELLS
    square_ids = rows * (columns.max(initial=0) + 1) + columns
    max_mse = targets.max_object_mse * 10 ** (_LOCAL_TOLERANCE_DB / 10)
    squared_errors = np.bincount(square_ids, marked.moving_errors.squared_errors)
    pixel_counts = np.bincount(square_ids, marked.moving_errors.pixel_counts)

    cell_mse = marked.errors.cell_mse(plane_number=0)[0, 0]
    limits = np.full(len(cell_mse), np.inf)
    is_poor = (pixel_counts >= _MIN_MOVING_PIXELS) & (squared_errors > max_mse * pixel_counts)
    for square_id in np.flatnonzero(is_poor):
        inside = square_ids == square_id
        limits[inside] = moving_cell_mse_limits(cell_mse[inside], marked.moving_errors.take(inside), max_mse)
    return limits


@kernel
def _paint_cells(
    original: tuple[np.ndarray, ...],
    denoised: tuple[np.ndarray, ...],
    weight: int,
    marks: np.ndarray,
    slots: np.ndarray,
    canvas: tuple[np.ndarray, ...],
) -> int:
    """Write one frame's marked cells into a patch's uint8 planes, and return the largest change.

    Each is a blend of its packed versions, with ``weight`` 64ths of the denoised one. ``marks`` and
    ``slots`` have an entry for each cell of the canvas.
    """
    change = 0
    for plane_number in range(len(canvas)):
        original_cells = original[plane_number]
        denoised_cells = denoised[plane_number]
        plane = canvas[plane_number]
        side = original[plane_number].shape[1]
        cell = np.empty((1, side, side), np.uint8)
        old_cell = np.empty((1, side, side), np.uint8)
        for row in range(len(marks)):
            for column in range(marks.shape[1]):
                if marks[row, column]:
                    copy_cell(plane, side * row, side * column, old_cell, index=0)
                    change = max(
                        change,
                        _blend(original_cells, denoised_cells, slots[row, column], weight, old_cell, cell),
                    )
                    for y in range(side):
                        for start in range(0, side, 8):
                            for i in range(8):
                                x = uint64(start + i)
                                plane[uint64(side * row + y), uint64(side * column) + x] = cell[0, y, x]
    return change


@inner_kernel
def _blend(
    first: np.ndarray, second: np.ndarray, slot: int, weight: int, old_cell: np.ndarray, cell: np.ndarray
) -> int:
    """Set ``cell`` to ``weight`` 64ths of the way from ``first[slot]`` to ``second[slot]``.

    Returns its largest difference from ``old_cell``.
    """
    a = first[slot].ravel()
    b = second[slot].ravel()
    before = old_cell.ravel()
    after = cell.ravel()
    change = int16(0)
    for k in range(len(a)):
        value = int16(
            a[k] + (int16(int16(int16(b[k]) - int16(a[k])) * int16(weight) + _FULL_BLEND // 2) >> _BLEND_BITS)
        )
        after[k] = value
        change = max(change, int16(abs(int16(value - before[k]))))
    return int32(change)


@kernel
def _pack_cells(
    picture: tuple[np.ndarray, ...], marks: np.ndarray, slots: np.ndarray, cells: tuple[np.ndarray, ...]
) -> None:
    """Copy the marked cells of a patch's decoded picture into their slots in the packed ``cells``."""
    for plane_number in range(len(picture)):
        plane = picture[plane_number]
        plane_cells = cells[plane_number]
        side = cells[plane_number].shape[1]
        for row in range(len(marks)):
            for column in range(marks.shape[1]):
                if marks[row, column]:
                    copy_cell(plane, side * row, side * column, plane_cells, int64(slots[row, column]))
