"""Gather a stream of frames into chunks."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat, Frame
from ...base.errors import InputError
from ...base.planes import separated
from ..format import limits
from ..format.grids import blank_planes

USUAL_FRAMES = 256
_USUAL_SAMPLES = 120_000_000
"""Large pictures get shorter chunks, which bounds memory."""


class Footage(NamedTuple):
    """The frames of one chunk: (T, H, W) planes, and (T, 2) times and durations."""

    first: int
    planes: list[np.ndarray]
    timing: np.ndarray
    is_last: bool


def chunk_length(clip: ClipFormat, asked: int | None = None) -> int:
    if max(clip.width, clip.height) > limits.MAX_SIDE:
        raise InputError(
            f"Frames of {clip.width}x{clip.height} exceed the format's {limits.MAX_SIDE} a side; pass --roi."
        )
    most = limits.most_frames(clip)
    if asked is not None and not 1 <= asked <= most:
        raise InputError(
            f"A chunk of this clip holds 1 to {most} frames, not {asked}; change --chunk-frames."
        )
    return asked or max(1, min(USUAL_FRAMES, _USUAL_SAMPLES // (clip.width * clip.height)))


def gather(frames: Iterable[Frame], clip: ClipFormat, length: int) -> Iterator[Footage]:
    """A few frames left at the end join the last chunk."""
    frames, first, spare = iter(frames), 0, min(length // 8, limits.most_frames(clip) - length)
    carried: list[np.ndarray] = []
    timing: list[tuple[int, int]] = []
    while True:
        planes = blank_planes(length + spare + 1, clip.width, clip.height, clip.gray)
        for plane, start in zip(planes, carried, strict=False):
            plane[: len(start)] = start
        for frame in islice(frames, len(planes[0]) - len(timing)):
            for plane, samples in zip(planes, separated(frame.planes), strict=True):
                plane[len(timing)] = samples
            timing.append((frame.time, min(frame.duration, limits.MAX_DURATION)))
        count = length if len(timing) == len(planes[0]) else len(timing)
        if not count:
            return
        carried = [plane[count : len(timing)].copy() for plane in planes]
        yield Footage(
            first, [plane[:count] for plane in planes], np.array(timing[:count]), count == len(timing)
        )
        first, timing = first + count, timing[count:]
        del planes
