"""Draw the frames of a synopsis. This is its last step, after ``tubes.py`` and ``scheduling.py``.

A frame is the empty scene, a cutout of each object on show, a label with each object's real time, and a
banner which says that the picture is a composite. The scene fades from one saved background to the next, to
suit the objects on show. An undated object's label has the time into its file. ``pipeline.py`` encodes the
frames, and reports the overlap of objects that is counted here.

A *cutout* is a rectangle of a frame, with a *matte* that marks an object's pixels. A *tube* is one object's
cutouts, which wait in the *spool*, a temporary file. A *group* is tubes that stay in step, and an *act* is a
list of groups that may share the screen. Pictures are uint8 (H, W, 3), RGB.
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

# The labels are white.
_LABEL_COLOUR = (255, 255, 255)
# The banner is yellow.
_BANNER_COLOUR = (255, 210, 60)
# The opacity of the dark ground behind text.
_TEXT_GROUND_OPACITY = 0.7
# The font's size is the square root of the picture's area, divided by this.
_FONT_SIZE_DIVISOR = 48
# It is at least this many pixels.
_MIN_FONT_SIZE = 9
# The line from a label to its object is one pixel thick, plus one for every so many rows of the picture.
_ROWS_PER_LINE_WIDTH = 1000
# A label moves to another side of its object only if it hides less there, by this share of its own area.
_LABEL_HYSTERESIS = 0.15
# Seconds in which one background fades into the next.
_FADE_SECONDS = 2
# This many backgrounds are kept decoded. A fade needs two.
_CACHED_BACKGROUNDS = 3
# Seconds that are added to a label's time, so that a rounding error does not show the second before.
_TIME_EPSILON = 1e-4


class _GroupedTube(NamedTuple):
    """A scheduled tube, with the number of its group in the act. Those count from 1."""

    group_number: int
    scheduled: ScheduledTube


class _VisibleCutout(NamedTuple):
    """An object as it is shown in one frame."""

    group_number: int
    scheduled: ScheduledTube
    label: str
    cutout: Cutout


class SynopsisRenderer:
    """Draws the acts of a synopsis at one ``size``, which is a width and a height.

    Attributes:
        object_pixels: The pixels of objects that have been drawn so far.
        covered_pixels: How many of those hid an object of another group.
    """

    def __init__(self, spool: CutoutSpool, size: tuple[int, int]) -> None:
        self._spool = spool
        self._size = size
        self.object_pixels = 0
        self.covered_pixels = 0
        # Where each label was in the last frame, as an index into ``candidate_label_regions``.
        self._label_sides: dict[ScheduledTube, int] = {}
        self._read_background = functools.lru_cache(_CACHED_BACKGROUNDS)(
            lambda offset: spool.get(offset).pixels
        )

    def frames(self, act: list[TubeGroup]) -> Iterator[np.ndarray]:
        """Yield the picture of each frame of a scheduled act."""
        waiting = [
            _GroupedTube(number, scheduled) for number, group in enumerate(act, 1) for scheduled in group
        ]
        waiting.sort(key=lambda grouped: grouped.scheduled.start)
        schedule = [grouped.scheduled for grouped in waiting]
        waiting.reverse()  # The next to start is now the last.

        fade_frames = max(round(_FADE_SECONDS * schedule[0].tube.timing.rate), 1)
        background_tubes = _choose_background_tubes(schedule, fade_frames)
        with_dates = len({_date_text(scheduled) for scheduled in schedule}) > 1

        playing: list[_GroupedTube] = []
        for frame in range(schedule_length(schedule)):
            while waiting and waiting[-1].scheduled.start <= frame:
                playing.append(waiting.pop())
            playing = [grouped for grouped in playing if grouped.scheduled.stop > frame]

            fade, frame_in_fade = divmod(frame, fade_frames)
            earlier, later = background_tubes[fade : fade + 2]
            weight = frame_in_fade / fade_frames
            picture = cv2.addWeighted(
                self._background(earlier), 1 - weight, self._background(later), weight, 0
            )

            self._draw_objects(picture, self._visible_cutouts(playing, frame, with_dates))
            yield _draw_banner(_fit_to_size(picture, self._size), earlier if weight < 0.5 else later)

    def _background(self, scheduled: ScheduledTube) -> np.ndarray:
        """Return the empty scene as it was when this object came."""
        assert scheduled.tube.background
        return self._read_background(scheduled.tube.background.spool_offset)

    def _visible_cutouts(
        self, playing: list[_GroupedTube], frame: int, with_dates: bool
    ) -> list[_VisibleCutout]:
        """Read the cutouts for one frame of the act. Those that reach lower in the picture come later.

        They are taken to be nearer the camera, and so are drawn on top.
        """
        visible = []
        for group_number, scheduled in playing:
            tube_frame = scheduled.span[frame - scheduled.start]
            offset = scheduled.tube.spool_offsets[tube_frame]
            if offset != MISSING_FRAME:
                label = _time_text(scheduled, tube_frame, with_dates)
                visible.append(_VisibleCutout(group_number, scheduled, label, self._spool.get(offset)))
        return sorted(visible, key=lambda shown: shown.cutout.y + len(shown.cutout.pixels))

    def _draw_objects(self, picture: np.ndarray, visible: list[_VisibleCutout]) -> None:
        """Draw the cutouts in order, and then their labels. A soft rim is drawn only over the scene."""
        # The number of the group that shows at each pixel, or 0 for the scene.
        owners = np.zeros(picture.shape[:2], np.int32)
        for shown in visible:
            pixels, matte, x, y, _ = shown.cutout
            height, width = pixels.shape[:2]
            window = np.s_[y : y + height, x : x + width]
            tight, with_rim = matte_opacities(matte, (width, height))
            opacity = np.where(owners[window] > 0, tight, with_rim)
            picture[window] = cv2.blendLinear(pixels, picture[window], opacity, 1 - opacity)

            is_solid = tight > 0.5
            beneath = owners[window][is_solid]
            self.object_pixels += len(beneath)
            self.covered_pixels += int(np.count_nonzero((beneath > 0) & (beneath != shown.group_number)))
            owners[window][is_solid] = shown.group_number

        # From here on, any value but 0 marks what labels should avoid. That includes the banner's line.
        owners[-line_height(font_size_for(picture)) :] = 1
        self._label_sides = {
            shown.scheduled: self._place_label(picture, owners, shown) for shown in reversed(visible)
        }

    def _place_label(self, picture: np.ndarray, taken: np.ndarray, shown: _VisibleCutout) -> int:
        """Draw an object's label on the side where it hides least, mark that as taken, and return the side.

        The side that it had in the last frame is favoured, so that labels do not jump about.
        """
        mask = render_text(shown.label, font_size_for(picture))
        regions = candidate_label_regions(mask, shown.cutout.box, picture)
        hidden_shares = [np.count_nonzero(taken[region.window]) / mask.size for region in regions]
        hidden_shares[self._label_sides.get(shown.scheduled, 0)] -= _LABEL_HYSTERESIS
        side = hidden_shares.index(min(hidden_shares))

        _draw_pointer(picture, regions[side], shown.cutout)
        draw_label(picture, mask, regions[side], _LABEL_COLOUR)
        taken[regions[side].window] = 1
        return side


def _choose_background_tubes(schedule: list[ScheduledTube], fade_frames: int) -> list[ScheduledTube]:
    """Return the tube whose background is shown at frame 0, at ``fade_frames``, at twice that, and so on.

    Of the tubes on show around each such frame, the one with the median real time is chosen. If none is on
    show, the previous choice is repeated.
    """
    on_show: list[list[ScheduledTube]] = [[] for _ in range(schedule_length(schedule) // fade_frames + 2)]
    for scheduled in schedule:
        for candidates in on_show[scheduled.start // fade_frames : -(-scheduled.stop // fade_frames) + 1]:
            candidates.append(scheduled)

    choices = []
    choice = schedule[0]
    for candidates in on_show:
        if candidates:
            candidates.sort(key=lambda scheduled: scheduled.tube.event.time or scheduled.tube.event.start)
            choice = candidates[len(candidates) // 2]
        choices.append(choice)
    return choices


def _fit_to_size(picture: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Return a picture at the synopsis's width and height.

    A picture that is one row or column short, because a side is odd, has its last row or column repeated. A
    picture of any other size is scaled, and gets black bars if it has another shape.
    """
    output_width, output_height = size
    height, width = picture.shape[:2]
    missing_columns = output_width - width
    missing_rows = output_height - height
    scale = min(output_width / width, output_height / height)
    if max(missing_columns, missing_rows) <= 1 and scale >= 1:
        return cv2.copyMakeBorder(picture, 0, missing_rows, 0, missing_columns, cv2.BORDER_REPLICATE)

    width = max(int(width * scale), 1)
    height = max(int(height * scale), 1)
    interpolation = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    picture = cv2.resize(picture, (width, height), interpolation=interpolation)
    left = (output_width - width) // 2
    top = (output_height - height) // 2
    return cv2.copyMakeBorder(
        picture, top, output_height - height - top, left, output_width - width - left, cv2.BORDER_CONSTANT
    )


def _draw_pointer(picture: np.ndarray, label: Region, cutout: Cutout) -> None:
    """Draw a line from a label to the nearest point of its object."""
    # The x and y of the middle of each solid pixel: first in the matte, and then in the picture.
    in_matte = np.argwhere(cutout.matte > 127)[:, ::-1] + 0.5
    if not len(in_matte):
        return
    height, width = cutout.pixels.shape[:2]
    matte_height, matte_width = cutout.matte.shape
    points = in_matte * np.divide((width, height), (matte_width, matte_height)) + (cutout.x, cutout.y)

    top_left = np.array((label.x, label.y))
    bottom_right = np.array((label.x + label.width, label.y + label.height))
    on_object = points[np.square(points - (top_left + bottom_right) / 2).sum(axis=1).argmin()]
    on_label = on_object.clip(top_left, bottom_right - 1)

    start = np.rint(on_label).astype(int).tolist()
    end = np.rint(on_object).astype(int).tolist()
    cv2.line(picture, start, end, _LABEL_COLOUR, 1 + len(picture) // _ROWS_PER_LINE_WIDTH, cv2.LINE_AA)


def _draw_banner(picture: np.ndarray, scheduled: ScheduledTube) -> np.ndarray:
    """Draw the banner, with this tube's camera and date if they fit, and return the picture."""
    size = font_size_for(picture)
    camera = scheduled.tube.event.first_clip.camera
    phrases = [phrase for phrase in ("COMPOSITE of different times", camera, _date_text(scheduled)) if phrase]
    longest_first = [" \N{MIDDLE DOT} ".join(phrases[:count]) for count in (3, 2, 1)]
    fitting = (text for text in longest_first if render_text(text, size).shape[1] <= picture.shape[1])

    mask = render_text(next(fitting, "COMPOSITE"), size)
    draw_label(picture, mask, clamp_label_region(mask, 0, len(picture), picture), _BANNER_COLOUR)
    return picture


def _date_text(scheduled: ScheduledTube) -> str:
    """Return the camera's local date on which an object came, or "" if that is not known."""
    event = scheduled.tube.event
    return "" if event.time is None else f"{event.first_clip.zone.datetime_at(event.time):%Y-%m-%d}"


def _time_text(scheduled: ScheduledTube, tube_frame: int, with_date: bool) -> str:
    """Return the label for one frame of a tube: its real time of day, after the date if ``with_date``.

    If the object's file has no date, the label is the time into that file.
    """
    event = scheduled.tube.event
    elapsed = scheduled.tube.timing.to_seconds(tube_frame) + _TIME_EPSILON
    if event.time is None:
        minutes, seconds = divmod(int(event.start + elapsed), 60)
        return f"{minutes}:{seconds:02d}"
    wall_time = event.first_clip.zone.datetime_at(event.time + elapsed)
    return wall_time.strftime("%m-%d %H:%M:%S" if with_date else "%H:%M:%S")


def font_size_for(picture: np.ndarray) -> int:
    """Return the size in pixels of the text on a picture, which grows with the picture."""
    return max(round((picture.shape[0] * picture.shape[1]) ** 0.5 / _FONT_SIZE_DIVISOR), _MIN_FONT_SIZE)


def line_height(font_size: int) -> int:
    """Return the height in pixels of a line of text."""
    return font_size + font_size // 4 + 1


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    """Return the font that comes with matplotlib, at this size in pixels."""
    path = os.path.join(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(path, size)


@functools.lru_cache(256)
def render_text(text: str, font_size: int) -> np.ndarray:
    """Return a line of text as a uint8 mask (H, W) in which 255 is ink, with a margin on both sides."""
    text = "".join(character if character.isprintable() else "?" for character in text)
    margin = font_size // 4
    font = _font(font_size)
    image = Image.new("L", (round(font.getlength(text)) + 2 * margin, line_height(font_size)))
    ImageDraw.Draw(image).text((margin, 0), text, 255, font)
    return np.asarray(image)


def clamp_label_region(mask: np.ndarray, x: int, y: int, picture: np.ndarray) -> Region:
    """Return the region of the picture for a text's mask, with its top left corner as near x, y as fits."""
    picture_height, picture_width = picture.shape[:2]
    height = min(mask.shape[0], picture_height)
    width = min(mask.shape[1], picture_width)
    return Region(
        min(max(x, 0), picture_width - width), min(max(y, 0), picture_height - height), width, height
    )


def candidate_label_regions(mask: np.ndarray, box: Region, picture: np.ndarray) -> list[Region]:
    """Return the four regions for the label of a box: above it, right and left of its top, and below it."""
    height, width = mask.shape
    gap = height // 5
    centred_x = box.x + (box.width - width) // 2
    corners = (
        (centred_x, box.y - height - gap),
        (box.x + box.width + gap, box.y),
        (box.x - width - gap, box.y),
        (centred_x, box.y + box.height + gap),
    )
    return [clamp_label_region(mask, x, y, picture) for x, y in corners]


def draw_label(picture: np.ndarray, mask: np.ndarray, region: Region, colour: tuple[int, int, int]) -> None:
    """Darken a region of the picture, and draw a text's mask on it in this colour."""
    ground = picture[region.window]
    ink = mask[: region.height, : region.width] / np.float32(255)
    darkened = cv2.convertScaleAbs(ground, alpha=1 - _TEXT_GROUND_OPACITY)
    ground[:] = cv2.blendLinear(np.full_like(ground, colour), darkened, ink, 1 - ink)
