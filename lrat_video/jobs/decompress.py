"""Decode a .lrat file to a video or an array."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

from ..clip import RGB, Frame, Selection
from ..codec.container.reader import Container
from ..codec.decode.player import Player
from ..errors import DamagedFileError, InputError
from ..files import staged
from ..media.arrays import write_array
from ..progress import Progress, silent
from ..report.savings import ranges_text
from ..report.tables import Result
from ..workers import Workers

log = logging.getLogger(__name__)


def decompress(
    path: Path,
    output: Path,
    selection: Selection,
    *,
    salvage: bool = False,
    jobs: int | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> Result:
    began, suffix = time.perf_counter(), output.suffix.lower()
    container = Container(path, salvage)
    if suffix not in (".mp4", ".mkv", ".npy"):
        raise InputError(f"{output} has no known ending; use .mp4, .mkv (lossless) or .npy.")
    nothing = DamagedFileError(f"{path} has no intact chunk among the frames asked for; restore a backup.")
    if not container.entries:
        raise nothing
    clip = container.header.clip
    region, span = selection.part_of(str(path), clip, container.length)
    clip = replace(clip, tick=selection.tick or clip.tick)
    # A video's planes go back as they are, unless the region's corner falls between chroma samples.
    as_planes = suffix != ".npy" and clip.colour.matrix != RGB and not (region.x | region.y) & 1
    written = 0

    def retimed(first: Frame, rest: Iterator[Frame]) -> Iterator[Frame]:
        nonlocal written
        for frame in chain([first], rest):
            timing = (written, 1) if selection.fps else (frame.time - first.time, frame.duration)
            yield Frame(frame.planes, *timing)
            written += 1
            progress("Decompressing", written, len(span))

    with staged(output.parent, [output.name], force, [path]) as stage, Workers(jobs) as workers:
        player = Player(container, workers, salvage)
        frames = player.frames(span, region, as_planes)
        if (first := next(frames, None)) is None:
            raise nothing
        if suffix == ".npy":
            write_array(stage / output.name, retimed(first, frames))
        else:
            from ..media.writer import write_video

            write_video(stage / output.name, retimed(first, frames), clip)

    gaps = (
        range(max(gap.start, span.start), min(gap.stop, span.stop)) for gap in container.gaps(player.played)
    )
    lost = [[gap.start, gap.stop - 1] for gap in gaps if gap]
    if lost:
        log.warning("Frames %s are damaged and were left out.", ranges_text(lost))
    if container.total is None:
        log.warning("The file's end is lost: any frames after %d are gone.", container.length - 1)
    return {
        "output": str(output),
        "frames": written,
        "width": region.width,
        "height": region.height,
        "bytes": output.stat().st_size,
        "lost_frames": lost,
        "end_lost": container.total is None,
        "seconds": time.perf_counter() - began,
    }
