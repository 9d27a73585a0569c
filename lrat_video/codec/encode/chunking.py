"""Gather a stream of frames into chunks."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat, Frame
from ...base.errors import InputError
from ...base.h26x.packets import CodedFrame
from ...base.planes import rgb_to_planes
from ..format import limits
from ..format.grids import allocate_planes

DEFAULT_CHUNK_FRAMES = 256
_USUAL_SAMPLES = 120_000_000
"""Large pictures get shorter chunks, which bounds memory."""
_SHORTEST = 0.65
"""Of the usual length."""


class ChunkFrames(NamedTuple):
    """The frames of one chunk: (T, H, W) planes, and (T, 2) times and durations.

    ``coded`` has the camera's packets for each frame.
    """

    first_frame: int
    planes: list[np.ndarray]
    timing: np.ndarray
    is_last: bool
    camera_packets: Sequence[CodedFrame | None] = ()


def chunk_length(clip: ClipFormat, asked: int | None = None) -> int:
    if max(clip.width, clip.height) > limits.MAX_SIDE:
        raise InputError(
            f"Frames of {clip.width}x{clip.height} exceed the format's {limits.MAX_SIDE} a side; pass --roi."
        )
    most = limits.max_frames_per_chunk(clip)
    if asked is not None and not 1 <= asked <= most:
        raise InputError(
            f"A chunk of this clip holds 1 to {most} frames, not {asked}; change --chunk-frames."
        )
    return asked or max(1, min(DEFAULT_CHUNK_FRAMES, _USUAL_SAMPLES // (clip.width * clip.height)))


def split_into_chunks(
    frames: Iterable[Frame],
    clip: ClipFormat,
    length: int,
    is_elastic: bool = False,
    cuts: Sequence[int] = (),
    isolates_damage: bool = False,
) -> Iterator[ChunkFrames]:
    """A few frames left at the end join the last chunk. A chunk starts at each of ``cuts``.

    If ``is_elastic``, a chunk is made a little shorter or longer to end before a keyframe of the camera's.
    With ``isolates_damage``, frames whose packets are damaged get chunks of their own, so that the frames
    around them can still be stored as the camera's packets.
    """
    frames, first, spare = iter(frames), 0, min(length // 8, limits.max_frames_per_chunk(clip) - length)
    waiting, ends = deque[Frame](), set(cuts)

    def has(count: int) -> bool:
        """Only the last frame that waits may still be the decoder's own."""
        while len(waiting) < count:
            if waiting:
                waiting.append(waiting.pop().with_copied_planes())
            if not (frame := next(frames, None)):
                return False
            waiting.append(frame)
        return True

    def ends_before(t: int, last_has_packets: bool) -> bool:
        """Frame ``t`` is the first that waits. A keyframe nearest to the usual length is best."""
        if first + t in ends or (isolates_damage and last_has_packets != bool(waiting[0].coded)):
            return True
        is_key = is_elastic and t > _SHORTEST * length and _is_key(waiting[0])
        if not (is_key or t == length) or not has(length + spare + 1 - t):
            return False
        later = [at for at, one in enumerate(waiting, t) if is_elastic and _is_key(one)]
        return min(later, key=lambda at: abs(at - length), default=length) == t

    def chunk() -> ChunkFrames:
        planes = allocate_planes(length + spare, clip.width, clip.height, clip.gray)
        timing, coded = list[tuple[int, int]](), list[CodedFrame | None]()
        while has(1) and not (timing and ends_before(len(timing), bool(coded[-1]))):
            _store(waiting[0], planes, len(timing))
            timing.append((waiting[0].time, min(waiting[0].duration, limits.MAX_DURATION)))
            coded.append(waiting.popleft().coded)
        return ChunkFrames(
            first, [plane[: len(timing)] for plane in planes], np.array(timing), not waiting, coded
        )

    while has(1):
        yield (footage := chunk())
        first += len(footage.timing)
        del footage


def _store(frame: Frame, planes: list[np.ndarray], t: int) -> None:
    for plane, samples in zip(planes, rgb_to_planes(frame.planes), strict=True):
        plane[t] = samples


def _is_key(frame: Frame) -> bool:
    return bool(frame.coded and frame.coded.start)
