"""Decode a .lrat file, or a tree of them, to videos or arrays."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from ..base.clip import Frame, Selection
from ..base.errors import DamagedFileError, InputError, LratError, errors_naming_file, explain
from ..base.files import path_under, staged_outputs
from ..base.progress import Progress, no_progress
from ..base.times import Period
from ..base.walker import require_lrat_files
from ..base.workers import Workers
from ..codec.container.reader import Container
from ..codec.decode.player import Player
from ..media.read.arrays import write_array
from ..media.write.video import write_video
from ..report.file_tables import ranges_text
from ..report.results.files import (
    DecompressFailure,
    DecompressResult,
    DecompressTreeResult,
)
from .decompression.side_tracks import StoredSpan, segments_overlapping
from .decompression.sidecar import sidecar_name, write_sidecar
from .decompression.split import OriginalsRestorer
from .decompression.video_output import (
    frames_for_video,
    plan_stream_copy_for_output,
    span_for_period,
    write_span,
)

OUTPUT_SUFFIXES = ".mp4", ".mkv", ".npy"

log = logging.getLogger(__name__)


def selection_for_period(container: Container, selection: Selection, period: Period) -> Selection:
    """The selection, with a period turned into frames."""
    if period == Period():
        return selection
    if selection.start:
        raise InputError("Both a first frame and a time were given; pass --start, or --from and --to.")
    span = span_for_period(container, period)[: selection.frames]
    return selection._replace(start=span.start, frames=len(span))


def decompress(
    path: Path,
    output: Path,
    selection: Selection,
    period: Period = Period(),  # noqa: B008
    *,
    salvage: bool = False,
    jobs: int | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> DecompressResult:
    began, suffix = time.perf_counter(), output.suffix.lower()
    if suffix not in OUTPUT_SUFFIXES:
        raise InputError(f"{output} has no known ending; use .mp4, .mkv (lossless) or .npy.")
    container = Container(path, salvage)
    nothing = DamagedFileError(f"{path} has no intact chunk among the frames asked for; restore a backup.")
    if not container.entries:
        raise nothing
    clip, written = container.header.clip, 0
    region, span = selection_for_period(container, selection, period).resolve(
        str(path), clip, container.frame_count
    )

    def counted(first: Frame, rest: Iterator[Frame]) -> Iterator[Frame]:
        nonlocal written
        for frame in chain([first], rest):
            yield Frame(frame.planes, written, 1) if selection.fps else frame
            written += 1
            progress("Decompressing", written, len(span))

    segments = segments_overlapping(container, span) if suffix != ".npy" else []
    has_more = any(one.extras_offset or (one.is_picture and not one.is_excerpt) for one in segments)
    sidecar = output.with_name(sidecar_name(output)) if has_more else None
    names = [one.name for one in (output, sidecar) if one]
    is_whole_picture = suffix != ".npy" and not selection.fps and region[2:] == (clip.width, clip.height)
    copy = plan_stream_copy_for_output(output, StoredSpan(container, span)) if is_whole_picture else None
    with staged_outputs(output.parent, names, force, [path]) as stage, Workers(jobs) as workers:
        player = Player(container, workers, salvage)
        frames = player.frames(span, region) if suffix == ".npy" else frames_for_video(player, span, region)
        if copy:
            write_span(stage / output.name, copy, StoredSpan(container, span))
            written = len(span)
        elif (first := next(frames, None)) is None:
            raise nothing
        elif suffix == ".npy":
            write_array(stage / output.name, counted(first, frames))
        elif selection.tick:
            write_video(stage / output.name, counted(first, frames), replace(clip, tick=selection.tick))
        else:
            write_span(stage / output.name, counted(first, frames), StoredSpan(container, span))
        if sidecar:
            write_sidecar(stage / sidecar.name, container, segments, salvage)
    shares = container.totals.layer_sizes
    if (suffix == ".npy" or selection.fps) and (shares.sound_bytes or shares.subtitle_bytes):
        log.warning("Sound and subtitles are left out of a .npy, and with --fps.")
    played = container.entries if copy else player.played
    gaps = (
        range(max(gap.start, span.start), min(gap.stop, span.stop))
        for gap in container.missing_frames(played)
    )
    lost = [[gap.start, gap.stop - 1] for gap in gaps if gap]
    if lost:
        log.warning("Frames %s of %s are damaged and were left out.", ranges_text(lost), path)
    if container.declared_frames is None:
        log.warning("The end of %s is lost: any frames after %d are gone.", path, container.frame_count - 1)
    return {
        "output": str(output),
        "frames": written,
        "width": region.width,
        "height": region.height,
        "bytes": output.stat().st_size,
        "lost_frames": lost,
        "end_lost": container.declared_frames is None,
        "copied": bool(copy),
        "extras": str(sidecar) if sidecar else None,
        "seconds": time.perf_counter() - began,
    }


def decompress_tree(
    tree: Path, folder: Path, ending: str, selection: Selection, period: Period, **options: Any
) -> DecompressTreeResult:
    """Mirror a tree under a folder."""

    def restore(path: Path) -> list[DecompressResult]:
        return [{"file": str(path), **decompress(path, output_of(path), selection, period, **options)}]

    def output_of(path: Path) -> Path:
        return path_under(folder, path.relative_to(tree).with_suffix(ending))

    return _each(tree, folder, period, restore, output_of)


def split_tree(tree: Path, folder: Path, ending: str, period: Period, **options: Any) -> DecompressTreeResult:
    """Put the originals of a file, or of a tree, under a folder."""
    splitter = OriginalsRestorer(folder, ending, **options)
    return _each(
        tree, folder, period, lambda path: splitter.restore_originals(path, period), lambda path: folder
    )


def _each(
    tree: Path,
    folder: Path,
    period: Period,
    restore: Callable[[Path], Iterable[DecompressResult | DecompressFailure]],
    output_of: Callable[[Path], Path],
) -> DecompressTreeResult:
    """Files outside the period are passed by. A failure stops no other."""
    if folder.suffix.lower() in OUTPUT_SUFFIXES and not folder.is_dir():
        raise InputError(f"{tree} gives many files, and {folder} is a name for one; give -o a folder.")
    paths = require_lrat_files(tree)
    rows: list[DecompressResult | DecompressFailure] = []
    for path in paths:
        try:
            with errors_naming_file(path):
                if period == Period() or _touches(path, period):
                    rows.extend(restore(path))
        except LratError as error:
            log.error("%s", explain(error))
            rows.append({"file": str(path), "output": str(output_of(path)), "error": explain(error)})
    if not rows:
        raise InputError(f"Nothing in {tree} was recorded then; widen --from and --to.")
    done = [row for row in rows if "error" not in row]
    return {
        "files": rows,
        "output": str(folder),
        "failed": len(rows) - len(done),
        "frames": sum(row["frames"] for row in done),
        "bytes": sum(row["bytes"] for row in done),
    }


def _touches(path: Path, period: Period) -> bool:
    try:
        container = Container(path)
    except DamagedFileError:
        container = Container(path, salvage=True)
    recorded, duration = (
        container.header.metadata.recorded,
        container.totals.end_time * container.header.clip.tick,
    )
    return any(
        period.windows(
            recorded.seconds if recorded else None, float(duration), container.header.metadata.display_zone
        )
    )
