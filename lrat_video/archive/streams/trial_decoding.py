"""Decode the start of a segment after a lead-in, to see whether that lead-in is the right one.

A *segment* is one file of a recorder's stream. Its *lead-in* is the packets of earlier segments, from the
last keyframe on, that must be decoded first. ``lead_ins.py`` uses two tests from this module:

* ``decodes_cleanly`` looks for errors from the decoder. It is used when the packets' timestamps do not show
  that the segment continues the lead-in.
* ``jump_at_keyframe`` looks at the pictures. It is used when several lead-ins fit, when the recorder may have
  restarted before the segment, or when a segment may be missing.

Packets from before a restart may decode without a complaint, and still give wrong pictures. The error then
stays in the picture until the next keyframe, where it vanishes all at once. So a wrong lead-in shows as a
*jump*: a change at that keyframe, in places that do not change in the frames around the keyframe. For
example, a car that is parked only in the wrong lead-in stays in view, and then disappears at the keyframe.

A stream with *intra refresh* has no intra pictures, and renews its picture a strip at a time. In such a
stream, each place may jump at a different frame, between the end of the lead-in and the frame at which the
whole picture has been renewed.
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

# The whole picture has been renewed when a second intra refresh starts, because the first is then complete.
REFRESH_STARTS_TO_RENEW = 2
# This many frames are decoded to see whether a lead-in gives errors.
_TRIAL_FRAMES = 3
# Pictures are reduced to the means of squares with this side, in pixels, which removes most noise. Each mean
# is one *sample*.
_REDUCTION = 4
# The search for a keyframe gives up after this many frames, counting those of the lead-in.
_MAX_FRAMES_TO_KEYFRAME = 2000
# At most this many frames before the keyframe are used to learn how much each sample usually changes.
_FRAMES_BEFORE = 60
# At most this many frames after the keyframe are used for the same purpose. At 25 frames a second they last
# over ten seconds, so both digits of the seconds in an on-screen clock are seen to change.
_FRAMES_AFTER = 260
# At most this many frames of an intra refresh are kept, the latest ones. All change during any earlier frames
# counts as a single change from one frame to the next.
_MAX_REFRESH_FRAMES = 300
# A sample's usual change also counts for the samples in a square of this side around it, because a moving
# object goes on to neighbouring samples.
_NEIGHBOURHOOD = 5
# A sample is still if it usually changes by at most this many grey levels. A still sample jumps if its change
# at the keyframe is more than this many levels above what ``_KEYFRAME_GAIN`` allows.
_JUMP_LEVELS = 24
# A keyframe renews the noise, so even after the right lead-in its change may be this many times the usual
# one.
_KEYFRAME_GAIN = 1.5


class _Picture(NamedTuple):
    """A decoded picture.

    Attributes:
        luma: (H, W) uint8, reduced by ``_REDUCTION``.
        position: The number of the picture's file, and that of its packet. Positions sort in decoding order.
        starts_refresh: Whether the picture starts an intra refresh: decoding can start at its packet,
            although the picture is not a keyframe.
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
        frames = list(
            islice(reader.read(start=0, note=lambda text, loss: losses.append(loss)), _TRIAL_FRAMES)
        )
        return bool(frames) and not reader.damaged_frames and LossKind.DAMAGE not in losses
    return False


def jump_at_keyframe(lead_in: LeadIn, paths: Iterable[str]) -> float | None:
    """Return the share of the picture that jumps when the picture is first renewed after a lead-in.

    ``paths`` are the absolute paths of the segment and of the segments that follow it. Only as many files are
    read as are needed. Returns None if the picture is not renewed in those files, or if its size changes
    before that.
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
    """Return the share of the picture that jumps between ``before`` and ``renewed``.

    ``during`` is the pictures of an intra refresh, and is empty for a keyframe. ``after`` is the pictures
    that follow ``renewed``. Returns None if there is no earlier picture, or if the size changes up to
    ``renewed``.
    """
    # In an open group of pictures, the leading pictures are shown before the keyframe but decoded after it.
    # They blend the old picture with the new and would hide a jump, so they are left out.
    earlier = [picture.luma for picture in before if picture.position < renewed.position]
    between = [picture.luma for picture in during]
    if not earlier or any(luma.shape != renewed.luma.shape for luma in (*earlier, *between)):
        return None
    later = [picture.luma for picture in (renewed, *islice(after, _FRAMES_AFTER))]
    return jumped_share(earlier, [luma for luma in later if luma.shape == renewed.luma.shape], between)


def jumped_share(
    before: list[np.ndarray], after: list[np.ndarray], between: Sequence[np.ndarray] = ()
) -> float:
    """Return the share of samples that change once between ``before`` and ``after``, and are otherwise still.

    All three arguments are consecutive (H, W) uint8 frames. The one change may come at any frame of
    ``between``, or at the first frame of ``after``.
    """
    usual_change = np.zeros_like(after[0])
    for earlier, later in (*pairwise(before), *pairwise(after)):
        usual_change = np.maximum(usual_change, cv2.absdiff(earlier, later))

    # On the way from ``before`` to ``after``, a sample's largest change may be a jump. All its other changes
    # count as usual.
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
    """Yield the pictures of a lead-in, and then the pictures of the consecutive segments at ``paths``."""
    # The pictures end at the first segment that cannot be read, such as one that is still being written.
    with suppress(LratError):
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
