"""The ``detect`` command: find what moves in one clip, as a mask for each frame, a video and events.

Unlike ``search``, it always decodes the clip. ``scene/detect/`` subtracts the background, which gives the
masks and an activity index, and ``finder.py`` finds the events in that index. ``detect`` is the Python
function, and the command line calls ``run_detect``. If only a region or some frames are selected, the masks
and the video cover just that part, but the events' boxes, frames and seconds refer to the whole input.
"""

import itertools
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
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
from ..media.read.inputs import clip_name
from ..media.read.tree import check_not_input_folder, is_footage_name
from ..media.write import drawing
from ..media.write.arrays import array_writer
from ..report.results.events import DetectResult, EventRow
from ..scene.detect.indexer import ActivityIndexer
from ..scene.detect.subtractor import MASK_CONFIG
from .finder import find_events
from .query import Query
from .searchable_clips import SearchableClip

_OVERLAY_FILE = "overlay.mp4"
_PAGE_FILE = "report.html"
# What is written into the output folder.
_OUTPUT_FILES = [_OVERLAY_FILE, "report.json", _PAGE_FILE]
# x264's rate factor for the overlay video. A larger one gives a smaller and worse video.
_OVERLAY_CRF = 23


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
        output: A folder for overlay.mp4, report.html and report.json.
        masks: A .npy file for the masks, uint8 (T, H, W) of 0 and 255; or a folder for them as PNG files.

    The other arguments are the command's flags of the same names.
    """
    output_folder = None if output is None else as_path("output", output)
    masks_path = None if masks is None else as_path("masks", masks)
    return run_detect(
        source, output_folder, Selection(roi, start, frames, fps), masks=masks_path, force=force
    )


def run_detect(
    footage: str | os.PathLike[str] | np.ndarray,
    output: Path | None,
    selection: Selection,
    *,
    masks: Path | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> DetectResult:
    """Detect the objects in the selected part of a clip, and write the outputs. See ``detect``."""
    started = time.perf_counter()
    source = open_footage(footage, selection)
    clip = source.format
    frame_count = 0

    with ExitStack() as stack:
        indexer = ActivityIndexer(clip, MASK_CONFIG, stack.enter_context(Workers()).map)
        stack.enter_context(one_blas_thread())
        # The outputs are written in a hidden folder, and move to ``output`` only if all goes well.
        stage = None
        if output:
            stage = stack.enter_context(staged_outputs(output, _OUTPUT_FILES, force, source.files))
        write_mask = stack.enter_context(_mask_writer(masks, selection.start, force, source.files))

        def detect_masks() -> Iterator[np.ndarray]:
            """Feed the clip to the indexer, and write, yield and count each frame's mask.

            The detection happens as this is iterated, so it must be run to its end even without a video.
            """
            nonlocal frame_count
            # ``rgb_to_planes`` converts only RGB frames. Y'CbCr and grey ones pass through.
            masked_frames = (
                masked
                for frame in source
                for masked in indexer.add(rgb_to_planes(frame.planes), frame.time, frame.duration)
            )
            for masked in itertools.chain(masked_frames, indexer.flush()):
                mask = _enlarge_mask(masked.mask, indexer.pixels_per_unit, clip)
                write_mask(mask)
                yield mask
                frame_count += 1
                progress("Detecting", frame_count, source.count_hint)

        if stage:
            from ..media.write.video import write_video

            # The masks lag behind the indexer's input, so the frames to draw on are read a second time.
            overlaid = (
                frame.with_pixels(drawing.overlay_mask(to_pixels(frame.planes, clip.colour), mask))
                for mask, frame in zip(detect_masks(), source, strict=True)
            )
            write_video(stage / _OVERLAY_FILE, overlaid, clip, crf=_OVERLAY_CRF)
        else:
            deque(detect_masks(), maxlen=0)  # Run it to its end.

        camera = source.attribution.camera or (clip_name(source.name) if source.files else "")
        searchable = SearchableClip.from_decoded(source, indexer.activity(), camera)
        events = find_events([searchable], Query())
        start_seconds = float(source.start_seconds)
        result: DetectResult = {
            "input": source.name,
            "frames": frame_count,
            "width": clip.width,
            "height": clip.height,
            "events": [
                _to_input_coordinates(event.as_json(), source.region, selection.start, start_seconds)
                for event in events
            ],
            "masks": str(masks) if masks else None,
            "notes": source.notes,
            "seconds": time.perf_counter() - started,
        }

        if output and stage:
            from .event_report import write_event_report

            result["report"] = str(output / _PAGE_FILE)
            title = f"What moves in {Path(source.name).name}"
            write_event_report(stage, title, result, events, [searchable], progress, video=_OVERLAY_FILE)
    return result


def _to_input_coordinates(row: EventRow, region: Region, start_frame: int, start_seconds: float) -> EventRow:
    """Return an event's row with the frames, seconds and box of the whole input, not of the selected part."""
    x, y, width, height = row["box"]
    return {
        **row,
        "first_frame": row["first_frame"] + start_frame,
        "last_frame": row["last_frame"] + start_frame,
        "start": round(row["start"] + start_seconds, 3),
        "end": round(row["end"] + start_seconds, 3),
        "box": [x + region.x, y + region.y, width, height],
    }


def _enlarge_mask(mask: np.ndarray, scale: int, clip: ClipFormat) -> np.ndarray:
    """Bring a uint8 mask of 0 and 255, made on a picture ``scale`` times smaller, to the clip's size."""
    if scale == 1:
        return mask
    _, large = cv2.threshold(cv2.resize(mask, None, fx=scale, fy=scale), 127, 255, cv2.THRESH_BINARY)
    height, width = large.shape
    return cv2.copyMakeBorder(large, 0, clip.height - height, 0, clip.width - width, cv2.BORDER_REPLICATE)


@contextmanager
def _mask_writer(
    path: Path | None, first_frame: int, force: bool, inputs: list[Path]
) -> Iterator[Callable[[np.ndarray], None]]:
    """Provide a function that writes the next mask: into a .npy file, as a PNG in a folder, or nowhere."""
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
        names = (f"mask_{number:06d}.png" for number in itertools.count(first_frame))
        with staged_outputs(path, [], force, inputs) as stage:

            def write_png(mask: np.ndarray) -> None:
                name = next(names)
                check_target(path / name, force, inputs)
                (stage / name).write_bytes(cv2.imencode(".png", mask)[1].tobytes())

            yield write_png
