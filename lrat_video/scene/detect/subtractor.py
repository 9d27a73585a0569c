"""Find where the whole picture changes and stays changed: a light, infrared, a camera that is knocked.

Masks for a stream of frames of any length, with a look ahead at its start.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import cv2
import numpy as np

from ..background import evenly_spaced_indices
from ..stabilisation import align_to_reference, translate_picture
from .background_model import BackgroundModel
from .foreground import object_mask
from .learning import BackgroundState, learn_background, median_frame

_SIZE, _SIDE, _STRIDE = (16, 12), 15, 4
"""Frames are compared at this size, by the medians of this many on each side, at every so many."""
_CHANGE, _SHARE = 8, 0.45
"""A cut changes this share of the picture by this many levels."""
_EXPOSURES = np.geomspace(1 / 1.4, 1.4, 21)[:, None]
"""Such a gain is no cut. A camera applies one whenever something large and dark passes."""


def find_first_scene_cut(frames: Sequence[np.ndarray], count: int) -> int | None:
    """The first frame after a cut, if there is one among the first ``count`` small frames."""
    frames = frames[: count + _SIDE]
    thumbs = np.array(
        [cv2.resize(one[0, ::3, ::3], _SIZE, interpolation=cv2.INTER_AREA).ravel() for one in frames], int
    )
    for t in range(_STRIDE, min(count, len(frames) - _SIDE // 2), _STRIDE):
        if (np.abs(thumbs[max(t - _SIDE // 2, 0)] - thumbs[t + _SIDE // 2]) > _CHANGE).mean() < _SHARE:
            continue
        before, after = (
            np.median(thumbs[max(t - _SIDE, 0) : t], axis=0),
            np.median(thumbs[t : t + _SIDE], axis=0),
        )
        if (np.abs(after - _EXPOSURES * before) > _CHANGE).mean(axis=1).min() > _SHARE:
            near = thumbs[(first := max(t - _SIDE, 0)) : t + _SIDE]
            return first + 1 + int(np.abs(np.diff(near, axis=0)).mean(axis=1).argmax())
    return None


MapFunction = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""``map``, or the like on several threads."""
_MOST_AHEAD, _NEAR_A_CUT, _AT_ONCE = 2048, 4, 16
_SHORT_RUN = 16
"""A scene that is learnt from fewer frames is not remembered, as it has whatever passed in them."""
_STILL = 5
"""A frame with no sample further than this from the last one looked at has that one's mask."""


class SubtractorConfig(NamedTuple):
    """How much work is spent.

    Attributes:
        pixels: Frames are reduced to about this many.
        run, samples: The scene is learnt anew for this many frames at a time, from this many of them.
        ahead: The bytes of small frames that are looked through before the first mask is made.
        likely: The score from which a pixel is part of an object. An index errs on the wide side.
    """

    max_pixels: int
    run_frames: int
    samples_per_run: int
    lookahead_bytes: int
    score_threshold: float


class MaskedFrame(NamedTuple):
    """A small frame, its mask of 0 and 255, and how long it lasts. Equal frames may share their arrays."""

    frame: np.ndarray
    mask: np.ndarray
    seconds: float
    is_near_cut: bool


MASK_CONFIG = SubtractorConfig(250_000, 128, 24, 300_000_000, 0.52)
INDEX_CONFIG = SubtractorConfig(60_000, 256, 14, 50_000_000, 0.3)


def downscale_factor(width: int, height: int, pixels: int) -> int:
    """The least whole factor that brings a picture down to about this many pixels."""
    return max(1, min(int(np.ceil(np.sqrt(width * height / pixels))), width, height))


def downscale_frame(
    planes: Sequence[np.ndarray], factor: int, quarters: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """A frame's planes as one small (3, H, W) array. Up to ``factor - 1`` rows and columns are cut off.

    ``quarters`` is the frame at quarter size, if that is at hand.
    """
    height, width = (length // factor for length in planes[0].shape)
    small = np.full((3, height, width), 128, np.uint8)
    for number, plane in enumerate(planes):
        share = factor / 2 if number else factor
        given, share = (
            (quarters[number], share / 4) if quarters and share >= 3 + (not number) else (plane, share)
        )
        part = given[: math.ceil(height * share), : math.ceil(width * share)]
        while share >= 4 and share % 2 == 0:  # Halving is several times quicker than any other ratio.
            part, share = cv2.resize(part, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), share / 2
        cv2.resize(
            part,
            (width, height),
            small[number],
            interpolation=cv2.INTER_AREA if share == 2 else cv2.INTER_LINEAR,
        )
    return small


class BackgroundSubtractor:
    """Give it small frames in order, and it gives them back with their masks, some runs later.

    It first learns the scene from all the frames ahead, so that someone who is there from the start
    is not taken for part of it.
    """

    def __init__(self, care: SubtractorConfig, spread: MapFunction = map) -> None:
        self.config, self.map_function = care, spread
        self.state: BackgroundState | None = None
        self._before_cut: np.ndarray | None = None
        self.frames: list[np.ndarray] = []
        self.durations: list[float] = []

    def add(self, frame: np.ndarray, seconds: float) -> Iterator[MaskedFrame]:
        """``seconds`` is how long the frame lasts."""
        self.frames.append(frame)
        self.durations.append(seconds)
        has_looked_ahead = self.state or len(self.frames) >= min(
            self.config.lookahead_bytes // frame.nbytes, _MOST_AHEAD
        )
        while has_looked_ahead and len(self.frames) >= 1.25 * self.config.run_frames:
            yield from self._masks()

    def finish(self) -> Iterator[MaskedFrame]:
        while self.frames:
            yield from self._masks()

    def _run(self, first: int) -> tuple[slice, bool]:
        """The frames from this one on that share a model, and whether a cut ends them."""
        left = len(self.frames) - first
        count = self.config.run_frames if left >= 1.25 * self.config.run_frames else left
        cut = find_first_scene_cut(self.frames[first:], count)
        return slice(first, first + min(cut or count, count)), cut is not None and cut <= count

    def _samples(self, count: int, most: int) -> list[np.ndarray]:
        """Of so many frames, steadied."""
        samples = [self.frames[t] for t in (0, *evenly_spaced_indices(count, most - 2), count - 1)]
        known = self.state if self._before_cut is None else None
        reference = _as_bytes(known) if known else median_frame(samples[::2])
        return list(self.map_function(lambda one: align_to_reference(one, reference)[0], samples))

    def _look_ahead(self) -> None:
        span, is_cut = self._run(0)
        while not is_cut and span.stop < len(self.frames):
            span, is_cut = self._run(span.stop)
        if span.start:
            self.state = learn_background(
                self._samples(span.stop, 2 * self.config.samples_per_run), 0, None, None
            )

    def _masks(self) -> Iterator[MaskedFrame]:
        if not self.state:
            self._look_ahead()
        span, is_cut = self._run(0)
        count = span.stop
        samples = self._samples(count, self.config.samples_per_run)
        memory = learn_background(samples, sum(self.durations[span]), self.state, self._before_cut)
        self.state = self.state if self.state and count < _SHORT_RUN else memory
        frames, seconds = self.frames[:count], self.durations[:count]
        del self.frames[:count], self.durations[:count]
        after_cut, before_cut = _NEAR_A_CUT * (self._before_cut is not None), count - _NEAR_A_CUT * is_cut
        fresh, reference = [0], _as_bytes(memory)
        for t in (t for t in range(1, count) if frames[t] is not frames[t - 1]):
            change = cv2.norm(frames[t].ravel(), frames[fresh[-1]].ravel(), cv2.NORM_INF)
            if change > _STILL * memory.model.contrast_scale:
                fresh.append(t)
        steady, shifts = zip(
            *self.map_function(lambda t: align_to_reference(frames[t], reference), fresh), strict=True
        )
        repeats = np.diff(fresh, append=count)
        masks = self._outlined(
            zip(steady, memory.model.fit_backgrounds(steady), shifts, strict=True), memory.model
        )
        for t, mask, times in zip(fresh, masks, repeats, strict=True):
            yield from (
                MaskedFrame(frames[t], mask, seconds[k], k < after_cut or k >= before_cut)
                for k in range(t, t + times)
            )
        self._before_cut = mask > 0 if is_cut else None

    def _outlined(self, triples: Iterator[tuple], model: BackgroundModel) -> Iterator[np.ndarray]:
        """The mask for each steadied frame, its scene and its shift. Few scenes are held at once."""

        def one(triple: tuple) -> np.ndarray:
            frame, scene, shift = triple
            mask = object_mask(frame, scene, model, self.config.score_threshold)
            return (
                cv2.threshold(translate_picture(mask, *shift), 127, 255, cv2.THRESH_BINARY)[1]
                if shift
                else mask
            )

        while batch := list(islice(triples, _AT_ONCE)):
            yield from self.map_function(one, batch)


def _as_bytes(memory: BackgroundState) -> np.ndarray:
    return memory.model.picture.clip(0, 255).astype(np.uint8)
