"""The commands that write and read .lrat files: compress, decompress, info and export.

Each checks its flags, and calls a *job*: a function in ``jobs/`` or ``archive/`` that does the work and
returns a dict. ``compress`` and ``decompress`` choose between jobs for one clip and for a tree of them.
``job_command`` prints the result, as JSON or through the ``_describe_*`` function above the command. A
command's docstring is its ``--help``. Jobs are imported inside the commands, to keep ``--help`` quick.
"""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ..base.errors import errors_naming_file, first_and_more
from ..base.losses import LossKind
from ..report.file_tables import (
    coarse_caveat_lines,
    compress_table,
    compress_tree_table,
    difference_lines,
    info_table,
    info_tree_table,
)
from ..report.results.files import (
    CompressResult,
    CompressTreeResult,
    DecompressFailure,
    DecompressResult,
    DecompressTreeResult,
    ExportResult,
    InfoResult,
    InfoTreeResult,
    TooRecentResult,
)
from ..report.results.upkeep import CameraVideoResult
from ..report.tables import Table, count_text, frames_text, size_text
from .options import (
    COUNT,
    DURATION,
    FOLDER,
    PATH,
    drop_option,
    follow_links_option,
    frame_selection_options,
    ignore_option,
    names_and_zone_options,
    period_options,
    quality_and_worker_options,
    refuse_psnr_with_size,
    scene_option,
)
from .precompile import enable_background_compilation
from .terminal import job_command

log = logging.getLogger(__name__)


def _describe_compress(result: CompressResult | CompressTreeResult | TooRecentResult) -> list[Table | str]:
    """Return the table for a tree or for one clip, or a line that says why the clip was left alone."""
    if "files" in result:
        return [compress_tree_table(result)]
    if "too_recent" in result:
        return [f"{result['input']} is too recent for --older-than, and is left alone."]

    items: list[Table | str] = [compress_table(result)]
    if "report" in result:
        items.append(f"Report: {result['report']}")
    return items


@click.command(short_help="Compress clips to .lrat files.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="OUT", help="A .lrat file; for many clips, a folder.")
@scene_option(default="full", default_in_help="full")
@ignore_option
@quality_and_worker_options
@click.option("--join", type=DURATION, help="Make one file of up to this much of a camera's segments.")
@names_and_zone_options
@click.option("--older-than", type=DURATION, help="Leave alone whatever was written more recently.")
@click.option("--report", type=FOLDER, metavar="DIR", help="Write an HTML page about the result here.")
@click.option("--resume", is_flag=True, help="Carry on from the last whole chunk of an unfinished run.")
@frame_selection_options
@job_command(_describe_compress)
def compress(
    inputs: tuple[str, ...], output: str, jobs: int | None, scheduler: str | None, **options: Any
) -> CompressResult | CompressTreeResult | TooRecentResult:
    """Compress clips to .lrat files, at a quality or a size that you state.

    \b
      lrat-video compress gate.mp4 -o gate.lrat --psnr 38 --report gate-report
      lrat-video compress gate.mp4 -o gate.lrat --size 2MB
      lrat-video compress gate.mp4 -o gate.lrat --scene coarse --exact-events
      lrat-video compress clips/ -o compressed/

    INPUT is a video, a folder or glob of images, a .npy, or a tree of those. Many clips are mirrored
    under OUT, and those already done are skipped. For a recorder's folder, use archive.
    """
    refuse_psnr_with_size(options)
    from ..archive.mirror.compress_tree import compress_tree
    from ..archive.mirror.inputs import is_recent, needs_output_folder
    from ..jobs.compress import compress_clip
    from ..jobs.executors import open_executor
    from ..jobs.request import CompressRequest

    enable_background_compilation("compress")
    # The flags that say how to encode are named as the request's fields. The rest stay in ``options``.
    request_fields = {name: options.pop(name) for name in CompressRequest._fields if name in options}
    request = CompressRequest(**request_fields).validated()

    with open_executor(jobs, scheduler) as executor:
        if needs_output_folder(list(inputs), output) or (options["join"] and os.path.isdir(inputs[0])):
            return compress_tree(list(inputs), Path(output), request, executor, **options)

        del options["join"]  # One clip has nothing to be joined to.
        if is_recent(inputs[0], options.pop("older_than")):
            return {"input": inputs[0], "too_recent": [inputs[0]]}
        with errors_naming_file(inputs[0]):
            return compress_clip(inputs[:1], Path(output), request, executor, **options)


def _describe_decompress(
    result: DecompressResult | DecompressTreeResult | CameraVideoResult,
) -> list[Table | str]:
    """Return lines that say what was written, and name any ZIP files of the originals' extra data."""
    if "manifest" in result:
        kind = "the camera's own packets" if result["exact"] else "decoded from the archive"
        totals = f"{frames_text(result['frames'])}, {size_text(result['bytes'])}, {kind}"
        return [
            f"Wrote {result['output']}: {totals}.",
            f"Its times and its sources are in {result['manifest']}.",
        ]

    rows: Sequence[DecompressResult | DecompressFailure]
    if "files" in result:
        written_count = len(result["files"]) - result["failed"]
        if not written_count:
            return ["Nothing was written."]
        rows = result["files"]
        file_count = f"{count_text(written_count, 'file')}, "
    else:
        rows = [result]
        file_count = ""

    totals = f"{file_count}{frames_text(result['frames'])}, {size_text(result['bytes'])}"
    lines: list[Table | str] = [f"Wrote {result['output']}: {totals}."]
    sidecars = [row["extras"] for row in rows if "error" not in row and row["extras"]]
    if sidecars:
        lines.append(f"What else the originals held is in {first_and_more(sidecars)}.")
    return lines


@click.command(short_help="Decode .lrat files to .mp4, .mkv or .npy.")
@click.argument("path", metavar="FILE.lrat|TREE", type=PATH)
@click.option("-o", "--output", type=PATH, required=True, metavar="OUT", help="A file; for a tree, a folder.")
@click.option(
    "--format",
    "extension",
    type=click.Choice(["mp4", "mkv", "npy"]),
    default="mp4",
    help="The kind of file to write for a tree, or with --split.",
)
@click.option("--split", is_flag=True, help="Write each original under its own name, in the folder OUT.")
@click.option(
    "--camera", metavar="NAME", help="Only this camera. If OUT is a video, its footage becomes one."
)
@click.option("--salvage", is_flag=True, help="Recover every intact chunk of a damaged file.")
@click.option("--jobs", type=COUNT, help="Threads.  [default: all cores]")
@period_options
@frame_selection_options
@job_command(_describe_decompress)
def decompress(
    path: Path, output: Path, extension: str, split: bool, camera: str | None, **options: Any
) -> DecompressResult | DecompressTreeResult | CameraVideoResult:
    """Decode a .lrat file or a tree of them, or only some frames or a region.

    \b
      lrat-video decompress gate.lrat -o gate-restored.mp4
      lrat-video decompress gate.lrat -o door.mkv --from 14:07 --to 14:09 --roi 40,20,64,64
      lrat-video decompress archive/ -o tuesday/ --from 2024-03-05 --to 2024-03-05
      lrat-video decompress archive/ -o clip.mp4 --camera gate --from 2024-03-05T14:07 --to 2024-03-05T15:20
      lrat-video decompress archive/ -o recordings-again/ --split

    An .mkv (FFV1) or a .npy holds the decoded pixels exactly. An .mp4 is encoded again, for viewing.
    Frames that are stored as the camera's own packets are copied into a video, where the range allows.
    """
    from ..jobs import decompress as job

    enable_background_compilation("decode")
    if camera is not None:
        from ..archive.camera_video import files_of_camera, write_camera_video

        if not path.is_dir():
            raise click.UsageError("--camera chooses among the files of a tree; pass the archive's folder.")
        if not split and output.suffix.lower() in (".mp4", ".mkv") and not output.is_dir():
            if any(options.pop("selection")):
                raise click.UsageError(
                    "--camera writes whole frames at their own times; choose by --from and --to."
                )
            return write_camera_video(path, output, camera, **options)
        options["paths"] = files_of_camera(path, camera)
    if split:
        is_partly_selected = any(options.pop("selection"))  # By --roi, --start, --frames or --fps.
        if is_partly_selected or extension == "npy":
            raise click.UsageError(
                "--split writes whole originals as mp4 or mkv; choose them by --from and --to."
            )
        return job.split_tree(path, output, f".{extension}", **options)
    if path.is_dir():
        return job.decompress_tree(path, output, f".{extension}", **options)
    with errors_naming_file(path):
        return job.decompress(path, output, **options)


def _path_for_xargs(path: str) -> bytes:
    """Return a path for ``xargs -0``: ended by a NUL, and never starting as a flag does."""
    if path.startswith("-"):
        path = os.path.join(".", path)
    return os.fsencode(path) + b"\0"


def _describe_info(result: InfoResult | InfoTreeResult) -> list[Table | str | bytes]:
    """Return the table for a file or a tree. With --print0, return only the paths that are safe to delete."""
    if click.get_current_context().params["print0"]:
        # ``kept`` lists the originals that may be deleted, because their footage is kept in .lrat files.
        return [_path_for_xargs(path) for path in result["kept"]]
    return [info_tree_table(result) if "files" in result else info_table(result)]


@click.command(short_help="Show what .lrat files hold, and check them.")
@click.argument("path", metavar="FILE.lrat|TREE", type=PATH)
@click.option("--verify", is_flag=True, help="Decode everything, and name any damaged frames.")
@click.option("--against", type=PATH, metavar="ORIGINALS", help="Also compare with the originals here.")
@click.option(
    "--print0", "-0", is_flag=True, help="Print only the originals that are safe to delete, for xargs -0."
)
@drop_option
@follow_links_option
@job_command(_describe_info)
def info(
    path: Path,
    force: bool,  # Accepted, but there is nothing to overwrite.
    print0: bool,
    verify: bool,
    against: Path | None,
    drop: set[LossKind],
    **options: Any,
) -> InfoResult | InfoTreeResult:
    """Show what a .lrat file or a tree of them holds. Only --verify and --against decode it.

    \b
      lrat-video info gate.lrat
      lrat-video info archive/ --verify
      lrat-video info archive/ --verify --against recordings/ --print0 | xargs -0 -r ls -l

    Damage that it finds is recorded in the archive's catalogue, if there is one.
    """
    if print0 and not against:
        raise click.UsageError("--print0 needs --against.")
    from ..archive.info import info as job

    result = job(path, verify=verify, against=against, accepted_losses=drop, **options)

    # These lines are usually printed under the table. If the table is left out, they become warnings.
    if print0 or click.get_current_context().params["quiet"]:
        for text in difference_lines(result):
            log.warning("%s", text)
    if print0:
        for text in coarse_caveat_lines(result):
            log.warning("%s", text)
    return result


def _describe_export(result: ExportResult) -> list[Table | str]:
    """Return a line that names what was written. A single path gets no full stop after it."""
    files = result["files"]
    return [f"Wrote {first_and_more(files)}" + ("." if len(files) > 1 else "")]


@click.command(short_help="Write chosen frames as PNG files or a GIF.")
@click.argument("input_name", metavar="INPUT")
@click.option("-o", "--output", type=FOLDER, required=True, metavar="DIR", help="A folder, or a .gif file.")
@click.option("--every", type=COUNT, default=1, show_default=True, help="Take one frame in N.")
@click.option("--scale", type=COUNT, default=1, show_default=True, help="Enlarge N times.")
@click.option("--against", metavar="ORIGINAL", help="Show original, result and error side by side.")
@click.option("--gif", is_flag=True, help="Write DIR/frames.gif in place of PNG files.")
@click.option(
    "--method",
    type=click.Choice(["lrat", "modals"]),
    default="lrat",
    help="Which fit of a factors.npz to show.",
)
@period_options
@frame_selection_options
@job_command(_describe_export)
def export(input_name: str, output: Path, **options: Any) -> ExportResult:
    """Write chosen frames as PNG files or a GIF.

    \b
      lrat-video export gate.lrat -o frames --every 25 --against gate.mp4
      lrat-video export outputs/gate/factors.npz -o region.gif --scale 8

    INPUT is a .lrat, a factors.npz, a video, a folder or glob of images, or a .npy.
    """
    from ..jobs.export import export as job

    with errors_naming_file(input_name):
        return job(input_name, output, **options)
