"""Decode the start of a segment after a lead-in, to see whether that lead-in is the right one.

A *segment* is one file of a recorder's stream, and its *lead-in* is the packets before it from the last
keyframe on. ``dependencies.py`` tries a lead-in here if the timestamps or the clocks leave it in doubt.

The packets of another run of the recorder may decode without a complaint, and still give wrong pictures.
The error then stays in the picture until the next keyframe, and vanishes there at once. So a wrong lead-in
shows as a *jump*: a change at that keyframe, in places that are still in the frames around it.
"""

import os
from collections import deque
from contextlib import closing, suppress
from itertools import islice, pairwise
from pathlib import Path

import av
import cv2
import numpy as np

from ...base.errors import LratError, errors_naming_file
from ...base.losses import LossKind
from ...media.bitstream.continuity import LeadIn, StreamLink
from ...media.read.video import VideoReader

# A lead-in is wrong if more than this share of the picture jumps. A digit of a clock takes less.
_MAX_JUMP_SHARE = 0.0005

# So many frames are decoded to see whether a lead-in gives errors.
_TRIAL_FRAMES = 3
# Pictures are compared as means of squares with this side, in pixels, which leaves out most noise.
_REDUCTION = 4
# The frames before the keyframe that show what usually changes. They span a tick of a clock in the picture.
_FRAMES_BEFORE = 60
# The frames after it that do so.
_FRAMES_AFTER = 2
# A usual change counts for the samples in a square of this side around it, as things move on.
_NEIGHBOURHOOD = 5
# A place is still if it usually changes by at most so many grey levels. It jumps if it changes by so many
# more than that at the keyframe.
_JUMP_LEVELS = 24
# A keyframe renews the noise, so its change may be this many times the usual one anyway.
_KEYFRAME_GAIN = 1.5


def decodes_cleanly(path: str, lead_in: LeadIn) -> bool:
    """Whether a segment's first frames decode after this lead-in with no sign of damage."""
    losses: list[LossKind | None] = []
    with suppress(LratError), errors_naming_file(path):
        reader = _open_after(lead_in, path)
        frames = list(islice(reader.read(0, lambda text, loss: losses.append(loss)), _TRIAL_FRAMES))
        return bool(frames) and not reader.damaged_frames and LossKind.DAMAGE not in losses
    return False


def best_fitting(lead_ins: list[LeadIn], paths: list[str]) -> LeadIn | None:
    """Return the lead-in after which the picture jumps least, or None if it jumps after all of them.

    ``paths`` are the segment and those that follow it, up to one with a keyframe. If there is no keyframe to
    judge by, a single lead-in is trusted, and of several none is.
    """
    *between, last = map(os.path.abspath, paths)
    jumps: dict[LeadIn, float] = {}
    for lead_in in lead_ins:
        jump = _jump_at_keyframe(last, lead_in._replace(files=(*lead_in.files, *between)))
        if jump is None and len(lead_ins) == 1:
            return lead_in
        if jump is not None and jump <= _MAX_JUMP_SHARE:
            jumps[lead_in] = jump
    return min(jumps, key=jumps.__getitem__, default=None)


def _jump_at_keyframe(path: str, lead_in: LeadIn) -> float | None:
    """Return the share of the picture that jumps at a segment's first keyframe, or None if it has none."""
    with suppress(LratError), errors_naming_file(path):
        before, after = _pictures_around_keyframe(_open_after(lead_in, path))
        if before and after and len({frame.shape for frame in (*before, *after)}) == 1:
            return jumped_share(before, after)
    return None


def jumped_share(before: list[np.ndarray], after: list[np.ndarray]) -> float:
    """Return the share of samples that change between two runs of frames, and are still within each run.

    The frames are (H, W) uint8.
    """
    usual_change = np.zeros_like(after[0])
    for earlier, later in (*pairwise(before), *pairwise(after)):
        usual_change = np.maximum(usual_change, cv2.absdiff(earlier, later))
    usual_change = cv2.dilate(usual_change, np.ones((_NEIGHBOURHOOD, _NEIGHBOURHOOD), np.uint8))

    is_still = usual_change <= _JUMP_LEVELS
    has_jumped = cv2.absdiff(before[-1], after[0]) > _KEYFRAME_GAIN * usual_change + _JUMP_LEVELS
    return float(np.mean(is_still & has_jumped))


def _open_after(lead_in: LeadIn, path: str) -> VideoReader:
    return VideoReader(Path(path), scan_all=True, include_hidden=True, link=StreamLink(lead_in))


def _pictures_around_keyframe(reader: VideoReader) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the reduced luma of the last frames before a segment's first keyframe, and of a few from it on.

    The leading pictures of an open GOP are left out. They blend the two sides, and so would hide a jump.
    """
    # Each earlier picture, after the number of its packet.
    before: deque[tuple[int, np.ndarray]] = deque(maxlen=_FRAMES_BEFORE)
    with closing(reader.decoded_pictures()) as pictures:
        for picture in pictures:
            if picture.frame.key_frame and not picture.is_lead_in:
                after = [_reduced_luma(picture.frame)]
                after += (_reduced_luma(later.frame) for later in islice(pictures, _FRAMES_AFTER))
                return [luma for number, luma in before if number < picture.packet_number], after
            before.append((picture.packet_number, _reduced_luma(picture.frame)))
    return [], []


def _reduced_luma(frame: av.VideoFrame) -> np.ndarray:
    luma = frame.to_ndarray(format="gray")
    size = max(frame.width // _REDUCTION, 1), max(frame.height // _REDUCTION, 1)
    return cv2.resize(luma, size, interpolation=cv2.INTER_AREA)
