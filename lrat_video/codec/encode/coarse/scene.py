"""Code a coarse scene: the frames' change at quarter size, as low-rank terms over the stored still.

``coarse/encoder.py`` calls this first. The *marked* cells, which hold objects and will be coded at full
size, are filled in so that they cost the scene little, unless they are *smooth* enough for it. The step is
not searched for, but follows from the kind of change. Only the luma tiles that would often miss
the floor get a finer one. A decoder enlarges the change, and adds it to the full-size still.

At quarter size, a cell of 16x16 luma pixels is 4x4 samples, and a cell of chroma is 2x2. The *floor* is the
lowest PSNR that a cell's 4x4 means may have.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ....base.clip import Colour
from ....base.jit import inner_kernel, int32, kernel
from ....base.workers import Workers
from ....scene.background import evenly_spaced_indices
from ....scene.grid import means_4x4
from ....scene.streaming.patches import cell_errors
from ...container.chunk import DeblockThresholds
from ...decode.scene_layer import CoarseScene, LowRankLayer, Still
from ...format.grids import blocks_of, cell_side, quarter_size
from ...format.limits import COARSE_SCALE
from ...format.upsampling import downsample_4x, upsample_onto_still
from ..effort import EFFORTS
from ..low_rank.layer import (
    FittedPlane,
    PlaneFitter,
    choose_deblocking,
    encode_block_streams,
    reconstruct_plane,
    stored_steps,
    terms_by_block,
)
from ..targets import psnr_to_mse
from .cells import PackedCells, compare_cells
from .planner import CoarseTask

# The scene's step, in multiples of ``targets.still_step``.
_STEP_RATIO = 5.0
# It falls to this multiple where the change is mostly one of lighting.
_LIGHT_STEP_RATIO = 1.5
# Lighting is told by being smooth over several cells. The step falls from the one multiple to the other as
# the smooth part's share of the variance rises between these two.
_LIGHT_SHARES = (0.3, 0.6)
# The number of frames from which the step is chosen.
_SAMPLED_FRAMES = 48
# A change whose rms is under this share of ``targets.still_step`` is too slight to count as lighting.
_NEGLIGIBLE_CHANGE = 0.25
# The most times that luma is fitted again with finer tiles.
_MAX_REFITS = 2
# A tile is made finer if, in some square of 4x4 cells in it, more than this share of the cells of all frames
# miss the floor.
_MAX_FAILING_SHARE = 0.02
# It then gets this share of its step.
_REFIT_STEP_RATIO = 0.66
# The reach of the enlarging filter, in quarter-size samples. A mark's *rim* is its samples that lie within
# this distance of an unmarked one.
_RIM = 2

# A cell is *busy* if it, or a cell in this square around it, is marked in over this share of the frames.
_BUSY_NEIGHBOURHOOD = np.ones((5, 5), np.uint8)
_MIN_BUSY_SHARE = 0.3
# A busy cell is *smooth* if it and its neighbours are too sharp for quarter size in under this share of their
# snapshots.
_MAX_SHARP_SHARE = 0.1
# Too sharp is an error above the sum of these multiples of the objects' error limit and of the coding noise.
_SMOOTH_LIMITS = 1.5
_SMOOTH_NOISES = 1.5
# That is tried in this many frames.
_SMOOTH_FRAMES = 32


class CodedScene(NamedTuple):
    """A chunk's coded scene.

    Attributes:
        scene: Its terms over the still, as a decoder has them.
        blocks: The stream of each block of its low-rank layer.
        quarter_planes: What it decodes to at quarter size, as (T, h, w) uint8 planes.
        is_smooth: The (rows, columns) mask of the cells that it was fitted to even while they were marked.
        scratch: A full-size picture for ``cells_at`` to draw on.
    """

    scene: CoarseScene
    blocks: list[bytes]
    deblocking: DeblockThresholds
    quarter_planes: list[np.ndarray]
    is_smooth: np.ndarray
    scratch: Still

    def cells_at(self, t: int, cells: PackedCells) -> list[np.ndarray]:
        """Return the decoded scene of frame t at the places of some cells, packed as those are."""
        if len(cells.places):
            self.scene.upsample([plane[t] for plane in self.quarter_planes], cells.bounds, self.scratch)
        return cells.planes_of(self.scratch)


def encode_coarse_scene(task: CoarseTask, workers: Workers) -> CodedScene:
    """Code a chunk's scene at quarter size. The floor only guides this: residual blocks enforce it later."""
    assert task.settings.floor is not None
    chunk = task.chunk
    frames = len(chunk.timing)
    bases = list(map(downsample_4x, task.background.planes))
    planes = [np.empty((frames, *base.shape), np.uint8) for base in bases]
    for t, means in enumerate(chunk.means):
        for plane, picture in zip(planes, means.quarter_picture, strict=True):
            plane[t] = picture
    is_smooth = _smooth_cells(task, planes[0], bases[0])
    for number, base in enumerate(bases):
        side = cell_side(number) // COARSE_SCALE
        planes[number] = _without_objects(planes[number], base, chunk.marks & ~is_smooth, side)

    luma_step, chroma_step = stored_steps(_choose_step(planes[0], task.targets.still_step))
    floor_mse = psnr_to_mse(task.settings.floor) / task.clip.colour.luma_per_level**2
    fitted_planes = []
    for number, (plane, base) in enumerate(zip(planes, bases, strict=True)):
        # The fitter treats these planes like any others, so each of its cells spans 4x4 full-size cells.
        mean, energies = _mean_and_energies(plane, cell_side(number))
        fitter = PlaneFitter(
            pixels=plane,
            still=mean,
            base=base,
            cell_energies=energies,
            plane_number=number,
            effort=EFFORTS[task.settings.effort].without_cp_terms,
            workers=workers,
        )
        if number:
            fitted_planes.append(fitter.fit(chroma_step))
        else:
            fitted_planes.append(_fit_luma(fitter, plane, base, luma_step, floor_mse, workers))

    # The filter is used if tiles cover enough of ``frame_pixels``. Passing 1 turns it on for any tile at all.
    deblocking = choose_deblocking(fitted_planes[0], luma_step, frame_pixels=1)
    # The planes that were fitted are not needed again, so the decoded ones take their memory.
    for number, fitted in enumerate(fitted_planes):
        step = chroma_step if number else luma_step
        reconstruct_plane(
            fitted.block_terms, step, deblocking, bases[number], number, planes[number], workers
        )

    size = quarter_size(task.clip)
    terms = terms_by_block(fitted_planes)
    block_terms = dict(zip(blocks_of(size.width, size.height), terms, strict=True))
    layer = LowRankLayer(block_terms, (luma_step, chroma_step), frames, bases)
    return CodedScene(
        scene=CoarseScene(
            layer.with_static_blocks_folded(size, workers), task.background.planes, bases, task.clip
        ),
        blocks=encode_block_streams(terms, planes[0], workers),
        deblocking=deblocking,
        quarter_planes=planes,
        is_smooth=is_smooth,
        scratch=[np.empty_like(plane) for plane in task.background.planes],
    )


def _smooth_cells(task: CoarseTask, quarter_luma: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Return the (rows, columns) mask of the cells that are often marked, but need no more than quarter size.

    Something blurred that comes back again and again, like a web at the lens or a lamp's glow, is of low
    rank. So it takes fewer bytes in the scene than in the object layer.
    """
    chunk = task.chunk
    marked_shares = chunk.marks.mean(axis=0, dtype=np.float32)
    is_busy = cv2.dilate(marked_shares, _BUSY_NEIGHBOURHOOD) > _MIN_BUSY_SHARE
    if not is_busy.any():
        return is_busy

    # Enlarge some frames' own patch means, and count the marked cells that are then still too far off.
    still = task.background.planes[0]
    picture = np.empty_like(still)
    max_errors = _SMOOTH_LIMITS * task.targets.visible_mse + _SMOOTH_NOISES * task.usual.coding_noise
    counts, sharp_counts = np.zeros((2, *is_busy.shape), np.float32)
    times = [t for t, cells in enumerate(chunk.snapshots) if len(cells.places)]
    for index in evenly_spaced_indices(len(times), _SMOOTH_FRAMES):
        cells = chunk.snapshots[times[index]]
        upsample_onto_still(quarter_luma[times[index]], base, still, cells.bounds, picture)
        errors = compare_cells(cells.planes[0], cells.luma_of(picture)).total
        counts[cells.grid_index] += 1
        sharp_counts[cells.grid_index] += errors > max_errors[cells.grid_index]
    return is_busy & (cv2.blur(sharp_counts, (3, 3)) < _MAX_SHARP_SHARE * cv2.blur(counts, (3, 3)))


def _choose_step(quarter_luma: np.ndarray, still_step: float) -> float:
    """Return the scene's quantiser step.

    Leaves and noise hide a coarse step. In a smooth change of lighting, it would show as blotches.
    """
    samples = quarter_luma[evenly_spaced_indices(len(quarter_luma), _SAMPLED_FRAMES)]
    means = means_4x4(samples)
    _, energies = _mean_and_energies(samples, side=4)
    variance = energies.sum() / samples.size
    changes = means - means.mean(axis=0)
    broad_variance = float(np.mean([np.square(cv2.blur(change, (3, 3))).mean() for change in changes]))
    light_share = broad_variance / (float(variance) + (_NEGLIGIBLE_CHANGE * still_step) ** 2)

    return still_step * float(np.interp(light_share, _LIGHT_SHARES, (_STEP_RATIO, _LIGHT_STEP_RATIO)))


def _fit_luma(
    fitter: PlaneFitter, luma: np.ndarray, base: np.ndarray, step: float, floor_mse: float, workers: Workers
) -> FittedPlane:
    """Fit quarter-size luma, with finer tiles wherever the floor would need many residual blocks.

    Residual blocks would cost as many bytes as the finer tiles do, and would flicker.
    """
    max_steps = np.full(fitter.cell_energies.shape, np.inf)
    decoded = np.empty_like(luma)
    fitted = fitter.fit(step)
    for _ in range(_MAX_REFITS):
        reconstruct_plane(
            fitted.block_terms, step, DeblockThresholds(), base, plane_number=0, out=decoded, workers=workers
        )
        failures = sum(
            cell_errors(luma[t : t + 1], decoded[t : t + 1], Colour()) > floor_mse for t in range(len(luma))
        )
        is_poor = means_4x4(np.asarray(failures) / len(luma)) > _MAX_FAILING_SHARE
        if not is_poor.any():
            break
        max_steps[is_poor] = _REFIT_STEP_RATIO * np.minimum(max_steps[is_poor], step)
        fitted = fitter.fit(step, max_steps)
    return fitted


def _without_objects(original: np.ndarray, still: np.ndarray, marks: np.ndarray, side: int) -> np.ndarray:
    """Return a quarter-size (T, h, w) plane with its marked cells, of this side, filled in.

    The rim of each mark then gets back as much of its real change as the scene beside it has. A sharp edge
    there would ring when it is enlarged.
    """
    if not marks.any():
        return original
    filled = original.copy()
    _interpolate_marked_cells(filled, still, marks, side)
    _restore_rims(filled, original, still, marks, side)
    return filled


def _mean_and_energies(plane: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a (T, h, w) plane's mean picture, and each square's total squared deviation from it."""
    sums, square_sums = np.zeros((2, *plane.shape[1:]), np.int32)
    _sum_over_time(plane, sums, square_sums)
    energies = square_sums - np.square(sums, dtype=np.float64) / len(plane)
    for axis in range(2):
        energies = np.add.reduceat(energies, np.arange(0, energies.shape[axis], side), axis)
    return (sums / len(plane)).astype(np.float32), energies


@kernel
def _interpolate_marked_cells(plane: np.ndarray, still: np.ndarray, marks: np.ndarray, side: int) -> None:
    """Replace each marked cell of a (T, h, w) uint8 plane by a blend of its unmarked frames before and after.

    That costs the scene little. With an unmarked frame on one side only, that frame is held. A cell that
    is marked throughout gets the (h, w) ``still``.
    """
    frames = len(marks)
    for row in range(marks.shape[1]):
        for column in range(marks.shape[2]):
            before = -1
            for after in range(frames + 1):
                if after < frames and marks[after, row, column]:
                    continue
                for t in range(before + 1, after):
                    share = 1.0 if before < 0 else 0.0 if after == frames else (t - before) / (after - before)
                    for y in range(side * row, min(side * row + side, plane.shape[1])):
                        for x in range(side * column, min(side * column + side, plane.shape[2])):
                            earlier = plane[before, y, x] if before >= 0 else still[y, x]
                            later = plane[after, y, x] if after < frames else still[y, x]
                            plane[t, y, x] = int((1 - share) * earlier + share * later + 0.5)
                before = after


@kernel
def _restore_rims(
    plane: np.ndarray, original: np.ndarray, still: np.ndarray, marks: np.ndarray, side: int
) -> None:
    """Move the samples at the rim of the marks in a (T, h, w) uint8 plane back toward the original.

    A sample moves by no more than the largest change among the unmarked samples within ``_RIM`` of it. That
    change is their difference from the (h, w) ``still``.
    """
    height, width = still.shape
    frames, rows, columns = marks.shape
    nearby_change = np.empty((side, side), np.int32)
    log_side = int(np.log2(side))
    for t in range(frames):
        for row in range(rows):
            for column in range(columns):
                if not marks[t, row, column] or _is_surrounded(marks[t], row, column):
                    continue
                top = side * row
                left = side * column
                bottom = min(top + side, height)
                right = min(left + side, width)

                # Spread the change of each unmarked sample (v, u) to this cell's samples near it.
                nearby_change[:] = 0
                for v in range(max(top - _RIM, 0), min(bottom + _RIM, height)):
                    for u in range(max(left - _RIM, 0), min(right + _RIM, width)):
                        if marks[t, v >> log_side, u >> log_side]:
                            continue
                        change = abs(int32(original[t, v, u]) - int32(still[v, u]))
                        for y in range(max(v - _RIM, top), min(v + _RIM + 1, bottom)):
                            for x in range(max(u - _RIM, left), min(u + _RIM + 1, right)):
                                nearby_change[y - top, x - left] = max(
                                    nearby_change[y - top, x - left], change
                                )

                for y in range(top, bottom):
                    for x in range(left, right):
                        reach = nearby_change[y - top, x - left]
                        filled = int32(plane[t, y, x])
                        plane[t, y, x] = min(max(int32(original[t, y, x]), filled - reach), filled + reach)


@inner_kernel
def _is_surrounded(marks: np.ndarray, row: int, column: int) -> bool:
    """Whether a cell and all its neighbours are set in one frame's (rows, columns) marks."""
    all_marked = True
    for y in range(max(row - 1, 0), min(row + 2, len(marks))):
        for x in range(max(column - 1, 0), min(column + 2, marks.shape[1])):
            all_marked &= marks[y, x]
    return all_marked


@kernel
def _sum_over_time(plane: np.ndarray, sums: np.ndarray, square_sums: np.ndarray) -> None:
    """Add every frame of a (T, h, w) uint8 plane, and its square, to two (h, w) int32 arrays."""
    for y in range(len(sums)):
        for t in range(len(plane)):
            for x in range(sums.shape[1]):
                sums[y, x] += plane[t, y, x]
                square_sums[y, x] += int32(plane[t, y, x]) * int32(plane[t, y, x])
