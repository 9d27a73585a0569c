"""The nightly command."""

from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import click

from ..archive.api import archive as job
from ..archive.listing import empty_old_list
from ..base.errors import OutputError
from ..report.night import cameras_table, night_lines, plan_lines
from ..report.results.night import Archived
from ..report.tables import Table
from .options import (
    DURATION,
    PATH,
    RATE,
    accepts_losses,
    follows_links,
    names_the_camera,
    refuse_psnr_with_size,
    sets_quality_and_workers,
    sets_the_scene,
)
from .terminal import runs_job
from .warm import help_compile


def _describe(result: Archived) -> list[Table | str]:
    return [cameras_table(result), *(plan_lines(result) if result["dry_run"] else night_lines(result))]


@click.command(short_help="Store a recorder's new files, and list those that are safe to delete.")
@click.argument("recordings", type=PATH)
@click.argument("folder", metavar="ARCHIVE", type=PATH)
@click.option("--list", type=PATH, metavar="FILE", help="Write what is safe to delete here, for xargs -0.")
@click.option("--dry-run", is_flag=True, help="Show the cameras, their times and the plan; write nothing.")
@click.option(
    "--older-than", type=DURATION, default="10m", show_default=True, help="Leave newer files alone."
)
@click.option("--join", type=DURATION, default="1h", show_default=True, help="Of a camera, in one file.")
@names_the_camera
@accepts_losses
@follows_links
@sets_the_scene(None, "coarse")
@click.option("--fps", type=RATE, help="The frame rate of recordings that state none.")
@sets_quality_and_workers
@click.option("--resume", is_flag=True, hidden=True, expose_value=False)  # It always does.
@runs_job(_describe, overwrites=False)
def archive(recordings: Path, folder: Path, no_audio: bool, **options: Any) -> Archived:
    """Store a recorder's new files, read them back, and list the originals that are safe to delete.

    \b
      lrat-video archive recordings/ archive/ --dry-run
      lrat-video archive recordings/ archive/ --list kept.list
      xargs -0 -r rm -- < kept.list

    Run it as often as you like: each recording is stored once, a stopped run carries on, and no file is
    ever replaced. It deletes nothing itself.
    """
    refuse_psnr_with_size(options)
    help_compile("archive")
    return job(recordings, folder, audio=not no_audio, **options)


def empty_list_named_in(arguments: list[str]) -> None:
    """Empty the old list of an ``archive`` command line, before any mistake in it can end the run.

    The words are not parsed, as parsing is what may fail. No other command has ``--list``.
    """
    if "archive" not in arguments or {"--dry-run", "--help", "-h"} & set(arguments):
        return
    for word, following in pairwise([*arguments, ""]):
        flag, equals, value = word.partition("=")
        if flag == "--list":
            with suppress(OutputError):  # The run itself reports that, if it gets so far.
                empty_old_list(Path(value if equals else following))
