"""The commands for .lrat files: compress, decompress and info."""

from pathlib import Path
from typing import Any

import click

from ..report.savings import archive_table, info_table, savings_table
from ..report.tables import Result, Table, frames_text, size_text
from .options import COUNT, DECIBELS, FLOOR, FOLDER, PATH, SIZE, selects_frames
from .terminal import runs_job
from .warm import help_compile


def _describe_compress(result: Result) -> list[Table | str]:
    if "files" in result:
        return [archive_table(result)]
    return [savings_table(result), *([f"Report: {result['report']}"] if "report" in result else [])]


@click.command(short_help="Compress clips to .lrat files.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="OUT", help="A .lrat file; for many clips, a folder.")
@click.option("--psnr", type=DECIBELS, help="Luma quality that the clip will reach.  [default: 38]")
@click.option("--size", type=SIZE, help="Most bytes for each clip, such as 2MB, in place of --psnr.")
@click.option("--floor", type=FLOOR, help="No 16x16 cell of any frame is worse.  [default: 8 below --psnr]")
@click.option("--max-error", type=click.IntRange(0, 255), metavar="N", help="No luma sample is off by more.")
@click.option("--gray", is_flag=True, help="Keep luma only.")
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
) -> Result:
    """Compress clips to .lrat files, at a quality or a size that you state.

    \b
      lrat-video compress gate.mp4 -o gate.lrat --psnr 38 --report gate-report
      lrat-video compress gate.mp4 -o gate.lrat --size 2MB
      lrat-video compress recordings/ -o archive/ --max-error 24

    INPUT is a video, a folder or glob of images, a .npy, or a tree of those. Many clips are mirrored
    under OUT, and those already done are skipped.
    """
    if options["psnr"] is not None and options["size"] is not None:
        raise click.UsageError("Give --psnr or --size, not both.")
    from ..jobs.archive import compress_archive, is_archive
    from ..jobs.compress import compress_clip
    from ..jobs.placement import executor_for
    from ..jobs.request import Request

    help_compile("compress")
    request = Request(*(options.pop(name) for name in Request._fields)).checked()
    with executor_for(jobs, scheduler) as executor:
        if is_archive(list(inputs), output):
            return compress_archive(list(inputs), Path(output), request, executor, **options)
        return compress_clip(inputs[0], Path(output), request, executor, **options)


@click.command(short_help="Decode a .lrat file to .mp4, .mkv or .npy.")
@click.argument("path", metavar="FILE.lrat", type=PATH)
@click.option("-o", "--output", type=PATH, required=True, metavar="OUT", help="An .mp4, .mkv or .npy file.")
@click.option("--salvage", is_flag=True, help="Recover every intact chunk of a damaged file.")
@click.option("--jobs", type=COUNT, help="Threads.  [default: all cores]")
@selects_frames
@runs_job(
    lambda result: [
        f"Wrote {result['output']}: {frames_text(result['frames'])}, {size_text(result['bytes'])}."
    ]
)
def decompress(path: Path, output: Path, **options: Any) -> Result:
    """Decode a .lrat file, or only some frames or a region of it.

    \b
      lrat-video decompress gate.lrat -o gate-restored.mp4
      lrat-video decompress gate.lrat -o door.npy --start 1000 --frames 100 --roi 40,20,64,64

    An .mkv (FFV1) or a .npy holds the decoded pixels exactly. An .mp4 is encoded again, for viewing.
    """
    from ..jobs.decompress import decompress as job

    help_compile("decode")
    return job(path, output, **options)


@click.command(short_help="Show what a .lrat file holds.")
@click.argument("path", metavar="FILE.lrat", type=PATH)
@click.option("--verify", is_flag=True, help="Decode everything, and name any damaged frames.")
@runs_job(lambda result: [info_table(result)])
def info(path: Path, force: bool, **options: Any) -> Result:
    """Show what a .lrat file holds, without decoding it.

    \b
      lrat-video info gate.lrat
      lrat-video info gate.lrat --verify
    """
    from ..jobs.info import info as job

    return job(path, **options)
