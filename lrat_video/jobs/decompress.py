"""The ``decompress`` command: decode a .lrat file, or a tree of them, to videos or arrays.

``cli/codec.py`` calls one of three functions. ``decompress`` makes one output of one file, and
``decompress_tree`` does that for each file of a tree. The steps are in ``decompression/``.

An *original* is a file that went into a .lrat file, and a *segment* is its record there. ``split_tree``
writes each original as a file of its own, which has its footage but is no byte-for-byte copy. An original
gives further outputs if it is spread over several .lrat files, or if the archive recorded copies of it.

If all the frames asked for are stored as the camera's own packets, and need no cropping or retiming, they can
often be copied into a video without encoding. Sound and subtitles go into the video too, except with
``--fps``. A *sidecar*, a ZIP file beside the video, gets any other data that the originals held, such as GPS,
and the names and times of originals that were picture files. An array gets only the pixels.
"""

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
from ..codec.container.header import ChunkEntry
from ..codec.container.origins import Segment
from ..codec.container.reader import Container
from ..codec.decode.player import Player
from ..media.write.arrays import write_array
from ..media.write.video import write_video
from ..report.file_tables import ranges_text
from ..report.results.files import DecompressFailure, DecompressResult, DecompressTreeResult
from .decompression.side_tracks import StoredSpan, segments_overlapping
from .decompression.sidecar import sidecar_name, write_sidecar
from .decompression.split import OriginalsRestorer
from .decompression.video_output import (
    frames_for_video,
    plan_stream_copy_for_output,
    span_for_period,
    write_span,
)

log = logging.getLogger(__name__)

# The kinds of output. Decoded frames become H.264 for viewing in an .mp4, lossless FFV1 in an .mkv, and an
# array of pixels in a .npy. If the camera's packets are copied, either kind of video has their H.264 or HEVC.
OUTPUT_SUFFIXES = ".mp4", ".mkv", ".npy"


def selection_for_period(container: Container, selection: Selection, period: Period) -> Selection:
    """Return the selection with ``--from`` and ``--to`` turned into frame numbers."""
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
    """Write the selected frames of a .lrat file as the kind of file that the suffix of ``output`` names.

    Damaged frames are an error. With ``salvage``, they are instead left out and listed in the result, and it
    is an error only if no selected frame is intact.
    """
    began = time.perf_counter()
    suffix = output.suffix.lower()
    if suffix not in OUTPUT_SUFFIXES:
        raise InputError(f"{output} has no known ending; use .mp4, .mkv (lossless) or .npy.")
    is_array = suffix == ".npy"

    container = Container(path, salvage)
    if not container.entries:
        raise _nothing_intact_error(path)
    clip = container.header.clip
    selection = selection_for_period(container, selection, period)
    region, span = selection.resolve(str(path), clip, container.frame_count)
    stored = StoredSpan(container, span)

    segments = [] if is_array else segments_overlapping(container, span)
    sidecar = output.with_name(sidecar_name(output)) if any(map(_needs_sidecar, segments)) else None
    output_names = [output.name, sidecar.name] if sidecar else [output.name]
    is_full_frame = (region.width, region.height) == (clip.width, clip.height)
    may_copy = not is_array and not selection.fps and is_full_frame
    stream_copy = plan_stream_copy_for_output(output, stored) if may_copy else None
    frames_written = 0

    def counted(frames: Iterator[Frame]) -> Iterator[Frame]:
        """Pass the frames on, and count them. With ``--fps``, each lasts one tick, or 1 / fps seconds."""
        nonlocal frames_written
        for frame in frames:
            yield Frame(frame.planes, time=frames_written, duration=1) if selection.fps else frame
            frames_written += 1
            progress("Decompressing", frames_written, len(span))

    with staged_outputs(output.parent, output_names, force, [path]) as stage, Workers(jobs) as workers:
        player = Player(container, workers, salvage)
        staged = stage / output.name
        if stream_copy:
            write_span(staged, stream_copy, stored)
            frames_written = len(span)
        else:
            decoded = player.frames(span, region) if is_array else frames_for_video(player, span, region)
            first_frame = next(decoded, None)
            if first_frame is None:
                raise _nothing_intact_error(path)
            frames = counted(chain([first_frame], decoded))
            if is_array:
                write_array(staged, frames)
            elif selection.tick:  # It is set only with --fps.
                write_video(staged, frames, replace(clip, tick=selection.tick))
            else:
                write_span(staged, frames, stored)
        if sidecar:
            write_sidecar(stage / sidecar.name, container, segments, salvage)

    sizes = container.totals.layer_sizes
    if (is_array or selection.fps) and (sizes.sound_bytes or sizes.subtitle_bytes):
        log.warning("Sound and subtitles are left out of a .npy, and with --fps.")
    lost_frames = _lost_frames(stored, container.entries if stream_copy else player.played)
    if lost_frames:
        log.warning("Frames %s of %s are damaged and were left out.", ranges_text(lost_frames), path)
    if container.declared_frames is None:
        log.warning("The end of %s is lost: any frames after %d are gone.", path, container.frame_count - 1)

    return {
        "output": str(output),
        "frames": frames_written,
        "width": region.width,
        "height": region.height,
        "bytes": output.stat().st_size,
        "lost_frames": lost_frames,
        "end_lost": container.declared_frames is None,
        "copied": bool(stream_copy),
        "extras": str(sidecar) if sidecar else None,
        "seconds": time.perf_counter() - began,
    }


def _nothing_intact_error(path: Path) -> DamagedFileError:
    return DamagedFileError(f"{path} has no intact chunk among the frames asked for; restore a backup.")


def _needs_sidecar(segment: Segment) -> bool:
    """Whether an original has what a video cannot hold: extra data, or a picture file's name and time.

    A picture does not count if it was stored as an *excerpt*: only a region or some frames of it.
    """
    return bool(segment.extras_offset) or (segment.is_picture and not segment.is_excerpt)


def _lost_frames(stored: StoredSpan, intact_chunks: list[ChunkEntry]) -> list[list[int]]:
    """Return the first and the last frame of each run in the span that these chunks lack."""
    container, span = stored  # An open file, and a range of its frames.
    gaps = (
        range(max(gap.start, span.start), min(gap.stop, span.stop))
        for gap in container.missing_frames(intact_chunks)
    )
    return [[gap.start, gap.stop - 1] for gap in gaps if gap]


def decompress_tree(
    tree: Path,
    folder: Path,
    suffix: str,
    selection: Selection,
    period: Period,
    paths: list[Path] | None = None,
    **options: Any,
) -> DecompressTreeResult:
    """Decompress each file of a tree to the same path under ``folder``, with another suffix.

    Files outside the period are passed over, and so are those that are not among any ``paths``. ``options``
    are those of ``decompress``.
    """

    def restore(path: Path) -> list[DecompressResult]:
        return [{"file": str(path), **decompress(path, output_for(path), selection, period, **options)}]

    def output_for(path: Path) -> Path:
        return path_under(folder, path.relative_to(tree).with_suffix(suffix))

    return _restore_each_file(tree, folder, period, paths, restore, output_for)


def split_tree(
    tree: Path, folder: Path, suffix: str, period: Period, paths: list[Path] | None = None, **options: Any
) -> DecompressTreeResult:
    """Write the originals of a .lrat file, or of a tree of them, as separate files under ``folder``.

    If an original is spread over several .lrat files, each part gets an output, and those that were stored
    later have .rest in their names. Videos get this ``suffix``. With ``paths``, only those files are read.
    ``options`` are those of ``OriginalsRestorer``.
    """
    restorer = OriginalsRestorer(folder, suffix, **options)
    return _restore_each_file(
        tree,
        folder,
        period,
        paths,
        restore=lambda path: restorer.restore_originals(path, period),
        output_for=lambda path: folder,
    )


def _restore_each_file(
    tree: Path,
    folder: Path,
    period: Period,
    paths: list[Path] | None,
    restore: Callable[[Path], Iterable[DecompressResult | DecompressFailure]],
    output_for: Callable[[Path], Path],
) -> DecompressTreeResult:
    """Call ``restore`` for each .lrat file that overlaps the period, and add up the results.

    If a file fails, the others are still restored. Its row has the error, and the path from ``output_for``.
    """
    if folder.suffix.lower() in OUTPUT_SUFFIXES and not folder.is_dir():
        raise InputError(
            f"{tree} gives many files, and {folder} is a name for one; give -o a folder, or add --camera."
        )
    paths = paths or require_lrat_files(tree)

    rows: list[DecompressResult | DecompressFailure] = []
    for path in paths:
        try:
            with errors_naming_file(path):
                if period == Period() or _overlaps_period(path, period, is_in_tree=tree.is_dir()):
                    rows.extend(restore(path))
        except LratError as error:
            log.error("%s", explain(error))
            rows.append({"file": str(path), "output": str(output_for(path)), "error": explain(error)})
    if not rows:
        raise InputError(f"Nothing in {tree} was recorded then; widen --from and --to.")

    successes = [row for row in rows if "error" not in row]
    return {
        "files": rows,
        "output": str(folder),
        "failed": len(rows) - len(successes),
        "frames": sum(row["frames"] for row in successes),
        "bytes": sum(row["bytes"] for row in successes),
    }


def _overlaps_period(path: Path, period: Period, is_in_tree: bool) -> bool:
    """Whether any of a .lrat file was recorded in the period. A damaged file is judged by what is left.

    If a file was given by itself and the period's times of day select none of it, they are read as offsets
    from its start, as in ``decompress``. So 0:01:30 can mean second 90. For a file in a tree they are not,
    since they would then select a part of every file.
    """
    try:
        container = Container(path)
    except DamagedFileError:
        container = Container(path, salvage=True)
    metadata = container.header.metadata
    recorded = metadata.recorded.seconds if metadata.recorded else None
    duration = float(container.totals.end_time * container.header.clip.tick)
    find_windows = period.windows if is_in_tree else period.windows_or_offsets
    return any(find_windows(recorded, duration, metadata.display_zone))
