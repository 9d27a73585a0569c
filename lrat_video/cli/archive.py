"""The ``archive`` command, which stores a recorder's new files and lists those that are safe to delete.

The work is done in the package ``archive``, and ``job_command`` prints the result. The command's docstring
is its ``--help``.

The deletion list is the file that ``--list`` names. The examples call it kept.list, and the JSON key is
``kept``, because the archive keeps the footage of the originals listed. Those originals may be deleted.
A script may do that right after the run, so a run that fails must not leave an earlier run's list there.
That is why ``main.py`` calls ``empty_deletion_list_named_in`` before it parses the arguments.
"""

from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import click

from ..archive.api import archive as job
from ..archive.list_file import empty_old_list
from ..base.errors import OutputError
from ..report.archive_summary import archive_run_lines, cameras_table, dry_run_lines
from ..report.results.files import ArchiveResult
from ..report.tables import Table
from .options import (
    DURATION,
    FRAME_RATE,
    PATH,
    drop_option,
    follow_links_option,
    ignore_option,
    names_and_zone_options,
    quality_and_worker_options,
    refuse_psnr_with_size,
    scene_option,
)
from .precompile import enable_background_compilation
from .terminal import job_command


def _describe_archive(result: ArchiveResult) -> list[Table | str]:
    """Return the table of cameras, and then lines on what was done, or in a dry run would be."""
    table = cameras_table(result)
    lines = dry_run_lines(result) if result["dry_run"] else archive_run_lines(result)
    return [table, *lines]


@click.command(short_help="Store a recorder's new files, and list those that are safe to delete.")
@click.argument("recordings", type=PATH)
@click.argument("folder", metavar="ARCHIVE", type=PATH)
@click.option("--list", type=PATH, metavar="FILE", help="Write what is safe to delete here, for xargs -0.")
@click.option("--delete", is_flag=True, help="Delete the originals that are safe to delete.")
@click.option(
    "--existing", is_flag=True, help="Refuse to start a new archive, as on a disk that is not mounted."
)
@click.option("--dry-run", is_flag=True, help="Show the cameras, their times and the plan; write nothing.")
@click.option(
    "--older-than", type=DURATION, default="10m", show_default=True, help="Leave newer files alone."
)
@click.option(
    "--join",
    type=DURATION,
    default="1h",
    show_default=True,
    help="Put up to this much of a camera's footage in one file.",
)
@names_and_zone_options
@drop_option
@follow_links_option
@scene_option(default=None, default_in_help="coarse")  # A flag such as --max-error makes it full.
@ignore_option
@click.option("--fps", type=FRAME_RATE, help="The frame rate of recordings that state none.")
@quality_and_worker_options
@click.option("--resume", is_flag=True, hidden=True, expose_value=False)  # A run always resumes.
@job_command(_describe_archive, overwrites=False, has_problems=True)
def archive(recordings: Path, folder: Path, no_audio: bool, **options: Any) -> ArchiveResult:
    """Store a recorder's new files, read them back, and list the originals that are safe to delete.

    \b
      lrat-video archive recordings/ archive/ --dry-run
      lrat-video archive recordings/ archive/ --list kept.list
      lrat-video archive recordings/ archive/ --existing --delete --quiet

    Run it as often as you like: each recording is stored once, a stopped run carries on, and no .lrat
    file is ever replaced. Only --delete deletes originals. With --quiet, it prints only the problems that are
    new, and status shows the rest.
    """
    refuse_psnr_with_size(options)
    enable_background_compilation("archive")
    return job(recordings, folder, audio=not no_audio, **options)


def empty_deletion_list_named_in(arguments: list[str]) -> None:
    """Empty the file that ``--list`` names, if the arguments may be those of a real ``archive`` run.

    A file that does not look like a list is left alone. The arguments are only scanned, since parsing is what
    may fail. So the word "archive" counts wherever it stands, even as a folder's name. That errs on the safe
    side, since a script deletes nothing if the list is empty. No other command has ``--list``.
    """
    if "archive" not in arguments or {"--dry-run", "--help", "-h"} & set(arguments):
        return

    for argument, next_argument in pairwise([*arguments, ""]):
        flag, equals, value = argument.partition("=")
        if flag == "--list":
            with suppress(OutputError):  # The run itself reports that, if it gets so far.
                empty_old_list(Path(value if equals else next_argument))
