"""The marked cells of a coarse chunk, packed. They are all that coding its objects needs of its frames.

Judge objects part by part. In a chunk's mean, something large and smooth hides a small, sharp thing.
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
from ..measure import MOVING_THRESHOLD_RATIO, ErrorMap, MovingErrors
from ..objects.layer import MAX_X264_PASSES, ObjectErrors, X264Pass, encode_patches
from ..objects.patch_encoder import CellPainter
from ..residual_blocks import moving_cell_mse_limits
from ..targets import QualityTargets
from ..task import ChunkTask
from .measure import PackedCellMeter
from .reconstruction import CoarseReconstruction

_WHOLE = 64
_MANY = 60_000
"""So many cells get memory of their own, so what x264 has just freed is given back first."""


class MarkedCells:
    """A ``Backdrop``. Lists have an array for each plane.

    Attributes:
        wanted, decoded: The original's cells, and those that were laid.
        errors: Of those, as of one frame with one row of cells.
        moving: As ``measure.object_errors`` gives them, for that frame.
    """

    def __init__(
        self,
        task: ChunkTask,
        drawn: CoarseReconstruction,
        marks: np.ndarray,
        threshold: float,
        fading: float,
        workers: Workers,
    ) -> None:
        assert task.coarse_analysis
        self.places, self._scene, self._fading = marked_indices(marks), drawn.scene, fading
        self._drawer: CoarseScene | None = None
        self._slots = np.empty(marks.shape, np.int32)
        self._slots[marks] = np.arange(len(self.places))
        numbers = range(len(task.planes))
        self.original = workers.map(
            lambda n: gather_cells(task.planes[n], self.places, cell_side(n)), numbers
        )
        self._faded = [
            drawn.denoised_cells(n, self.places, task.planes[n], fading, workers)
            if fading
            else self.original[n]
            for n in numbers
        ]
        self.decoded = [cells[:0] for cells in self.original]
        self._meters = [
            PackedCellMeter(
                task.stills[n],
                task.coarse_analysis.lights[n],
                n,
                task.clip.colour,
                int(MOVING_THRESHOLD_RATIO * threshold),
            )
            for n in numbers
        ]
        areas = [area[*self.places.T[1:]][None] for area in drawn.errors.areas]
        largest, *squares = np.zeros((1 + len(areas), 1, 1, len(self.places)), np.int32)
        self.errors = ErrorMap(squares, largest, areas, task.clip.colour)
        packed_places = np.zeros((len(self.places), 3), np.int64)
        packed_places[:, 2] = np.arange(len(self.places))
        self.moving_errors = MovingErrors.zeros(packed_places)

    def scene_decoder(self, clip: ClipFormat, workers: Workers) -> CoarseScene:
        self._drawer = self._drawer or self._scene._replace(
            quarter_layer=self._scene.quarter_layer.with_static_blocks_folded(quarter_size(clip), workers)
        )
        return self._drawer

    def cell_painter(self, task: ChunkTask, box: Region, marks: np.ndarray, fading: float) -> CellPainter:
        """With less ``fading`` than at first, cells are that much nearer the original."""
        slots, share = self._in_box(box), round(_WHOLE * fading / self._fading) if fading else 0
        wanted, faded = tuple(self.original), tuple(self._faded)
        return lambda t, canvas: _spread(wanted, faded, share, marks[t], slots[t], tuple(canvas))

    def overlay_patches(
        self,
        task: ChunkTask,
        coded: list[tuple[Patch, list[np.ndarray]]],
        marks: np.ndarray,
        workers: Workers,
    ) -> None:
        def decode(pair: tuple[Patch, list[np.ndarray]]) -> None:
            patch, start = pair
            slots, cells = self._in_box(patch.cell_box), tuple(self.decoded)
            for t, picture in patch.decode_pictures(range(len(marks)), start):
                _collect(tuple(picture), patch.marks[t], slots[t], cells)

        which: np.ndarray | slice = slice(None)
        if len(self.decoded[0]):  # Some are laid again.
            which = np.concatenate([self._slots_of(patch) for patch, _ in coded])
        else:
            if len(self.places) > _MANY:
                trim_heap()
            self.decoded = list(map(np.empty_like, self.original))
        workers.map(decode, coded)
        workers.map(lambda number: self.update_errors(number, which), range(len(self.original)))

    def update_errors(self, number: int, which: np.ndarray | slice = slice(None)) -> None:
        """Renew the errors of these cells of a plane."""
        found = self._meters[number].measure(
            self.original[number][which], self.decoded[number][which], self.places[which]
        )
        self.errors.squared_errors[number][0, 0, which] = found.squared_errors
        if not number:
            self.errors.peak_squared_errors[0, 0, which] = found.peak_squared_errors
            self.moving_errors.squared_errors[which], self.moving_errors.pixel_counts[which] = (
                found.moving_squared_errors,
                found.moving_samples,
            )

    def measure_objects(self) -> ObjectErrors:
        return ObjectErrors.from_error_map(
            self.errors, np.ones(self.errors.peak_squared_errors.shape, bool), self.moving_errors
        )

    def moving_error_of(self, patch: Patch) -> tuple[int, int]:
        """The squared error and the count of its moving pixels."""
        moving = self.moving_errors.take(self._slots_of(patch))
        return int(moving.squared_errors.sum()), int(moving.pixel_counts.sum())

    def remove_patches(self, workers: Workers) -> None:
        self.decoded = [cells[:0] for cells in self.original]

    def _slots_of(self, patch: Patch) -> np.ndarray:
        return self._slots[:, *patch.cell_box.window][patch.marks]

    def _in_box(self, box: Region) -> np.ndarray:
        return np.ascontiguousarray(self._slots[:, *box.window])


@kernel
def _spread(
    wanted: tuple[np.ndarray, ...],
    faded: tuple[np.ndarray, ...],
    share: int,
    marks: np.ndarray,
    slots: np.ndarray,
    canvas: tuple[np.ndarray, ...],
) -> int:
    """Write a frame's marked cells into a patch's planes. Returns the largest change."""
    change = 0
    for number in range(len(canvas)):
        given, other, plane, side = wanted[number], faded[number], canvas[number], wanted[number].shape[1]
        cell, old = np.empty((1, side, side), np.uint8), np.empty((1, side, side), np.uint8)
        for row in range(len(marks)):
            for column in range(marks.shape[1]):
                if marks[row, column]:
                    copy_cell(plane, side * row, side * column, old, 0)
                    change = max(change, _blend(given, other, slots[row, column], share, old, cell))
                    for y in range(side):
                        for half in range(0, side, 8):
                            for x in range(8):
                                at = uint64(half + x)
                                plane[uint64(side * row + y), uint64(side * column) + at] = cell[0, y, at]
    return change


@inner_kernel
def _blend(
    first: np.ndarray, second: np.ndarray, slot: int, share: int, old: np.ndarray, cell: np.ndarray
) -> int:
    a, b, before, after, change = (
        first[slot].ravel(),
        second[slot].ravel(),
        old.ravel(),
        cell.ravel(),
        int16(0),
    )
    for k in range(len(a)):
        value = int16(a[k] + (int16(int16(int16(b[k]) - int16(a[k])) * int16(share) + _WHOLE // 2) >> 6))
        after[k], change = value, max(change, int16(abs(int16(value - before[k]))))
    return int32(change)


@kernel
def _collect(
    picture: tuple[np.ndarray, ...], marks: np.ndarray, slots: np.ndarray, cells: tuple[np.ndarray, ...]
) -> None:
    for number in range(len(picture)):
        plane, own, side = picture[number], cells[number], cells[number].shape[1]
        for row in range(len(marks)):
            for column in range(marks.shape[1]):
                if marks[row, column]:
                    copy_cell(plane, side * row, side * column, own, int64(slots[row, column]))


_LET_OFF = 0.6
"""The dB by which a patch may miss the chunk's aim. It is then still within the promise."""
_LEAST_MOVING = 1000
"""Fewer moving pixels, in all of a chunk's frames, are specks."""
_SIDE, _LOCAL_GAP = 2, 2.8
"""Within a patch, what moves in a square of this many cells is at most so many dB under the chunk's aim."""


def reencode_poor_patches(
    task: ChunkTask,
    marked: MarkedCells,
    marks: np.ndarray,
    run: X264Pass,
    aims: QualityTargets,
    workers: Workers,
) -> list[Patch]:
    """The run's patches. Those that fall short are coded and laid again, more finely."""

    def shortfall(patch: Patch) -> float:
        error, count = marked.moving_error_of(patch)
        return (
            10 * float(np.log10(max(error / count / aims.max_object_mse, 1)))
            if count >= _LEAST_MOVING
            else 0.0
        )

    def sharpen(patch: Patch) -> Patch:
        own = run
        for _ in range(MAX_X264_PASSES - 1):
            if (short := shortfall(patch)) <= _LET_OFF or own.qp <= 1:
                break
            own = own.next_pass(short - _LET_OFF / 2)
            (patch,) = encode_patches(task, marked, marks, own.qp, own.denoise_threshold, workers, [patch])
        return patch

    return list(map(sharpen, run.patches))


def local_mse_limits(marked: MarkedCells, aims: QualityTargets) -> np.ndarray:
    """The mean square of luma that each marked cell may have, for no square to be left far behind."""
    rows, columns = marked.places[:, 1:].T // _SIDE
    squares, allowed = (
        rows * (columns.max(initial=0) + 1) + columns,
        aims.max_object_mse * 10 ** (_LOCAL_GAP / 10),
    )
    errors = np.bincount(squares, marked.moving_errors.squared_errors)
    counts = np.bincount(squares, marked.moving_errors.pixel_counts)
    means = marked.errors.cell_mse(0)[0, 0]
    limits = np.full(len(means), np.inf)
    for square in np.flatnonzero((counts >= _LEAST_MOVING) & (errors > allowed * counts)):
        own = squares == square
        limits[own] = moving_cell_mse_limits(means[own], marked.moving_errors.take(own), allowed)
    return limits
