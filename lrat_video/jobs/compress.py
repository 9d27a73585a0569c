"""Compress one clip to a .lrat file: open the inputs, claim the output, encode, and report.

``compress`` is the Python API. The command line calls ``compress_clip`` for a single clip. For a tree,
``archive/store.py`` calls it once for each output, which may join several inputs. The encoding itself is run
by ``compression/pipeline.py``.

The output is written to a hidden *part file*, which is renamed only when it is complete. If a run is
interrupted, a part file with at least one whole *chunk* (a run of coded frames) is left behind, and
``resume`` carries on after the last chunk. If the clip takes several passes, as with ``size``, only the first
can be resumed.

``force`` overwrites an old output, unless that holds something that could not be made again from the files
at hand. Then the old output is renamed to a free name, such as NAME~2.lrat.
"""

import logging
import os
import sys
import time
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..base.clip import Selection
from ..base.errors import ChangedInputError, OutputError, errors_blaming_input
from ..base.files import PartFile, as_path, check_target, resumable_output
from ..base.progress import Progress, no_progress
from ..codec.container.reader import Container
from ..codec.container.writer import ContainerWriter
from ..media.bitstream.continuity import StreamLink
from ..media.read.inputs import ClipInput
from ..media.read.joined import JoinedSource
from ..media.read.source import Source
from ..media.read.tree import is_footage_name
from ..recorders.path_parser import camera_from_path
from ..recorders.records import Attribution, Doubt
from ..report.results.files import CompressResult
from .compression.overwrite import (
    AvailableInput,
    can_be_recreated,
    move_aside,
    stores_a_tail,
    was_made_from_array,
)
from .compression.pipeline import CompressionPipeline, camera_of, write_to_quality, write_to_size
from .compression.quality_report import open_report_writer
from .executors import ChunkExecutor, open_executor
from .ignored_regions import (
    IgnoreArgument,
    idle_region_warnings,
    parse_ignored_regions,
    unknown_camera_warnings,
)
from .info import file_facts
from .request import CompressRequest, validate_integer

log = logging.getLogger(__name__)


class TreeContext(NamedTuple):
    """What is known of the inputs from the tree that they are in. Each list has an item for each input.

    Attributes:
        names: Their paths under the tree, to be stored.
        attributions: Their cameras and start times. If the list is empty, each input works out its own.
        links: If the recorder cut one stream into files: what each input needs of the files before it in
            order to decode, and what to store of its end for the file after it.
    """

    names: list[str]
    attributions: list[Attribution]
    links: list[StreamLink]


def compress(
    source: str | os.PathLike[str] | np.ndarray,
    output: str | os.PathLike[str],
    *,
    psnr: float | None = None,
    size: int | None = None,
    floor: float | str | None = None,
    max_error: int | None = None,
    gray: bool = False,
    effort: str = "normal",
    motion: str = "auto",
    scene: str = "full",
    exact_events: bool = False,
    ignore: IgnoreArgument = (),
    roi: tuple[int, int, int, int] | None = None,
    start: int = 0,
    frames: int | None = None,
    fps: Fraction | float | None = None,
    audio: bool = True,
    value_range: tuple[float, float] | None = None,
    names: str | None = None,
    zone: str | None = None,
    chunk_frames: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    force: bool = False,
) -> CompressResult:
    """Compress one clip. Returns what ``lrat-video compress --json`` prints.

    Args:
        source: A video, a folder or glob of images, a .npy, or an array of uint8 frames shaped
            (T, H, W) or (T, H, W, 3) RGB.
        output: The .lrat file to write. It appears whole or not at all.
        psnr: The luma quality to reach, in dB. With neither this nor ``size``, it is 38.
        size: The largest size of the file in bytes, in place of ``psnr``.
        floor: No 16x16 cell of any frame will be worse, in dB. By default it is 8 below ``psnr``;
            ``"off"`` aims at the overall PSNR alone. With ``size``, the floor may be missed.
        max_error: No luma sample will be off by more than this many levels.
        scene: ``"coarse"`` keeps objects and clocks at full size, but not noise or the fine motion of
            leaves. The floor is then on the means of 4x4 pixels, and by default 11 below ``psnr``. No overall
            PSNR is promised.
        exact_events: Store the camera's own packets from 2 s before each event (a time in which something
            moves) to 2 s after, if they are intact H.264 or HEVC.
        ignore: Regions that a coarse scene keeps only to the floor, each as X, Y, W, H in the input.
        audio: False leaves the sound out.
        value_range: The values that become 0 and 255, for samples that are not 8-bit.

    The other arguments are the command's flags of the same names.
    """
    output = as_path("output", output)
    request = CompressRequest(
        selection=Selection(roi, start, frames, fps),
        psnr=psnr,
        size=size,
        max_error=max_error,
        gray=gray,
        effort=effort,
        motion=motion,
        scene=scene,
        exact_events=exact_events,
        ignore=parse_ignored_regions(ignore),
        chunk_frames=chunk_frames,
        floor=floor,
        no_audio=not audio,
        value_range=value_range,
        names=names,
        zone=zone,
    )
    request = request.validated()

    with open_executor(validate_integer("jobs", jobs, minimum=1), scheduler) as executor:
        return compress_clip([source], output, request, executor, resume=resume, force=force)


def compress_clip(
    inputs: Sequence[ClipInput],
    output: Path,
    request: CompressRequest,
    executor: ChunkExecutor,
    *,
    report: Path | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress = no_progress,
    tree: TreeContext | None = None,
) -> CompressResult:
    """Compress the inputs, one after another, into one .lrat file.

    ``report`` is the folder for ``--report``. With ``force`` an old output is overwritten, or renamed if it
    may be the only copy of a recording. Without ``tree``, each input's camera and time are worked out from
    that input alone, and its name is stored without any folder.
    """
    began = time.perf_counter()
    source = _open_inputs(inputs, request, tree)
    check_target(output, force, source.files)
    if is_footage_name(output):
        raise OutputError(f"{output} would hold LRAT data under another format's name; end it in .lrat.")
    bare_names = [Path(os.path.abspath(part.name)).name for part in source.parts if part.files]
    names = tree.names if tree else bare_names
    if not tree:  # In a tree, a region may be meant for other cameras or for larger pictures.
        camera = camera_of(source)
        warnings = unknown_camera_warnings(request.ignore, [camera])
        for warning in warnings + idle_region_warnings(request.ignore, [(camera, source.region)]):
            source.note(warning)
    pipeline = CompressionPipeline(source, names, request, executor, progress)

    with open_report_writer(report, force, source.files) as write_report:
        with resumable_output(output, force, source.files) as part_file:
            resumed_frames = _encode_into(part_file, pipeline, output, resume)
            if force and output.exists():
                # A tail is a stream's last packets, which the recorder's next file may need in order to
                # decode. The old output may store one. Without a tree, the new output never does.
                loses_a_tail = not tree and stores_a_tail(output)
                if loses_a_tail or not _can_recreate_old_output(output, source):
                    move_aside(output)

        result = build_compress_result(source.name, output, request) | {
            "notes": source.notes,
            "resumed_frames": resumed_frames,
        }
        result["seconds"] = time.perf_counter() - began
        write_report(result, source, output, progress)
    return result


def _open_inputs(
    inputs: Sequence[ClipInput], request: CompressRequest, tree: TreeContext | None
) -> JoinedSource:
    """Open the inputs as one clip."""
    parts = []
    for index, clip in enumerate(inputs):
        attribution = tree.attributions[index] if tree and tree.attributions else None
        link = tree.links[index] if tree else StreamLink()
        parts.append(_open_input(clip, request, attribution, link))
    return JoinedSource(parts)


def _open_input(
    clip: ClipInput, request: CompressRequest, attribution: Attribution | None, link: StreamLink
) -> Source:
    """Open one input, note any doubts about its camera and time, and close up false jumps in its timestamps.

    A caller that passes an ``attribution`` has already warned of its doubts, so they are not logged again.
    """
    with errors_blaming_input(os.fspath(clip) if isinstance(clip, str | os.PathLike) else "the array"):
        source = request.open_source(clip, link=link)
        if attribution:
            source.attribution = attribution
            source.notes += map(str, attribution.doubts)
        else:
            for doubt in source.attribution.doubts:
                source.note(f"{source.name}: {doubt}")
        if Doubt.JUMP in source.attribution.doubts:
            source.close_jumps()
        return source


def _encode_into(part_file: PartFile, pipeline: CompressionPipeline, output: Path, resume: bool) -> int:
    """Complete the part file of ``output``, and return how many frames an earlier run had written."""
    was_begun = part_file.path.stat().st_size > 0
    writer = ContainerWriter(part_file.file, pipeline.header, resume)
    # After a failure, the chunks so far are left for a later run, unless the input changed as it was read.
    part_file.is_worth_keeping = lambda: (
        bool(writer.entries) and not isinstance(sys.exception(), ChangedInputError)
    )
    if writer.resumed_frames:
        log.info("Resuming %s at frame %d.", output, writer.resumed_frames)
    elif resume and was_begun:
        log.info("The unfinished run of %s had other inputs or settings; starting afresh.", output)

    request = pipeline.request
    if request.size:
        write_to_size(pipeline, writer, part_file, request, request.size)
    else:
        write_to_quality(pipeline, writer, part_file)
    return writer.resumed_frames


def _can_recreate_old_output(output: Path, source: JoinedSource) -> bool:
    """Whether every file that the old output was made from is still at hand.

    Each must be one of these inputs, or lie in the folder of an input or of the output. The answer is also
    yes if both the old and the new output are made from arrays in memory.
    """
    if not source.files and was_made_from_array(output):  # The caller holds the arrays, and chose this name.
        return True
    inputs = [AvailableInput(part.name, part.content, part.read_options.link) for part in source.parts]
    folders = {output.parent, *(Path(os.path.abspath(part.name)).parent for part in source.parts)}
    return can_be_recreated(output, inputs, folders)


def build_compress_result(name: str, output: Path, request: CompressRequest) -> CompressResult:
    """Describe a finished .lrat file as a result of ``compress``. ``name`` is the name of its input.

    ``seconds`` is 0, for the caller to fill in.
    """
    container = Container(output)
    facts = file_facts(container)
    return {
        **facts,
        "camera": container.header.metadata.camera or camera_from_path(Path(name), Path(name)),
        "input": name,
        "output": str(output),
        "whole_input": not request.is_excerpt,
        "larger_than_input": facts["bytes"] > facts["input_bytes"],
        "seconds": 0.0,
    }
