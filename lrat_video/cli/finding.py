"""The commands that find what happened: detect and search."""

from pathlib import Path
from typing import Any

import click

from ..base.errors import naming
from ..report.events import events_table
from ..report.results.events import Detected, Found
from ..report.tables import Table
from .options import DURATION, FOLDER, PATH, REGION, selects_a_period, selects_frames
from .terminal import runs_job

_MOST_ROWS = 200


def _describe(result: Found | Detected) -> list[Table | str]:
    table = events_table(result)
    if len(table.rows) > _MOST_ROWS:
        table.remarks.insert(0, f"The first {_MOST_ROWS} are shown; --csv and --json give all.")
        del table.rows[_MOST_ROWS:]
    written = {"Masks": result.get("masks"), "Report": result.get("report")}
    return [table, *(f"{name}: {path}" for name, path in written.items() if path)]


@click.command(short_help="Find what moves: masks, an overlay video and events.")
@click.argument("given", metavar="INPUT")
@click.option("-o", "--output", type=FOLDER, metavar="DIR", help="Write the overlay video and a page here.")
@click.option(
    "--masks", type=PATH, metavar="OUT.npy|DIR", help="Write each frame's mask, as one array or as PNG files."
)
@selects_frames
@runs_job(_describe)
def detect(given: str, output: Path | None, **options: Any) -> Detected:
    """Find the moving objects in each frame of one clip.

    \b
      lrat-video detect gate.mp4 -o gate-objects
      lrat-video detect gate.lrat --masks masks.npy

    INPUT is a video, a .lrat, a folder or glob of images, or a .npy.
    """
    from ..finding.detect import run_detect

    with naming(given):
        return run_detect(given, output, **options)


@click.command(short_help="Find events in an archive, without decoding it.")
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@click.option("--roi", type=REGION, help="Only when an object is in this region.")
@selects_a_period
@click.option(
    "--min-size",
    type=click.FloatRange(0),
    default=0,
    metavar="PIXELS",
    help="Only objects this wide or high.",
)
@click.option("--min-duration", type=DURATION, default="0", help="Only events this long.")
@click.option("--csv", type=PATH, metavar="FILE", help="Write the events as a table.")
@click.option("--report", type=FOLDER, metavar="DIR", help="Write a page with a picture of each event.")
@click.option("--clips", type=FOLDER, metavar="DIR", help="Write an MP4 of each event.")
@runs_job(_describe)
def search(paths: tuple[Path, ...], **options: Any) -> Found:
    """Find when something was there, in .lrat files or trees of them.

    \b
      lrat-video search archive/ --roi 40,20,64,64 --from 22:00 --to 06:00
      lrat-video search archive/ --from 2024-03-05 --min-duration 2s --clips found/

    Files from version 0.1, and ordinary videos, are searched by decoding them.
    """
    from ..finding.search import run_search

    return run_search(list(paths), **options)
