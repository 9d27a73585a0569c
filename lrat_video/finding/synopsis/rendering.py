"""Words on the picture.

The second pass: the frames of the synopsis.
"""

import functools
import os
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ...base.clip import Region
from .scheduling import ScheduledTube, TubeGroup, schedule_length
from .spool import Cutout, CutoutSpool
from .tubes import MISSING_FRAME, matte_opacities

_OPAQUE = 0.7
WHITE, YELLOW = (255, 255, 255), (255, 210, 60)


def font_size_for(picture: np.ndarray) -> int:
    return max(round((picture.shape[0] * picture.shape[1]) ** 0.5 / 48), 9)


def line_height(size: int) -> int:
    return size + size // 4 + 1


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(
        os.path.join(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"), size
    )


@functools.lru_cache(256)
def render_text(text: str, size: int) -> np.ndarray:
    """A mask, with a margin."""
    text, pad = "".join(one if one.isprintable() else "?" for one in text), size // 4
    image = Image.new("L", (round(_font(size).getlength(text)) + 2 * pad, line_height(size)))
    ImageDraw.Draw(image).text((pad, 0), text, 255, _font(size))
    return np.asarray(image)


def clamp_label_region(mask: np.ndarray, x: int, y: int, picture: np.ndarray) -> Region:
    """With the corner as near to this as the picture allows."""
    height, width = min(mask.shape[0], picture.shape[0]), min(mask.shape[1], picture.shape[1])
    return Region(
        min(max(x, 0), picture.shape[1] - width), min(max(y, 0), len(picture) - height), width, height
    )


def candidate_label_regions(mask: np.ndarray, box: Region, picture: np.ndarray) -> list[Region]:
    """Above a box, right and left of its top, and below it."""
    (height, width), gap = mask.shape, len(mask) // 5
    middle = box.x + (box.width - width) // 2
    corners = (
        (middle, box.y - height - gap),
        (box.x + box.width + gap, box.y),
        (box.x - width - gap, box.y),
        (middle, box.y + box.height + gap),
    )
    return [clamp_label_region(mask, x, y, picture) for x, y in corners]


def draw_label(picture: np.ndarray, mask: np.ndarray, place: Region, colour: tuple[int, int, int]) -> None:
    """On a dark ground."""
    ground, ink = picture[place.window], mask[: place.height, : place.width] / np.float32(255)
    ground[:] = cv2.blendLinear(
        np.full_like(ground, colour), cv2.convertScaleAbs(ground, alpha=1 - _OPAQUE), ink, 1 - ink
    )


_FADE = 2
"""Seconds in which one backdrop turns into the next."""
_LOATH = 0.15
"""A label changes sides only to hide this much less, as a share of its area."""


class _VisibleCutout(NamedTuple):
    group: int
    turn: ScheduledTube
    label: str
    cutout: Cutout


class SynopsisRenderer:
    """``pixels`` counts those of objects so far, and ``covered`` those that hide another group's."""

    def __init__(self, spool: CutoutSpool, size: tuple[int, int]) -> None:
        self._spool, self._size, self.object_pixels, self.covered_pixels = spool, size, 0, 0
        self._sides: dict[ScheduledTube, int] = {}
        self._backdrop = functools.lru_cache(3)(lambda place: spool.get(place).pixels)

    def frames(self, act: list[TubeGroup]) -> Iterator[np.ndarray]:
        """RGB."""
        waiting = sorted(
            ((n, one) for n, group in enumerate(act) for one in group), key=lambda pair: pair[1].start
        )
        turns, playing = [one for _, one in waiting], list[tuple[int, ScheduledTube]]()
        fade, with_dates = (
            max(round(_FADE * turns[0].tube.timing.rate), 1),
            len({_day(one) for one in turns}) > 1,
        )
        typical = _typical(turns, fade)
        waiting.reverse()
        for frame in range(schedule_length(turns)):
            while waiting and waiting[-1][1].start <= frame:
                playing.append(waiting.pop())
            playing = [(group, turn) for group, turn in playing if turn.stop > frame]
            earlier, later = typical[frame // fade : frame // fade + 2]
            share = frame % fade / fade
            picture = cv2.addWeighted(self._scene(earlier), 1 - share, self._scene(later), share, 0)
            on_show = [
                _VisibleCutout(
                    group,
                    turn,
                    _time_of(turn, own, with_dates),
                    self._spool.get(turn.tube.spool_offsets[own]),
                )
                for group, turn in playing
                if turn.tube.spool_offsets[own := turn.span[frame - turn.start]] != MISSING_FRAME
            ]
            self._draw(picture, sorted(on_show, key=lambda one: one.cutout.y + len(one.cutout.pixels)))
            yield _with_banner(_fitted(picture, self._size), earlier if share < 0.5 else later)

    def _scene(self, turn: ScheduledTube) -> np.ndarray:
        assert turn.tube.background
        return self._backdrop(turn.tube.background.spool_offset)

    def _draw(self, picture: np.ndarray, on_show: list[_VisibleCutout]) -> None:
        """The nearest come last. A rim is drawn only over the scene."""
        owners = np.zeros(picture.shape[:2], np.int32)
        for one in on_show:
            pixels, matte, x, y, _ = one.cutout
            window = slice(y, y + pixels.shape[0]), slice(x, x + pixels.shape[1])
            close, wide = matte_opacities(matte, pixels.shape[1::-1])
            share = np.where(owners[window] > 0, close, wide)
            picture[window] = cv2.blendLinear(pixels, picture[window], share, 1 - share)
            under = owners[window][is_solid := close > 0.5]
            self.object_pixels += len(under)
            self.covered_pixels += int(np.count_nonzero((under > 0) & (under != one.group + 1)))
            owners[window][is_solid] = one.group + 1
        owners[-line_height(font_size_for(picture)) :] = 1  # The banner's line.
        self._sides = {one.turn: self._label(picture, owners, one) for one in reversed(on_show)}

    def _label(self, picture: np.ndarray, taken: np.ndarray, one: _VisibleCutout) -> int:
        """On the side that hides least. Returns that, as a label is loath to leave its side."""
        mask = render_text(one.label, font_size_for(picture))
        places = candidate_label_regions(mask, one.cutout.box, picture)
        hidden = [np.count_nonzero(taken[place.window]) / mask.size for place in places]
        hidden[self._sides.get(one.turn, 0)] -= _LOATH
        side = hidden.index(min(hidden))
        _point(picture, places[side], one.cutout)
        draw_label(picture, mask, places[side], WHITE)
        taken[places[side].window] = 1
        return side


def _point(picture: np.ndarray, label: Region, cutout: Cutout) -> None:
    """A line from a label to the nearest of its object."""
    solid = np.argwhere(cutout.matte > 127)[:, ::-1] + 0.5
    if len(solid):
        points = solid * np.divide(cutout.pixels.shape[1::-1], cutout.matte.shape[::-1]) + (
            cutout.x,
            cutout.y,
        )
        low, high = np.array(label[:2]), np.add(label[:2], label[2:])
        end = points[np.square(points - (low + high) / 2).sum(axis=1).argmin()]
        ends = (np.rint(one).astype(int).tolist() for one in (end.clip(low, high - 1), end))
        cv2.line(picture, next(ends), next(ends), WHITE, 1 + len(picture) // 1000, cv2.LINE_AA)


def _typical(turns: list[ScheduledTube], fade: int) -> list[ScheduledTube]:
    """For each start of a fade, the turn that is in the middle of those on show, by its real time."""
    on_show = [list[ScheduledTube]() for _ in range(schedule_length(turns) // fade + 2)]
    for turn in turns:
        for own in on_show[turn.start // fade : -(-turn.stop // fade) + 1]:
            own.append(turn)
    typical = list[ScheduledTube]()
    for own in on_show:
        own.sort(key=lambda one: one.tube.event.time or one.tube.event.start)
        typical.append(own[len(own) // 2] if own else typical[-1] if typical else turns[0])
    return typical


def _day(turn: ScheduledTube) -> str:
    event = turn.tube.event
    return "" if event.time is None else f"{event.first_clip.zone.datetime_at(event.time):%Y-%m-%d}"


def _time_of(turn: ScheduledTube, frame: int, with_date: bool) -> str:
    """The time of day of one of its frames; with no date, the time into its file."""
    event, seconds = turn.tube.event, turn.tube.timing.to_seconds(frame) + 1e-4
    if event.time is None:
        return "{}:{:02d}".format(*divmod(int(event.start + seconds), 60))
    return event.first_clip.zone.datetime_at(event.time + seconds).strftime("%m-%d " * with_date + "%H:%M:%S")


def _fitted(picture: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """With bars, if it is another camera's and of another shape. An odd last row or column is repeated."""
    scale = min(size[0] / picture.shape[1], size[1] / picture.shape[0])
    if max(size[0] - picture.shape[1], size[1] - picture.shape[0]) <= 1 and scale >= 1:
        bottom, right = size[1] - picture.shape[0], size[0] - picture.shape[1]
        return cv2.copyMakeBorder(picture, 0, bottom, 0, right, cv2.BORDER_REPLICATE)
    width, height = (max(int(length * scale), 1) for length in picture.shape[1::-1])
    picture = cv2.resize(
        picture, (width, height), interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    )
    x, y = (size[0] - width) // 2, (size[1] - height) // 2
    return cv2.copyMakeBorder(picture, y, size[1] - height - y, x, size[0] - width - x, cv2.BORDER_CONSTANT)


def _with_banner(picture: np.ndarray, turn: ScheduledTube) -> np.ndarray:
    camera, size = turn.tube.event.first_clip.camera, font_size_for(picture)
    words = [one for one in ("COMPOSITE of different times", camera, _day(turn)) if one]
    texts = [" \N{MIDDLE DOT} ".join(words[:count]) for count in (3, 2, 1)]
    text = next((one for one in texts if render_text(one, size).shape[1] <= picture.shape[1]), "COMPOSITE")
    mask = render_text(text, size)
    draw_label(picture, mask, clamp_label_region(mask, 0, len(picture), picture), YELLOW)
    return picture
