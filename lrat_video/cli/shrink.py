"""The ``shrink`` command, which writes a camera's videos again as ordinary H.264 in far fewer bytes.

The work is done in ``archive/shrink/``, which gets each option as a keyword argument. The decorator
``job_command`` prints the result, in the words of ``describe_shrink`` or as JSON. The command's docstring is
its ``--help``.
"""

from pathlib import Path
from typing import Any

import click

from ..report.results.files import ShrinkResult
from ..report.shrink_summary import describe_shrink
from .options import COUNT, DECIBELS, DURATION, FRAME_RATE, PATH, REGION, drop_option
from .terminal import job_command


@click.command(short_help="Make ordinary MP4s in a fraction of the bytes, with what moves still sharp.")
@click.argument("source", metavar="INPUT", type=PATH)
@click.option("--output", "-o", type=PATH, help="The MP4 to write, or for a folder the folder to write in.")
@click.option("--in-place", is_flag=True, help="Replace each original, under its own name.")
@click.option("--psnr", type=DECIBELS, help="What moves comes within 3 dB of this.  [default: 38]")
@click.option(
    "--floor", type=DECIBELS, help="No 16x16 cell of any frame is worse.  [default: 11 below --psnr]"
)
@click.option(
    "--keyframes", type=DURATION, default="60s", show_default=True, help="The time between keyframes."
)
@click.option(
    "--ignore", type=REGION, multiple=True, help="Keep this region only to the floor. May be repeated."
)
@click.option("--older-than", type=DURATION, help="Leave newer files alone.  [default: 10m for a folder]")
@click.option("--fps", type=FRAME_RATE, help="The frame rate of videos that state none.")
@drop_option
@click.option("--dry-run", is_flag=True, help="Estimate the saving from samples; write nothing.")
@click.option("--jobs", type=COUNT, help="Files to work on at once.  [default: one for every two cores]")
@click.option("--scheduler", metavar="ADDRESS", help="Shrink a folder on the Dask cluster at this address.")
@job_command(describe_shrink)
def shrink(source: Path, output: Path | None, **options: Any) -> ShrinkResult:
    """Write a fixed camera's videos again as ordinary H.264, which any player can play.

    \b
      lrat-video shrink gate.mp4 -o small.mp4
      lrat-video shrink recordings/ --dry-run
      lrat-video shrink recordings/ --in-place --older-than 7d

    People, vehicles and clocks stay sharp. Noise and the flutter of leaves are left out. Each result is read
    back and checked first, and a file that would hardly shrink is left as it is.
    """
    if options["in_place"] and output:
        raise click.UsageError("Give -o or --in-place, not both.")
    if not (output or options["in_place"] or options["dry_run"]):
        raise click.UsageError("Give -o OUTPUT, or --in-place to replace the originals.")

    from ..archive.shrink.api import shrink as shrink_videos

    return shrink_videos(source, output, **options)
