"""Chosen frames as PNG files or one GIF."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base.clip import ClipFormat, Frame, Region, Selection
from ..base.errors import InputError
from ..base.files import check_target, staged_outputs
from ..base.progress import Progress, no_progress
from ..base.times import Period
from ..media.read.images import check_not_input_folder
from ..media.read.inputs import is_lrat
from ..media.read.source import Source
from ..media.write import drawing
from ..report.results.files import (
    ExportResult,
)

_MOST_PICTURE_BYTES, _MOST_GIF_BYTES = 1 << 29, 1 << 30


class _Shown(NamedTuple):
    """Frames to export, and the selection that finds them in the original."""

    frames: Iterator[Frame]
    format: ClipFormat
    origin: Selection
    files: list[Path]
    input_bytes: int = 0
    """The size of the original, if it is known."""


def export(
    given: str,
    output: Path,
    selection: Selection,
    period: Period = Period(),  # noqa: B008
    *,
    every: int = 1,
    scale: int = 1,
    against: str | None = None,
    gif: bool = False,
    method: str = "lrat",
    force: bool = False,
    progress: Progress = no_progress,
) -> ExportResult:
    """``output`` is a folder, or the name of a GIF."""
    selection = selection if period == Period() else _during(given, selection, period)
    shown = _open(given, selection, method)
    if shown.format.frame_bytes * scale**2 > _MOST_PICTURE_BYTES:
        raise InputError(f"--scale {scale} makes pictures too large to hold; lower it or pass --roi.")
    frames: Iterator[Frame] = islice(shown.frames, 0, None, every)
    inputs = shown.files
    if against is None:
        frames = (frame.with_pixels(drawing.enlarge_nearest(frame.pixels, scale)) for frame in frames)
    else:
        original = Source(against, shown.origin, shown.format.gray, value_range=shown.format.value_range)
        if shown.input_bytes not in (0, original.input_bytes):
            original.note(f"{against} differs in size from the input that {given} was made from.")
        frames, inputs = _beside(original, frames, every, scale), inputs + original.files
    names = []
    if output.suffix.lower() == ".gif":
        output, names = output.parent, [output.name]
    elif gif:
        names = ["frames.gif"]
    else:
        check_not_input_folder(output, inputs)
    with staged_outputs(output, names, force, inputs) as stage:
        if names:
            _write_gif(stage / names[0], frames, shown.format, selection, every, progress)
        else:
            for index, frame in enumerate(frames):
                names.append(f"frame_{selection.start + index * every:06d}.png")
                check_target(output / names[-1], force, inputs)
                (stage / names[-1]).write_bytes(drawing.png_bytes(frame.pixels))
                progress("Exporting", index + 1, None)
    return {"files": [str(output / name) for name in names]}


def _during(given: str, selection: Selection, period: Period) -> Selection:
    if is_lrat(Path(given)):
        from ..codec.container.reader import Container
        from .decompress import selection_for_period

        return selection_for_period(Container(Path(given)), selection, period)
    if selection.start or Path(given).suffix.lower() == ".npz":
        raise InputError("--from and --to do not go with --start or a factors.npz; use --start and --frames.")
    source = Source(given, Selection(fps=selection.fps), gray=True)
    timing = np.array([(frame.time, frame.duration) for frame in source]) * float(source.format.tick)
    windows = period.windows_or_offsets(
        source.recorded.seconds if source.recorded else None, timing[-1].sum(), source.placing.zone
    )
    chosen: Any = (
        np.flatnonzero((timing.sum(axis=1) > windows[0][0] + 1e-9) & (timing[:, 0] < windows[-1][1] - 1e-9))
        if windows
        else []
    )
    if not len(chosen):
        raise InputError(
            f"{given} lasts {timing[-1].sum():.1f} s and has no frame then; widen --from and --to."
        )
    return selection._replace(start=int(chosen[0]), frames=len(chosen[: selection.frames]))


def _open(given: str, selection: Selection, method: str) -> _Shown:
    path = Path(given)
    if is_lrat(path):
        return _open_lrat(path, selection)
    if path.suffix.lower() != ".npz":
        source = Source(given, selection)
        return _Shown(_shown(source), source.format, selection, source.files)
    from ..research.factors import load_factors

    stored = load_factors(path)
    region, span = selection.resolve(given, stored.format, len(stored.timing))
    frames = islice(stored.frames(method), span.start, span.stop)
    cropped = (frame.with_pixels(frame.pixels[region.window]) for frame in frames)
    return _Shown(
        cropped, stored.format, _in_original(region, span, *stored.region[:2], stored.start), [path]
    )


def _shown(source: Source) -> Iterator[Frame]:
    from ..codec.format.colour import to_pixels

    return (frame.with_pixels(to_pixels(frame.planes, source.format.colour)) for frame in source)


def _open_lrat(path: Path, selection: Selection) -> _Shown:
    from ..codec.container.reader import Container
    from ..codec.decode.player import play

    container = Container(path)
    clip, origin = container.header[:2]
    region, span = selection.resolve(str(path), clip, container.totals.frames)
    return _Shown(
        play(container, span, region),
        clip,
        _in_original(region, span, *origin[:3]),
        [path],
        origin.input_bytes,
    )


def _in_original(region: Region, span: range, x: int, y: int, start: int) -> Selection:
    return Selection(region._replace(x=region.x + x, y=region.y + y), start + span.start, len(span))


def _beside(original: Source, frames: Iterator[Frame], every: int, scale: int) -> Iterator[Frame]:
    originals = islice(_shown(original), 0, None, every)
    for frame in frames:
        source = next(originals, None)
        if source is None or source.pixels.shape[:2] != frame.pixels.shape[:2]:
            problem = "has too few frames" if source is None else "has frames of another size"
            raise InputError(f"{original.name} {problem}; pass --against the clip this was made from.")
        pair = [source.pixels, frame.pixels]
        if source.pixels.ndim != frame.pixels.ndim:
            pair = [drawing.as_rgb(pixels) for pixels in pair]
        yield frame.with_pixels(drawing.comparison_panels(pair[0], pair[1], scale))


def _write_gif(
    path: Path,
    frames: Iterator[Frame],
    clip: ClipFormat,
    selection: Selection,
    every: int,
    progress: Progress,
) -> None:
    kept: list[Frame] = []
    for frame in frames:
        kept.append(frame)
        if len(kept) * frame.pixels.size > _MOST_GIF_BYTES:
            raise InputError("That is too much for one GIF; pass --frames, --every or --roi.")
        progress("Exporting", len(kept), None)
    ends = [frame.time for frame in kept[1:]] + [kept[-1].time + kept[-1].duration * every]
    seconds = [
        float(every / selection.fps if selection.fps else (end - frame.time) * clip.tick)
        for frame, end in zip(kept, ends, strict=True)
    ]
    drawing.write_gif(path, [frame.pixels for frame in kept], seconds)
