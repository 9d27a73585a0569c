"""The commands for .lrat files: compress, decompress and info."""

import logging
import os
from pathlib import Path
from typing import Any

import click

from ..report.results.files import (
    Compressed,
    CompressedTree,
    Decompressed,
    DecompressedTree,
    Info,
    TooRecent,
    TreeInfo,
)
from ..report.savings import archive_table, differences, info_table, savings_table, tree_table
from ..report.tables import Table, frames_text, size_text
from .options import (
    COUNT,
    DECIBELS,
    DURATION,
    FLOOR,
    FOLDER,
    PAIR,
    PATH,
    SIZE,
    selects_a_period,
    selects_frames,
)
from .terminal import runs_job
from .warm import help_compile


def _describe_compress(result: Compressed | CompressedTree | TooRecent) -> list[Table | str]:
    if "files" in result:
        return [archive_table(result)]
    if "too_recent" in result:
        return [f"{result['input']} is too recent for --older-than, and is left alone."]
    return [savings_table(result), *([f"Report: {result['report']}"] if "report" in result else [])]


@click.command(short_help="Compress clips to .lrat files.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="OUT", help="A .lrat file; for many clips, a folder.")
@click.option("--psnr", type=DECIBELS, help="Luma quality that the clip will reach.  [default: 38]")
@click.option("--size", type=SIZE, help="Most bytes for each clip, such as 2MB, in place of --psnr.")
@click.option("--floor", type=FLOOR, help="No 16x16 cell of any frame is worse.  [default: 8 below --psnr]")
@click.option("--max-error", type=click.IntRange(0, 255), metavar="N", help="No luma sample is off by more.")
@click.option("--gray", is_flag=True, help="Keep luma only.")
@click.option("--no-audio", is_flag=True, help="Leave the sound out.")
@click.option("--range", "value_range", type=PAIR, help="For deep samples: the values that become 0 and 255.")
@click.option("--join", type=DURATION, help="Make one file of up to this much of a camera's segments.")
@click.option("--older-than", type=DURATION, help="Leave alone whatever was written more recently.")
@click.option("--effort", type=click.Choice(["fast", "normal", "best"]), default="normal", show_default=True)
@click.option(
    "--motion",
    type=click.Choice(["auto", "off"]),
    default="auto",
    show_default=True,
    help="Let H.264 take what moves; off leaves everything to low rank.",
)
@click.option("--chunk-frames", type=COUNT, help="Frames in a chunk.  [default: 256, fewer for large frames]")
@click.option("--jobs", type=COUNT, help="Threads, or with --scheduler tasks in flight.  [default: all]")
@click.option("--scheduler", metavar="ADDRESS", help="Encode on the Dask cluster at this address.")
@click.option("--report", type=FOLDER, metavar="DIR", help="Write an HTML page about the result here.")
@click.option("--resume", is_flag=True, help="Carry on from the last whole chunk of an unfinished run.")
@selects_frames
@runs_job(_describe_compress)
def compress(
    inputs: tuple[str, ...], output: str, jobs: int | None, scheduler: str | None, **options: Any
) -> Compressed | CompressedTree | TooRecent:
    """Compress clips to .lrat files, at a quality or a size that you state.

    \b
      lrat-video compress gate.mp4 -o gate.lrat --psnr 38 --report gate-report
      lrat-video compress gate.mp4 -o gate.lrat --size 2MB
      lrat-video compress recordings/ -o archive/ --join 1h --older-than 7d

    INPUT is a video, a folder or glob of images, a .npy, or a tree of those. Many clips are mirrored
    under OUT, and those already done are skipped.
    """
    if options["psnr"] is not None and options["size"] is not None:
        raise click.UsageError("Give --psnr or --size, not both.")
    from ..archive.mirror import compress_archive, is_archive, is_recent
    from ..jobs.compress import compress_clip
    from ..jobs.placement import executor_for
    from ..jobs.request import Request

    help_compile("compress")
    request = Request(**{name: options.pop(name) for name in Request._fields}).checked()
    with executor_for(jobs, scheduler) as executor:
        if is_archive(list(inputs), output) or (options["join"] and os.path.isdir(inputs[0])):
            return compress_archive(list(inputs), Path(output), request, executor, **options)
        del options["join"]
        if is_recent(inputs[0], options.pop("older_than")):
            return {"input": inputs[0], "too_recent": [inputs[0]]}
        return compress_clip(inputs[:1], Path(output), request, executor, **options)


def _describe_decompress(result: Decompressed | DecompressedTree) -> list[Table | str]:
    count = f"{len(result['files']) - result['failed']} files, " if "files" in result else ""
    return [
        f"Wrote {result['output']}: {count}{frames_text(result['frames'])}, {size_text(result['bytes'])}."
    ]


@click.command(short_help="Decode .lrat files to .mp4, .mkv or .npy.")
@click.argument("path", metavar="FILE.lrat|TREE", type=PATH)
@click.option("-o", "--output", type=PATH, required=True, metavar="OUT", help="A file; for a tree, a folder.")
@click.option(
    "--format", "ending", type=click.Choice(["mp4", "mkv", "npy"]), default="mp4", help="For a tree."
)
@click.option("--salvage", is_flag=True, help="Recover every intact chunk of a damaged file.")
@click.option("--jobs", type=COUNT, help="Threads.  [default: all cores]")
@selects_a_period
@selects_frames
@runs_job(_describe_decompress)
def decompress(path: Path, output: Path, ending: str, **options: Any) -> Decompressed | DecompressedTree:
    """Decode a .lrat file or a tree of them, or only some frames or a region.

    \b
      lrat-video decompress gate.lrat -o gate-restored.mp4
      lrat-video decompress gate.lrat -o door.mkv --from 14:07 --to 14:09 --roi 40,20,64,64
      lrat-video decompress archive/ -o tuesday/ --from 2024-03-05 --to 2024-03-05

    An .mkv (FFV1) or a .npy holds the decoded pixels exactly. An .mp4 is encoded again, for viewing.
    """
    from ..jobs import decompress as job

    help_compile("decode")
    if path.is_dir():
        return job.decompress_tree(path, output, f".{ending}", **options)
    return job.decompress(path, output, **options)


def _describe_info(result: Info | TreeInfo) -> list[Table | str | bytes]:
    if click.get_current_context().params["print0"]:
        return [
            os.fsencode(os.path.join(".", name) if name.startswith("-") else name) + b"\0"
            for name in result["kept"]
        ]
    return [tree_table(result) if "files" in result else info_table(result)]


@click.command(short_help="Show what .lrat files hold, and check them.")
@click.argument("path", metavar="FILE.lrat|TREE", type=PATH)
@click.option("--verify", is_flag=True, help="Decode everything, and name any damaged frames.")
@click.option("--against", type=PATH, metavar="ORIGINALS", help="Also compare with the originals here.")
@click.option(
    "--print0", "-0", is_flag=True, help="Print only the originals that are wholly kept, for xargs -0."
)
@runs_job(_describe_info)
def info(
    path: Path, force: bool, print0: bool, verify: bool, against: Path | None, **options: Any
) -> Info | TreeInfo:
    """Show what a .lrat file or a tree of them holds, without decoding it.

    \b
      lrat-video info gate.lrat
      lrat-video info archive/ --verify
      lrat-video info archive/ --verify --against recordings/ --print0 | xargs -0 -r ls -l
    """
    if print0 and not against:
        raise click.UsageError("--print0 needs --against.")
    from ..archive.info import info as job

    result = job(path, verify=verify or bool(against), against=against, **options)
    for text in differences(result) if print0 else []:
        logging.getLogger(__name__).warning(text)
    return result
