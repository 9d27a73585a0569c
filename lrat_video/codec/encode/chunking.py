"""Gather a stream of frames into chunks."""

import bisect
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...base.camera import Coded
from ...base.clip import ClipFormat, Frame
from ...base.errors import InputError
from ...base.planes import separated
from ..format import limits
from ..format.grids import blank_planes

USUAL_FRAMES = 256
_USUAL_SAMPLES = 120_000_000
"""Large pictures get shorter chunks, which bounds memory."""
_SHORTEST = 0.65
"""Of the usual length."""


class Footage(NamedTuple):
    """The frames of one chunk: (T, H, W) planes, and (T, 2) times and durations.

    ``coded`` has the camera's packets for each frame.
    """

    first: int
    planes: list[np.ndarray]
    timing: np.ndarray
    is_last: bool
    coded: Sequence[Coded | None] = ()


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


def gather(
    frames: Iterable[Frame], clip: ClipFormat, length: int, is_elastic: bool = False, cuts: Sequence[int] = ()
) -> Iterator[Footage]:
    """A few frames left at the end join the last chunk. A chunk starts at each of ``cuts``, which rise.

    If ``is_elastic``, a chunk is made a little shorter or longer to end before a keyframe of the camera's.
    """
    frames, first, spare = iter(frames), 0, min(length // 8, limits.most_frames(clip) - length)
    carried: list[np.ndarray] = []
    timing: list[tuple[int, int]] = []
    coded: list[Coded | None] = []
    while True:
        planes = blank_planes(length + spare + 1, clip.width, clip.height, clip.gray)
        for plane, start in zip(planes, carried, strict=False):
            plane[: len(start)] = start
        for frame in islice(frames, len(planes[0]) - len(timing)):
            for plane, samples in zip(planes, separated(frame.planes), strict=True):
                plane[len(timing)] = samples
            timing.append((frame.time, min(frame.duration, limits.MAX_DURATION)))
            coded.append(frame.coded)
        if not timing:
            return
        count = len(timing)
        if count == len(planes[0]):
            count = _before_a_keyframe(coded, length) if is_elastic else length
        count = min([count, *(cut - first for cut in cuts[bisect.bisect_right(cuts, first) :][:1])])
        carried, own = (
            [plane[count : len(timing)].copy() for plane in planes],
            [plane[:count] for plane in planes],
        )
        del planes
        yield Footage(first, own, np.array(timing[:count]), count == len(timing), coded[:count])
        first, timing, coded = first + count, timing[count:], coded[count:]
        del own


def _before_a_keyframe(coded: list[Coded | None], length: int) -> int:
    keys = [t for t, one in enumerate(coded) if one and one.start and t > _SHORTEST * length]
    return min(keys, key=lambda t: abs(t - length), default=length)
