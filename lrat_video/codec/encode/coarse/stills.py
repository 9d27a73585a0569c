"""Keep the stored still sharp: renew the cells where the scene has changed and come to rest."""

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
from ....scene.grid import cell_means, interpolate_cells, repeat_cells
from ....scene.marks import densely_marked, dilate_marks_spatially
from ...container.background import BackgroundRef, PackedBackground, StoredBackground
from ...format.camera_packets import CameraRun, decode_keyframe, pack_runs
from ...format.grids import cell_side
from ...format.upsampling import downsample_4x
from ..backgrounds import encode_background, estimate_difference_bits
from ..chunking import ChunkFrames
from ..task import SharedBackground

_STALE = 2.0
"""A cell is stale if it would be marked even at this many times its limit: a thing has come or gone."""
_WORTH_A_CHANGE = 60
"""Fewer stale cells, such as a clock's, are left to be marked, until chunks have paid for this many."""
_FINER, _FEW = 0.62, 0.1
"""Things get this share of the step, to be as sharp as objects, if they fill under this share of all."""
_FADED, _FADED_SECONDS, _MUCH_FADED = 0.4, 20.0, 0.02
"""A cell has faded once it has been at this share of its limit for so long. They are renewed together, when
this share of the picture has."""
_AFRESH, _MOST_CHANGES = 0.3, 24
"""A whole new still is stored if more than this share of it is due, or after so many changes to one."""
_LEAST_LIGHT, _SETTLED, _LIGHT_BITS = 3.0, 3.0, 30_000
"""Light is a broad difference of this rms. The still takes it on if it costs this many times more than the
change since the last chunk, and this many bits."""
_AS_GOOD = 0.9
"""A keyframe has leaves wherever the wind put them. Its cells that are off by more steps are coded anew."""
_A_THING = 3, 0.6
"""Stale cells are a thing, and no stray twig, if they fill this share of a square of this side."""
_CALMER = 2.0
"""A cell is looked at again if its usual energy has fallen by this factor."""
_LOOKS = 7
_NO_LIGHT = np.array([[1, 0]], np.float32)
StillPlanes = list[np.ndarray]


class StillReview(NamedTuple):
    """How a chunk's own still stands to the stored one. Arrays are of cells.

    Attributes:
        stills: What the frames are compared with: their own still, or the stored one where covered.
        is_covered: Something differs from the stored still there, and has not come to rest.
        is_due: To be renewed.
        is_afloat: Stale among waves or leaves, whose unrest would hide that of a thing which creeps there.
        has_things: Those that are due are few, and stale.
    """

    stills: StillPlanes
    is_covered: np.ndarray
    needs_refresh: np.ndarray
    is_stale_in_dynamic_background: np.ndarray
    has_settled_objects: bool = False

    @property
    def is_scene_change(self) -> bool:
        return bool(self.needs_refresh.mean() > _AFRESH)


class StillUpdater:
    """Sees each chunk of a clip in turn: ``review``, ``review_again``, and then ``store``."""

    def __init__(self, clip: ClipFormat) -> None:
        self.clip = clip
        self._stored: SharedBackground | None = None
        self._meant: StillPlanes = []
        """The stored still, without the error of its coding."""
        self._owed = 0
        self._last: np.ndarray | None = None
        self._faded: np.ndarray | float = 0.0

    def review(
        self,
        footage: ChunkFrames,
        stills: StillPlanes,
        lights: list[np.ndarray],
        limits: ChangeThresholds,
        workers: Workers,
    ) -> StillReview:
        """``stills`` are those of the footage, and ``lights`` its gains and offsets on them."""
        if not self._stored:
            everything = np.ones(cell_means(limits.patch).shape, bool)
            return StillReview(stills, ~everything, everything, ~everything)
        strengths, stale, _ = _differences(stills, self._meant, limits, workers)
        seconds = float((footage.timing[-1].sum() - footage.timing[0, 0]) * self.clip.tick)
        self._faded = np.where(strengths > _FADED, self._faded + min(seconds, _FADED_SECONDS / 2), 0)
        is_faded = self._faded >= _FADED_SECONDS
        is_covered = (
            stale & _stirring(footage.planes, stills, lights, limits, workers) if stale.any() else stale
        )
        is_due = stale & ~is_covered
        self._owed += int(is_due.sum())
        if self._owed < _WORTH_A_CHANGE:
            is_covered, is_due = stale, np.zeros_like(stale)
        has_things = 0 < is_due.mean() < _FEW
        if is_faded.mean() > _MUCH_FADED and not (has_things and is_faded.mean() < _FEW):
            is_due, has_things = (stale | is_faded) & ~is_covered, False
        if is_due.mean() > _AFRESH:
            return StillReview(stills, np.zeros_like(stale), is_due, np.zeros_like(stale))
        seen = _set_into(stills, self._meant, is_covered, ~stale)
        is_afloat = (
            stale
            & dilate_marks_spatially(
                densely_marked((stale & np.isfinite(limits.rippling_cell))[None], *_A_THING)
            )[0]
        )
        return StillReview(seen, is_covered, is_due, is_afloat, has_things)

    def review_again(
        self, review: StillReview, before: ChangeThresholds, now: ChangeThresholds, workers: Workers
    ) -> StillReview:
        """Where the limits have fallen, what stirred is gone, and may have left its ghost in the still."""
        is_calmer = (
            dilate_marks_spatially((before.usual_cell_energies > _CALMER * now.usual_cell_energies)[None])[0]
            & ~review.is_covered
        )
        if not self._stored or review.is_scene_change or not is_calmer.any():
            return review
        stale = _differences(review.stills, self._meant, now, workers)[1]
        return review._replace(needs_refresh=review.needs_refresh | (stale & is_calmer))

    def store(
        self,
        review: StillReview,
        footage: ChunkFrames,
        limits: ChangeThresholds,
        step: float,
        workers: Workers,
    ) -> SharedBackground:
        stored, number = self._stored, self._stored.reference.number + 1 if self._stored else 1
        is_to_change = review.needs_refresh.any() or self._has_other_light(review.stills[0], step)
        if not stored or review.is_scene_change or (is_to_change and len(stored.lineage) > _MOST_CHANGES):
            options = [(encode_background(review.stills, step, number, workers), review.stills)]
            if keyframe := _from_a_keyframe(footage, self.clip, number, _size(options[0][0])):
                _, stale, energies = _differences(review.stills, keyframe.planes, limits, workers)
                due = stale | (energies > (_AS_GOOD * step) ** 2)
                options.append(_changed(keyframe, keyframe.planes, review.stills, due, step, workers))
            (stored, self._meant), self._faded = min(options, key=lambda pair: _size(pair[0])), 0.0
        elif is_to_change:
            step *= _FINER if review.has_settled_objects else 1
            stored, self._meant = _changed(
                stored, self._meant, review.stills, review.needs_refresh, step, workers
            )
            self._faded = np.where(review.needs_refresh, 0, self._faded)
        self._last = review.stills[0]
        self._stored, self._owed = stored, 0 if review.needs_refresh.any() else self._owed
        return stored

    def _has_other_light(self, still: np.ndarray, step: float) -> bool:
        """Whether the scene has settled in a light that each chunk would pay much for."""
        if self._last is None:
            return False
        small = downsample_4x(still)
        to_stored, to_last = (
            estimate_difference_bits(small, downsample_4x(one), step / 2)
            for one in (self._meant[0], self._last)
        )
        return to_stored > max(_SETTLED * to_last, _LIGHT_BITS)


def _size(background: SharedBackground) -> int:
    return sum(one.reference.stored_bytes for one in background.lineage)


def _differences(
    stills: StillPlanes, other: StillPlanes, limits: ChangeThresholds, workers: Workers
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell: how many times its limit its difference is, whether it is stale, and its energy."""
    change = reduce_to_patches(
        [still[None] for still in stills], other, [_NO_LIGHT] * len(stills), workers, False
    )
    strengths, energies, *_ = limits.measure(change)
    return strengths[0], limits.mark_cells(strengths / _STALE, energies)[0], energies[0]


def _stirring(
    planes: list[np.ndarray],
    stills: StillPlanes,
    lights: list[np.ndarray],
    limits: ChangeThresholds,
    workers: Workers,
) -> np.ndarray:
    """The cells that differ from the still in most frames."""
    times = evenly_spaced_indices(len(planes[0]), _LOOKS)
    some = reduce_to_patches(
        [plane[times] for plane in planes], stills, [light[times] for light in lights], workers
    )
    return np.median(limits.measure(some).strengths, axis=0) > 1


def _from_a_keyframe(
    footage: ChunkFrames, clip: ClipFormat, number: int, most_bytes: int
) -> SharedBackground | None:
    """The camera's own may be smaller than our still, and is exact. The smallest is tried."""
    keys = [
        (one.start.config, (one.start.lead_in + one.packets)[:1])
        for one in footage.camera_packets
        if one and one.start
    ]
    if not keys:
        return None
    coding, packets = min(keys, key=lambda key: packet_bytes(key[1]))
    run = pack_runs([CameraRun(coding, False, 0, packets, [0])])
    packed = StoredBackground.from_keyframe(run).pack()
    with suppress(DamagedFileError):  # As if it is one field of two.
        if len(packed) < most_bytes:
            return SharedBackground(
                [PackedBackground(BackgroundRef(number, len(packed)), packed)], decode_keyframe(run, clip)
            )
    return None


def _changed(
    stored: SharedBackground,
    meant: StillPlanes,
    stills: StillPlanes,
    due: np.ndarray,
    step: float,
    workers: Workers,
) -> tuple[SharedBackground, StillPlanes]:
    """The stored still, with these cells renewed and the rest in the new light; and what is meant."""
    wanted, now_meant = [], []
    for number, (old, coded, new) in enumerate(zip(meant, stored.planes, stills, strict=True)):
        light = _light_between(old, new)
        wanted.append(_where(due, new, cv2.add(coded, light, dtype=cv2.CV_8U), number))
        now_meant.append(_where(due, new, cv2.add(old, light, dtype=cv2.CV_8U), number))
    return encode_background(wanted, step, stored.reference.number + 1, workers, stored), now_meant


def _light_between(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The broad difference, where it is more than noise. Each chunk's scene would otherwise pay for it."""
    broad = cell_means(new.astype(np.float32) - old)
    broad *= cv2.blur((cv2.blur(broad * broad, (5, 5)) > _LEAST_LIGHT**2).astype(np.float32), (5, 5))
    return cv2.resize(broad, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC)[: len(old), : old.shape[1]]


def _where(cells: np.ndarray, inside: np.ndarray, outside: np.ndarray, number: int) -> np.ndarray:
    return np.where(repeat_cells(cells, inside.shape, cell_side(number)), inside, outside)


def _set_into(picture: StillPlanes, other: StillPlanes, cells: np.ndarray, alike: np.ndarray) -> StillPlanes:
    """The picture, with these cells from the other.

    Their light is changed as it differs in the cells around that are ``alike``, so that no step shows.
    """
    if not cells.any():
        return picture
    weights, found = cv2.GaussianBlur(alike.astype(np.float32), (0, 0), 2) + 0.01, []
    for number, (own, given) in enumerate(zip(picture, other, strict=True)):
        difference = cv2.resize(
            own.astype(np.float32) - given, alike.shape[::-1], interpolation=cv2.INTER_AREA
        )
        light = interpolate_cells(
            cv2.GaussianBlur(difference * alike, (0, 0), 2) / weights, own.shape, cell_side(number)
        )
        found.append(_where(cells, np.rint(given + light).clip(0, 255).astype(np.uint8), own, number))
    return found
