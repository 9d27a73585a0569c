"""The page of ``detect`` and ``search``: a picture of each event, and a map of where things move."""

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

_MOST_PICTURES, _MOST_MAPS, _SIDE, _CROP_SIDE = 200, 12, 640, 240
_MAP_SIDE = 320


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
    """``video`` names a file beside the page."""
    cameras: dict[tuple[str, Region], list[SearchableClip]] = defaultdict(list)
    for one in clips:
        cameras[one.camera, one.frame_region].append(one)
    maps = [one for own in list(cameras.values())[:_MOST_MAPS] for one in _map(own, region)]
    wanted, stills = defaultdict[str, dict[int, list[int]]](dict), {}
    for number, event in enumerate(events[:_MOST_PICTURES]):
        wanted[event.best_part.searchable.name].setdefault(event.best_part.interval.best_frame, []).append(
            number
        )
    for one in clips:
        for at, pixels in _pictures(one, sorted(wanted[one.name])):
            for number in wanted[one.name][at]:
                stills[number] = _still(number, result["events"][number], events[number], pixels)
            progress("Drawing the events", len(stills), min(len(events), _MOST_PICTURES))
    more = (f"The first {_MOST_PICTURES} are shown. Narrow the search to see others.",) * (
        len(events) > _MOST_PICTURES
    )
    sections = (
        [PageSection("Overlay", media=(PageMedia("Objects, outlined.", b"", True, video),))] if video else []
    )
    sections += [
        PageSection("Where things move", media=tuple(maps)),
        PageSection(
            "Objects" if result.get("by_objects") else "Events",
            more,
            (events_table(result),),
            tuple(stills[number] for number in sorted(stills)),
        ),
    ]
    write_report(folder, title, sections, result)


def _still(number: int, row: EventRow, event: Event, pixels: np.ndarray) -> PageMedia:
    box, path = event.best_part.interval.best_box, [point[1:] for point in row.get("path", ())]
    still = PageMedia(event_caption(number + 1, row), drawing.thumbnail_jpeg(pixels, box, _SIDE, path))
    if not path:
        return still
    window = drawing.crop_region_around(box, pixels.shape[1], pixels.shape[0]).window
    return still._replace(
        crop=PageMedia("Its best frame, close up", drawing.crop_jpeg(pixels[window], _CROP_SIDE))
    )


def _pictures(searched: SearchableClip, numbers: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    """Those of these frames that can be decoded. The numbers rise."""
    with suppress(LratError), errors_naming_file(searched.name):
        if numbers and searched.source is None:
            video = open_lrat(searched.name)
            for number in numbers:
                with suppress(InputError):
                    yield number, video[number]
        elif numbers:
            for number, frame in zip(range(numbers[-1] + 1), searched.source, strict=False):
                if number in numbers:
                    yield number, to_pixels(frame.planes, searched.clip.colour)


def _map(clips: list[SearchableClip], region: Region | None) -> Iterator[PageMedia]:
    counts = np.zeros((_MAP_SIDE, _MAP_SIDE))
    for one in (one for one in clips if one.may_have_objects(None)):
        with suppress(LratError):
            counts += cv2.resize(occupancy_map(one.activity(), one.frame_region), counts.shape)
    for _, pixels in _pictures(clips[0], [0]):
        heat = cv2.resize(np.sqrt(counts / max(counts.max(), 1)).astype(np.float32), pixels.shape[1::-1])
        colours = cv2.applyColorMap(cv2.convertScaleAbs(heat, alpha=200, beta=55), cv2.COLORMAP_INFERNO)[
            ..., ::-1
        ]
        share = 0.7 * np.minimum(4 * heat, 1)[..., None]
        blended = (drawing.as_rgb(pixels) * (1 - share) + colours * share).astype(np.uint8)
        name = clips[0].name if len(clips) == 1 else f"{clips[0].camera}, {len(clips)} files"
        caption = f"{name}. The brighter the colour, the longer objects were there."
        yield PageMedia(
            caption + " The region is outlined." * bool(region),
            drawing.thumbnail_jpeg(blended, region, _SIDE),
        )
