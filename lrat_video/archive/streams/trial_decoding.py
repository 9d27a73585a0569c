"""Decode the start of a segment after a lead-in, to see whether that lead-in is the right one.

A *segment* is one file of a recorder's stream, and its *lead-in* is the packets before it from the last
keyframe on. ``lead_ins.py`` has two tests here. ``decodes_cleanly`` is for segments whose timestamps do not
meet, and looks for the decoder's errors. ``jump_at_keyframe`` is for those between which the recorder may
have restarted, or a segment may be missing.

The packets of another run of the recorder may decode without a complaint, and still give wrong pictures.
The error then stays in the picture until the next keyframe, and vanishes there at once. So a wrong lead-in
shows as a *jump*: a change at that keyframe, in places that are still in the frames around it.

A stream with *intra refresh* has no intra pictures, and renews its picture a strip at a time. There each
place may jump at another frame, from the end of the lead-in until the picture is wholly renewed.
"""

from collections import deque
from collections.abc import Generator, Iterable, Sequence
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

# A picture is wholly renewed when an intra refresh has begun, and then the next one.
REFRESH_STARTS_TO_RENEW = 2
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
# At most so many frames of an intra refresh are kept. What changes in any earlier ones counts as one step.
_MAX_REFRESH_FRAMES = 300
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
        starts_refresh: Decoding can start at its packet, although it is no keyframe.
    """

    luma: np.ndarray
    position: tuple[int, int]
    is_lead_in: bool
    is_keyframe: bool
    starts_refresh: bool


def decodes_cleanly(path: str, lead_in: LeadIn) -> bool:
    """Whether a segment's first frames decode after this lead-in with no sign of damage."""
    losses: list[LossKind | None] = []
    with suppress(LratError), errors_naming_file(path):
        reader = _open_after(lead_in, path)
        frames = list(islice(reader.read(0, lambda text, loss: losses.append(loss)), _TRIAL_FRAMES))
        return bool(frames) and not reader.damaged_frames and LossKind.DAMAGE not in losses
    return False


def jump_at_keyframe(lead_in: LeadIn, paths: Iterable[str]) -> float | None:
    """Return the share of the picture that jumps when it is first renewed after a lead-in.

    ``paths`` are the absolute paths of the segment and of those that follow it. Only as many are read as are
    needed. Returns None if the picture is not renewed in them, or changes its size there.
    """
    end_of_lead_in: deque[_Picture] = deque(maxlen=_FRAMES_BEFORE)
    since_lead_in: deque[_Picture] = deque(maxlen=_MAX_REFRESH_FRAMES)
    refresh_starts = 0
    with closing(_pictures_after(lead_in, paths)) as pictures:
        for picture in islice(pictures, _MAX_FRAMES_TO_KEYFRAME):
            if picture.is_lead_in:
                end_of_lead_in.append(picture)
                continue
            refresh_starts += picture.starts_refresh
            if picture.is_keyframe:
                before = [*end_of_lead_in, *since_lead_in][-_FRAMES_BEFORE:]
                return _jump_at(picture, before, during=(), after=pictures)
            if refresh_starts == REFRESH_STARTS_TO_RENEW:
                return _jump_at(picture, end_of_lead_in, during=since_lead_in, after=pictures)
            since_lead_in.append(picture)
    return None


def _jump_at(
    renewed: _Picture, before: Iterable[_Picture], during: Iterable[_Picture], after: Iterable[_Picture]
) -> float | None:
    """Return the share that jumps on the way to a renewed picture, or None if the size changes on the way."""
    # The leading pictures of an open GOP blend the two sides, and so would hide a jump.
    earlier = [picture.luma for picture in before if picture.position < renewed.position]
    between = [picture.luma for picture in during]
    if not earlier or any(luma.shape != renewed.luma.shape for luma in (*earlier, *between)):
        return None
    later = [picture.luma for picture in (renewed, *islice(after, _FRAMES_AFTER))]
    return jumped_share(earlier, [luma for luma in later if luma.shape == renewed.luma.shape], between)


def jumped_share(
    before: list[np.ndarray], after: list[np.ndarray], between: Sequence[np.ndarray] = ()
) -> float:
    """Return the share of samples that change once between two runs of frames, and are otherwise still.

    The frames are (H, W) uint8. That change may come at any of the frames ``between`` the runs.
    """
    usual_change = np.zeros_like(after[0])
    for earlier, later in (*pairwise(before), *pairwise(after)):
        usual_change = np.maximum(usual_change, cv2.absdiff(earlier, later))

    # Of a sample's changes from run to run, the largest may be a jump, and all others are usual.
    largest_change = np.zeros_like(after[0])
    for earlier, later in pairwise([before[-1], *between, after[0]]):
        change = cv2.absdiff(earlier, later)
        usual_change = np.maximum(usual_change, np.minimum(change, largest_change))
        largest_change = np.maximum(largest_change, change)
    usual_change = cv2.dilate(usual_change, np.ones((_NEIGHBOURHOOD, _NEIGHBOURHOOD), np.uint8))

    is_still = usual_change <= _JUMP_LEVELS
    has_jumped = largest_change > _KEYFRAME_GAIN * usual_change + _JUMP_LEVELS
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
                            is_lead_in=picture.is_lead_in,
                            is_keyframe=picture.frame.key_frame,
                            starts_refresh=picture.is_from_key_packet and not picture.frame.key_frame,
                        )
            lead_in = lead_in._replace(files=(*lead_in.files, path))


def _reduced_luma(frame: av.VideoFrame) -> np.ndarray:
    luma = frame.to_ndarray(format="gray")
    size = max(frame.width // _REDUCTION, 1), max(frame.height // _REDUCTION, 1)
    return cv2.resize(luma, size, interpolation=cv2.INTER_AREA)
