"""Write the HTML page of ``detect`` and ``search``: pictures of the first events, and heat maps of activity.

The events come from ``finder.py``. There is a map for each camera and picture size, up to a limit, and it
shows all movement, whatever the query was. This module decodes the few frames that the page needs and draws
on them, and ``report/page.py`` lays the page out and writes the command's JSON beside it.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np

from ..base.clip import Region
from ..base.errors import InputError, LratError, errors_naming_file
from ..base.progress import Progress
from ..codec.decode.lrat_file import open_lrat
from ..codec.format.colour import to_pixels
from ..media.write import drawing
from ..report.event_tables import event_caption, events_table
from ..report.page import PageMedia, PageSection, write_report
from ..report.results.events import DetectResult, EventRow, SearchResult
from ..scene.detect.occupancy import occupancy_map
from .finder import Event
from .searchable_clips import SearchableClip

# Only the first so many events get a picture.
_MAX_PICTURES = 200
# The page has at most this many maps.
_MAX_MAPS = 12
# The longer side of a picture on the page, in pixels.
_THUMBNAIL_SIDE = 640
# A small close-up of an object is enlarged until its longer side has this many pixels.
_CROP_SIDE = 240
# The side of the square grid on which a camera's activity is added up, in cells.
_MAP_SIDE = 320
# A place's *heat* is the square root of the time that objects spent there, scaled to run from 0 to 1. It is
# coloured with the levels from this one to 255 of the colour map.
_MIN_HEAT_LEVEL = 55
# A map's colours reach their full opacity where the heat is one over this.
_HEAT_OPACITY_GAIN = 4
# Their full opacity, at which the scene still shows through.
_MAX_HEAT_OPACITY = 0.7


def write_event_report(
    folder: Path,
    title: str,
    result: SearchResult | DetectResult,
    events: list[Event],
    clips: list[SearchableClip],
    progress: Progress,
    video: str | None = None,
    region: Region | None = None,
) -> None:
    """Write report.html and report.json into a folder.

    Args:
        result: The command's JSON. Its rows are those of ``events``, in the same order.
        clips: All the files that were searched.
        video: The name of an overlay video beside the page, which the page then shows.
        region: The region that was searched, which is outlined on the maps.
    """
    by_camera: dict[tuple[str, Region], list[SearchableClip]] = defaultdict(list)
    for searchable in clips:
        by_camera[searchable.camera, searchable.frame_region].append(searchable)
    maps = [_draw_heat_map(of_one_camera, region) for of_one_camera in list(by_camera.values())[:_MAX_MAPS]]
    pictures = _draw_events(events[:_MAX_PICTURES], result["events"], clips, progress)

    sections = []
    if video:
        overlay = PageMedia("Objects, outlined.", b"", wide=True, name=video)
        sections.append(PageSection("Overlay", media=(overlay,)))
    map_notices = (f"Only the first {_MAX_MAPS} cameras are shown.",) if len(by_camera) > _MAX_MAPS else ()
    sections.append(PageSection("Where things move", paragraphs=map_notices, media=tuple(filter(None, maps))))

    notice = f"The first {_MAX_PICTURES} are shown. Narrow the search to see others."
    sections.append(
        PageSection(
            heading="Objects" if result.get("by_objects") else "Events",
            paragraphs=(notice,) if len(events) > _MAX_PICTURES else (),
            tables=(events_table(result),),
            media=pictures,
        )
    )
    write_report(folder, title, sections, result)


def _draw_events(
    events: list[Event], rows: list[EventRow], clips: list[SearchableClip], progress: Progress
) -> tuple[PageMedia, ...]:
    """Return a picture of each event whose best frame can be decoded. Each file is read once, in order."""
    # For each file and frame, the indices of the events whose best frame it is.
    wanted: dict[str, dict[int, list[int]]] = defaultdict(dict)
    for index, event in enumerate(events):
        best = event.best_part
        wanted[best.searchable.name].setdefault(best.interval.best_frame, []).append(index)

    pictures = {}
    for searchable in clips:
        events_by_frame = wanted[searchable.name]
        for frame_number, pixels in _decode_frames(searchable, sorted(events_by_frame)):
            for index in events_by_frame[frame_number]:
                pictures[index] = _draw_event(index, rows[index], events[index], pixels)
            progress("Drawing the events", len(pictures), len(events))
    return tuple(pictures[index] for index in sorted(pictures))


def _draw_event(index: int, row: EventRow, event: Event, pixels: np.ndarray) -> PageMedia:
    """Return an event's best frame with its box drawn in. An object also gets its path and a close-up."""
    box = event.best_part.interval.best_box
    path = [[x, y] for _, x, y in row.get("path", ())]
    picture = PageMedia(
        event_caption(index + 1, row), drawing.thumbnail_jpeg(pixels, box, _THUMBNAIL_SIDE, path)
    )
    if not path:
        return picture

    window = drawing.crop_region_around(box, pixels.shape[1], pixels.shape[0]).window
    close_up = PageMedia("Its best frame, close up", drawing.crop_jpeg(pixels[window], _CROP_SIDE))
    return picture._replace(crop=close_up)


def _decode_frames(searchable: SearchableClip, numbers: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the number and the pixels of each of these frames that can be decoded. The numbers must rise.

    A .lrat file whose stored index was searched is read at just those frames. Footage that was decoded to
    make an index, as by ``detect``, has a ``source``, which is read again from its start.
    """
    if not numbers:
        return
    with suppress(LratError), errors_naming_file(searchable.name):
        if searchable.source is None:
            video = open_lrat(searchable.name)
            for number in numbers:
                with suppress(InputError):
                    yield number, video[number]
        else:
            for number, frame in zip(range(numbers[-1] + 1), searchable.source, strict=False):
                if number in numbers:
                    yield number, to_pixels(frame.planes, searchable.clip.colour)


def _draw_heat_map(clips: list[SearchableClip], region: Region | None) -> PageMedia | None:
    """Return the first frame of ``clips[0]``, coloured by how many frames of all clips have objects there.

    All tracks count, whatever the query was: ``region`` is just outlined. Return None if that frame cannot be
    decoded.
    """
    occupancy = np.zeros((_MAP_SIDE, _MAP_SIDE))
    for searchable in clips:
        if searchable.may_have_objects(region=None):
            with suppress(LratError):
                file_occupancy = occupancy_map(searchable.activity(), searchable.frame_region)
                occupancy += cv2.resize(file_occupancy, occupancy.shape)

    pixels = dict(_decode_frames(clips[0], [0])).get(0)
    if pixels is None:
        return None

    height, width = pixels.shape[:2]
    heat = cv2.resize(np.sqrt(occupancy / max(occupancy.max(), 1)).astype(np.float32), (width, height))
    levels = cv2.convertScaleAbs(heat, alpha=255 - _MIN_HEAT_LEVEL, beta=_MIN_HEAT_LEVEL)
    colours = cv2.applyColorMap(levels, cv2.COLORMAP_INFERNO)[..., ::-1]  # From BGR to RGB.
    opacity = _MAX_HEAT_OPACITY * np.minimum(_HEAT_OPACITY_GAIN * heat, 1)[..., None]
    blended = (drawing.as_rgb(pixels) * (1 - opacity) + colours * opacity).astype(np.uint8)

    name = clips[0].name if len(clips) == 1 else f"{clips[0].camera}, {len(clips)} files"
    caption = f"{name}. The brighter the colour, the longer objects were there."
    if region:
        caption += " The region is outlined."
    return PageMedia(caption, drawing.thumbnail_jpeg(blended, region, _THUMBNAIL_SIDE))
