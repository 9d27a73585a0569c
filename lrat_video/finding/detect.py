"""``detect``: each frame's mask of objects, an overlay video and the events."""

import itertools
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from itertools import chain
from pathlib import Path

import cv2
import numpy as np

from ..base.blas_threads import one_blas_thread
from ..base.clip import ClipFormat, Region, Selection
from ..base.errors import OutputError
from ..base.files import as_path, check_target, staged_outputs
from ..base.planes import rgb_to_planes
from ..base.progress import Progress, no_progress
from ..base.workers import Workers
from ..codec.format.colour import to_pixels
from ..jobs.footage import open_footage
from ..media.read.arrays import array_writer
from ..media.read.images import check_not_input_folder
from ..media.read.inputs import clip_name
from ..media.read.tree import is_footage_name
from ..media.write import drawing
from ..report.results.events import DetectResult, EventRow
from ..scene.detect.indexer import ActivityIndexer
from ..scene.detect.subtractor import MASK_CONFIG
from .finder import find_events
from .query import Query
from .searchable_clips import SearchableClip

OUTPUT_FILES = ["overlay.mp4", "report.json", "report.html"]


def detect(
    source: str | os.PathLike[str] | np.ndarray,
    output: str | os.PathLike[str] | None = None,
    *,
    masks: str | os.PathLike[str] | None = None,
    roi: tuple[int, int, int, int] | None = None,
    start: int = 0,
    frames: int | None = None,
    fps: Fraction | float | None = None,
    force: bool = False,
) -> DetectResult:
    """Find what moves in one clip. Returns what ``lrat-video detect --json`` prints.

    Args:
        source: Anything that ``compress`` takes, or a .lrat file.
        output: A folder for the overlay video and the page.
        masks: A .npy file for the masks, uint8 (T, H, W) of 0 and 255; or a folder for them as PNG files.

    The other arguments are the command's flags of the same names.
    """
    paths = [
        None if path is None else as_path(name, path) for name, path in (("output", output), ("masks", masks))
    ]
    return run_detect(source, paths[0], Selection(roi, start, frames, fps), masks=paths[1], force=force)


def run_detect(
    given: str | os.PathLike[str] | np.ndarray,
    output: Path | None,
    selection: Selection,
    *,
    masks: Path | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> DetectResult:
    began, source = time.perf_counter(), open_footage(given, selection)
    clip, count = source.format, 0
    with ExitStack() as stack:
        lookout = ActivityIndexer(clip, MASK_CONFIG, stack.enter_context(Workers()).map)
        stack.enter_context(one_blas_thread())
        folder = output and stack.enter_context(staged_outputs(output, OUTPUT_FILES, force, source.files))
        keep = stack.enter_context(_mask_writer(masks, selection.start, force, source.files))

        def found() -> Iterator[np.ndarray]:
            nonlocal count
            seen = (
                one
                for frame in source
                for one in lookout.add(rgb_to_planes(frame.planes), frame.time, frame.duration)
            )
            for one in chain(seen, lookout.flush()):
                keep(mask := _full_size(one.mask, lookout.unit, clip))
                yield mask
                progress("Detecting", count := count + 1, source.count_hint)

        if folder:
            from ..media.write.video import write_video

            pairs = zip(found(), source, strict=True)
            shown = (
                frame.with_pixels(drawing.overlay_mask(to_pixels(frame.planes, clip.colour), mask))
                for mask, frame in pairs
            )
            write_video(folder / OUTPUT_FILES[0], shown, clip, crf=23)
        else:
            deque(found(), 0)
        camera = source.placing.camera or (clip_name(source.name) if source.files else "")
        searched = SearchableClip.from_decoded(source, lookout.activity(), camera)
        events = find_events([searched], Query())
        result: DetectResult = {
            "input": source.name,
            "frames": count,
            "width": clip.width,
            "height": clip.height,
            "events": [_in_the_input(one.as_json(), source.region, selection.start) for one in events],
            "masks": str(masks) if masks else None,
            "notes": source.notes,
            "seconds": time.perf_counter() - began,
        }
        if output and folder:
            from .event_report import write_event_report

            result["report"] = str(output / OUTPUT_FILES[-1])
            write_event_report(
                folder,
                f"What moves in {Path(source.name).name}",
                result,
                events,
                [searched],
                progress,
                OUTPUT_FILES[0],
            )
    return result


def _in_the_input(event: EventRow, region: Region, start: int) -> EventRow:
    """With the input's own frame numbers and places, whatever part of it was selected."""
    x, y, width, height = event["box"]
    first, last = event["first_frame"] + start, event["last_frame"] + start
    return {
        **event,
        "first_frame": first,
        "last_frame": last,
        "box": [x + region.x, y + region.y, width, height],
    }


def _full_size(mask: np.ndarray, unit: int, clip: ClipFormat) -> np.ndarray:
    if unit == 1:
        return mask
    large = cv2.threshold(cv2.resize(mask, None, fx=unit, fy=unit), 127, 255, cv2.THRESH_BINARY)[1]
    return cv2.copyMakeBorder(
        large, 0, clip.height - len(large), 0, clip.width - large.shape[1], cv2.BORDER_REPLICATE
    )


@contextmanager
def _mask_writer(
    path: Path | None, first: int, force: bool, inputs: list[Path]
) -> Iterator[Callable[[np.ndarray], None]]:
    if path is None:
        yield lambda mask: None
    elif path.suffix.lower() == ".npy":
        with (
            staged_outputs(path.parent, [path.name], force, inputs) as stage,
            array_writer(stage / path.name) as write,
        ):
            yield write
    elif is_footage_name(path) and not path.is_dir():
        raise OutputError(
            f"Masks cannot be written as {path.name}; give a .npy file, or a folder for PNG files."
        )
    else:
        check_not_input_folder(path, inputs)
        names = (f"mask_{number:06d}.png" for number in itertools.count(first))
        with staged_outputs(path, [], force, inputs) as stage:

            def write_png(mask: np.ndarray) -> None:
                check_target(path / (name := next(names)), force, inputs)
                (stage / name).write_bytes(cv2.imencode(".png", mask)[1].tobytes())

            yield write_png
