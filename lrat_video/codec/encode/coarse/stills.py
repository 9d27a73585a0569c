"""Keep a coarse scene's stored still up to date, by refreshing cells that have changed and come to rest.

A *still* is a full-size picture of the scene without its moving objects. Each chunk estimates its own, and
``analysis.py`` has it compared here with the one that is stored in the file, the *background*.

A 16x16 cell's *strength* is its squared difference, divided by the threshold at which it would be marked as
an object. A cell is *stale* if the two stills differ clearly there, because a thing has come or gone. It has
*faded* if they have differed at least slightly for a long time. To *refresh* a cell is to store it anew, from
the chunk's own still. Differences are measured in *patches* of 4x4 pixels.

Refreshed cells are stored as a change to the previous still, and so is a lasting change of lighting. A whole
new still is stored for the first chunk, when much of the picture needs refreshing, and after many changes.
It is either coded by us or taken from a keyframe of the camera's, whichever is smaller.
"""

from contextlib import suppress
from typing import NamedTuple

import cv2
import numpy as np

from ....base.clip import ClipFormat
from ....base.errors import DamagedFileError
from ....base.h26x.packets import packet_bytes
from ....base.workers import Workers
from ....scene.background import evenly_spaced_indices
from ....scene.change.marking import ChangeThresholds
from ....scene.change.reduction import reduce_to_patches
from ....scene.grid import interpolate_cells, means_4x4, repeat_cells
from ....scene.marks import densely_marked, dilate_marks_spatially
from ...container.background import BackgroundRef, PackedBackground, StoredBackground
from ...format.camera_packets import CameraRun, decode_keyframe, pack_runs
from ...format.grids import cell_side
from ...format.upsampling import downsample_4x
from ..backgrounds import encode_background, estimate_difference_bits
from ..chunking import ChunkFrames
from ..task import SharedBackground

# A still's planes, each (H, W) uint8.
StillPlanes = list[np.ndarray]

# A cell is stale if it would be marked even at this many times its threshold.
_STALE_STRENGTH = 2.0
# Stale cells are refreshed once this many have been found at rest, summed over the chunks since the last
# refresh. Until then they are marked as objects, which is cheaper for a few, such as a clock's.
_MIN_CELLS_TO_REFRESH = 60
# The stale cells to refresh are taken for objects that have settled, such as a parked car, if they fill less
# than this share of the picture.
_MAX_OBJECT_SHARE = 0.1
# Those are stored at this share of the step, to be as sharp as moving objects.
_OBJECT_STEP_RATIO = 0.62
# A cell is fading while it has more than this strength.
_FADED_STRENGTH = 0.4
# It has faded once that has lasted this long.
_FADED_SECONDS = 20.0
# Faded cells are refreshed together, once they are more than this share of the picture.
_MIN_FADED_SHARE = 0.02
# A whole new still is stored if more than this share of the picture needs refreshing.
_SCENE_CHANGE_SHARE = 0.3
# Once a whole still has had this many changes, a whole new one is stored in place of the next change.
_MAX_CHANGES = 24
# A broad difference counts as a change of light from this rms, in levels.
_MIN_LIGHT_RMS = 3.0
# The stored still takes on new lighting once that has settled: the chunk's difference from it must cost this
# many times the bits of its difference from the previous chunk's still.
_SETTLED_LIGHT_RATIO = 3.0
# The difference from the stored still must also cost more than this many bits.
_MIN_LIGHT_BITS = 30_000
# A keyframe shows one moment, with any objects and wind-blown leaves. So its cells that differ from the
# chunk's still by more than this many steps (rms) are coded anew, as a change to it.
_MAX_KEYFRAME_ERROR = 0.9
# Among leaves or waves, an object is told from a stray twig by how dense the stale cells are, in a square of
# this many cells a side.
_THING_SQUARE_SIDE = 3
# They are an object if they fill more than this share of it.
_THING_SQUARE_SHARE = 0.6
# A cell is reviewed again if its usual energy, the variance that is normal there, has fallen by this factor.
_CALMER_RATIO = 2.0
# The number of frames that are looked at to tell whether a cell has come to rest.
_SAMPLED_FRAMES = 7
# Pasted cells are relit by the cells around them, weighted by a Gaussian with this sigma, in cells.
_RELIGHT_SIGMA = 2
# Added to the sum of those weights, so that the relighting fades out where all the cells around are stale.
_MIN_RELIGHT_WEIGHT = 0.01
# A gain of one and no offset, for one frame.
_UNCHANGED_LIGHT = np.array([[1, 0]], np.float32)


class StillReview(NamedTuple):
    """How a chunk's own still compares with the stored one. The masks are (rows, columns) of cells.

    Attributes:
        stills: What the frames are compared with: the chunk's own still, but the stored one in covered cells.
        is_covered: The stale cells that are not refreshed yet, and are treated as scene that an object
            covers. Either what is there has not come to rest, or too few stale cells have been met so far.
        needs_refresh: The cells that are to be stored anew.
        is_stale_in_dynamic_background: Dense groups of stale cells among waves or leaves. They may be a slow
            object, which the usual variance there would hide.
        has_settled_objects: Whether the cells to refresh are a few stale ones, which get a finer step.
    """

    stills: StillPlanes
    is_covered: np.ndarray
    needs_refresh: np.ndarray
    is_stale_in_dynamic_background: np.ndarray
    has_settled_objects: bool = False

    @property
    def is_scene_change(self) -> bool:
        """Whether so much needs refreshing that a whole new still is stored."""
        return bool(self.needs_refresh.mean() > _SCENE_CHANGE_SHARE)


class _StillDifference(NamedTuple):
    """How two stills differ, as (rows, columns) of cells. ``cell_mse`` is in squared levels."""

    strengths: np.ndarray
    is_stale: np.ndarray
    cell_mse: np.ndarray


class _StillOption(NamedTuple):
    """A background that could be stored, and what its planes would be without the error of its coding."""

    background: SharedBackground
    ideal: StillPlanes


class StillUpdater:
    """Keeps the stored still. For each chunk in turn, call ``review``, ``review_again`` and ``store``."""

    def __init__(self, clip: ClipFormat) -> None:
        self.clip = clip
        self._stored: SharedBackground | None = None
        # What the stored still would be if its coding were lossless. Chunks are compared with this, so that
        # coding errors are not taken for change.
        self._ideal: StillPlanes = []
        # The stale cells at rest, summed over the chunks since the last refresh.
        self._stale_cell_count = 0
        # The luma of the previous chunk's still.
        self._previous_luma: np.ndarray | None = None
        # How long each cell has been fading.
        self._fading_seconds: np.ndarray | float = 0.0

    def review(
        self,
        chunk_frames: ChunkFrames,
        stills: StillPlanes,
        lights: list[np.ndarray],
        thresholds: ChangeThresholds,
        workers: Workers,
    ) -> StillReview:
        """Compare a chunk's own ``stills`` with the stored one, and decide which cells to refresh.

        ``lights`` has, for each plane, the (T, 2) gains and offsets that fit that still to the frames.
        """
        if not self._stored:
            all_cells = np.ones(means_4x4(thresholds.patch).shape, bool)
            return StillReview(
                stills,
                is_covered=~all_cells,
                needs_refresh=all_cells,
                is_stale_in_dynamic_background=~all_cells,
            )

        difference = _compare_stills(stills, self._ideal, thresholds, workers)
        is_stale = difference.is_stale
        seconds = float((chunk_frames.timing.end_time - chunk_frames.timing.start_time) * self.clip.tick)
        # A cell must be fading in at least two chunks, however long they are.
        self._fading_seconds = np.where(
            difference.strengths > _FADED_STRENGTH, self._fading_seconds + min(seconds, _FADED_SECONDS / 2), 0
        )
        is_faded = self._fading_seconds >= _FADED_SECONDS

        is_covered = is_stale
        if is_stale.any():
            is_covered = is_stale & _unsettled_cells(chunk_frames.planes, stills, lights, thresholds, workers)
        needs_refresh = is_stale & ~is_covered
        self._stale_cell_count += int(needs_refresh.sum())
        if self._stale_cell_count < _MIN_CELLS_TO_REFRESH:
            is_covered = is_stale
            needs_refresh = np.zeros_like(is_stale)

        # Faded cells wait while settled objects are stored at their finer step, unless many have faded.
        has_objects = 0 < needs_refresh.mean() < _MAX_OBJECT_SHARE
        if is_faded.mean() > _MIN_FADED_SHARE and not (has_objects and is_faded.mean() < _MAX_OBJECT_SHARE):
            needs_refresh = (is_stale | is_faded) & ~is_covered
            has_objects = False
        if needs_refresh.mean() > _SCENE_CHANGE_SHARE:
            return StillReview(
                stills,
                is_covered=np.zeros_like(is_stale),
                needs_refresh=needs_refresh,
                is_stale_in_dynamic_background=np.zeros_like(is_stale),
            )

        uncovered_stills = _paste_cells(stills, self._ideal, is_covered, ~is_stale)
        is_stale_and_rippling = is_stale & np.isfinite(thresholds.rippling_cell)
        is_thing = densely_marked(is_stale_and_rippling[None], _THING_SQUARE_SIDE, _THING_SQUARE_SHARE)
        return StillReview(
            uncovered_stills,
            is_covered=is_covered,
            needs_refresh=needs_refresh,
            is_stale_in_dynamic_background=is_stale & dilate_marks_spatially(is_thing)[0],
            has_settled_objects=has_objects,
        )

    def review_again(
        self, review: StillReview, before: ChangeThresholds, now: ChangeThresholds, workers: Workers
    ) -> StillReview:
        """Return the review with more cells to refresh: those that are stale now that thresholds have fallen.

        What used to move there is gone, and may have left its ghost in the still.
        """
        has_calmed = before.usual_cell_energies > _CALMER_RATIO * now.usual_cell_energies
        is_calmer = dilate_marks_spatially(has_calmed[None])[0] & ~review.is_covered
        if not self._stored or review.is_scene_change or not is_calmer.any():
            return review
        is_stale = _compare_stills(review.stills, self._ideal, now, workers).is_stale
        return review._replace(needs_refresh=review.needs_refresh | (is_stale & is_calmer))

    def store(
        self,
        review: StillReview,
        chunk_frames: ChunkFrames,
        thresholds: ChangeThresholds,
        step: float,
        workers: Workers,
    ) -> SharedBackground:
        """Return the chunk's background: a whole new still, a change to the stored one, or that as it is."""
        stored = self._stored
        number = stored.reference.number + 1 if stored else 1
        needs_change = review.needs_refresh.any() or self._has_new_light(review.stills[0], step)

        if (
            not stored
            or review.is_scene_change
            or (needs_change and len(stored.background_chain) > _MAX_CHANGES)
        ):
            encoded = encode_background(review.stills, step, number, workers)
            options = [_StillOption(encoded, ideal=review.stills)]
            if keyframe := _keyframe_background(chunk_frames, self.clip, number, _total_bytes(encoded)):
                difference = _compare_stills(review.stills, keyframe.planes, thresholds, workers)
                is_poor = difference.is_stale | (difference.cell_mse > (_MAX_KEYFRAME_ERROR * step) ** 2)
                options.append(
                    _encode_change(keyframe, keyframe.planes, review.stills, is_poor, step, workers)
                )
            stored, self._ideal = min(options, key=lambda option: _total_bytes(option.background))
            self._fading_seconds = 0.0
        elif needs_change:
            if review.has_settled_objects:
                step *= _OBJECT_STEP_RATIO
            stored, self._ideal = _encode_change(
                stored, self._ideal, review.stills, review.needs_refresh, step, workers
            )
            self._fading_seconds = np.where(review.needs_refresh, 0, self._fading_seconds)

        self._previous_luma = review.stills[0]
        self._stored = stored
        if review.needs_refresh.any():
            self._stale_cell_count = 0
        return stored

    def _has_new_light(self, still: np.ndarray, step: float) -> bool:
        """Whether the scene has settled in a light that each chunk would pay much for."""
        if self._previous_luma is None:
            return False
        quarter_still = downsample_4x(still)
        bits_from_stored = estimate_difference_bits(quarter_still, downsample_4x(self._ideal[0]), step / 2)
        bits_from_previous = estimate_difference_bits(
            quarter_still, downsample_4x(self._previous_luma), step / 2
        )
        return bits_from_stored > max(_SETTLED_LIGHT_RATIO * bits_from_previous, _MIN_LIGHT_BITS)


def _total_bytes(background: SharedBackground) -> int:
    """Return the stored size of a background, with all those that it is a change from."""
    return sum(packed.reference.stored_bytes for packed in background.background_chain)


def _compare_stills(
    stills: StillPlanes, reference: StillPlanes, thresholds: ChangeThresholds, workers: Workers
) -> _StillDifference:
    """Compare two stills, as if the first were a clip of one frame and ``reference`` its still."""
    change = reduce_to_patches(
        [still[None] for still in stills],
        reference,
        [_UNCHANGED_LIGHT] * len(stills),
        workers,
        may_relight=False,
    )
    cells = thresholds.measure(change)
    is_stale = thresholds.mark_cells(cells.strengths / _STALE_STRENGTH, cells.energies)
    return _StillDifference(strengths=cells.strengths[0], is_stale=is_stale[0], cell_mse=cells.energies[0])


def _unsettled_cells(
    planes: list[np.ndarray],
    stills: StillPlanes,
    lights: list[np.ndarray],
    thresholds: ChangeThresholds,
    workers: Workers,
) -> np.ndarray:
    """Return the mask of cells that differ from the chunk's own still in most of a sample of frames."""
    times = evenly_spaced_indices(len(planes[0]), _SAMPLED_FRAMES)
    sample = reduce_to_patches(
        [plane[times] for plane in planes], stills, [light[times] for light in lights], workers
    )
    return np.median(thresholds.measure(sample).strengths, axis=0) > 1


def _keyframe_background(
    chunk_frames: ChunkFrames, clip: ClipFormat, number: int, max_bytes: int
) -> SharedBackground | None:
    """Return the chunk's smallest keyframe as a background, if it is under ``max_bytes`` and decodes.

    The camera's own picture may take fewer bytes than our still, and matches one frame of the input exactly.
    """
    keyframes = [
        CameraRun(
            frame.start.config,
            continues_gop=False,
            preroll_packets=0,
            packets=(frame.start.lead_in + frame.packets)[:1],
            positions=[0],
        )
        for frame in chunk_frames.camera_packets
        if frame and frame.start
    ]
    if not keyframes:
        return None
    run = pack_runs([min(keyframes, key=lambda keyframe: packet_bytes(keyframe.packets))])
    packed = StoredBackground.from_keyframe(run).pack()
    with suppress(DamagedFileError):  # For example, if the packet is one field of two.
        if len(packed) < max_bytes:
            return SharedBackground(
                [PackedBackground(BackgroundRef(number, len(packed)), packed)], decode_keyframe(run, clip)
            )
    return None


def _encode_change(
    stored: SharedBackground,
    ideal: StillPlanes,
    stills: StillPlanes,
    cells: np.ndarray,
    step: float,
    workers: Workers,
) -> _StillOption:
    """Encode a change to ``stored`` that takes these cells from ``stills``, and relights the rest.

    ``ideal`` is ``stored`` without the error of its coding.
    """
    planes_to_encode = []
    new_ideal = []
    for i, (old, decoded, new) in enumerate(zip(ideal, stored.planes, stills, strict=True)):
        light = _light_difference(old, new)
        planes_to_encode.append(_select_cells(cells, new, cv2.add(decoded, light, dtype=cv2.CV_8U), i))
        new_ideal.append(_select_cells(cells, new, cv2.add(old, light, dtype=cv2.CV_8U), i))
    background = encode_background(planes_to_encode, step, stored.reference.number + 1, workers, stored)
    return _StillOption(background, new_ideal)


def _light_difference(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the change of lighting, the smooth part of ``new - old``, as (H, W) float32.

    It fades to 0 where it is no more than noise. Storing it in the still saves each chunk from coding it.
    """
    means = means_4x4(new.astype(np.float32) - old)
    is_significant = cv2.blur(means * means, (5, 5)) > _MIN_LIGHT_RMS**2
    means *= cv2.blur(is_significant.astype(np.float32), (5, 5))
    return cv2.resize(means, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC)[: len(old), : old.shape[1]]


def _select_cells(
    cells: np.ndarray, inside: np.ndarray, outside: np.ndarray, plane_number: int
) -> np.ndarray:
    """Return a plane that is ``inside`` in the cells of a mask, and ``outside`` elsewhere."""
    return np.where(repeat_cells(cells, inside.shape, cell_side(plane_number)), inside, outside)


def _paste_cells(
    picture: StillPlanes, source: StillPlanes, cells: np.ndarray, is_alike: np.ndarray
) -> StillPlanes:
    """Return the picture with the cells of a mask taken from ``source``.

    So that no edge shows, they are relit by the mean difference between the two pictures in nearby cells of
    the mask ``is_alike``, where both show the same scene.
    """
    if not cells.any():
        return picture
    weights = cv2.GaussianBlur(is_alike.astype(np.float32), (0, 0), _RELIGHT_SIGMA) + _MIN_RELIGHT_WEIGHT
    pasted = []
    for plane_number, (plane, source_plane) in enumerate(zip(picture, source, strict=True)):
        difference = cv2.resize(
            plane.astype(np.float32) - source_plane, is_alike.shape[::-1], interpolation=cv2.INTER_AREA
        )
        cell_light = cv2.GaussianBlur(difference * is_alike, (0, 0), _RELIGHT_SIGMA) / weights
        light = interpolate_cells(cell_light, plane.shape, cell_side(plane_number))
        relit = np.rint(source_plane + light).clip(0, 255).astype(np.uint8)
        pasted.append(_select_cells(cells, relit, plane, plane_number))
    return pasted
