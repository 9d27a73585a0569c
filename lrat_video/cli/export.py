"""The export command."""

from pathlib import Path
from typing import Any

import click

from ..base.errors import errors_naming_file, first_and_more
from ..report.results.files import (
    ExportResult,
)
from ..report.tables import Table
from .options import COUNT, FOLDER, frame_selection_options, period_options
from .terminal import job_command


def _describe(result: ExportResult) -> list[Table | str]:
    files = result["files"]
    return [f"Wrote {first_and_more(files)}" + ("." if files[1:] else "")]


@click.command(short_help="Write chosen frames as PNG files or a GIF.")
@click.argument("given", metavar="INPUT")
@click.option("-o", "--output", type=FOLDER, required=True, metavar="DIR", help="A folder, or a .gif file.")
@click.option("--every", type=COUNT, default=1, show_default=True, help="Take one frame in N.")
@click.option("--scale", type=COUNT, default=1, show_default=True, help="Enlarge N times.")
@click.option("--against", metavar="ORIGINAL", help="Show original, result and error side by side.")
@click.option("--gif", is_flag=True, help="Write DIR/frames.gif in place of PNG files.")
@click.option("--method", type=click.Choice(["lrat", "modals"]), default="lrat", help="For a factors.npz.")
@period_options
@frame_selection_options
@job_command(_describe)
def export(given: str, output: Path, **options: Any) -> ExportResult:
    """Write chosen frames as PNG files or a GIF.

    \b
      lrat-video export gate.lrat -o frames --every 25 --against gate.mp4
      lrat-video export outputs/gate/factors.npz -o region.gif --scale 8

    INPUT is a .lrat, a factors.npz, a video, a folder or glob of images, or a .npy.
    """
    from ..jobs.export import export as job

    with errors_naming_file(given):
        return job(given, output, **options)
