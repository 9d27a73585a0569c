"""The page of ``detect`` and ``search``: a picture of each event, and a map of where things move."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np

from ..base.clip import Region
from ..base.errors import InputError, LratError, naming
from ..base.progress import Progress
from ..codec.decode.lrat_file import open_lrat
from ..codec.format.colour import to_pixels
from ..media import pictures
from ..report.events import event_caption, events_table
from ..report.page import Media, Section, write_report
from ..report.results.events import Detected, Found
from ..scene.events import visits
from .events import Event, Searched

_MOST_PICTURES, _MOST_MAPS, _SIDE = 200, 12, 640


def write_events(
    folder: Path,
    title: str,
    result: Found | Detected,
    events: list[Event],
    clips: list[Searched],
    progress: Progress,
    video: str | None = None,
    region: Region | None = None,
) -> None:
    """``video`` names a file beside the page."""
    cameras: dict[tuple[str, Region, int], list[Searched]] = defaultdict(list)
    for one in clips:
        cameras[one.camera, one.frame, one.activity.unit].append(one)
    maps = [one for own in list(cameras.values())[:_MOST_MAPS] for one in _map(own, region)]
    wanted, stills = defaultdict[int, dict[int, int]](dict), {}
    for number, event in enumerate(events[:_MOST_PICTURES]):
        wanted[id(event.best.searched)][event.best.stretch.best_frame] = number
    for one in clips:
        for at, pixels in _pictures(one, sorted(wanted[id(one)])):
            number = wanted[id(one)][at]
            picture = pictures.thumbnail(pixels, events[number].best.stretch.best_box, _SIDE)
            stills[number] = Media(event_caption(number + 1, result["events"][number]), picture)
            progress("Drawing the events", len(stills), min(len(events), _MOST_PICTURES))
    more = (f"The first {_MOST_PICTURES} are shown. Narrow the search to see others.",) * (
        len(events) > _MOST_PICTURES
    )
    sections = [Section("Overlay", media=(Media("Objects, outlined.", b"", True, video),))] if video else []
    sections += [
        Section("Where things move", media=tuple(maps)),
        Section("Events", more, (events_table(result),), tuple(stills[number] for number in sorted(stills))),
    ]
    write_report(folder, title, sections, result)


def _pictures(searched: Searched, numbers: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    """Those of these frames that can be decoded. The numbers rise."""
    with suppress(LratError), naming(searched.name):
        if numbers and searched.source is None:
            video = open_lrat(searched.name)
            for number in numbers:
                with suppress(InputError):
                    yield number, video[number]
        elif numbers:
            for number, frame in zip(range(numbers[-1] + 1), searched.source, strict=False):
                if number in numbers:
                    yield number, to_pixels(frame.planes, searched.clip.colour)


def _map(clips: list[Searched], region: Region | None) -> Iterator[Media]:
    counts = functools.reduce(np.add, (visits(one.activity, one.frame) for one in clips))
    for _, pixels in _pictures(clips[0], [0]):
        heat = cv2.resize(np.sqrt(counts / max(counts.max(), 1)).astype(np.float32), pixels.shape[1::-1])
        colours = cv2.applyColorMap(cv2.convertScaleAbs(heat, alpha=200, beta=55), cv2.COLORMAP_INFERNO)[
            ..., ::-1
        ]
        share = 0.7 * np.minimum(4 * heat, 1)[..., None]
        blended = (pictures.as_rgb(pixels) * (1 - share) + colours * share).astype(np.uint8)
        name = clips[0].name if len(clips) == 1 else f"{clips[0].camera}, {len(clips)} files"
        caption = f"{name}. The brighter the colour, the longer objects were there."
        yield Media(
            caption + " The region is outlined." * bool(region), pictures.thumbnail(blended, region, _SIDE)
        )
