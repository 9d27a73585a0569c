"""Draw the frames of a coarse chunk one after another (docs/format.md, "Coarse chunks").

A coarse chunk's *scene* is a full-size still, plus a low-rank change at quarter size (``scene_layer.py``).
Over it lie the *patches*, boxes of 16x16 *cells* with an H.264 stream each, and then the residual blocks.

Most of a fixed camera's picture stays the same from one frame to the next. So all frames are drawn on one
picture, the *canvas*, and only those rows of cells are drawn again in which something may have changed.
``chunk_decoder.py`` copies the frames from there. The encoder draws on a canvas too, to measure exactly what
a decoder will show.
"""

from collections.abc import Iterator

import numpy as np

from ...base.clip import CELL, Region
from ...base.jit import kernel, uint64
from ...scene.grid import marked_indices
from ...scene.marks import dilate_marks
from ..format.checksum import PlanarHash
from ..format.grids import cell_grid_shape, cell_side, plane_boxes
from ..format.limits import COARSE_SCALE
from ..format.packed_cells import gather_cells, zero_beyond_picture
from ..format.patches import Patch, primer_picture
from ..format.residual_blocks import ResidualBlocks, add_blocks_to_frame
from .scene_layer import ChunkWindow, CoarseScene, quarter_size_region


class CoarseCanvas:
    """The picture on which a window of a coarse chunk is drawn. Call ``draw`` for each frame in turn.

    Args:
        quarter_planes: What ``scene.draw_quarter_size`` gives for the window.

    Attributes:
        planes: The latest frame, as uint8 (H, W) planes. They are valid only in the window's region.
    """

    def __init__(
        self, scene: CoarseScene, quarter_planes: list[np.ndarray], patches: list[Patch], window: ChunkWindow
    ) -> None:
        self.planes = [np.empty_like(still) for still in scene.stills]
        self._scene = scene
        self._quarter_planes = quarter_planes
        self._window = window
        self._patches = patches
        self._patch_pictures = [_patch_pictures(patch, scene, window.span) for patch in patches]
        self._has_marks = [patch.marks.any(axis=(1, 2)) for patch in patches]
        self._scene_changes = _rows_whose_scene_changes(scene, quarter_planes, window.region)
        # For each plane, the cells of the latest frame that a patch or a residual block has changed.
        self._is_overlaid = np.zeros(
            (len(self.planes), *cell_grid_shape(scene.clip.width, scene.clip.height)), bool
        )
        # The rows of cells in which any plane has such a cell.
        self._overlaid_rows = self._is_overlaid[0].any(axis=1)

    def start_hash(self) -> PlanarHash:
        """Return the chunk's hash, as far as it covers the scene. ``add_to_hash`` adds each frame to it.

        The window must be the whole chunk.
        """
        last_scene = [np.empty_like(plane) for plane in self.planes]
        self._scene.upsample([plane[-1] for plane in self._quarter_planes], self._window.region, last_scene)
        digest = PlanarHash()
        for samples in (*self._quarter_planes, *last_scene):
            digest.add(0, samples)
        return digest

    def add_to_hash(self, digest: PlanarHash) -> None:
        """Add the cells of the latest frame that a patch marks, or that have a residual block."""
        if not self._overlaid_rows.any():
            return
        for number, plane in enumerate(self.planes):
            places = marked_indices(self._is_overlaid[number])
            cells = gather_cells(plane, places, cell_side(number))
            zero_beyond_picture(cells, places, *plane.shape)
            digest.add(number, cells)

    def draw(self, t: int) -> list[range]:
        """Draw the scene and the patches of frame t, and return the runs of cell rows that were drawn."""
        index = t - self._window.span.start
        is_due = self._scene_changes[index] | self._overlaid_rows
        patch_numbers = [number for number, has_marks in enumerate(self._has_marks) if has_marks[t]]
        self._is_overlaid[:] = False
        for number in patch_numbers:
            patch = self._patches[number]
            self._is_overlaid[:, *patch.cell_box.window] |= patch.marks[t]
        self._overlaid_rows = self._is_overlaid[0].any(axis=1)
        bands = _runs_of(is_due | self._overlaid_rows)

        region = self._window.region
        quarter_picture = [plane[index] for plane in self._quarter_planes]
        for band in bands:
            top = max(CELL * band.start, region.y)
            bottom = min(CELL * band.stop, region.y + region.height)
            if bottom > top:
                self._scene.upsample(
                    quarter_picture, Region(region.x, top, region.width, bottom - top), self.planes
                )

        for number in patch_numbers:
            self._patches[number].paste(t, next(self._patch_pictures[number]), self.planes)
            if not self._has_marks[number][t + 1 :].any():
                self._patch_pictures[number] = iter(())  # This frees its decoder.
        return bands

    def add_residual_blocks(self, t: int, plane_number: int, blocks: ResidualBlocks) -> None:
        """Add residual blocks of frame t, which has just been drawn, to one plane."""
        if len(blocks.headers):
            add_blocks_to_frame(blocks, t, self.planes[plane_number], cell_side(plane_number))
            is_overlaid = self._is_overlaid[plane_number]
            is_overlaid.flat[blocks.positions % is_overlaid.size] = True
            self._overlaid_rows |= is_overlaid.any(axis=1)


def _rows_whose_scene_changes(
    scene: CoarseScene, quarter_planes: list[np.ndarray], region: Region
) -> np.ndarray:
    """Return the (T, rows) mask of the cell rows in which a region of the scene has just changed."""
    rows, _ = cell_grid_shape(scene.clip.width, scene.clip.height)
    has_changed = np.zeros((len(quarter_planes[0]), rows), bool)
    has_changed[0] = True
    boxes = plane_boxes(quarter_size_region(region), scene.clip.gray)
    for number, (plane, box) in enumerate(zip(quarter_planes, boxes, strict=True)):
        _flag_changed_rows(plane, np.array(box), cell_side(number) // COARSE_SCALE, has_changed)
    # The upsampling filter reaches into the next row of cells.
    return dilate_marks(has_changed, axes=(1,))


def _patch_pictures(patch: Patch, scene: CoarseScene, span: range) -> Iterator[list[np.ndarray]]:
    """Yield a patch's picture for each frame in which it has marks. Decoding starts at the first call."""
    primer = primer_picture(
        scene.render_frame(scene.clip, patch.primer_frame, patch.region), patch.cell_box, patch.marks
    )
    for _, picture in patch.decode_pictures(span, primer):
        yield picture


@kernel
def _flag_changed_rows(plane: np.ndarray, box: np.ndarray, side: int, has_changed: np.ndarray) -> None:
    """Set ``has_changed`` for each frame and row of cells, of this side, in which a (T, h, w) plane changes.

    Only the samples in ``box`` count. That is x, y, width and height, and may reach beyond the plane.
    """
    frames, height, width = plane.shape
    for t in range(1, frames):
        for y in range(box[1], min(box[1] + box[3], height)):
            before = plane[t - 1, y]
            after = plane[t, y]
            differs = False
            for x in range(uint64(box[0]), uint64(min(box[0] + box[2], width))):
                differs |= before[x] != after[x]
            if differs:
                has_changed[t, y // side] = True


def _runs_of(mask: np.ndarray) -> list[range]:
    """Return the runs of true elements in a one-dimensional bool array."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    edges = np.flatnonzero(padded[1:] != padded[:-1]).tolist()
    return [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]
