"""Reduce a stream of frames to what the coarse encoder needs of them, and cut that into chunks.

A chunk of whole frames would soon fill the memory: 1080p takes 3 MB a frame. So each frame is let go of as
soon as the scene model (``scene/streaming/``) has *marked* its objects, and only these things are kept:

* The means of its *patches*, of 4x4 pixels. The scene is fitted to them, and the floor is promised on them.
* A *snapshot*: the pixels of those marked *cells*, of 16x16 pixels, that have changed since they were kept.
* All its pixels, if it is one of a few *samples*. They give the still, and show what has come to rest.

A chunk ends when it is as long as the format allows, or when it has used up its memory. So quiet footage gets
long chunks, and busy footage shorter ones.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np
import xxhash

from ....base.clip import ClipFormat, Frame
from ....base.frame_timing import FrameTiming
from ....base.h26x.packets import CodedFrame
from ....base.planes import Planes
from ....scene.grid import cells_outside
from ....scene.marks import dilate_marks
from ....scene.streaming.model import AnalysedFrame
from ....scene.streaming.patches import cell_errors
from ...format import limits
from ..chunking import is_camera_keyframe
from ..passthrough.candidates import add_to_fingerprint
from ..targets import OBJECT_GAP_DB, EncoderSettings, psnr_to_mse
from .cells import PackedCells, compare_cells
from .means import ChunkMeans
from .newcomers import NewcomerFinder

# A chunk's means and snapshots take at most about this many bytes.
_MAX_CHUNK_BYTES = 90_000_000
# A chunk ends at a keyframe of the camera's once it has this share of its most frames, or of its most bytes.
_MIN_FULLNESS = 0.8
# Every frame is a sample until the samples have this many pixels. Then only every second one is, and so on.
_MAX_SAMPLE_PIXELS = 18_000_000
# However large the frames are, the samples are thinned only when there are more than this many.
_MIN_SAMPLES_TO_THIN = 9
# A marked cell has changed if it differs from its last snapshot by this share of the objects' error limit.
_CHANGE_SHARE = 0.1
# A newcomer that the model does not mark must differ by this share, so that its noise is not kept.
_NEWCOMER_CHANGE_SHARE = 1.0
# Either has also changed if one of its patches differs by this multiple of that.
_PATCH_CHANGE_MULTIPLE = 4.0
# An object is large where it fills this many cells of a square of this side.
_MIN_LARGE_CELLS = 12
_LARGE_SQUARE = (5, 5)

# At a *cut*, as when infrared comes on, more than this share of the cells change from one frame to the next.
_CUT_SHARE = 0.4
# For that, a cell's patch means must change by this many levels rms.
_CUT_LEVELS = 12.0
# A cut ends a chunk only if that has had this many frames without one, so that flashes make no tiny chunks.
_MIN_FRAMES_BEFORE_CUT = 6


class CollectedChunk(NamedTuple):
    """What is kept of the T frames of one chunk.

    Attributes:
        first_frame, timing, is_last, camera_packets: As in ``ChunkFrames``.
        fingerprint: A hash of all the frames, which the camera's packets must give again if they are stored.
        means: The patch means of every frame.
        marks: (T, rows, columns) bool; the cells that hold objects, or did in the frame before, or that have
            a newcomer (``newcomers.py``).
        has_digits: (rows, columns) bool; the cells in which a clock ticked.
        has_newcomer: (rows, columns) bool; those that had a newcomer at some time.
        variances: (rows, columns) float32; those of the last frame (see ``AnalysedFrame``).
        snapshots: For each frame, its marked cells that are newly marked or have changed.
        samples: The whole planes of some evenly spaced frames, by their numbers in the chunk. The first frame
            is always one.
    """

    first_frame: int
    timing: FrameTiming
    is_last: bool
    camera_packets: Sequence[CodedFrame | None]
    fingerprint: int
    means: ChunkMeans
    marks: np.ndarray
    has_digits: np.ndarray
    has_newcomer: np.ndarray
    variances: np.ndarray
    snapshots: list[PackedCells]
    samples: dict[int, Planes]


class _ChunkBuilder:
    """Collects the frames of one chunk."""

    def __init__(self, first_frame: int, clip: ClipFormat, settings: EncoderSettings) -> None:
        self.first_frame = first_frame
        self.frame_count = 0
        self._clip = clip
        self._is_watched = cells_outside(settings.ignored, clip.width, clip.height)
        self._object_mse = psnr_to_mse(settings.psnr - OBJECT_GAP_DB) / clip.colour.luma_per_level**2

        self._frames: list[Frame] = []
        self._fingerprint = xxhash.xxh3_64()
        self._means = ChunkMeans(clip)
        self._marks: list[np.ndarray] = []
        self._has_digits = np.zeros_like(self._is_watched)
        self._has_newcomer = np.zeros_like(self._is_watched)
        self._variances: np.ndarray
        self._snapshots: list[PackedCells] = []
        self._snapshot_bytes = 0
        # Each marked cell's luma as it was in its latest snapshot.
        self._latest_luma = np.zeros((clip.height, clip.width), np.uint8)
        self._samples: dict[int, Planes] = {}
        self._sample_spacing = 1

    @property
    def memory_share(self) -> float:
        """How much of its memory the chunk has used, from 0 to about 1."""
        return (self._means.nbytes + self._snapshot_bytes) / _MAX_CHUNK_BYTES

    def add(self, analysed: AnalysedFrame, is_object: np.ndarray, is_newcomer: np.ndarray) -> None:
        """Keep what is needed of the next frame, given the masks of the cells with objects and newcomers."""
        if analysed.digits.any():
            # A digit may reach a pixel or two into the next cell, where it is too little to be found.
            digits = dilate_marks(analysed.digits, axes=(0, 1)) & self._is_watched
            self._has_digits |= digits
            is_object = is_object | digits
        self._has_newcomer |= is_newcomer
        marks = (is_object | is_newcomer) & self._is_watched
        frame = analysed.frame
        planes = frame.planes[: 1 if self._clip.gray else 3]
        self._frames.append(frame._replace(planes=()))
        if frame.coded:
            add_to_fingerprint(self._fingerprint, planes)
        self._means.add(planes)
        self._snapshots.append(self._take_snapshot(planes, marks, is_object))
        self._marks.append(marks)
        self._variances = analysed.variances
        self._take_sample(planes)
        self._snapshot_bytes += self._snapshots[-1].nbytes
        self.frame_count += 1

    def _take_snapshot(self, planes: Planes, marks: np.ndarray, is_object: np.ndarray) -> PackedCells:
        """Return the marked cells that were not marked in the frame before, or have changed."""
        cells = PackedCells.gather(planes, marks)
        if self._marks and len(cells.places):
            change = compare_cells(cells.planes[0], cells.luma_of(self._latest_luma))
            min_changes = (
                np.where(is_object[cells.grid_index], _CHANGE_SHARE, _NEWCOMER_CHANGE_SHARE)
                * self._object_mse
            )
            has_changed = np.maximum(change.total, change.peak / _PATCH_CHANGE_MULTIPLE) > min_changes
            cells = cells.take(has_changed | ~self._marks[-1][cells.grid_index])
        cells.paste_into([self._latest_luma])
        return cells

    def _take_sample(self, planes: Planes) -> None:
        """Keep a whole frame if it is due as a sample. If that makes too many, drop every second one."""
        if self.frame_count % self._sample_spacing:
            return
        self._samples[self.frame_count] = planes
        if len(self._samples) > max(_MAX_SAMPLE_PIXELS // planes[0].size, _MIN_SAMPLES_TO_THIN):
            self._sample_spacing *= 2
            self._samples = {t: sample for t, sample in self._samples.items() if not t % self._sample_spacing}

    def finish(self, is_last: bool) -> CollectedChunk:
        """Return the chunk."""
        timing = FrameTiming.from_frames(self._frames)
        return CollectedChunk(
            first_frame=self.first_frame,
            timing=FrameTiming(timing.times, np.minimum(timing.durations, limits.MAX_DURATION)),
            is_last=is_last,
            camera_packets=[frame.coded for frame in self._frames],
            fingerprint=self._fingerprint.intdigest(),
            means=self._means,
            marks=np.stack(self._marks),
            has_digits=self._has_digits,
            has_newcomer=self._has_newcomer,
            variances=self._variances,
            snapshots=self._snapshots,
            samples=self._samples,
        )


def collect_chunks(
    frames: Iterable[AnalysedFrame],
    clip: ClipFormat,
    settings: EncoderSettings,
    length: int | None = None,
    cuts: Sequence[int] = (),
    isolates_damage: bool = False,
) -> Iterator[CollectedChunk]:
    """Yield a clip's chunks, from its frames as the scene model gives them.

    With ``length``, each chunk has that many frames. ``cuts`` and ``isolates_damage`` are as for
    ``split_into_chunks``.
    """
    max_frames = length or limits.max_frames_per_chunk(clip)
    tick = float(clip.tick)
    forced_starts = set(cuts)
    builder = _ChunkBuilder(0, clip, settings)
    previous: AnalysedFrame | None = None
    frames_without_cut = 0

    def starts_chunk(analysed: AnalysedFrame, previous: AnalysedFrame, is_cut: bool) -> bool:
        count = builder.frame_count
        if count == max_frames or builder.first_frame + count in forced_starts:
            return True
        if isolates_damage and bool(analysed.frame.coded) != bool(previous.frame.coded):
            return True
        if length:
            return False
        if is_cut and min(frames_without_cut, count) >= _MIN_FRAMES_BEFORE_CUT:
            return True
        fullness = max(count / max_frames, builder.memory_share)
        return fullness >= (_MIN_FULLNESS if is_camera_keyframe(analysed.frame) else 1)

    for analysed in frames:
        marks = analysed.marks
        seconds = analysed.frame.time * tick
        if not previous:
            newcomers = NewcomerFinder(analysed, seconds)
        else:
            is_cut = _is_cut(previous, analysed, clip)
            if starts_chunk(analysed, previous, is_cut):
                first_frame = builder.first_frame + builder.frame_count
                yield builder.finish(is_last=False)
                builder = _ChunkBuilder(first_frame, clip, settings)
            frames_without_cut = 0 if is_cut else frames_without_cut + 1
            # A cell stays marked for one more frame, whose snapshot shows what the object has left there.
            marks = marks | previous.marks
        marks = marks | _around_large_objects(analysed.marks)
        builder.add(analysed, marks, newcomers.update(analysed, seconds))
        previous = analysed
    if builder.frame_count:
        yield builder.finish(is_last=True)


def _around_large_objects(marks: np.ndarray) -> np.ndarray:
    """Return the cells next to the marks of large objects. The model may miss their faint edges."""
    if np.count_nonzero(marks) < _MIN_LARGE_CELLS:
        return marks
    counts = cv2.boxFilter(
        marks.view(np.uint8), -1, _LARGE_SQUARE, normalize=False, borderType=cv2.BORDER_CONSTANT
    )
    is_near_large = cv2.dilate(counts, np.ones(_LARGE_SQUARE, np.uint8)) >= _MIN_LARGE_CELLS
    return is_near_large & (cv2.dilate(marks.view(np.uint8), np.ones((3, 3), np.uint8)) > 0)


def _is_cut(previous: AnalysedFrame, analysed: AnalysedFrame, clip: ClipFormat) -> bool:
    """Whether much of the picture has changed at once."""
    if np.count_nonzero(analysed.marks | previous.marks) <= _CUT_SHARE * analysed.marks.size:
        return False
    changes = cell_errors(previous.means, analysed.means, clip.colour)
    return bool((changes > _CUT_LEVELS**2).mean() > _CUT_SHARE)
