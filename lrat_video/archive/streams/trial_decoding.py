"""Decode the start of a segment after a lead-in, to see whether that lead-in is the right one.

A *segment* is one file of a recorder's stream, and its *lead-in* is the packets before it from the last
keyframe on. ``lead_ins.py`` tries a lead-in here if the timestamps or the files' times leave it in doubt.

The packets of another run of the recorder may decode without a complaint, and still give wrong pictures.
The error then stays in the picture until the next keyframe, and vanishes there at once. So a wrong lead-in
shows as a *jump*: a change at that keyframe, in places that are still in the frames around it.
"""

from collections import deque
from collections.abc import Generator, Iterable
from contextlib import closing, suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import av
import cv2
import numpy as np

from ...base.errors import LratError, errors_naming_file
from ...base.losses import LossKind
from ...media.bitstream.continuity import LeadIn, StreamLink
from ...media.read.video import VideoReader

# So many frames are decoded to see whether a lead-in gives errors.
_TRIAL_FRAMES = 3
# Pictures are compared as means of squares with this side, in pixels, which leaves out most noise.
_REDUCTION = 4
# A keyframe is looked for among so many frames.
_MAX_FRAMES_TO_KEYFRAME = 2000
# At most so many frames before the keyframe show what usually changes.
_FRAMES_BEFORE = 60
# The same after it. At 25 frames a second, the last two digits of a clock in the picture both turn in these.
_FRAMES_AFTER = 260
# A usual change counts for the samples in a square of this side around it, as things move on.
_NEIGHBOURHOOD = 5
# A place is still if it usually changes by at most so many grey levels. It jumps if it changes by so many
# more than that at the keyframe.
_JUMP_LEVELS = 24
# A keyframe renews the noise, so its change may be this many times the usual one anyway.
_KEYFRAME_GAIN = 1.5


class _Picture(NamedTuple):
    """A decoded picture.

    Attributes:
        luma: (H, W) uint8, reduced.
        position: The numbers of its file and of its packet, which sort in decoding order.
        is_new_keyframe: It is a keyframe, and not that of the lead-in.
    """

    luma: np.ndarray
    position: tuple[int, int]
    is_new_keyframe: bool


def decodes_cleanly(path: str, lead_in: LeadIn) -> bool:
    """Whether a segment's first frames decode after this lead-in with no sign of damage."""
    losses: list[LossKind | None] = []
    with suppress(LratError), errors_naming_file(path):
        reader = _open_after(lead_in, path)
        frames = list(islice(reader.read(0, lambda text, loss: losses.append(loss)), _TRIAL_FRAMES))
        return bool(frames) and not reader.damaged_frames and LossKind.DAMAGE not in losses
    return False


def jump_at_keyframe(lead_in: LeadIn, paths: Iterable[str]) -> float | None:
    """Return the share of the picture that jumps at the first keyframe after a lead-in.

    ``paths`` are the absolute paths of the segment and of those that follow it. Only as many are read as are
    needed. Returns None if no keyframe is found, or the picture changes its size there.
    """
    before: deque[_Picture] = deque(maxlen=_FRAMES_BEFORE)
    with closing(_pictures_after(lead_in, paths)) as pictures:
        for picture in islice(pictures, _MAX_FRAMES_TO_KEYFRAME):
            if not picture.is_new_keyframe:
                before.append(picture)
                continue
            # The leading pictures of an open GOP blend the two sides, and so would hide a jump.
            earlier = [other.luma for other in before if other.position < picture.position]
            later = [other.luma for other in (picture, *islice(pictures, _FRAMES_AFTER))]
            later = [luma for luma in later if luma.shape == picture.luma.shape]
            has_one_size = all(luma.shape == picture.luma.shape for luma in earlier)
            return jumped_share(earlier, later) if earlier and has_one_size else None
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


def _pictures_after(lead_in: LeadIn, paths: Iterable[str]) -> Generator[_Picture, None, None]:
    """Yield the pictures of a lead-in, and then those of each of these consecutive segments."""
    with suppress(LratError):  # One that cannot be read, as it is still being written, ends the pictures.
        for file_number, path in enumerate(paths):
            with errors_naming_file(path), closing(_open_after(lead_in, path).decoded_pictures()) as pictures:
                for picture in pictures:
                    if not picture.is_lead_in or file_number == 0:
                        yield _Picture(
                            luma=_reduced_luma(picture.frame),
                            position=(file_number, picture.packet_number),
                            is_new_keyframe=picture.frame.key_frame and not picture.is_lead_in,
                        )
            lead_in = lead_in._replace(files=(*lead_in.files, path))


def _reduced_luma(frame: av.VideoFrame) -> np.ndarray:
    luma = frame.to_ndarray(format="gray")
    size = max(frame.width // _REDUCTION, 1), max(frame.height // _REDUCTION, 1)
    return cv2.resize(luma, size, interpolation=cv2.INTER_AREA)
