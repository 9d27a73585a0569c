"""Make a synopsis from a list of objects: cut them out, give each a time, and draw them.

``api.py`` and the viewer call ``make_synopsis`` with the objects that ``finder.py`` found. ``tubes.py``,
``scheduling.py`` and ``rendering.py`` do the three steps. This module also chooses the frame rate and the
size, shares a fixed length out among the acts, and encodes the MP4.

A *tube* is one object's cutouts, frame by frame. A *group* is tubes that stay in step, because their objects
were together. An *act* is a list of groups of one camera in similar light, which may share the screen. The
synopsis plays its acts one after another. A fixed length shortens the acts, so that objects overlap more. If
it cannot even hold each act's longest object, each camera gets a single act, and objects that are still too
long are cut into parts.

A camera whose picture size changes counts as one camera for each size. Each file with no date also counts as
a camera of its own.
"""

import tempfile
from collections import defaultdict
from collections.abc import Generator
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from statistics import median
from typing import NamedTuple

import cv2

from ...base.clip import BT601, ClipFormat, Colour, Frame, Region
from ...base.errors import InputError
from ...base.progress import Progress
from ...base.workers import Workers, prefetch_in_thread
from ...media.synopsis_tag import SYNOPSIS_TITLE
from ...media.write.side_tracks import SideTracks
from ...media.write.video import write_video
from ..finder import Event, FileErrorHandler
from .rendering import SynopsisRenderer
from .scheduling import (
    ScheduledTube,
    TubeGroup,
    group_companions,
    schedule_length,
    schedule_within_length,
    schedule_without_overlap,
    shift_schedule,
    split_by_lighting,
)
from .spool import CutoutSpool
from .tubes import ObjectTube, SynopsisTiming, camera_frame_rate, extract_tubes

# The synopsis has at most about this many frames a second.
_MAX_FRAME_RATE = 30
# A frame rate within this share of a whole number is rounded to that, as 29.97 is to 30.
_RATE_ROUNDING_SHARE = 0.005
# Any other rate becomes a fraction with at most this denominator.
_MAX_RATE_DENOMINATOR = 100
# The rounding error that is allowed when a length is cut down to whole frames.
_FRAME_EPSILON = 1e-6
# x264's rate factor. A larger one gives a smaller and worse video.
_CRF = 20
# Frames that are drawn ahead of the encoder, in another thread.
_PREFETCH_FRAMES = 16


class SynopsisSchedule(NamedTuple):
    """What a synopsis shows, and when.

    Attributes:
        scheduled_tubes: Sorted by the frame of the synopsis at which they start. It is empty if no video was
            written.
        rate: The synopsis's frames a second.
        overlap: The share of the objects' pixels that objects of other groups cover, from 0 to 1.
    """

    scheduled_tubes: list[ScheduledTube]
    rate: Fraction = Fraction(1)
    overlap: float = 0.0

    @property
    def duration(self) -> float:
        """Its length in seconds."""
        return float(schedule_length(self.scheduled_tubes) / self.rate) if self.scheduled_tubes else 0.0


def make_synopsis(
    path: Path,
    objects: list[Event],
    length: float | None,
    workers: Workers,
    on_error: FileErrorHandler,
    progress: Progress,
) -> SynopsisSchedule:
    """Write the synopsis as an MP4, if any object can be decoded, and return its schedule.

    ``objects`` are sorted by time, and ``length`` is the most seconds that it may last. The cutouts wait in a
    temporary file in the same folder. Raises ``InputError`` if the length leaves a camera no frame.
    """
    tubes_by_camera = _empty_tubes_by_camera(objects)
    if not tubes_by_camera:
        return SynopsisSchedule([])
    rate = tubes_by_camera[0][0].timing.rate
    max_frames = int(length * rate + _FRAME_EPSILON) if length else None
    if max_frames is not None and max_frames < len(tubes_by_camera):
        raise InputError(
            f"{len(tubes_by_camera)} cameras do not fit in {length:g} s; give more, or choose a --camera."
        )

    total_frames = sum(
        part.interval.last_frame + 1 - part.interval.first_frame for event in objects for part in event.parts
    )
    frames_done = 0

    def advance(frames: int) -> None:
        nonlocal frames_done
        frames_done += frames
        progress("Cutting out the objects", frames_done, total_frames)

    with tempfile.TemporaryFile(dir=path.parent) as file:
        spool = CutoutSpool(file)
        for tubes in tubes_by_camera:
            extract_tubes(tubes, spool, workers, on_error, advance)

        groups_by_camera = []
        for tubes in tubes_by_camera:
            # A tube has no background if none of its frames could be decoded.
            groups = group_companions([tube for tube in tubes if tube.background])
            if groups:
                groups_by_camera.append(groups)
        if not groups_by_camera:
            return SynopsisSchedule([])
        acts = _schedule_acts(groups_by_camera, max_frames)

        clip = _output_format(acts, rate)
        renderer = SynopsisRenderer(spool, (clip.width, clip.height))
        with closing(prefetch_in_thread(_render_frames(renderer, acts), _PREFETCH_FRAMES)) as frames:
            frame_count = sum(map(_act_length, acts))
            reported = (_report_frame(frame, frame_count, progress) for frame in frames)
            write_video(path, reported, clip, _CRF, SideTracks(title=SYNOPSIS_TITLE))

    overlap = renderer.covered_pixels / max(renderer.object_pixels, 1)
    return SynopsisSchedule(_concatenate_acts(acts), rate, overlap)


def _empty_tubes_by_camera(objects: list[Event]) -> list[list[ObjectTube]]:
    """Return a tube for each object, still without cutouts, in one list for each camera and picture size.

    Each file with no date has its own list, as nothing says that such files are of one camera.
    """
    by_camera: dict[tuple[str, Region, str], list[Event]] = defaultdict(list)
    for event in objects:
        first = event.first_clip
        undated_name = first.name if event.time is None else ""
        by_camera[first.camera, first.frame_region, undated_name].append(event)

    camera_rates = {
        key: median(camera_frame_rate(event.parts[0]) for event in events)
        for key, events in by_camera.items()
    }
    rate = _output_rate(max(camera_rates.values(), default=1))
    # A time-lapse of under one frame a second is sped up, to play at one frame a second.
    return [
        [ObjectTube(event, SynopsisTiming(rate, pace=min(camera_rates[key], 1))) for event in by_camera[key]]
        for key in sorted(by_camera)
    ]


def _output_rate(camera_rate: float) -> Fraction:
    """Return the synopsis's frames a second, which is at least 1.

    ``camera_rate`` is that of the fastest camera. If it is too high, it is divided by a whole number, so that
    this camera's frames are thinned evenly.
    """
    divisor = -(-camera_rate // (_MAX_FRAME_RATE + 0.5))
    rate = max(camera_rate / divisor, 1)
    if abs(rate - round(rate)) < _RATE_ROUNDING_SHARE * rate:
        return Fraction(round(rate))
    return Fraction(rate).limit_denominator(_MAX_RATE_DENOMINATOR)


def _schedule_acts(groups_by_camera: list[list[TubeGroup]], max_frames: int | None) -> list[list[TubeGroup]]:
    """Split the groups into acts, and schedule each act from its own frame 0.

    An act's *slack* is what it lasts beyond its longest object. To fit in ``max_frames``, each act gives up
    the same share of its slack. If giving up all of it is not enough, each act gets about the same share of
    its longest object's length.
    """
    acts = [act for groups in groups_by_camera for act in split_by_lighting(groups)]
    relaxed_acts = list(map(schedule_without_overlap, acts))
    if max_frames is None or sum(map(_act_length, relaxed_acts)) <= max_frames:
        return relaxed_acts

    # If there is no room to keep day and night apart, each camera gets one act.
    if sum(map(_longest_tube, acts)) > max_frames and len(acts) > len(groups_by_camera):
        acts = groups_by_camera
        relaxed_acts = list(map(schedule_without_overlap, acts))

    max_lengths = list(map(_act_length, relaxed_acts))
    min_lengths = list(map(_longest_tube, acts))
    if sum(min_lengths) > max_frames:  # Even with no slack it is too long, so objects are shown in parts.
        max_lengths = min_lengths
        min_lengths = [1] * len(acts)
    granted_share = max(max_frames - sum(min_lengths), 0) / max(sum(max_lengths) - sum(min_lengths), 1)
    lengths = [
        int(low + granted_share * (high - low)) for low, high in zip(min_lengths, max_lengths, strict=True)
    ]

    return [
        relaxed if _act_length(relaxed) <= length else schedule_within_length(act, length)
        for act, relaxed, length in zip(acts, relaxed_acts, lengths, strict=True)
    ]


def _act_length(act: list[TubeGroup]) -> int:
    """Return the frames in a scheduled act."""
    return max(map(schedule_length, act))


def _longest_tube(act: list[TubeGroup]) -> int:
    """Return the frames in an act's longest tube."""
    return max(len(scheduled.span) for group in act for scheduled in group)


def _concatenate_acts(acts: list[list[TubeGroup]]) -> list[ScheduledTube]:
    """Return the tubes of all acts, with starts that count from the synopsis's first frame, in that order."""
    schedule: list[ScheduledTube] = []
    act_start = 0
    for act in acts:
        schedule += shift_schedule([scheduled for group in act for scheduled in group], act_start)
        act_start += _act_length(act)
    return sorted(schedule, key=lambda scheduled: scheduled.start)


def _output_format(acts: list[list[TubeGroup]], rate: Fraction) -> ClipFormat:
    """Return the format of the synopsis: the largest camera's size, made even so that any player shows it."""
    formats = (act[0][0].tube.event.first_clip.clip for act in acts)
    largest = max(formats, key=lambda clip: clip.width * clip.height)
    return ClipFormat(
        width=largest.width + largest.width % 2,
        height=largest.height + largest.height % 2,
        gray=False,
        tick=1 / rate,
        aspect=largest.aspect,
        colour=Colour(BT601, limited=True),
    )


def _render_frames(renderer: SynopsisRenderer, acts: list[list[TubeGroup]]) -> Generator[Frame, None, None]:
    """Yield the frames of all acts as YUV 4:2:0. Each lasts one tick."""
    pictures = (picture for act in acts for picture in renderer.frames(act))
    for number, picture in enumerate(pictures):
        height, width = picture.shape[:2]
        yuv = cv2.cvtColor(picture, cv2.COLOR_RGB2YUV_I420)
        yield Frame(
            [yuv[:height], *yuv[height:].reshape(2, height // 2, width // 2)], time=number, duration=1
        )


def _report_frame(frame: Frame, frame_count: int, progress: Progress) -> Frame:
    """Report the progress up to this frame, and pass the frame on."""
    progress("Drawing the synopsis", frame.time, frame_count)
    return frame
