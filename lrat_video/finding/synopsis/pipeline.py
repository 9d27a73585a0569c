"""From objects to a synopsis: cut them out, give each a time, and draw them."""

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

_MOST_RATE, _CRF, _AHEAD = 30, 20, 16


class SynopsisSchedule(NamedTuple):
    """``turns`` are in the order in which they are shown. ``overlap`` is the share of objects' pixels."""

    scheduled_tubes: list[ScheduledTube]
    rate: Fraction = Fraction(1)
    overlap: float = 0.0

    @property
    def duration(self) -> float:
        return float(schedule_length(self.scheduled_tubes) / self.rate) if self.scheduled_tubes else 0.0


def make_synopsis(
    path: Path,
    objects: list[Event],
    length: float | None,
    workers: Workers,
    on_error: FileErrorHandler,
    progress: Progress,
) -> SynopsisSchedule:
    """Write the MP4, if any object can be decoded. The spool is a nameless file in the same folder."""
    cameras = _actors_by_camera(objects)
    most = int(length * cameras[0][0].timing.rate + 1e-6) if length and cameras else None
    if most is not None and most < len(cameras):
        raise InputError(
            f"{len(cameras)} cameras do not fit in {length:g} s; give more, or choose a --camera."
        )
    with tempfile.TemporaryFile(dir=path.parent) as file:
        spool, done = CutoutSpool(file), 0
        total = sum(
            one.interval.last_frame + 1 - one.interval.first_frame for event in objects for one in event.parts
        )

        def advance(frames: int) -> None:
            nonlocal done
            progress("Cutting out the objects", done := done + frames, total)

        for actors in cameras:
            extract_tubes(actors, spool, workers, on_error, advance)
        groups = [
            own for actors in cameras if (own := group_companions([one for one in actors if one.background]))
        ]
        if not groups:
            return SynopsisSchedule([])
        rate = cameras[0][0].timing.rate
        acts = _laid_out(groups, most)
        clip = _format(acts, rate)
        painter = SynopsisRenderer(spool, (clip.width, clip.height))
        with closing(prefetch_in_thread(_frames(painter, acts), _AHEAD)) as frames:
            count = sum(map(_frames_in, acts))
            write_video(
                path,
                (_told(one, count, progress) for one in frames),
                clip,
                _CRF,
                SideTracks(title=SYNOPSIS_TITLE),
            )
    return SynopsisSchedule(
        _one_after_another(acts), rate, painter.covered_pixels / max(painter.object_pixels, 1)
    )


def _actors_by_camera(objects: list[Event]) -> list[list[ObjectTube]]:
    """Files with no date share no scene, as nothing says that they are of one camera."""
    cameras = defaultdict[tuple[str, Region, str], list[Event]](list)
    for one in objects:
        cameras[
            one.first_clip.camera,
            one.first_clip.frame_region,
            one.first_clip.name if one.time is None else "",
        ].append(one)
    rates = {key: median(camera_frame_rate(one.parts[0]) for one in own) for key, own in cameras.items()}
    rate = _plain_rate(max(rates.values(), default=1))
    return [
        [ObjectTube(one, SynopsisTiming(rate, min(rates[key], 1))) for one in cameras[key]]
        for key in sorted(cameras)
    ]


def _plain_rate(rate: float) -> Fraction:
    """A quicker camera's frames are thinned evenly."""
    rate = max(rate / -(-rate // (_MOST_RATE + 0.5)), 1)
    return (
        Fraction(round(rate))
        if abs(rate - round(rate)) < 0.005 * rate
        else Fraction(rate).limit_denominator(100)
    )


def _frames_in(act: list[TubeGroup]) -> int:
    return max(map(schedule_length, act))


def _laid_out(cameras: list[list[TubeGroup]], most: int | None) -> list[list[TubeGroup]]:
    """Acts, each from its own frame 0. To keep to a length, each gives up the same share of its slack."""
    acts = [act for groups in cameras for act in split_by_lighting(groups)]
    loose = list(map(schedule_without_overlap, acts))
    if most is None or sum(map(_frames_in, loose)) <= most:
        return loose
    if sum(map(_longest_object, acts)) > most and len(acts) > len(cameras):
        acts, loose = cameras, list(map(schedule_without_overlap, cameras))
    highs, lows = list(map(_frames_in, loose)), list(map(_longest_object, acts))
    if sum(lows) > most:
        highs, lows = lows, [1] * len(acts)
    share = max(most - sum(lows), 0) / max(sum(highs) - sum(lows), 1)
    lengths = [int(low + share * (high - low)) for low, high in zip(lows, highs, strict=True)]
    return [
        own if _frames_in(own) <= frames else schedule_within_length(act, frames)
        for act, own, frames in zip(acts, loose, lengths, strict=True)
    ]


def _longest_object(act: list[TubeGroup]) -> int:
    return max(len(turn.span) for group in act for turn in group)


def _format(acts: list[list[TubeGroup]], rate: Fraction) -> ClipFormat:
    """That of the largest camera, with even sides, which every player can show."""
    clip = max((act[0][0].tube.event.first_clip.clip for act in acts), key=lambda one: one.width * one.height)
    width, height = (side + side % 2 for side in (clip.width, clip.height))
    return ClipFormat(width, height, False, 1 / rate, clip.aspect, colour=Colour(BT601, limited=True))


def _frames(painter: SynopsisRenderer, acts: list[list[TubeGroup]]) -> Generator[Frame, None, None]:
    for number, picture in enumerate(one for act in acts for one in painter.frames(act)):
        samples, (height, width) = cv2.cvtColor(picture, cv2.COLOR_RGB2YUV_I420), picture.shape[:2]
        yield Frame([samples[:height], *samples[height:].reshape(2, height // 2, width // 2)], number, 1)


def _told(frame: Frame, count: int, progress: Progress) -> Frame:
    progress("Drawing the synopsis", frame.time, count)
    return frame


def _one_after_another(acts: list[list[TubeGroup]]) -> list[ScheduledTube]:
    turns, start = list[ScheduledTube](), 0
    for act in acts:
        turns += shift_schedule([turn for group in act for turn in group], start)
        start += _frames_in(act)
    return sorted(turns, key=lambda one: one.start)
