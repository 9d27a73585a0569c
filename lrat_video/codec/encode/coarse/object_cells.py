"""Take the noise out of the cells that x264 is to code, and note which of their pixels move.

A *cell* is 16x16 pixels. Around an object, a marked cell shows the scene and its noise. That is faded into
the decoded scene, which x264 has already, so that it costs nothing. The objects' quality is promised on the
*moving* pixels, those that are far from the decoded scene. ``usual.py`` explains a cell's *coding noise*.
"""

from typing import NamedTuple

import numpy as np

from ....base.clip import CELL
from ....base.jit import fast_kernel, int32, kernel, uint64
from ...format.packed_cells import zero_beyond_picture
from ..measure import DisplayRange, moving_threshold, squared_error
from ..objects.patch_encoder import allocate_denoise_scratch, denoise_cell
from .cells import PackedCells
from .planner import CoarseTask
from .scene import CodedScene

# The denoising threshold is this share of a full scene's, so that a faint object keeps its contrast.
_DENOISE_RATIO = 0.85
# It is at least this multiple of the cell's rms coding noise.
_DENOISE_NOISES = 1.3
# A pixel does not count as moving within this multiple of that noise from the scene.
_MOVING_NOISES = 3.5


class ObjectCells(NamedTuple):
    """The cells of one frame that x264 is to code.

    Attributes:
        cells: Their samples, with the noise around the objects faded into the scene. The moving pixels are
            exactly the original's.
        moving_bits: (count, 32) uint8; a bit for each luma sample, set if it moves.
    """

    cells: PackedCells
    moving_bits: np.ndarray

    @property
    def moving_pixels(self) -> int:
        """The number of moving pixels."""
        return int(np.bitwise_count(self.moving_bits).sum())

    def take(self, mask: np.ndarray) -> "ObjectCells":
        """Return the cells that are set in a (count,) mask."""
        return self if mask.all() else ObjectCells(self.cells.take(mask), self.moving_bits[mask])

    def moving_error(self, luma: np.ndarray, display: DisplayRange) -> int:
        """Return the total squared error of the moving pixels in an (H, W) picture of decoded luma."""
        original = self.cells.planes[0].reshape(-1, CELL * CELL)
        decoded = self.cells.luma_of(luma).reshape(original.shape)
        return _masked_error(original, decoded, np.unpackbits(self.moving_bits, axis=1), display)


def denoise_snapshots(task: CoarseTask, scene: CodedScene) -> list[ObjectCells]:
    """Return each frame's cells for x264. To save memory, the task's list of snapshots is emptied."""
    snapshots = task.chunk.snapshots
    frames = []
    for t in range(len(snapshots)):
        cells = snapshots.pop(0)
        frames.append(_denoised(task, cells, scene.cells_at(t, cells)))
    return frames


def _denoised(task: CoarseTask, cells: PackedCells, scene_cells: list[np.ndarray]) -> ObjectCells:
    """Return a frame's cells faded toward the scene's where they are close. They overwrite the scene's."""
    noise_rms = np.sqrt(task.usual.coding_noise[cells.grid_index])
    thresholds = np.maximum(_DENOISE_RATIO * task.targets.denoise_threshold, _DENOISE_NOISES * noise_rms)
    min_motions = np.maximum(moving_threshold(task.targets.motion_threshold), _MOVING_NOISES * noise_rms)
    is_moving, *_ = (
        _denoise_cells(original, scene, thresholds, min_motions)
        for original, scene in zip(cells.planes, scene_cells, strict=True)
    )
    zero_beyond_picture(is_moving, cells.places, task.clip.height, task.clip.width)
    moving_bits = np.packbits(is_moving.reshape(-1, CELL * CELL), axis=1)
    return ObjectCells(PackedCells(cells.places, scene_cells), moving_bits)


@fast_kernel
def _denoise_cells(
    original: np.ndarray, scene: np.ndarray, thresholds: np.ndarray, min_motions: np.ndarray
) -> np.ndarray:
    """Replace one plane's packed cells of the scene by the denoised original, and return which samples move.

    Those are more than the cell's ``min_motions`` from the scene, and are left exact. The result is uint8.
    """
    side = original.shape[1]
    scratch = allocate_denoise_scratch()
    denoised = np.empty((side, side), np.uint8)
    is_moving = np.empty_like(original)
    for index in range(len(original)):
        bounds = (0, 0, side, side)
        denoise_cell(original[index], scene[index], (0, 0), bounds, thresholds[index], scratch, denoised)
        min_motion = int32(min_motions[index])
        for y in range(uint64(side)):
            for x in range(uint64(side)):
                sample = original[index, y, x]
                moves = abs(int32(sample) - int32(scene[index, y, x])) > min_motion
                is_moving[index, y, x] = moves
                scene[index, y, x] = sample if moves else denoised[y, x]
    return is_moving


@kernel
def _masked_error(original: np.ndarray, decoded: np.ndarray, mask: np.ndarray, display: DisplayRange) -> int:
    """Return the total squared error of the samples that are set in a mask. All are (count, 256) uint8."""
    total = 0
    for index in range(len(original)):
        cell_total = int32(0)
        for i in range(uint64(original.shape[1])):
            error = squared_error(original[index, i], decoded[index, i], display)
            cell_total = int32(cell_total + int32(mask[index, i]) * error)
        total += cell_total
    return total
