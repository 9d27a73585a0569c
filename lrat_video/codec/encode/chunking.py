"""Split a stream of decoded frames into chunks, the runs of frames that are encoded and stored together.

This is the encoder's first stage. The compression pipeline feeds it the input's frames, and hands each
chunk on to become a ``ChunkTask``. Where the input is H.264 or HEVC, a frame may carry the camera's packets
that it was decoded from, and chunks can be cut so that those packets can be stored in place of our coding.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat, Frame
from ...base.errors import InputError
from ...base.frame_timing import FrameTiming
from ...base.h26x.packets import CodedFrame
from ...base.planes import rgb_to_planes
from ..format import limits
from ..format.grids import allocate_planes
from .passthrough.candidates import fingerprint_of

# The length of a chunk, unless the picture is large or the user asks for another.
DEFAULT_CHUNK_FRAMES = 256
# Large pictures get a shorter usual length, of at most this many luma samples, which bounds memory.
_DEFAULT_CHUNK_SAMPLES = 120_000_000
# A chunk may end early at a keyframe of the camera's once it has more than this share of the usual length.
_MIN_LENGTH_SHARE = 0.65
# To reach a keyframe or the clip's end, a chunk may be longer than usual by the usual length divided by this.
_EXTRA_FRAMES_DIVISOR = 8


class ChunkFrames(NamedTuple):
    """The frames of one chunk.

    Attributes:
        first_frame: The number of its first frame, counted over the stream that was split.
        planes: Y, then U and V if there is colour, each (T, H, W) uint8.
        timing: Each frame's time and duration.
        is_last: Whether the stream ends with this chunk.
        camera_packets: For each frame, the packets that it was decoded from, or None if they cannot be
            stored. The pipeline empties this for the chunk's task.
    """

    first_frame: int
    planes: list[np.ndarray]
    timing: FrameTiming
    is_last: bool
    camera_packets: Sequence[CodedFrame | None] = ()

    @property
    def fingerprint(self) -> int:
        """The hash of the frames by which the camera's packets are checked."""
        return fingerprint_of(self.planes)


def chunk_length(clip: ClipFormat, requested: int | None = None) -> int:
    """Return the usual number of frames in a chunk of this clip: ``requested``, or else a default.

    Raises ``InputError`` if the format cannot hold such frames, or so many of them.
    """
    if max(clip.width, clip.height) > limits.MAX_SIDE:
        raise InputError(
            f"Frames of {clip.width}x{clip.height} exceed the format's {limits.MAX_SIDE} a side; pass --roi."
        )
    max_frames = limits.max_frames_per_chunk(clip)
    if requested is not None and not 1 <= requested <= max_frames:
        raise InputError(
            f"A chunk of this clip holds 1 to {max_frames} frames, not {requested}; change --chunk-frames."
        )
    return requested or max(
        1, min(DEFAULT_CHUNK_FRAMES, _DEFAULT_CHUNK_SAMPLES // (clip.width * clip.height))
    )


def split_into_chunks(
    frames: Iterable[Frame],
    clip: ClipFormat,
    length: int,
    ends_at_keyframes: bool = False,
    cuts: Sequence[int] = (),
    isolates_damage: bool = False,
) -> Iterator[ChunkFrames]:
    """Yield the frames in chunks of about ``length``. A few that are left at the end join the last chunk.

    A new chunk starts at each frame number in ``cuts``. With ``ends_at_keyframes``, a chunk is made a little
    shorter or longer, so as to end just before a keyframe of the camera's, if one is near. With
    ``isolates_damage``, frames that carry no packets, such as damaged ones, get chunks of their own, so that
    the frames around them can still be stored as the camera's packets.
    """
    frames = iter(frames)
    first_frame = 0
    max_extra_frames = min(length // _EXTRA_FRAMES_DIVISOR, limits.max_frames_per_chunk(clip) - length)
    lookahead: deque[Frame] = deque()
    forced_starts = set(cuts)

    def read_ahead(count: int) -> bool:
        """Fill the lookahead to ``count`` frames, and return whether the stream had so many."""
        while len(lookahead) < count:
            # The decoder may reuse the newest frame's buffer, so copy that frame before reading another.
            if lookahead:
                lookahead.append(lookahead.pop().with_copied_planes())
            frame = next(frames, None)
            if not frame:
                return False
            lookahead.append(frame)
        return True

    def ends_before(t: int, previous_has_packets: bool) -> bool:
        """Whether the chunk ends before its frame ``t``, the first of the lookahead. It may read on."""
        if first_frame + t in forced_starts:
            return True
        if isolates_damage and previous_has_packets != bool(lookahead[0].coded):
            return True

        is_usable_keyframe = (
            ends_at_keyframes and t > _MIN_LENGTH_SHARE * length and is_camera_keyframe(lookahead[0])
        )
        if not is_usable_keyframe and t != length:
            return False
        if not read_ahead(length + max_extra_frames + 1 - t):
            return False  # The rest of the stream fits in this chunk.

        # The keyframe nearest to the usual length is the best end.
        keyframes = [
            i for i, frame in enumerate(lookahead, t) if ends_at_keyframes and is_camera_keyframe(frame)
        ]
        return min(keyframes, key=lambda i: abs(i - length), default=length) == t

    def read_chunk() -> ChunkFrames:
        planes = allocate_planes(length + max_extra_frames, clip.width, clip.height, clip.gray)
        times: list[int] = []
        durations: list[int] = []
        camera_packets: list[CodedFrame | None] = []
        while read_ahead(1):
            if times and ends_before(len(times), bool(camera_packets[-1])):
                break
            _copy_frame(lookahead[0], planes, len(times))
            times.append(lookahead[0].time)
            durations.append(min(lookahead[0].duration, limits.MAX_DURATION))
            camera_packets.append(lookahead.popleft().coded)
        return ChunkFrames(
            first_frame=first_frame,
            planes=[plane[: len(times)] for plane in planes],
            timing=FrameTiming(np.array(times), np.array(durations)),
            is_last=not lookahead,
            camera_packets=camera_packets,
        )

    while read_ahead(1):
        chunk = read_chunk()
        yield chunk
        first_frame += len(chunk.timing)
        del chunk  # Do not hold its frames while the next chunk is read.


def _copy_frame(frame: Frame, planes: list[np.ndarray], t: int) -> None:
    """Copy a frame into place ``t`` of a chunk's planes, converting it if it is RGB."""
    for plane, samples in zip(planes, rgb_to_planes(frame.planes), strict=True):
        plane[t] = samples


def is_camera_keyframe(frame: Frame) -> bool:
    """Whether the camera's stream can be decoded from this frame on."""
    return bool(frame.coded and frame.coded.start)
