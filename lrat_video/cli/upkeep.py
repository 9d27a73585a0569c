"""The commands that look after an archive: ``status``, ``prune`` and ``pin``.

The work is done in the package ``archive``, and ``job_command`` prints the results. Each command's docstring
is its ``--help``.
"""

from pathlib import Path
from typing import Any

import click

from ..report.results.upkeep import PinResult, PruneResult, StatusResult
from ..report.upkeep_tables import pin_lines, prune_lines, status_lines
from .options import DURATION, DURATION_AS_TEXT, PATH, SIZE, TIME
from .terminal import job_command


@click.command(short_help="Show an archive's cameras, its disk and its problems.")
@click.argument("folder", metavar="ARCHIVE", type=PATH)
@click.option("--max-age", type=DURATION, help="Exit with 1 if a camera's newest footage is older than this.")
@click.option("--camera", metavar="NAME", multiple=True, help="Only this camera. May be repeated.")
@job_command(status_lines, overwrites=False)
def status(folder: Path, **options: Any) -> StatusResult:
    """Show what an archive has of each camera, how long its disk will last, and what needs your attention.

    \b
      lrat-video status archive/
      lrat-video status archive/ --max-age 2d --quiet

    It changes nothing. The second form prints only if a camera has gone quiet, which suits a health check.
    """
    from ..archive.status import status as job

    return job(folder, **options)


@click.command(short_help="Remove an archive's old footage, or thin it to its events.")
@click.argument("folder", metavar="ARCHIVE", type=PATH)
@click.option(
    "--keep", type=DURATION_AS_TEXT, help="Remove what is older, counted from each camera's newest footage."
)
@click.option("--max-size", type=SIZE, help="Remove the oldest files until the rest fit, such as 500GB.")
@click.option(
    "--events-only-after",
    type=DURATION_AS_TEXT,
    help="Thin what is older to its events. Whatever search has missed is lost.",
)
@click.option("--camera", metavar="NAME", help="Prune only this camera.")
@click.option("--dry-run", is_flag=True, help="Show what would go, and change nothing.")
@job_command(prune_lines, overwrites=False, has_problems=True)
def prune(folder: Path, **options: Any) -> PruneResult:
    """Remove old footage from an archive, for good. No other command does that.

    \b
      lrat-video prune archive/ --keep 90d --dry-run
      lrat-video prune archive/ --keep 365d --events-only-after 30d --max-size 2TB

    Whole files go, oldest first, and never one that a pin touches.
    """
    from ..archive.retention.prune import prune as job

    return job(folder, **options)


@click.command(short_help="Protect a time range from prune, or list the pins.")
@click.argument("folder", metavar="ARCHIVE", type=PATH)
@click.option("--camera", metavar="NAME", help="The camera.  [default: all]")
@click.option("--from", "since", type=TIME, help="A date, or a date and a time, in the camera's zone.")
@click.option(
    "--to", "until", type=TIME, help="As for --from, or a time of that day. A date includes the day."
)
@click.option("--note", help="Why it is kept.")
@click.option("--remove", is_flag=True, help="Remove the pins that lie in the range and have the note.")
@job_command(pin_lines, overwrites=False)
def pin(folder: Path, progress: Any, **options: Any) -> PinResult:
    """Protect a camera's time range from prune. With no range, list the pins.

    \b
      lrat-video pin archive/ --camera gate --from 2024-03-05T14:00 --to 15:00 --note "the broken window"
      lrat-video pin archive/ --remove --note "the broken window"
    """
    from ..archive.retention.pin import pin as job

    return job(folder, **options)
