"""The ``export`` command: write chosen frames as PNG files or as one GIF.

The input is a .lrat file, the factors.npz that ``compare`` writes, or one clip that ``compress`` can read.
The first two were made from an *original*, and record where in it their frames lie. So ``--against`` can
show each frame beside the original's, with the error.

``cli/codec.py`` calls ``export``. The codec is imported only in the functions that need it.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base.clip import ClipFormat, Frame, Region, Selection
from ..base.errors import InputError
from ..base.files import check_target, staged_outputs
from ..base.frame_timing import FrameTiming
from ..base.progress import Progress, no_progress
from ..base.times import Period
from ..media.read.inputs import is_lrat
from ..media.read.source import Source
from ..media.read.tree import check_not_input_folder
from ..media.write import drawing
from ..report.results.files import ExportResult

# The most bytes of one enlarged frame, which must fit in memory. With --against, a picture has three such.
_MAX_PICTURE_BYTES = 1 << 29
# The most bytes of raw frames for one GIF. All are held until it is written.
_MAX_GIF_BYTES = 1 << 30
# Seconds by which a frame must overlap a period to be in it, so that rounding adds no frame.
_MIN_OVERLAP_SECONDS = 1e-9


class ExportOptions(NamedTuple):
    """How the selected frames are shown. The fields are the flags of the same names.

    Attributes:
        every: Take one frame in this many.
        scale: Enlarge this many times.
        against: The original, to be shown beside each frame, with the error.
        gif: Write frames.gif in the output folder, in place of PNG files.
        method: Which fit of a factors.npz to show: "lrat" or "modals".
    """

    every: int = 1
    scale: int = 1
    against: str | None = None
    gif: bool = False
    method: str = "lrat"


class _OpenInput(NamedTuple):
    """The selected frames of an input, and where they came from.

    Attributes:
        frames: Grey or RGB, cut to the region.
        format: That of the frames, with the size of the selected region.
        selection_in_original: The selection that finds the same frames and region in the original.
        files: The files that are read, which no output may replace.
        original_bytes: The size of the original's file, or 0 if it is not known. Only a .lrat records it.
    """

    frames: Iterator[Frame]
    format: ClipFormat
    selection_in_original: Selection
    files: list[Path]
    original_bytes: int = 0


def export(
    input_name: str,
    output: Path,
    selection: Selection,
    period: Period = Period(),  # noqa: B008
    *,
    force: bool = False,
    progress: Progress = no_progress,
    **flags: Any,
) -> ExportResult:
    """Write the selected frames, and return the paths written.

    ``output`` is a folder, or the name of a GIF. ``flags`` are the fields of ``ExportOptions``.
    """
    options = ExportOptions(**flags)
    if period != Period():
        selection = _selection_for_period(input_name, selection, period)
    opened = _open_input(input_name, selection, options.method)
    frames, input_files = _frames_to_show(input_name, opened, options)

    # A GIF's name is known now. The names of PNG files are added, and checked, as they are written.
    folder = output
    names = []
    if output.suffix.lower() == ".gif":
        folder = output.parent
        names = [output.name]
    elif options.gif:
        names = ["frames.gif"]
    else:
        check_not_input_folder(folder, input_files)

    with staged_outputs(folder, names, force, input_files) as stage:
        if names:
            _write_gif(stage / names[0], frames, opened.format, selection, options.every, progress)
        else:
            for index, frame in enumerate(frames):
                name = f"frame_{selection.start + index * options.every:06d}.png"
                names.append(name)
                check_target(folder / name, force, input_files)
                (stage / name).write_bytes(drawing.png_bytes(frame.pixels))
                progress("Exporting", index + 1, None)
    return {"files": [str(folder / name) for name in names]}


def _frames_to_show(
    input_name: str, opened: _OpenInput, options: ExportOptions
) -> tuple[Iterator[Frame], list[Path]]:
    """Return the frames as they are to be written, and all the files that are read for them."""
    scale = options.scale
    if opened.format.frame_bytes * scale**2 > _MAX_PICTURE_BYTES:
        raise InputError(f"--scale {scale} makes pictures too large to hold; lower it or pass --roi.")
    frames = islice(opened.frames, 0, None, options.every)
    if options.against is None:
        enlarged = (frame.with_pixels(drawing.enlarge_nearest(frame.pixels, scale)) for frame in frames)
        return enlarged, opened.files

    original = Source(
        options.against,
        opened.selection_in_original,
        opened.format.gray,
        value_range=opened.format.value_range,
    )
    if opened.original_bytes not in (0, original.input_bytes):
        original.note(f"{options.against} differs in size from the input that {input_name} was made from.")
    return _beside_originals(original, frames, options.every, scale), opened.files + original.files


def _selection_for_period(input_name: str, selection: Selection, period: Period) -> Selection:
    """Return the selection with ``--from`` and ``--to`` turned into frame numbers.

    A factors.npz is refused. Any other input but a .lrat file is read through once, to learn its times.
    """
    if is_lrat(Path(input_name)):
        from ..codec.container.reader import Container
        from .decompress import selection_for_period

        return selection_for_period(Container(Path(input_name)), selection, period)
    if selection.start or Path(input_name).suffix.lower() == ".npz":
        raise InputError("--from and --to do not go with --start or a factors.npz; use --start and --frames.")

    source = Source(input_name, Selection(fps=selection.fps), gray=True)
    timing = FrameTiming.from_frames(source)
    tick = float(source.format.tick)
    frame_starts = timing.times * tick
    frame_ends = frame_starts + timing.durations * tick
    duration = frame_ends[-1]

    recorded = source.recorded.seconds if source.recorded else None
    windows = period.windows_or_offsets(recorded, duration, source.attribution.zone)
    if windows:
        start, _ = windows[0]
        _, end = windows[-1]
        in_period = (frame_ends > start + _MIN_OVERLAP_SECONDS) & (frame_starts < end - _MIN_OVERLAP_SECONDS)
        numbers = np.flatnonzero(in_period)
        if len(numbers):
            return selection._replace(start=int(numbers[0]), frames=len(numbers[: selection.frames]))
    raise InputError(f"{input_name} lasts {duration:.1f} s and has no frame then; widen --from and --to.")


def _open_input(input_name: str, selection: Selection, method: str) -> _OpenInput:
    """Open an input of any kind. ``method`` chooses between the two fits in a factors.npz."""
    path = Path(input_name)
    if is_lrat(path):
        return _open_lrat(path, selection)
    if path.suffix.lower() == ".npz":
        return _open_factors(input_name, selection, method)
    source = Source(input_name, selection)
    return _OpenInput(
        frames=_pixel_frames(source),
        format=source.format,
        selection_in_original=selection,
        files=source.files,
    )


def _open_lrat(path: Path, selection: Selection) -> _OpenInput:
    from ..codec.container.reader import Container
    from ..codec.decode.player import play

    container = Container(path)
    clip = container.header.clip
    original = container.header.input_info
    region, span = selection.resolve(str(path), clip, container.totals.frames)
    return _OpenInput(
        frames=play(container, span, region),
        format=replace(clip, width=region.width, height=region.height),
        selection_in_original=_in_original(region, span, original.x, original.y, original.start_frame),
        files=[path],
        original_bytes=original.input_bytes,
    )


def _open_factors(input_name: str, selection: Selection, method: str) -> _OpenInput:
    from ..research.factors import load_factors

    path = Path(input_name)
    factors = load_factors(path)
    region, span = selection.resolve(input_name, factors.format, len(factors.timing))
    frames = islice(factors.frames(method), span.start, span.stop)
    return _OpenInput(
        frames=(frame.with_pixels(frame.pixels[region.window]) for frame in frames),
        format=replace(factors.format, width=region.width, height=region.height),
        selection_in_original=_in_original(region, span, factors.region.x, factors.region.y, factors.start),
        files=[path],
    )


def _in_original(region: Region, span: range, x: int, y: int, first_frame: int) -> Selection:
    """Return the selection that finds this region and these frames of a clip in its original.

    The clip's top left corner is at (x, y) in the original, and its frame 0 is ``first_frame`` there.
    """
    roi = region._replace(x=region.x + x, y=region.y + y)
    return Selection(roi=roi, start=first_frame + span.start, frames=len(span))


def _pixel_frames(source: Source) -> Iterator[Frame]:
    """Return a source's frames as grey or RGB."""
    from ..codec.format.colour import to_pixels

    return (frame.with_pixels(to_pixels(frame.planes, source.format.colour)) for frame in source)


def _beside_originals(original: Source, frames: Iterator[Frame], every: int, scale: int) -> Iterator[Frame]:
    """Yield each frame as three panels: original, result and error.

    ``frames`` has already been thinned to one frame in ``every``, and the original is thinned to match.
    """
    original_frames = islice(_pixel_frames(original), 0, None, every)
    for frame in frames:
        original_frame = next(original_frames, None)
        if original_frame is None or original_frame.pixels.shape[:2] != frame.pixels.shape[:2]:
            problem = "has too few frames" if original_frame is None else "has frames of another size"
            raise InputError(f"{original.name} {problem}; pass --against the clip this was made from.")

        left = original_frame.pixels
        right = frame.pixels
        if left.ndim != right.ndim:
            left = drawing.as_rgb(left)
            right = drawing.as_rgb(right)
        yield frame.with_pixels(drawing.comparison_panels(left, right, scale))


def _write_gif(
    path: Path,
    frames: Iterator[Frame],
    clip: ClipFormat,
    selection: Selection,
    every: int,
    progress: Progress,
) -> None:
    """Write a GIF that plays at the clip's speed, or at ``--fps``.

    ``frames`` has already been thinned to one frame in ``every``, so each is shown that many times as long.
    """
    gif_frames: list[Frame] = []
    for frame in frames:
        gif_frames.append(frame)
        if len(gif_frames) * frame.pixels.size > _MAX_GIF_BYTES:
            raise InputError("That is too much for one GIF; pass --frames, --every or --roi.")
        progress("Exporting", len(gif_frames), None)

    last = gif_frames[-1]
    end_times = [frame.time for frame in gif_frames[1:]] + [last.time + last.duration * every]
    seconds_shown = [
        float(every / selection.fps if selection.fps else (end - frame.time) * clip.tick)
        for frame, end in zip(gif_frames, end_times, strict=True)
    ]
    drawing.write_gif(path, [frame.pixels for frame in gif_frames], seconds_shown)
