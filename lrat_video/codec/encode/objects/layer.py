"""Encode a chunk's object layer: group the marked cells into patches, and code those with x264.

*Marks* are a (T, rows, columns) mask of the 16x16 cells that the object layer codes. A *patch* is a box of
cells with an H.264 stream of its own, so that x264 sees only where and when there are objects. The stream's
first picture, the *primer*, is the decoded scene. A decoder has that already, so it is not stored.

The encoder in ``full/`` comes here once the scene is coded. ``choose_object_target`` picks
a first QP, and ``encode_objects`` lowers it, a few times at most, until the promised quality is nearly met.
Residual blocks repair the rest later. With ``--floor off``, the caller chooses the QP, and uses only
``encode_patches``. ``patch_encoder.py`` drives x264 itself, which gets the QP as its CRF. The
encoder in ``coarse/`` shares only ``group_marks_into_patches``.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import cv2
import numpy as np
from scipy import ndimage

from ....base.clip import CELL, ClipFormat, Region
from ....base.workers import Workers
from ....scene.grid import marked_indices
from ....scene.marks import dilate_marks
from ...decode.scene_layer import LowRankLayer
from ...format.patches import Patch, primer_picture
from ..effort import EFFORTS
from ..measure import ErrorMap, MovingErrors, moving_threshold
from ..targets import QualityTargets
from ..task import ChunkTask
from .patch_encoder import (
    MIN_QP,
    CellPainter,
    X264Tuning,
    encode_patch,
    large_patch_lock,
    patch_pictures,
    trial_encode,
)

# Marks are dilated until they form at most this many connected groups, all pairs of which are compared.
_MAX_GROUPS = 200
# The fixed cost of a patch, in bytes and time. The unit is the cost of one unchanged cell in one picture.
_PATCH_COST = 4000
# What each of its pictures costs on top of its area, in the same unit.
_PICTURE_COST = 150
# Its primer counts as this many pictures.
_PRIMER_PICTURES = 10
# Patches together cover the picture at most this many times.
_MAX_COVERAGE = 3

# The most passes of ``encode_objects``.
MAX_X264_PASSES = 4
# A shortfall up to this costs less to repair with residual blocks than to run x264 again.
MAX_SHORTFALL_DB = 0.25
# Up to this share of the marked cells may miss the floor, the lowest PSNR allowed to a cell. Residual blocks
# are cheaper for so few, too.
_MAX_FAILING_SHARE = 0.05
# The PSNR that is gained by lowering the QP by one.
_DB_PER_QP = 0.7
# When the QP is lowered to make up a shortfall, it aims this much higher.
_RETRY_MARGIN_DB = 0.2
# One more pass aims at most this much higher than the last.
_MAX_RETRY_DB = 6
# With this share of a chunk marked, x264 is coding the scene and its noise, and not only objects.
_MOSTLY_MARKED_SHARE = 0.4
# However much error the scene has, marked cells may have this share of the chunk's MSE limit.
_MIN_MARKED_ERROR_RATIO = 0.5

# With more marked samples than this in an average frame, x264 runs with its quicker options.
_HEAVY_SAMPLES_PER_FRAME = 300_000
# It also does below this QP, if the picture is large.
_HEAVY_QP = 20
# For that, a picture is large if it has more cells than this.
_HEAVY_PICTURE_CELLS = 3000

# The first QP is tried on a piece of the chunk with this many frames.
_TRIAL_FRAMES = 24
# The height of that piece, in cells.
_TRIAL_ROWS = 8
# Its width, in cells.
_TRIAL_COLUMNS = 10
# With more moving pixels than this in the piece, the QP follows their error.
_MIN_TRIAL_MOVING_PIXELS = 3000
# That error calls for a change of QP, which is mapped piecewise linearly from these values to those of
# ``_QP_CHANGES_MADE``, and never beyond their ends.
_QP_CHANGES_WANTED = (-1.5, 2.0, 8.0)
# The changes that are made. A large rise is damped, since a very smooth piece says little about the rest.
_QP_CHANGES_MADE = (-1.5, 2.0, 6.0)
# In a mostly marked chunk, the piece is coded up to this many times more, to meet the marks' MSE limit.
_MAX_MEAN_TRIALS = 3


class ObjectTarget(NamedTuple):
    """What a chunk's object layer must achieve, and the settings at which x264 starts.

    Attributes:
        max_squared_error: The limit on the total luma error of all marked cells.
        denoise_threshold: Where a frame's local rms difference from the scene is below this many levels, it
            is faded toward the scene before x264 sees it. At 0, nothing is.
    """

    targets: QualityTargets
    max_squared_error: float
    qp: float
    denoise_threshold: float


class X264Pass(NamedTuple):
    """The patches from one pass of x264 over the marked cells, and the settings of that pass."""

    patches: list[Patch]
    qp: float
    denoise_threshold: float

    def next_pass(self, shortfall_db: float) -> "X264Pass":
        """Return the finer settings to try after this pass fell short. The patches are still the old ones."""
        qp_change = min(shortfall_db + _RETRY_MARGIN_DB, _MAX_RETRY_DB) / _DB_PER_QP
        return self._replace(qp=self.qp - qp_change, denoise_threshold=self.denoise_threshold / 2)


class ObjectErrors(NamedTuple):
    """The errors of the marked cells after a pass.

    Attributes:
        squared_error: Their total, in luma.
        moving_mse: The luma MSE of the pixels in them that move.
        cell_mse: For each marked cell, the MSE of its worst plane.
    """

    squared_error: int
    moving_mse: float
    cell_mse: np.ndarray

    @classmethod
    def from_error_map(cls, errors: ErrorMap, marks: np.ndarray, moving: MovingErrors) -> "ObjectErrors":
        """Summarise the errors of the cells in ``marks``."""
        moving = moving.take(marks[moving.cell_index])
        return cls(
            squared_error=errors.luma_squared_error(marks),
            moving_mse=moving.squared_errors.sum() / max(moving.pixel_counts.sum(), 1),
            cell_mse=errors.worst_plane_mse(marks),
        )


class PatchArea(NamedTuple):
    """What one patch is to code: a box of cells, and its own (T, box rows, box columns) marks in that."""

    box: Region
    marks: np.ndarray


class PrimedPatch(NamedTuple):
    """A coded patch, with the planes of the primer that it must be decoded from."""

    patch: Patch
    primer: list[np.ndarray]


class ObjectCompositor(Protocol):
    """A coded scene, over which patches are laid and measured."""

    def cell_painter(
        self, task: ChunkTask, box: Region, marks: np.ndarray, denoise_threshold: float
    ) -> CellPainter:
        """Return the function that copies a patch's marked cells into x264's picture."""

    def overlay_patches(
        self, task: ChunkTask, patches: list[PrimedPatch], marks: np.ndarray, workers: Workers
    ) -> None:
        """Decode the patches over the scene, and measure them."""

    def remove_patches(self, workers: Workers) -> None:
        """Take away what was laid over the scene."""

    def scene_decoder(self, clip: ClipFormat, workers: Workers) -> LowRankLayer:
        """Return the scene in the form from which a decoder renders a patch's primer."""


def choose_object_target(
    task: ChunkTask,
    energies: np.ndarray,
    scene_errors: ErrorMap,
    marks: np.ndarray,
    targets: QualityTargets,
    workers: Workers,
) -> ObjectTarget:
    """Work out the error that the coded scene leaves for the marked cells, and a QP to start from.

    ``energies`` is (T, rows, columns): each luma cell's squared difference from the still picture.
    """
    if not marks.any():
        return ObjectTarget(targets, max_squared_error=0, qp=targets.qp, denoise_threshold=0)

    marked_samples = scene_errors.luma_sample_count(marks)
    scene_samples = scene_errors.luma_sample_count(~marks)
    scene_error = scene_errors.luma_squared_error(~marks)
    scene_mse = scene_error / scene_samples if scene_samples else targets.max_chunk_mse
    targets = targets.relaxed_for_scene_error(scene_mse)
    max_squared_error = max(
        targets.max_chunk_mse * task.planes[0].size - scene_error,
        _MIN_MARKED_ERROR_RATIO * targets.max_chunk_mse * marked_samples,
    )

    return ObjectTarget(
        targets=targets,
        max_squared_error=max_squared_error,
        qp=_first_qp(task, energies, marks, targets, max_squared_error / marked_samples, workers),
        denoise_threshold=targets.denoise_threshold if marks.mean() < _MOSTLY_MARKED_SHARE else 0.0,
    )


def _first_qp(
    task: ChunkTask,
    energies: np.ndarray,
    marks: np.ndarray,
    targets: QualityTargets,
    max_marked_mse: float,
    workers: Workers,
) -> float:
    """Return the QP for the first pass, from trials on the busiest piece of the chunk.

    Sharp and noisy things need a finer QP than smooth ones.
    """
    piece, still = _busiest_piece(task, energies, marks, targets.motion_threshold)
    is_mostly_marked = marks.mean() >= _MOSTLY_MARKED_SHARE
    tuning = _choose_tuning(task)

    def squared_errors_at(qp: float) -> np.ndarray:
        return trial_encode(piece, still, qp, tuning, workers).squared_errors

    qp = targets.qp
    is_moving = np.abs(piece.astype(np.int16) - still) > moving_threshold(targets.motion_threshold)
    if is_moving.sum() > _MIN_TRIAL_MOVING_PIXELS:
        spare_db = 10 * np.log10(targets.x264_target_mse / (squared_errors_at(qp)[is_moving].mean() + 1e-3))
        qp += float(np.interp(spare_db / _DB_PER_QP, _QP_CHANGES_WANTED, _QP_CHANGES_MADE))
    if not is_mostly_marked:
        return qp

    # A second pass over so many cells would double the time, so make the piece meet their MSE limit first.
    for _ in range(_MAX_MEAN_TRIALS):
        mse = squared_errors_at(qp).mean() * task.clip.colour.luma_per_level**2
        shortfall_db = 10 * float(np.log10(mse / max_marked_mse + 1e-9)) + _RETRY_MARGIN_DB
        if shortfall_db < 0.1:
            break
        qp -= shortfall_db / _DB_PER_QP
    return qp


def _busiest_piece(
    task: ChunkTask, energies: np.ndarray, marks: np.ndarray, motion_threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the luma of the frames and the box with the most marked motion, and the still picture there."""
    first_frame = 0
    if len(marks) >= _TRIAL_FRAMES:
        mark_counts = np.convolve(marks.sum(axis=(1, 2)), np.ones(_TRIAL_FRAMES), "valid")
        first_frame = int(mark_counts.argmax())
    frames = slice(first_frame, first_frame + _TRIAL_FRAMES)

    marked_energies = energies[frames] * marks[frames]
    activity = np.log1p(marked_energies / np.float32(CELL * motion_threshold) ** 2).sum(axis=0)
    box_activity = cv2.boxFilter(
        activity, -1, (_TRIAL_COLUMNS, _TRIAL_ROWS), anchor=(0, 0), borderType=cv2.BORDER_CONSTANT
    )
    row, column = np.unravel_index(box_activity.argmax(), box_activity.shape)
    box = Region(CELL * int(column), CELL * int(row), CELL * _TRIAL_COLUMNS, CELL * _TRIAL_ROWS)
    return task.planes[0][frames, *box.window], task.stills[0][box.window]


def encode_objects(
    task: ChunkTask,
    scene: ObjectCompositor,
    marks: np.ndarray,
    object_target: ObjectTarget,
    measure: Callable[[], ObjectErrors],
    workers: Workers,
) -> X264Pass:
    """Code the marked cells, more finely in each pass until they nearly meet the target.

    ``measure`` gives their errors as they then lie on the scene. Returns the last pass, whose patches
    stay on the scene. It may still fall short, if the passes ran out or the QP could go no lower.
    """
    targets = object_target.targets
    x264_pass = X264Pass(patches=[], qp=object_target.qp, denoise_threshold=object_target.denoise_threshold)
    if not marks.any():
        return x264_pass

    for pass_number in range(MAX_X264_PASSES):
        if pass_number:
            scene.remove_patches(workers)
        patches = encode_patches(task, scene, marks, x264_pass.qp, x264_pass.denoise_threshold, workers)
        x264_pass = x264_pass._replace(patches=patches)

        errors = measure()
        poor_cell_mse = np.quantile(errors.cell_mse, 1 - _MAX_FAILING_SHARE)
        ratios_to_limits = [
            errors.squared_error / object_target.max_squared_error,
            errors.moving_mse / targets.max_object_mse,
            poor_cell_mse / max(targets.max_cell_mse, targets.max_chunk_mse),
        ]
        shortfall_db = 10 * float(np.log10(max(*ratios_to_limits, 1)))
        if shortfall_db <= MAX_SHORTFALL_DB or x264_pass.qp <= MIN_QP or pass_number == MAX_X264_PASSES - 1:
            break
        x264_pass = x264_pass.next_pass(shortfall_db)
    return x264_pass


def encode_patches(
    task: ChunkTask,
    scene: ObjectCompositor,
    marks: np.ndarray,
    qp: float,
    denoise_threshold: float,
    workers: Workers,
) -> list[Patch]:
    """Code the marked cells once, at this QP, and lay the patches over the scene.

    Raises ``EarlyExitError`` if a patch is forecast to be clearly larger than ``task.passthrough``, the
    camera's own packets.
    """
    scene_decoder = scene.scene_decoder(task.clip, workers)
    has_many_samples = marks.sum() * CELL**2 > _HEAVY_SAMPLES_PER_FRAME * len(marks)
    is_heavy = has_many_samples or (qp < _HEAVY_QP and marks[0].size > _HEAVY_PICTURE_CELLS)

    def encode(area: PatchArea) -> PrimedPatch:
        box = area.box
        first_frame = int(area.marks.any(axis=(1, 2)).argmax())
        box_in_samples = Region(*(CELL * cells for cells in box))
        scene_picture = scene_decoder.render_frame(task.clip, first_frame, box_in_samples)
        primer = primer_picture(scene_picture, box, area.marks)

        paint = scene.cell_painter(task, box, area.marks, denoise_threshold)
        pictures = patch_pictures(paint, primer, area.marks, qp)
        tuning = _choose_tuning(task, is_heavy)
        with large_patch_lock(box):
            patch = encode_patch(pictures, box, area.marks, qp, tuning, workers, task.passthrough)
        return PrimedPatch(patch, primer)

    areas = group_marks_into_patches(marks) if marks.any() else []
    primed_patches = workers.map(encode, areas)
    scene.overlay_patches(task, primed_patches, marks, workers)
    return [primed.patch for primed in primed_patches]


def _choose_tuning(task: ChunkTask, is_heavy: bool = False) -> X264Tuning:
    """Return x264's options. ``is_heavy`` asks for the quicker ones."""
    effort = EFFORTS[task.settings.effort]
    return X264Tuning(effort.quick_x264_options if is_heavy else effort.x264_options)


class _Boxes(NamedTuple):
    """The edges of several boxes, in cells. ``right`` and ``bottom`` are exclusive."""

    left: np.ndarray
    top: np.ndarray
    right: np.ndarray
    bottom: np.ndarray

    @property
    def areas(self) -> np.ndarray:
        return (self.right - self.left) * (self.bottom - self.top)

    def pairwise_unions(self) -> "_Boxes":
        """Return the bounding box of every pair of N boxes, as (N, N) edges."""
        return _Boxes(
            left=np.minimum.outer(self.left, self.left),
            top=np.minimum.outer(self.top, self.top),
            right=np.maximum.outer(self.right, self.right),
            bottom=np.maximum.outer(self.bottom, self.bottom),
        )

    def region(self, i: int) -> Region:
        left, top, right, bottom = (int(edge[i]) for edge in self)
        return Region(left, top, right - left, bottom - top)


def group_marks_into_patches(marks: np.ndarray) -> list[PatchArea]:
    """Divide the marks among a few patches, and return the largest first, so that threads finish together.

    Marks that are close in space and time form a group, and groups are merged where one patch costs
    less than two. Boxes may overlap, but each mark belongs to one patch.
    """
    dilated = dilate_marks(marks)
    labels, group_count = ndimage.label(dilated)
    while group_count > _MAX_GROUPS:
        dilated = dilate_marks(dilated)
        labels, group_count = ndimage.label(dilated)
    labels *= marks  # Only the marks themselves keep their group's label.

    extents = ndimage.find_objects(labels)
    boxes = _Boxes(
        left=np.array([x.start for _, _, x in extents]),
        top=np.array([y.start for _, y, _ in extents]),
        right=np.array([x.stop for _, _, x in extents]),
        bottom=np.array([y.stop for _, y, _ in extents]),
    )
    frames, rows, columns = marked_indices(marks).T
    presence = np.zeros((group_count + 1, len(marks)), np.float32)
    presence[labels[frames, rows, columns], frames] = 1

    areas = []
    for member_labels, box in _merge_groups(boxes, presence[1:], marks[0].size):
        is_member = np.isin(np.arange(group_count + 1), member_labels)
        areas.append(PatchArea(box, is_member.take(labels[:, *box.window])))
    return sorted(areas, key=lambda area: -area.marks.sum())


def _merge_groups(boxes: _Boxes, presence: np.ndarray, picture_cells: int) -> list[tuple[list[int], Region]]:
    """Merge the pair of groups that saves most, for as long as one saves or the boxes cover too much.

    ``presence`` is (groups, T) float32: 1 in the frames where a group has marks. Returns the labels in
    each merged group, which count from 1, and its box.
    """
    members = [[i + 1] for i in range(len(boxes.left))]
    while len(members) > 1:
        # The cost of each pair as one patch. The diagonal holds that of each group alone.
        frame_counts = presence.sum(axis=1)
        union_frames = frame_counts[:, None] + frame_counts - presence @ presence.T
        unions = boxes.pairwise_unions()
        costs = _PATCH_COST + (_PRIMER_PICTURES + union_frames) * (_PICTURE_COST + unions.areas)

        savings = costs.diagonal()[:, None] + costs.diagonal() - costs
        savings[np.tril_indices(len(savings))] = -np.inf
        i, j = np.unravel_index(savings.argmax(), savings.shape)
        if savings[i, j] <= 0 and boxes.areas.sum() <= _MAX_COVERAGE * picture_cells:
            break

        # Group j joins group i.
        for edge, union_edge in zip(boxes, unions, strict=True):
            edge[i] = union_edge[i, j]
        presence[i] = np.maximum(presence[i], presence[j])
        members[i] = members[i] + members[j]
        boxes = _Boxes(*(np.delete(edge, j) for edge in boxes))
        presence = np.delete(presence, j, axis=0)
        del members[j]
    return [(labels, boxes.region(i)) for i, labels in enumerate(members)]
