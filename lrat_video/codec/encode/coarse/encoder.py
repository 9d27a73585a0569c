"""Encode one chunk with a coarse scene: a stored still, its change at quarter size, and objects at full size.

The scene is coded first, and then the objects over it. Last, every frame is drawn as a decoder will draw it,
and measured. A 16x16 cell that misses the *floor* gets a residual block (``floor.py``), so the floor holds
whatever the earlier stages did.

The floor and the objects are measured in every frame. A coarse scene promises no mean PSNR, and the collector
has not kept the pixels for one. So the figures for whole frames are measured only on its samples.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ....base.clip import CELL, Region
from ....base.planes import luma
from ....base.workers import Workers
from ....scene.grid import marked_indices
from ...container.chunk import CELL_ERROR_UNIT, Chunk, ChunkKind, ErrorStats
from ...decode.coarse_canvas import CoarseCanvas
from ...decode.scene_layer import ChunkWindow
from ...format.grids import cell_areas, cell_side
from ...format.packed_cells import gather_cells
from ...format.patches import Patch, pack_patches
from ...format.residual_blocks import HEADER_POSITION, ResidualBlocks, pack_residual_blocks
from ..measure import DisplayRange
from .floor import FloorKeeper
from .hysteresis import drop_marks_against_scene, drop_marks_against_still
from .object_cells import ObjectCells, denoise_snapshots
from .objects import ChunkObjects, encode_objects
from .planner import CoarseTask
from .scene import CodedScene, encode_coarse_scene


class PendingCoarseChunk(NamedTuple):
    """A coarse chunk whose scene is coded, and whose objects' cells are chosen."""

    scene: CodedScene
    objects: ChunkObjects

    @classmethod
    def begin(cls, task: CoarseTask, workers: Workers) -> "PendingCoarseChunk":
        """Do the first half of a task. That uses up its snapshots, so it cannot be done again."""
        task = drop_marks_against_still(task)
        scene = encode_coarse_scene(task, workers)
        task = drop_marks_against_scene(task, scene)
        return cls(scene, ChunkObjects(task.chunk.marks, denoise_snapshots(task, scene)))

    def finish(self, task: CoarseTask, workers: Workers) -> Chunk:
        """Code the objects, repair the frames, and return the chunk.

        Raises ``EarlyExitError`` if x264 is forecast to need clearly more bytes than ``task.passthrough``,
        the camera's own packets. It can then be called again, with a task that has none.
        """
        patches = encode_objects(task, self.scene.scene, self.objects, workers)
        return _repair_and_pack(task, self.scene, self.objects, patches, workers)


def _repair_and_pack(
    task: CoarseTask, scene: CodedScene, objects: ChunkObjects, patches: list[Patch], workers: Workers
) -> Chunk:
    """Draw and measure every frame, add the residual blocks that it needs, and return the whole chunk."""
    assert task.settings.floor is not None
    clip = task.clip
    span = range(len(task.chunk.timing))
    window = ChunkWindow(span, Region(0, 0, clip.width, clip.height))
    canvas = CoarseCanvas(scene.scene, scene.quarter_planes, patches, window)
    digest = canvas.start_hash()
    plane_numbers = range(len(canvas.planes))
    keepers = [FloorKeeper(number, clip, task.settings.floor) for number in plane_numbers]
    repairs: list[list[ResidualBlocks]] = [[] for _ in plane_numbers]
    meter = _QualityMeter(task)
    for t, means in enumerate(task.chunk.means):
        workers.raise_if_cancelled()
        bands = canvas.draw(t)
        for number, (keeper, plane) in enumerate(zip(keepers, canvas.planes, strict=True)):
            fails = keeper.measure(means, plane, bands)
            if fails.any():
                places = marked_indices(fails)
                cells = gather_cells(plane, places, cell_side(number))
                blocks = keeper.repair(means, places, cells, plane.shape, workers)
                blocks.headers[:, HEADER_POSITION] = t * fails.size + np.flatnonzero(fails)
                canvas.add_residual_blocks(t, number, blocks)
                repairs[number].append(blocks)
        canvas.add_to_hash(digest)
        meter.add_frame(t, canvas.planes[0], [keeper.errors for keeper in keepers], objects.frames[t])

    areas = cell_areas(canvas.planes[0], CELL)
    return Chunk(
        first_frame=task.chunk.first_frame,
        timing=task.chunk.timing,
        quality=meter.stats(),
        steps=scene.scene.quarter_layer.steps,
        deblocking=scene.deblocking,
        object_layer=pack_patches(patches),
        blocks=scene.blocks,
        tolerance=0,
        corrections=[],
        sample_hash=digest.value,
        motion_samples=sum(
            int((patch.marks.sum(axis=0) * areas[patch.cell_box.window]).sum()) for patch in patches
        ),
        background=task.background.reference,
        residual_blocks=pack_residual_blocks(
            [ResidualBlocks.joined(repairs[number], cell_side(number)) for number in plane_numbers]
        ),
        kind=ChunkKind.COARSE,
    )


class _QualityMeter:
    """Adds up the errors of a chunk's finished frames, for the statistics that are stored with it."""

    def __init__(self, task: CoarseTask) -> None:
        self._task = task
        self._display = DisplayRange.of_plane(task.clip.colour, plane_number=0)
        self._stats = ErrorStats()

    def add_frame(
        self, t: int, decoded: np.ndarray, floor_errors: list[np.ndarray], objects: ObjectCells
    ) -> None:
        """Measure frame t, from its decoded luma, and each plane's (rows, columns) errors of patch means."""
        worst_errors = np.maximum.reduce(floor_errors)
        stats = ErrorStats(
            worst_cell_error=int(np.ceil(CELL_ERROR_UNIT * worst_errors.max())),
            worst_cell_index=int(worst_errors.argmax()),
        )
        if len(objects.cells.places):
            error = objects.moving_error(decoded, self._display)
            stats = stats._replace(object_squared_error=error, object_samples=objects.moving_pixels)
        if t in self._task.chunk.samples:
            colour = self._task.clip.colour
            pair = luma(self._task.chunk.samples[t], colour), luma([decoded], colour)
            squared_error = round(cv2.norm(*pair, cv2.NORM_L2SQR))
            stats = stats._replace(
                squared_error=squared_error,
                worst_squared_error=squared_error,
                max_error=round(cv2.norm(*pair, cv2.NORM_INF)),
            )
        self._stats = self._stats.combined_with(stats, offset=t)

    def stats(self) -> ErrorStats:
        """Return the statistics. The samples' squared error is scaled up to stand for all frames."""
        chunk = self._task.chunk
        squared_error = -(-self._stats.squared_error * len(chunk.timing) // len(chunk.samples))
        return self._stats._replace(squared_error=squared_error)
